"""The clock and the grid of a log whose rows are still arriving."""

from dataclasses import replace

import numpy as np

from aemf.base.types import Array
from aemf.data.cells import Column, is_written_time, numbers
from aemf.data.time import clock, grid

#: Rounded stamps may drift from the count of rows by this share of the time.
_MOST_DRIFT = 0.05
#: A gap of more samples than this is no pause, but a wrong stamp or another log.
_LONGEST_GAP = 10**6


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
        self._last_cell, self._last_stamp = first.cells[0], 0.0
        #: As it was handed on, which differs from the stamp where those are rounded.
        self._last_time: float | None = None

    def take(self, column: Column) -> Array:
        """The times of the next rows. If one is refused, the clock stays as it was."""
        with_last = replace(
            column,
            cells=[self._last_cell, *column.cells],
            rows=[column.rows[0], *(column.rows[i] for i in range(len(column.cells)))],
            seconds_per_unit=self._scale,
        )
        since_last = clock.seconds(with_last, self._unit, None, self._marks, [])
        steps = self._evened(np.diff(since_last)) if self._rounded else np.diff(since_last)
        if self._last_time is None:
            steps[0] = self.dt  # from a row that would have come before the first
        stamps = self._last_stamp + since_last[1:]
        times = (-self.dt if self._last_time is None else self._last_time) + np.cumsum(steps)
        drift_allowed = 2 * self._tick + _MOST_DRIFT * stamps
        for is_wrong, what in (
            (steps <= 0, "is not later than the row before: time must increase."),
            (steps > _LONGEST_GAP * self.dt, "comes after a gap that dwarfs the log."),
            (np.abs(times - stamps) > drift_allowed, f"does not keep the step of {self.dt:g} s."),
        ):
            if is_wrong.any():
                raise column.problem(int(is_wrong.argmax()), what)
        self._last_cell, self._last_stamp, self._last_time = column.cells[-1], stamps[-1], times[-1]
        return times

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
        return self._points_until(self._times[-1] - self._dt / 2)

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
        values[:outputs, lost] = np.nan
        # The inputs count as held over a short gap, if they are the same on both its sides.
        gaps = np.searchsorted(times, points[lost]).clip(1, len(times) - 1) - 1
        inputs = self._rows[outputs:]
        is_short = np.diff(times)[gaps] < grid.LARGE_GAP * dt
        is_held = is_short & (inputs[:, gaps] == inputs[:, gaps + 1]).all(0)
        values[outputs:, np.flatnonzero(lost)[~is_held]] = np.nan
        self._points_done += len(points)
        still_needed = max(int(np.searchsorted(times, points[-1])) - 1, 0)
        self._times, self._rows = times[still_needed:], self._rows[:, still_needed:]
        return values
