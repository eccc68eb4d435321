"""The cascaded tanks of M. Schoukens, P. Mattsson, T. Wigren and J. P. Noël (2016)."""

from collections.abc import Sequence

import control
import numpy as np

from aemf.base.types import Array, PerSignal
from aemf.models.nonlinear_system import NonlinearSystem

_NOMINAL = {"k1": 0.04, "k2": 0.05, "k3": 0.05, "k4": 0.04, "k5": 1.0, "y0": -1.0, "brim": 10.2}
#: The brim of the upper tank, and the end of the sensor's range, in V.
_FULL = 10.0
#: The time in which water above the brim runs off, in seconds.
_RUN_OFF = 2.0


def cascaded_tanks(
    *, faults: Sequence[str] = tuple(_NOMINAL), noise_std: PerSignal = 0.02
) -> NonlinearSystem:
    """A pump fills an upper tank, which drains into a lower one. Both can overflow.

    ``x1′ = k4 u − k1 √x1`` and ``x2′ = k2 √x1 − k3 √x2``, with the ``pump`` voltage u and the
    ``level`` reading ``x2 + y0`` (V). x1 and the reading stop at 10, and k5 times the flow that x1
    loses spills into x2. That runs over where it would read `brim`. A sample time of 4 s suits it.

    Parameters
    ----------
    faults : sequence of str
        Among ``k1`` to ``k5``, ``y0`` and ``brim``. Only a record in which both tanks overflow
        tells all of them apart.
    noise_std : float

    Returns
    -------
    NonlinearSystem
        The plant with these faults and this noise.
    """
    plant = control.nlsys(
        _rates, _level, inputs=["pump"], outputs=["level"], states=["x1", "x2"], params=_NOMINAL
    )
    return NonlinearSystem(plant, faults=faults, noise_std=noise_std)


def _rates(time: float, levels: Array, pump: Array, p: dict[str, float]) -> list[float]:
    upper, lower = np.sqrt(np.maximum(levels, 0))
    filling = p["k4"] * pump[0] - p["k1"] * upper
    spilt = np.maximum(filling - (_FULL - levels[0]) / _RUN_OFF, 0)
    overflow = np.maximum(levels[1] + p["y0"] - p["brim"], 0) / _RUN_OFF
    return [filling - spilt, p["k2"] * upper - p["k3"] * lower + p["k5"] * spilt - overflow]


def _level(time: float, levels: Array, pump: Array, p: dict[str, float]) -> Array:
    return np.minimum(levels[1:] + p["y0"], _FULL)
