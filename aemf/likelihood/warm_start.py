"""Where a nonlinear plant went during a run, as the last trial had it. The next starts there."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: First order is trusted to move the states by this share of their size, in the mean.
_FURTHEST = 0.3
#: A determinant's gradient serves within this share of where it was taken.
_NEARBY = 0.01
#: It serves times up to so many samples beyond its ends, and two more for each of delay.
_REACH = 2.0


class WidePrior(NamedTuple):
    """On a first state that is not known."""

    mean: Array
    #: That of the noise which the fit finds, over the stated. The prior is weighed against it.
    variance: float = 1.0
    #: A step that moves every state as far as it ever moves costs this share of the cost.
    restraint: float = 0.0

    def widths(self, signals: Array) -> Array:
        """Its standard deviations. One of 0 says that a state has shown no size, and has none."""
        return np.asarray(np.maximum(np.abs(signals[: len(self.mean)]).max(1), np.abs(self.mean)))


class LogDetGradient(NamedTuple):
    point: Array  # the parameters and the noise's levels at which it was taken
    gradient: Array

    def serves(self, point: Array) -> bool:
        return point.shape == self.point.shape and np.allclose(point, self.point, _NEARBY, atol=0)


class Trajectory(NamedTuple):
    """One segment's."""

    times: Array  # in samples
    #: A row for each signal that multiple shooting solves for, states first.
    signals: Array
    #: For each parameter by name, its value and the derivative of the signals by it.
    sensitivities: Mapping[str, tuple[float, Array]]
    prior: WidePrior
    #: That which the integrator proved to need.
    tolerance: float
    log_det: LogDetGradient | None = None

    def covers(self, times: Array, delay: float) -> bool:
        """Whether it holds the first of these times, and most of the rest."""
        reach, middle = _REACH + 2 * delay, times[len(times) // 2]
        return bool(self.times[0] - reach <= times[0] and middle <= self.times[-1] + reach)

    def reaches(self, times: Array, delay: float) -> int:
        """How many of these times it holds."""
        if times[-1] <= self.times[-1] + _REACH + 2 * delay:
            return len(times)
        return max(1, int(np.searchsorted(times, self.times[-1], side="right")))

    def predicted(self, times: Array, values: Mapping[str, float]) -> Array:
        """The signals at these times, for these values of the parameters."""
        move = np.zeros(self.signals.shape)
        for name, (value, derivative) in self.sensitivities.items():
            move += (values.get(name, value) - value) * derivative
        moved, sizes = (
            np.linalg.norm(x[: len(self.prior.mean)], axis=1) for x in (move, self.signals)
        )
        share = np.max(moved / (sizes + TINY), initial=0)
        signals = self.signals + move * min(1, _FURTHEST / (share + TINY))
        if np.array_equal(times, self.times):
            return signals
        return np.array([np.interp(times, self.times, row) for row in signals]).reshape(
            -1, len(times)
        )


#: The trajectories of each run; or nothing.
WarmStart = Sequence[tuple[Trajectory, ...]]


def joined(
    earlier: tuple[Trajectory, ...], later: tuple[Trajectory, ...]
) -> tuple[Trajectory, ...]:
    """The trajectories of two parts of a run that meet, and one that leads across between them."""
    if not earlier or not later:
        return ()
    first, second = earlier[-1], later[0]
    kept = second.times > first.times[-1]
    times, signals = (
        np.r_[first.times, second.times[kept]],
        np.c_[first.signals, second.signals[:, kept]],
    )
    return (
        *earlier[:-1],
        first._replace(times=times, signals=signals, sensitivities={}),
        *later[1:],
    )
