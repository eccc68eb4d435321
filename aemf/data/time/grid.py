"""Put samples with rounded, jittered or missing time stamps on a uniform grid."""

from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import OVERRANGE, Array
from aemf.data.cells import Column
from aemf.data.record import UnevenRows
from aemf.data.table import MAX_BYTES

#: Rows more steps apart than this have a large gap: over three lost samples, whatever the jitter.
#: It raises a warning, and a shorter one is only noted.
LARGE_GAP = 4.5
#: Shares of a step: stamps this near a line are even, and rows this near the grid are on it.
_EVEN, ON_THE_GRID = 1e-4, 2e-3
#: The share to which a sample time is known at best, and the shortest log in seconds.
_EXACT, _SHORTEST = 1e-9, 1e-30
#: Points of the grid that are handled at once.
_CHUNK = 2**15
#: Rows within this share of a step from the grid are only jittered, and the grid stands for them.
JITTER = 0.05
#: Stamps may be put on a grid whose step differs from theirs by this share.
_SAME_RATE = 0.05


class Gridded(NamedTuple):
    """Signals on the grid, and which of its points no sample is near, if there are any."""

    signals: list[Array]
    dt: float
    lost: Array | None = None
    #: The rows themselves, if they tell more than the grid does.
    rows: UnevenRows | None = None


class SampleTime(NamedTuple):
    """The sample time that some stamps show."""

    dt: float
    #: Whether the rows are even, and their stamps only rounded.
    rounded: bool


def uniform(
    times: Array,
    signals: list[Array],
    outputs: int,
    column: Column,
    notes: list[str],
    *,
    dt: float | None,
    stated_dt: float | None = None,
) -> Gridded:
    """Interpolate the outputs and hold the inputs, unless the rows are evenly spaced already.

    The stamps must agree with the user's `dt`. The file's own is taken where they roughly do.
    """
    if len(times) > 2 and times[-1] == times[-2] and (times[1:-1] > times[:-2]).all():
        notes.append(f"Skipped row {column.rows[len(times) - 1]}, which repeats the last time.")
        times, signals = times[:-1], [signal[:-1] for signal in signals]
    dt, rounded = step_of(times, column, notes, dt=dt, stated_dt=stated_dt)
    if rounded or np.abs(_off_the_grid(times, dt)).max() <= ON_THE_GRID * dt:
        return Gridded(signals, dt)
    return _regridded(times, signals, outputs, dt, column, notes)


def steps_differ(of_stamps: float, of_grid: float) -> bool:
    """Whether by more than a jittery clock explains."""
    return abs(of_stamps / of_grid - 1) > _SAME_RATE


def step_of(
    times: Array,
    column: Column,
    notes: list[str],
    *,
    dt: float | None = None,
    stated_dt: float | None = None,
) -> SampleTime:
    """The step of the grid; see `uniform`."""
    slope, scatter, rounded = _spacing(times, column)
    if dt is not None and steps_differ(slope, dt):
        raise AemfError(
            f"dt is {dt:g}, but column {column.name!r} steps by {slope:.6g}. Leave dt out."
        )
    tolerance = max(2 * scatter / times[-1], _EXACT)
    if stated_dt is not None and abs(slope / stated_dt - 1) <= 2 * tolerance:
        dt = dt or stated_dt
    dt = dt or _simplest(slope, tolerance)
    if rounded and np.ptp(np.diff(times)) > 0.3 * dt:
        notes.append(
            f"The time stamps are coarse; the rows were taken as evenly spaced by {dt:.6g} s."
        )
        warn(notes[-1])
    return SampleTime(dt, rounded)


def _spacing(times: Array, column: Column) -> tuple[float, float, bool]:
    """The step, how far the times scatter about it, and whether that is only their rounding."""
    backward = times[1:] < times[:-1]
    if backward.any():
        raise column.problem(
            int(backward.argmax()) + 1,
            "is earlier than the row before: time must increase. Sort the log, or split it where "
            "the clock restarts.",
        )
    if len(times) < 2 or not times[-1] > _SHORTEST:
        raise AemfError(
            f"column {column.name!r} needs two or more different times. Give dt instead."
        )
    slope = float(times[-1]) / (len(times) - 1)
    if (scatter := max(map(abs, _off_the_grid(times, slope)))) <= _EVEN * slope:
        return slope, scatter, False
    steps = np.diff(times)
    slope, scatter = _line(np.arange(len(times)), times)
    if _only_rounded(steps, slope, scatter):
        return slope, scatter, True
    if not steps.all():
        advice = "Remove the duplicate."
        if scatter < slope:  # there are no gaps that it would hide
            advice = (
                "Remove the duplicate or, if the rows are evenly spaced, give dt instead of time."
            )
        raise column.problem(
            int(steps.argmin()) + 1, f"repeats the time of the row before. {advice}"
        )
    if scatter > 0.45 * slope:
        slope, scatter = _line(np.r_[0, np.cumsum(np.round(steps / np.median(steps)))], times)
        if not scatter <= 0.45 * slope:  # no grid fits: the sampling is irregular
            slope, scatter = float(np.median(steps)), 0.05 * times[-1]
    return slope, scatter, False


def _off_the_grid(times: Array, dt: float) -> tuple[float, float]:
    """The least and the most by which a row is early."""
    least, most = np.inf, -np.inf
    for first in range(0, len(times), _CHUNK):
        part = times[first : first + _CHUNK]
        errors = np.arange(first, first + len(part), dtype=float) * dt - part
        least, most = min(least, errors.min()), max(most, errors.max())
    return float(least), float(most)


