"""The clock and the grid of a log whose rows are still arriving."""

from dataclasses import replace

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.cells import Column, is_written_time, numbers
from aemf.data.time import clock, grid

#: Rounded stamps may drift from the count of rows by this share of the time.
_MOST_DRIFT = 0.05
#: Counters of so many bits start again from zero.
_COUNTER_BITS = (16, 24, 31, 32)
#: A gap of more samples than this is no pause, but a wrong stamp or another log.
_LONGEST_GAP = 10**6


class ClockJump(AemfError):
    """A stamp is far from where the next was due. Only the row after it can say why."""


class RunningClock:
    """Times in seconds since the first row. The first rows settle the unit and the sample time."""

    def __init__(
        self,
        first: Column,
        unit: str | None,
        marks: tuple[str | None, str | None],
        notes: list[str],
        *,
        dt: float | None,
        stated_dt: float | None,
    ) -> None:
        times = clock.seconds(first, unit, dt or stated_dt, marks, notes)
        self.dt, self._rounded = grid.step_of(times, first, notes, dt=dt, stated_dt=stated_dt)
        self._unit, self._marks, self._scale = unit, marks, None
        if not is_written_time(first.cells):
            self._scale = float(times[-1] / np.ptp(numbers(first, *marks)))
        self._tick = float(np.diff(times).max())
        self._last_cell, self._last_stamp = first.cells[0], -self.dt
        #: As it was handed on, which differs from the stamp where those are rounded.
        self._last_time: float | None = None

    def take(self, column: Column, *, after_a_jump: bool = False) -> Array:
        """The times of the next rows. If one is refused, the clock stays as it was.

        With `after_a_jump`, the first may come after a gap, or start the clock anew.
        """
        stamp_steps = self._steps(self._last_cell, column)
        if self._last_time is None or (after_a_jump and self.restarts_at(column)):
            stamp_steps[0] = self.dt
        steps = self._evened(stamp_steps) if self._rounded else stamp_steps
        stamps = self._last_stamp + np.cumsum(stamp_steps)
        times = (-self.dt if self._last_time is None else self._last_time) + np.cumsum(steps)
        is_gap = steps > grid.LARGE_GAP * self.dt
        is_gap[0] &= not after_a_jump
        is_gap[1:2] &= not after_a_jump or steps[1:2] > _LONGEST_GAP * self.dt
        for is_wrong, what in (
            (steps <= 0, "is not later than the row before: time must increase."),
            (is_gap, "is far later than the rows beside it."),
        ):
            if is_wrong.any():
                raise ClockJump(str(column.problem(int(is_wrong.argmax()), what)))
        has_drifted = np.abs(times - stamps) > 2 * self._tick + _MOST_DRIFT * stamps
        if has_drifted.any():
            what = f"does not keep the step of {self.dt:g} s."
            raise column.problem(int(has_drifted.argmax()), what)
        self._last_cell, self._last_stamp, self._last_time = column.cells[-1], stamps[-1], times[-1]
        return times

    def restarts_at(self, column: Column) -> bool:
        """Whether its first stamp cannot be on the same clock as the last row's."""
        return not 0 < self._steps(self._last_cell, column)[0] <= _LONGEST_GAP * self.dt

    def _steps(self, last_cell: object, column: Column) -> Array:
        """From stamp to stamp. A counter that overflows has made an ordinary step."""
        with_last = replace(
            column,
            cells=[last_cell, *column.cells],
            rows=[column.rows[0], *(column.rows[i] for i in range(len(column.cells)))],
            seconds_per_unit=self._scale,
        )
        steps = np.diff(clock.seconds(with_last, self._unit, None, self._marks, []))
        for bits in _COUNTER_BITS if self._scale and (steps < 0).any() else ():
            unwrapped = steps + 2.0**bits * (self._scale or 0)
            overflows = (steps < 0) & (unwrapped > 0) & (unwrapped < grid.LARGE_GAP * self.dt)
            steps = np.where(overflows, unwrapped, steps)
        return steps

    def _evened(self, steps: Array) -> Array:
        """A step that rounding explains is one sample; a longer one is a gap."""
        is_usual = (steps >= 0) & (steps < self._tick + self.dt / 2)
        return self.dt * np.where(is_usual, 1, np.round(steps / self.dt))


class RunningGrid:
    """Puts rows on the grid as `grid.uniform` does. A point waits for the row after it."""

    def __init__(self, dt: float, outputs: int, signals: int) -> None:
        self._dt, self._outputs, self._points_done = dt, outputs, 0
        self._times, self._rows = np.zeros(0), np.zeros((signals, 0))

    def take(self, times: Array, rows: Array) -> Array:
        """The points that these rows complete, ``(signals, points)``, with NaN for what is lost."""
        self._times, self._rows = np.r_[self._times, times], np.hstack([self._rows, rows])
        return self._points_until(self._times[-1] - (1 - grid.JITTER) * self._dt)

    def finish(self) -> Array:
        """The points that were still waiting."""
        return self._points_until(self._times[-1] + self._dt / 2)

    def _points_until(self, time: float) -> Array:
        dt, times, outputs = self._dt, self._times, self._outputs
        points = np.arange(self._points_done, int(np.floor(time / dt)) + 1) * dt
        if not len(points) or len(times) < 2:
            return self._rows[:, :0]
        found, lost = grid.at_points(points, dt, times, list(self._rows), outputs)
        values = np.array(found)
        values[:, lost] = np.nan
        self._points_done += len(points)
        still_needed = max(int(np.searchsorted(times, points[-1])) - 1, 0)
        self._times, self._rows = times[still_needed:], self._rows[:, still_needed:]
        return values
