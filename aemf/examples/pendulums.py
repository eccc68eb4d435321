"""A motor-driven pendulum, like that of the DFKI Underactuated Robotics Lab."""

from collections.abc import Sequence

import control
import numpy as np

from aemf.base import checks
from aemf.base.types import Array, PerSignal
from aemf.models.nonlinear_system import NonlinearSystem

_NOMINAL = {"J": 0.17, "G": 3.3, "b": 0.03, "c": 0.1}


def pendulum(
    *,
    faults: Sequence[str] = ("J", "G", "b", "c"),
    noise_std: PerSignal = 0.001,
    pushes: bool = False,
) -> NonlinearSystem:
    """``J q″ = torque − G sin q − b q′ − c tanh(20 q′)``.

    The input is the ``torque`` (N m), and the output the ``position`` q (rad from hanging). The
    states are that and the velocity. A sample time of 5 to 20 ms suits it.

    Parameters
    ----------
    faults : sequence of str
        Among the inertia ``J`` (kg m²), the weight's moment ``G`` (N m), and the viscous and dry
        frictions ``b`` (N m s) and ``c`` (N m).
    noise_std : float
    pushes : bool
        Add the disturbance ``push``: a torque that nobody measures.

    Returns
    -------
    NonlinearSystem
        The plant with these faults and this noise.
    """
    disturbances = ["push"] if checks.flag(pushes, "pushes") else []
    plant = control.nlsys(
        _rates,
        _position,
        inputs=["torque", *disturbances],
        outputs=["position"],
        states=["position", "velocity"],
        params=_NOMINAL,
    )
    return NonlinearSystem(plant, faults=faults, disturbances=disturbances, noise_std=noise_std)


def _rates(time: float, state: Array, torques: Array, p: dict[str, float]) -> list[float]:
    position, velocity = state
    friction = p["b"] * velocity + p["c"] * np.tanh(20 * velocity)
    return [velocity, (sum(torques) - p["G"] * np.sin(position) - friction) / p["J"]]


def _position(time: float, state: Array, torques: Array, p: dict[str, float]) -> Array:
    return state[:1]
