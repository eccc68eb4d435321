"""Where a sensor stands still, by its readings alone. Whether the plant did too is for a model."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.likelihood.run import intervals

#: No fewer readings stand still, nor a smaller share of all if they are noisy.
_LEAST_READINGS, _LEAST_SHARE = 16, 1 / 16
#: A standstill is this many times as long as other repeats. Less change than this is a repeat.
_LONGER, _ROUNDING = 4, 1e-12
#: Readings are mere noise if they scatter no more than this times their changes suggest.
_MERE_NOISE = 1.3


class Standstill(NamedTuple):
    rows: range
    #: Whether its readings repeat exactly, as those of a coarse sensor at rest do too.
    is_exact: bool = False


def standstill(readings: Array, is_lost: Array) -> Standstill | None:
    """Its longest repeat, if that is far longer than most; or else mere noise up to the end."""
    (rows,) = np.nonzero(~is_lost)
    if len(rows) < 2 * _LEAST_READINGS:
        return None
    found = _repeat(readings[rows]) or _noise_to_the_end(readings[rows])
    if found is None:
        return None
    edges = np.r_[rows, len(is_lost)].tolist()
    return found._replace(rows=range(edges[found.rows.start], edges[found.rows.stop]))


def _repeat(readings: Array) -> Standstill | None:
    repeats = intervals(np.abs(np.diff(readings)) <= _ROUNDING * np.abs(readings[1:]))
    if not len(repeats):
        return None
    lengths = np.diff(repeats).ravel()
    (start, stop), others = repeats[lengths.argmax()], np.r_[0, np.sort(lengths)[:-1]]
    if stop - start < max(_LEAST_READINGS, _LONGER * np.quantile(others, 0.9)):
        return None
    return Standstill(range(start, stop + 1), is_exact=True)


def _noise_to_the_end(readings: Array) -> Standstill | None:
    backward, counts = readings[::-1] - readings[-1], np.arange(1, len(readings) + 1)
    scatter = np.cumsum(backward**2) - np.cumsum(backward) ** 2 / counts
    noise = np.cumsum(np.diff(backward, prepend=0) ** 2) / 2
    tail = backward[: np.flatnonzero(scatter <= _MERE_NOISE * noise).max() + 1]
    if len(tail) < max(_LEAST_READINGS, _LEAST_SHARE * len(readings)):
        return None
    # It began where the readings first keep within three standard deviations of their noise.
    is_near = (tail - np.median(tail)) ** 2 <= 9 * np.mean(np.diff(tail) ** 2) / 2
    return Standstill(range(len(readings) - 1 - np.flatnonzero(is_near).max(), len(readings)))
