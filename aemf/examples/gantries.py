"""A precision stage: two motors carry a beam along y, and a third moves a payload along it.

Its states are the positions of eight masses, their speeds, and the currents of three amplifiers.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np

from aemf.base.types import PerSignal
from aemf.models.noise import Drift
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem

_MOTORS = {"Kf1": 60.0, "Kf2": 60.0, "Kfx": 40.0, "wa1": 6e3, "wa2": 6e3, "wax": 6e3}
_MASSES = {"m1": 8.0, "m2": 8.0, "m_beam": 12.0, "m_car": 4.0, "m_pay": 3.0, "m_fr": 600.0}
_SPRINGS = {"k_yaw": 4e5, "k_beam": 6e7, "k_px": 2e7, "k_py": 4e7, "k_fr": 2e7, "k_cab": 200.0}
_DAMPERS = {"d_yaw": 60.0, "d_beam": 600.0, "d_px": 200.0, "d_py": 300.0, "c_fr": 2e4}
_NOMINAL = _MOTORS | _MASSES | _SPRINGS | _DAMPERS | {"c_1": 80.0, "c_2": 80.0, "c_x": 60.0}
_FAULTS = ("Kf1", "Kf2", "Kfx", "k_yaw", "k_beam", "k_px", "c_x", "m_pay")

_BODIES = ["motor_1", "motor_2", "beam", "payload_y", "frame_y", "carriage", "payload_x", "frame_x"]
_STATES = [*_BODIES, *(f"{body}_speed" for body in _BODIES), "a1", "a2", "ax"]
_CURRENTS, _NOISES, _FORCES = ["i1", "i2", "ix"], ["n1", "n2", "nx"], ["d1", "d2", "dx"]
_ENCODERS = ["y1", "y2", "x"]
#: Each motor's moving part, the part of the frame that it pushes against, and its parameters.
_AXES = ((0, 4, "Kf1", "c_1", "wa1"), (1, 4, "Kf2", "c_2", "wa2"), (5, 7, "Kfx", "c_x", "wax"))

_DT, _CURRENT_NOISE, _ENCODER_NOISE = 2e-4, 1e-3, 10e-9 / math.sqrt(12)
#: The period of the magnets, and the twist at which the flexure's force has doubled, in m.
_PITCH, _HARDENING = 0.024, 1e-4
#: The share by which the motors' constants ripple, and the cogging force in N.
_RIPPLE, _COGGING = 0.02, 2.0
#: Dry friction in N, and the speed in m/s at which it sets in.
_FRICTION, _CREEP = 1.5, 2e-3


def gantry(*, faults: Sequence[str] = _FAULTS, noise_std: PerSignal = _ENCODER_NOISE) -> DAESystem:
    """The currents ``i1``, ``i2``, ``ix`` (A) in, and the encoders ``y1``, ``y2``, ``x`` (m) out.

    It has 19 states, and needs a controller. It runs at 5 kHz, and its inputs act a sample late.
    The amplifiers are noisy, and cogging counts as a `Drift` of each motor's force.

    Parameters
    ----------
    faults : sequence of str
        Among the motors' constants ``Kf1``, ``Kf2``, ``Kfx``, their amplifiers' bandwidths ``wa1``,
        ``wa2``, ``wax`` and their friction ``c_1``, ``c_2``, ``c_x``; the masses ``m1``, ``m2``,
        ``m_beam``, ``m_car``, ``m_pay``, ``m_fr``; the springs ``k_yaw``, ``k_beam``, ``k_px``,
        ``k_py``, ``k_fr``, ``k_cab``; the dampers ``d_yaw``, ``d_beam``, ``d_px``, ``d_py``,
        ``c_fr``.
    noise_std : float, or one per output
        By default that of rounding to 10 nm.

    Returns
    -------
    DAESystem
        The plant with these faults and this noise.
    """
    noise = dict.fromkeys(_NOISES, _CURRENT_NOISE) | dict.fromkeys(_FORCES, Drift(1.0))
    delays = dict.fromkeys(_CURRENTS, _DT)
    return DAESystem.from_parameters(
        _linear, _NOMINAL, faults=faults, noise_std=noise_std, process_noise=noise, delays=delays
    )


def nonlinear_gantry(
    *, faults: Sequence[str] = _FAULTS, noise_std: PerSignal = _ENCODER_NOISE
) -> NonlinearSystem:
    """`gantry` for long strokes: with cogging, force ripple, dry friction and a hardening flexure.

    Parameters
    ----------
    faults, noise_std
        As in `gantry`.

    Returns
    -------
    NonlinearSystem
        The plant with these faults and this noise.
    """
    signals = {"states": _STATES, "inputs": _CURRENTS + _NOISES, "outputs": _ENCODERS}
    return NonlinearSystem(
        control.nlsys(_nonlinear_rates, _readings, params=_NOMINAL, **signals),
        faults=faults,
        noise_std=noise_std,
        process_noise=dict.fromkeys(_NOISES, _CURRENT_NOISE),
        delays=dict.fromkeys(_CURRENTS, _DT),
    )


def _rates(x: Any, u: Any, p: Mapping[str, Any], forces: Any, twist: Any) -> list[Any]:
    """Newton's law. `forces` add to the motors', and `twist` to the flexure's."""
    q, v, currents = x[:8], x[8:16], x[16:]
    flexure = p["k_yaw"] * (q[0] - q[1]) + p["d_yaw"] * (v[0] - v[1]) + twist
    beam = p["k_beam"] * (q[2] - (q[0] + q[1]) / 2) + p["d_beam"] * (v[2] - (v[0] + v[1]) / 2)
    mount_y = p["k_py"] * (q[3] - q[2]) + p["d_py"] * (v[3] - v[2])
    mount_x = p["k_px"] * (q[6] - q[5]) + p["d_px"] * (v[6] - v[5])
    floor_y, floor_x = (p["k_fr"] * q[frame] + p["c_fr"] * v[frame] for frame in (4, 7))
    on = [beam / 2 - flexure, beam / 2 + flexure, mount_y - beam, -mount_y, -floor_y]
    on += [mount_x, -mount_x, -floor_x]
    amplifiers = []
    for i, (body, frame, constant, friction, bandwidth) in enumerate(_AXES):
        drag = p["k_cab"] * (q[body] - q[frame]) + p[friction] * (v[body] - v[frame])
        push = p[constant] * currents[i] + forces[i] - drag
        on[body], on[frame] = on[body] + push, on[frame] - push
        amplifiers.append(p[bandwidth] * (u[i] + u[3 + i] - currents[i]))
    masses = [p["m1"], p["m2"], p["m_beam"] + p["m_car"], p["m_pay"], p["m_fr"]]
    masses += [p["m_car"], p["m_pay"], p["m_fr"]]
    return [*v, *(force / mass for force, mass in zip(on, masses)), *amplifiers]


