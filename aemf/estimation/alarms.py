"""Alarms from a running test of all faults being zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.checks import Array


@dataclass(frozen=True)
class Alarm:
    """One spell during which the plant differed from its model.

    Attributes
    ----------
    onset : float
        When the test first exceeded its threshold. The change came within the window before.
    end : float or None
        When the test fell back to an ordinary value; None if it has not.
    faults : tuple of str
        Those that stood out for most of the spell; empty if the data cannot say.
    """

    onset: float
    end: float | None
    faults: tuple[str, ...]


class Test(NamedTuple):
    """The F-test behind the statistic."""

    unknowns: int
    dof: float
    window: int


class AlarmLog:
    """Turns the statistic into alarms. One clears at its median, so it does not flicker."""

    def __init__(self, names: Sequence[str], test: Test, rate: float) -> None:
        rate = checks.probability(rate, "false_alarm_rate")
        self.names, (unknowns, dof, self._window) = names, test
        self.raise_at = float(special.fdtri(unknowns, dof, 1 - rate))
        self.clear_at = min(self.raise_at, float(special.fdtri(unknowns, dof, 0.5)))
        self._stands_out = -special.stdtrit(dof, rate / (2 * len(names)))
        self.onset: float | None = None
        self._closed: list[Alarm] = []
        # A fault that comes late in a long alarm has no majority, but counts once it has been
        # beyond doubt for a whole window.
        self._votes, self._certain, self._ballots = np.zeros(len(names)), np.zeros(len(names)), 0

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        return self._closed + ([] if self.onset is None else [self._alarm(self.onset, None)])

    def extend(self, time: Array, statistic: Array, faults: Array, stderr: Array) -> None:
        """Take in more samples. Invalid ones, which are NaN, neither raise nor clear."""
        high, low = (
            np.flatnonzero(statistic > self.raise_at),
            np.flatnonzero(statistic < self.clear_at),
        )
        position = 0
        while True:
            if self.onset is None:
                if not len(later := high[np.searchsorted(high, position) :]):
                    return
                position, self.onset = later[0], float(time[later[0]])
                self._votes, self._certain, self._ballots = 0 * self._votes, 0 * self._certain, 0
            later = low[np.searchsorted(low, position) :]
            stop = later[0] if len(later) else len(time)
            voters = high[np.searchsorted(high, position) : np.searchsorted(high, stop)]
            scores = np.abs(faults[:, voters]) / np.maximum(stderr[:, voters], 1e-300)
            self._votes += (scores > self._stands_out).sum(1)
            self._certain += (scores > 6).sum(1)
            self._ballots += len(voters)
            if not len(later):
                return
            self._closed.append(self._alarm(self.onset, float(time[stop])))
            position, self.onset = stop, None

    def _alarm(self, onset: float, end: float | None) -> Alarm:
        named = (self._votes > self._ballots / 2) | (self._certain > self._window)
        return Alarm(onset, end, tuple(name for name, counts in zip(self.names, named) if counts))
