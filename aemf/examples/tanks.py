"""The quadruple-tank process, with the minimum-phase setting of K. H. Johansson (2000)."""

from collections.abc import Sequence

import control
import numpy as np

from aemf.base import checks
from aemf.base.types import Array, Faults, PerSignal
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem

_NOMINAL = {"a1": 0.071, "a2": 0.057, "a3": 0.071, "a4": 0.057, "k1": 3.33, "k2": 3.35}
_AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm²
_SPLIT = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]])  # of each pump's flow, by tank
_DRAINS = np.eye(4, k=2) - np.eye(4)  # the upper tanks, 3 and 4, empty into 1 and 2
_GRAVITY = 981.0  # cm/s²
_VOLTAGES = np.array([3.0, 3.0])


def quadruple_tank(
    *, faults: Sequence[str] = ("a1", "a2", "k1", "k2"), noise_std: PerSignal = 0.02
) -> DAESystem:
    """Four tanks, linearised where they rest with both pumps at 3 V.

    The inputs ``v1``, ``v2`` (V) and the levels ``h1`` to ``h4`` (cm) are relative to that rest.
    A fault moves the rest, and each faulty plant is linearised at its own, so estimate the
    levels' offsets too: ``FaultEstimator(..., offsets=system.outputs)``. A sample time of 2 s
    suits it.

    Parameters
    ----------
    faults : sequence of str
        Among the outlet areas ``a1`` to ``a4`` (cm²) and the pump gains ``k1``, ``k2`` (cm³/V s).
    noise_std : float, or one per output

    Returns
    -------
    DAESystem
        The plant with these faults and this noise.
    """
    return DAESystem.from_parameters(_linearised, _NOMINAL, faults=faults, noise_std=noise_std)


def nonlinear_quadruple_tank(
    *, faults: Sequence[str] = ("a1", "a2", "k1", "k2"), noise_std: PerSignal = 0.02
) -> NonlinearSystem:
    """`quadruple_tank` at any levels. The signals are the voltages and the levels themselves.

    `simulate` starts where the tanks rest with both pumps at 3 V.

    Parameters
    ----------
    faults, noise_std
        As in `quadruple_tank`.

    Returns
    -------
    NonlinearSystem
        The plant with these faults and this noise.
    """
    plant, levels, _ = _at_rest(_NOMINAL)
    return NonlinearSystem(plant, faults=faults, noise_std=noise_std, initial_state=levels)


def quadruple_tank_nonlinear(
    faults: Faults | None = None,
) -> tuple[control.NonlinearIOSystem, Array, Array]:
    """The python-control plant behind `quadruple_tank`, with its levels and voltages at rest.

    `faults` maps parameters to their relative changes.
    """
    changes = checks.fault_vector(faults, list(_NOMINAL))
    return _at_rest({key: value * (1 + f) for (key, value), f in zip(_NOMINAL.items(), changes)})


def _flows(parameters: dict[str, float], voltages: Array) -> tuple[Array, Array]:
    outlets = np.array([parameters[f"a{i}"] for i in (1, 2, 3, 4)])
    return outlets, _SPLIT @ (np.array([parameters["k1"], parameters["k2"]]) * voltages)


def _rates(time: float, levels: Array, voltages: Array, parameters: dict[str, float]) -> Array:
    outlets, pumped = _flows(parameters, voltages)
    return (_DRAINS @ (outlets * np.sqrt(2 * _GRAVITY * np.maximum(levels, 0))) + pumped) / _AREAS


def _at_rest(parameters: dict[str, float]) -> tuple[control.NonlinearIOSystem, Array, Array]:
    names = ["h1", "h2", "h3", "h4"]
    model = control.nlsys(
        _rates, None, inputs=["v1", "v2"], outputs=names, states=names, params=parameters
    )
    outlets, pumped = _flows(parameters, _VOLTAGES)
    return (
        model,
        (np.linalg.solve(_DRAINS, -pumped) / outlets) ** 2 / (2 * _GRAVITY),
        _VOLTAGES.copy(),
    )


def _linearised(**parameters: float) -> control.StateSpace:
    model, levels, voltages = _at_rest(parameters)
    # python-control differences one way. The mean of both ways allows a step large enough to
    # keep rounding out of the derivatives that are then taken by each parameter.
    up, down = (model.linearize(levels, voltages, eps=step) for step in (1e-3, -1e-3))
    labels = {"inputs": model.input_labels, "outputs": model.output_labels}
    return control.ss(
        (up.A + down.A) / 2, (up.B + down.B) / 2, np.eye(4), 0, states=model.state_labels, **labels
    )