def _readings(t: float, x: Any, u: Any, p: Mapping[str, Any]) -> list[Any]:
    return [x[body] - x[frame] for body, frame, *_ in _AXES]


def _nonlinear_rates(t: float, x: Any, u: Any, p: Mapping[str, Any]) -> list[Any]:
    forces = []
    for i, (body, frame, constant, *_) in enumerate(_AXES):
        angle, speed = 2 * math.pi / _PITCH * (x[body] - x[frame]), x[8 + body] - x[8 + frame]
        ripple = _RIPPLE * p[constant] * x[16 + i] * np.sin(2 * angle)
        forces.append(ripple + _COGGING * np.sin(angle + i) - _FRICTION * np.tanh(speed / _CREEP))
    twist = x[0] - x[1]
    return _rates(x, u, p, forces, p["k_yaw"] / _HARDENING**2 * twist * twist * twist)


def _linear(**p: float) -> control.StateSpace:
    """A linear function of unit vectors gives its matrix."""
    x, u, forces = np.split(np.eye(28), [19, 25])
    rates, readings = np.array(_rates(x, u, p, forces, 0)), np.array(_readings(0, x, u, p))
    signals = {"states": _STATES, "inputs": _CURRENTS + _NOISES + _FORCES, "outputs": _ENCODERS}
    return control.ss(rates[:, :19], rates[:, 19:], readings[:, :19], 0, **signals)
