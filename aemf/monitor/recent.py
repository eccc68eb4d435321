"""The last samples of a stream, kept so that an alarm can be explained."""

from collections import deque

import numpy as np

from aemf.likelihood.run import Samples
from aemf.monitor.screening import SamplesOrGap


class RecentSamples:
    """Of so many signals. `count` is the number of all that have passed."""

    def __init__(self, signals: int) -> None:
        self._signals, self.count = signals, 0
        #: Each with the sample at which it begins.
        self._parts = deque[tuple[int, Samples]]()

    def add(self, piece: SamplesOrGap) -> None:
        if isinstance(piece, int):
            self.count += piece
        else:
            self._parts.append((self.count, piece))
            self.count += piece.length

    def forget_before(self, sample: int) -> None:
        while len(self._parts) > 1 and self._parts[1][0] <= sample:
            self._parts.popleft()

    def between(self, start: int, stop: int) -> Samples:
        """A copy. All that is not there is missing."""
        z = np.zeros((self._signals + 1, stop - start))
        missing = np.ones((self._signals, stop - start), bool)
        for first, samples in self._parts:
            if start - samples.length < first < stop:
                part = samples.part(max(start - first, 0), stop - first)
                there = slice(max(first - start, 0), max(first - start, 0) + part.length)
                z[:, there], missing[:, there] = part.z, part.flags()
        return Samples(z, missing)
