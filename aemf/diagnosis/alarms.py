"""Alarms from a running test of all faults being zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.types import TINY, Array

#: Standard errors that a healthy fault exceeds in two of a billion windows.
_BEYOND_DOUBT = 6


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


class FTest(NamedTuple):
    """The F-test behind the statistic."""

    faults: int
    dof: float
    window: int


class AlarmLog:
    """Turns the statistic into alarms. One clears at its median, so it does not flicker.

    While an alarm is up, each sample above the threshold votes for the faults that stand out.
    """

    def __init__(self, names: Sequence[str], test: FTest, rate: float) -> None:
        rate = checks.probability(rate, "false_alarm_rate")
        self._names, self._window = names, test.window
        self.raise_at = float(special.fdtri(test.faults, test.dof, 1 - rate))
        self._clear_at = min(self.raise_at, float(special.fdtri(test.faults, test.dof, 0.5)))
        self._stands_out = -special.stdtrit(test.dof, rate / (2 * len(names)))  # by Bonferroni
        self._onset: float | None = None
        self._closed: list[Alarm] = []
        self._reset_votes()

    @property
    def raised(self) -> bool:
        """Whether an alarm is up."""
        return self._onset is not None

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._onset is None:
            return list(self._closed)
        return [*self._closed, self._alarm(self._onset, end=None)]

    def extend(self, time: Array, statistic: Array, faults: Array, stderr: Array) -> None:
        """Take in more samples. Invalid ones, which are NaN, neither raise nor clear."""
        high = np.flatnonzero(statistic > self.raise_at)
        low = np.flatnonzero(statistic < self._clear_at)
        position: int | None = 0
        while position is not None:
            if self._onset is None:
                position = _first_from(high, position)
                if position is None:
                    return
                self._onset = float(time[position])
                self._reset_votes()
            cleared = _first_from(low, position)
            stop = len(time) if cleared is None else cleared
            voters = high[np.searchsorted(high, position) : np.searchsorted(high, stop)]
            self._vote(np.abs(faults[:, voters]) / np.maximum(stderr[:, voters], TINY))
            if cleared is not None:
                self._closed.append(self._alarm(self._onset, end=float(time[cleared])))
                self._onset = None
            position = cleared

    def _reset_votes(self) -> None:
        self._ballots = 0
        self._votes, self._certain_votes = np.zeros((2, len(self._names)))

    def _vote(self, scores: Array) -> None:
        self._ballots += scores.shape[1]
        self._votes += (scores > self._stands_out).sum(1)
        self._certain_votes += (scores > _BEYOND_DOUBT).sum(1)

    def _alarm(self, onset: float, end: float | None) -> Alarm:
        # A fault that comes late in a long alarm has no majority, but counts once it has been
        # beyond doubt for a whole window.
        named = (self._votes > self._ballots / 2) | (self._certain_votes > self._window)
        return Alarm(onset, end, tuple(name for name, flag in zip(self._names, named) if flag))


def _first_from(samples: Array, position: int) -> int | None:
    """The first of the sorted `samples` at or after `position`."""
    index = np.searchsorted(samples, position)
    return int(samples[index]) if index < len(samples) else None
