"""Cut records into stretches that each get an unknown initial state of their own."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.estimation.signals import Signals, runs
from aemf.generators.filters import Filters

#: With every output missing for this many samples, a new state costs less than solving for them.
_LONG_GAP = 8
#: The longest segment. A few more unknown states in so many samples cost no accuracy.
_LONGEST = 2**16
#: Lost values in one segment, beside two for each state: they are solved for in one dense matrix.
_MOST_LOST = 128
#: The entries of that matrix, 128 MB, unless that would make segments shorter than this.
_DENSE_ENTRIES, _SHORTEST_FOR_MEMORY = 2**24, 1024


class Segment(NamedTuple):
    """The samples from `start` to before `stop`."""

    signals: Signals
    start: int
    stop: int

    @property
    def inputs(self) -> Array:
        """The known inputs, ``(inputs, time)``."""
        rows = [row[self.start : self.stop] for row in self.signals.inputs]
        return np.reshape(rows, (-1, self.stop - self.start))


def split(
    signals: Signals, filters: Filters, *, outputs: int, longest: int = _LONGEST
) -> list[Segment]:
    """Cut a record at its long gaps, and into pieces whose unknowns fit a dense solve."""
    order, lost = filters.base.order, np.zeros(len(signals), int)
    edges = np.array([0, len(signals)])
    if signals.missing is not None:
        gaps = runs(signals.missing[:outputs].all(0), least=_LONG_GAP)
        edges, lost = np.r_[0, gaps.ravel(), len(signals)], signals.missing.sum(0)
    most_lost = _MOST_LOST + 2 * order if lost.any() else 0
    fits_in_memory = _DENSE_ENTRIES // (filters.channels * (order + most_lost + 1))
    longest = min(longest, max(_SHORTEST_FOR_MEMORY, fits_in_memory))
    segments = []
    for start, stop in edges.reshape(-1, 2):
        if start == stop:
            continue
        # Each sample and each lost value fills a share of a segment. Cut into equally full ones.
        filled = np.cumsum(1 / longest + lost[start:stop] / max(most_lost, 1))
        count = int(np.ceil(filled[-1] - 1e-9))  # less the sum's rounding
        marks = np.linspace(0, filled[-1], count + 1)[1:-1]
        cuts = np.unique(np.r_[start, start + np.searchsorted(filled, marks), stop])
        segments += [Segment(signals, int(a), int(b)) for a, b in zip(cuts, cuts[1:])]
    return segments
