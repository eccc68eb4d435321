"""Cut a record into stretches that each get an unknown initial state of their own."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.likelihood.signals import Signals, runs

#: With every output missing for this many samples, a new state costs less than solving for them.
_LONG_GAP = 32
#: The longest segment. A few more unknown states in so many samples cost no accuracy.
_LONGEST = 2**16
#: Lost values in one segment, beside two for each state: they are solved for in one dense matrix.
_MOST_LOST = 128
#: The entries of that matrix, 128 MB, unless that would make segments shorter than this.
_DENSE_ENTRIES, _SHORTEST_FOR_MEMORY = 2**24, 1024
#: The entries of a band, 256 MB, and the rows that keep a narrow one in the processor's cache.
_BAND_ENTRIES, _LONGEST_BAND = 2**25, 2**14


class Segment(NamedTuple):
    """The samples from `start` to before `stop`."""

    start: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def inputs_of(self, signals: Signals) -> Array:
        """The known inputs, ``(inputs, time)``."""
        return np.reshape([row[self.rows] for row in signals.inputs], (-1, self.stop - self.start))


def split_for_filters(signals: Signals, *, order: int, channels: int) -> list[Segment]:
    """Cut a record at its long gaps, and into pieces whose unknowns fit a dense solve."""
    lost, edges = np.zeros(len(signals), int), np.array([0, len(signals)])
    if signals.missing is not None:
        gaps = runs(signals.missing[: len(signals.outputs)].all(0), least=_LONG_GAP)
        edges, lost = np.r_[0, gaps.ravel(), len(signals)], signals.missing.sum(0)
    most_lost = _MOST_LOST + 2 * order if lost.any() else 0
    fits_in_memory = _DENSE_ENTRIES // (channels * (order + most_lost + 1))
    longest = min(_LONGEST, max(_SHORTEST_FOR_MEMORY, fits_in_memory))
    segments = []
    for start, stop in edges.reshape(-1, 2):
        if start == stop:
            continue
        # Each sample and each lost value fills a share of a segment. Cut into equally full ones.
        filled = np.cumsum(1 / longest + lost[start:stop] / max(most_lost, 1))
        count = int(np.ceil(filled[-1] - 1e-9))  # less the sum's rounding
        marks = np.linspace(0, filled[-1], count + 1)[1:-1]
        cuts = np.unique(np.r_[start, start + np.searchsorted(filled, marks), stop])
        segments += [Segment(int(a), int(b)) for a, b in zip(cuts, cuts[1:])]
    return segments


def split_for_a_band(length: int, *, block: int) -> list[Segment]:
    """Equal stretches whose band fits in memory, with `block` unknowns at each row."""
    longest = min(_LONGEST_BAND, _BAND_ENTRIES // (3 * block**2))
    cuts = np.linspace(0, length, -(-length // longest) + 1).astype(int)
    return [Segment(int(a), int(b)) for a, b in zip(cuts, cuts[1:])]


def split_at_blackouts(signals: Signals, *, block: int) -> list[Segment]:
    """`split_for_a_band`, less the long gaps in which nothing is known of outputs or inputs."""
    edges = np.array([0, len(signals)])
    if signals.missing is not None:
        no_output, no_input = np.split(signals.missing, [len(signals.outputs)])
        gaps = runs(no_output.all(0) & no_input.any(0), least=_LONG_GAP)
        edges = np.r_[0, gaps.ravel(), len(signals)]
    return [
        Segment(start + first, start + last)
        for start, stop in edges.reshape(-1, 2).tolist()
        for first, last in split_for_a_band(stop - start, block=block)
    ]
