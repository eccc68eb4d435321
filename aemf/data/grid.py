"""Put samples with rounded, jittered or missing time stamps on a uniform grid."""

from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.data.cells import Column

#: Gaps of more samples than this raise a warning; shorter ones are only noted.
LARGE_GAP = 3
_ON_THE_GRID = 2e-3
#: Rows within this share of a step from the grid are only jittered, and the grid stands for them.
_JITTER = 0.05


class Gridded(NamedTuple):
    """Signals on the grid, and which of its points no sample is near."""

    outputs: Array
    inputs: Array
    dt: float
    lost: Array
    uneven: bool = False  # whether the rows themselves tell more than the grid does


def uniform(
    times: Array, outputs: Array, inputs: Array, dt: float | None, column: Column, notes: list[str]
) -> Gridded:
    """Interpolate the outputs and hold the inputs, unless the rows are evenly spaced already."""
    steps, count = np.diff(times), np.arange(len(times))
    if (steps < 0).any():
        raise column.problem(
            int((steps < 0).argmax()) + 1,
            "is earlier than the row before: time must increase. Sort the log, or split it where "
            "the clock restarts.",
        )
    if not len(steps) or not times[-1]:
        raise AemfError(
            f"column {column.name!r} needs two or more different times. Give dt instead."
        )
    slope, scatter = _line(count, times)
    rounded = _only_rounded(steps, slope, scatter)
    if not rounded and not steps.all():
        raise column.problem(
            int(steps.argmin()) + 1,
            "repeats the time of the row before. Remove the duplicate or, if the rows are evenly "
            "spaced, give dt instead of time.",
        )
    if not rounded and scatter > 0.45 * slope:
        index = np.r_[0, np.cumsum(np.round(steps / np.median(steps)))]
        slope, scatter = _line(index, times)
        if scatter > 0.45 * slope:  # no grid fits: the sampling is irregular
            slope, scatter = float(np.median(steps)), 0.05 * times[-1]
    if dt is not None and abs(slope / dt - 1) > 0.05:
        raise AemfError(
            f"dt is {dt:g}, but column {column.name!r} steps by {slope:.6g}. Leave dt out."
        )
    dt = dt or _simplest(slope, max(2 * scatter / times[-1], 1e-9))
    if rounded or np.abs(times - count * dt).max() <= _ON_THE_GRID * dt:
        if rounded and np.ptp(steps) > 0.3 * dt:
            notes.append(
                f"The time stamps are coarse; the rows were taken as evenly spaced by {dt:.6g} s."
            )
            warn(notes[-1])
        return Gridded(outputs, inputs, dt, np.zeros(len(times), bool))

    worst, length = int(steps.argmax()), round(times[-1] / dt) + 1
    if length > 100 * len(times) + 10_000:
        raise column.problem(
            worst + 1,
            f"comes after a gap of {steps[worst]:g} s, which dwarfs the log. Split it there.",
        )
    grid = np.arange(length) * dt
    after = np.clip(np.searchsorted(times, grid), 1, len(times) - 1)
    share = np.minimum((grid - times[after - 1]) / steps[after - 1], 1.5)
    early, late = outputs[:, after - 1], outputs[:, after]
    nearest = np.where(share < 0.5, early, late)  # stands in where a neighbour is blank
    between = np.where(np.isfinite(early + late), early + share * (late - early), nearest)
    # What was held in the middle of each step: jitter must not delay an input by a whole sample.
    held = inputs[:, np.searchsorted(times, grid + dt / 2) - 1]
    distance = np.minimum(np.abs(grid - times[after - 1]), np.abs(grid - times[after]))
    lost = (distance > dt / 2) & (steps[after - 1] > 1.5 * dt)
    uneven = bool(np.abs(times / dt - np.round(times / dt)).max() > _JITTER)
    notes.append(
        f"Uneven time stamps were put on a grid of {dt:.6g} s: outputs interpolated, inputs held."
    )
    if uneven:
        notes[-1] += " estimate uses the rows at their own times."
    if lost.any():
        notes.append(
            f"{lost.sum()} samples fall in gaps, and count as missing. The largest gap is "
            f"{steps[worst]:.6g} s, from t = {times[worst]:.6g} s (row {column.rows[worst]})."
        )
        if steps[worst] > (LARGE_GAP + 1.5) * dt:
            warn(notes[-1])
    return Gridded(between, held, dt, lost, uneven)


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
