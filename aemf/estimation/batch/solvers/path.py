"""Where a nonlinear plant went during a record, as the last fit had it. The next starts there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: First order is trusted to move the states by this share of their size, in the mean.
_FURTHEST = 0.3
#: A path serves times up to so many samples beyond its ends, and two more for each of delay.
_REACH = 2.0


class Path(NamedTuple):
    """One segment's. A *course* holds a row for each signal that a solver finds, states first."""

    times: Array  # in samples
    course: Array  # (signals, times)
    #: For each unknown by name, its value and the derivative of the course by it.
    slopes: Mapping[str, tuple[float, Array]]
    order: int

    def covers(self, times: Array, delay: float) -> bool:
        """Whether it holds the first of these times, and most of the rest."""
        reach, middle = _REACH + 2 * delay, times[len(times) // 2]
        return bool(self.times[0] - reach <= times[0] and middle <= self.times[-1] + reach)

    def reaches(self, times: Array, delay: float) -> int:
        """How many of these times it holds."""
        if times[-1] <= self.times[-1] + _REACH + 2 * delay:
            return len(times)
        return max(1, int(np.searchsorted(times, self.times[-1], side="right")))

    def predicted(self, times: Array, unknowns: Mapping[str, float]) -> Array:
        """The course at these times, for these values of the unknowns."""
        move = np.zeros(self.course.shape)
        for name, (value, slope) in self.slopes.items():
            move += (unknowns.get(name, value) - value) * slope
        squares = (np.sum(array[: self.order] ** 2, 1) for array in (move, self.course))
        share = np.sqrt(np.max(next(squares) / (next(squares) + TINY), initial=0))
        course = self.course + move * min(1, _FURTHEST / (share + TINY))
        if np.array_equal(times, self.times):
            return course
        return np.array([np.interp(times, self.times, row) for row in course]).reshape(
            -1, len(times)
        )


def joined(earlier: tuple[Path, ...], later: tuple[Path, ...]) -> tuple[Path, ...]:
    """The paths of two stretches that meet, with one that leads across from each to the other."""
    first, second = earlier[-1], later[0]
    kept = second.times > first.times[-1]
    times, course = (
        np.r_[first.times, second.times[kept]],
        np.c_[first.course, second.course[:, kept]],
    )
    return (*earlier[:-1], Path(times, course, {}, first.order), *later[1:])