def require_few_points(points: float, times: Array, signals: int, column: Column) -> None:
    """Refuse a grid that would be far larger than the rows that it is made of."""
    too_large = 8 * points * (signals + 1) > MAX_BYTES and points > 2 * len(times)
    if too_large or points > 100 * len(times) + 10_000:
        steps = np.diff(times, prepend=times[0])
        raise column.problem(
            int(steps.argmax()),
            f"comes after a gap of {steps.max():g} s, which dwarfs the log. Split it there.",
        )


def are_off_the_grid(times: Array, dt: float) -> bool:
    """Whether any is, by more than jitter."""
    return bool(np.abs(times / dt - np.round(times / dt)).max() > JITTER)


def _regridded(
    times: Array, signals: list[Array], outputs: int, dt: float, column: Column, notes: list[str]
) -> Gridded:
    worst = int(np.diff(times).argmax())
    gap, points = times[worst + 1] - times[worst], times[-1] / dt + 1
    require_few_points(points, times, len(signals), column)
    values, lost = (
        np.empty((len(signals), round(points - 1) + 1)),
        np.empty(round(points - 1) + 1, bool),
    )
    for first in range(0, len(lost), _CHUNK):
        part = slice(first, first + _CHUNK)
        grid = np.arange(*part.indices(len(lost))) * dt
        values[:, part], lost[part] = at_points(grid, dt, times, signals, outputs)
    notes.append(
        f"Uneven time stamps were put on a grid of {dt:.6g} s: outputs interpolated, inputs held."
    )
    rows = None
    if are_off_the_grid(times, dt):
        notes[-1] += " estimate uses the rows at their own times."
        rows = UnevenRows(times, *np.split(np.array(signals), [outputs]))
    if lost.any():
        notes.append(
            f"{lost.sum()} sample(s) fall in gaps, and count as missing. The largest gap is "
            f"{gap:.6g} s, from t = {times[worst]:.6g} s (row {column.rows[worst]})."
        )
        if gap > LARGE_GAP * dt:
            warn(notes[-1])
    return Gridded(list(values), dt, lost if lost.any() else None, rows)


def at_points(
    grid: Array, dt: float, times: Array, signals: list[Array], outputs: int
) -> tuple[list[Array], Array]:
    """The signals at some points, and whether each of those is in a gap."""
    after = np.clip(np.searchsorted(times, grid), 1, len(times) - 1)
    since, until, values = grid - times[after - 1], times[after] - grid, []
    step = times[after] - times[after - 1]
    share = np.minimum(since / step, 1.5)
    for output in signals[:outputs]:
        early, late = output[after - 1], output[after]
        nearest = np.where(share < 0.5, early, late)  # stands in where a neighbour is blank
        values.append(np.where(np.isfinite(early + late), early + share * (late - early), nearest))
    values += [mean_held(grid, dt, times, signal) for signal in signals[outputs:]]
    return values, (np.minimum(np.abs(since), np.abs(until)) > dt / 2) & (step > 1.5 * dt)


def mean_held(grid: Array, dt: float, times: Array, signal: Array) -> Array:
    """Of an input over each step. Any one value of it would move its switches by half a step.

    A switch that is only jittered counts as on the grid.
    """
    held = np.maximum(np.searchsorted(times, grid + dt / 2) - 1, 0)
    rows = np.arange(max(np.searchsorted(times, grid[0]), 1), np.searchsorted(times, grid[-1] + dt))
    steps, shares = np.divmod((times[rows] - grid[0]) / dt, 1)
    # The middle's value stands for the whole step, and so for the far side of each switch too.
    shares = np.where(shares < 0.5, -shares, 1 - shares)
    jumps = signal[rows] - signal[rows - 1]
    counts = (np.abs(shares) > JITTER) & (np.abs(jumps) < OVERRANGE / 2)
    moved = np.bincount(steps[counts].astype(int), (jumps * shares)[counts], len(grid))
    return np.asarray(signal[held] + moved[: len(grid)])


def _line(index: Array, times: Array) -> tuple[float, float]:
    """The slope of the best line, and half the range of the times around it."""
    centred = index - index.mean()
    slope = float(centred @ times / (centred @ centred))
    return slope, float(np.ptp(times - slope * index) / 2)


def _only_rounded(steps: Array, slope: float, scatter: float) -> bool:
    """Whether even times, rounded, explain the steps: two sizes, one tick of the clock apart."""
    tick = float(np.ptp(steps))
    short = steps < steps.min() + 1e-3 * tick
    if not tick or not (short | (steps > steps.max() - 1e-3 * tick)).all():
        return False
    ticks = steps.min() / tick
    if min(short.sum(), (~short).sum()) < 3 or abs(ticks - round(ticks)) > 1e-2:
        return False
    # Steps of one tick, with a few of two, are rather an even log that lost rows.
    return scatter <= 0.52 * tick and (round(ticks) != 1 or 1.2 < slope / tick < 1.99)


def _simplest(dt: float, tolerance: float) -> float:
    """The roundest sample time, or rate, that the time stamps cannot tell from `dt`."""
    for digits in range(1, 12):
        for candidate in (float(f"{dt:.{digits}g}"), 1 / float(f"{1 / dt:.{digits}g}")):
            if abs(candidate / dt - 1) <= tolerance:
                return candidate
    return dt
