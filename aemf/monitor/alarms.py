"""From the findings of each look to alarms: when they rise and clear, and what they name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aemf.base.types import Array
from aemf.monitor.looks import LookResults


@dataclass(frozen=True)
class Alarm:
    """One episode during which the plant differed from its model.

    Attributes
    ----------
    onset : float
        When a test first exceeded its threshold. `FaultEstimator.locate` dates the change itself.
    end : float or None
        When every test was back at an ordinary value; None if that has not happened.
    faults : tuple of str
        Those that stood out for most of the episode; empty while the data cannot say.
    """

    onset: float
    end: float | None
    faults: tuple[str, ...]


class _Episode:
    """An alarm that is up, and the votes for the faults that it names.

    A window that holds the change itself fits no constant faults, and spreads the blame. So the
    looks that count are those of *settled* windows, which begin after the onset. Until there is
    one, a fault is named only if it stands out alone and also leads the tests of the short spans.
    """

    def __init__(self, onset: float, leader: int, faults: int, memory: float) -> None:
        self.onset, self._leader, self._memory = onset, leader, memory
        self._largest = np.nan  # the leader's distance, where it stood out
        self._settled_from = onset + memory
        self._ballots = 0
        self._votes, self._early_votes = np.zeros((2, faults), int)
        #: Since when each fault has stood out without a break, and whether that was ever for long.
        self._unbroken_since, self._lasting = np.full(faults, np.inf), np.zeros(faults, bool)

    def clearing_look(self, times: Array, findings: LookResults, start: int) -> int | None:
        """The first quiet look, from `start`, that could have shown the fault that raised it.

        A window that does not excite that fault is quiet whatever has become of it.
        """
        distance = findings.distances[start:, self._leader]
        margin = findings.margins[start:, self._leader]
        largest = np.fmax.accumulate(np.where(distance > margin, distance, np.nan))
        largest = np.fmax(largest, self._largest)
        self._largest = largest[-1]
        if not findings.quiet.any():
            return None
        any_determined = ~np.isnan(findings.margins[start:]).all(1)
        can_tell = np.where(np.isnan(largest), any_determined, margin <= largest)
        clears = findings.quiet[start:] & can_tell & (times[start:] >= self._settled_from)
        return start + int(clears.argmax()) if clears.any() else None

    def vote(self, times: Array, stands_out: Array, leader: Array) -> None:
        """Count these looks, at each of which some test was above its threshold."""
        settled = int(times.searchsorted(self._settled_from))
        if settled:
            early = stands_out[:settled]
            alone = (early.sum(1) == 1) & (early.argmax(1) == leader[:settled])
            self._early_votes += early[alone].sum(0)
        if settled < len(times):
            self._ballots += len(times) - settled
            self._votes += stands_out[settled:].sum(0)
            self._follow_runs(times[settled:], stands_out[settled:])

    def named(self) -> Array:
        """A fault that comes late in a long alarm has no majority, but counts if it lasts."""
        if not self._ballots:
            return self._early_votes > self._early_votes.sum() / 2
        return (self._votes > self._ballots / 2) | self._lasting

    def _follow_runs(self, times: Array, stands_out: Array) -> None:
        for time, flags in zip(times, stands_out):
            self._unbroken_since = np.where(flags, np.minimum(self._unbroken_since, time), np.inf)
            # Longer than any one change stays in the window.
            self._lasting |= self._unbroken_since < time - self._memory


class AlarmLog:
    """Keeps the alarms. `memory` is the time for which a sample stays in the window."""

    def __init__(self, names: Sequence[str], memory: float) -> None:
        self._names, self._memory = names, memory
        self._episode: _Episode | None = None
        self._closed: list[Alarm] = []

    @property
    def raised(self) -> bool:
        """Whether an alarm is up."""
        return self._episode is not None

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._episode is None:
            return list(self._closed)
        return [*self._closed, self._alarm(self._episode, end=None)]

    def extend(self, times: Array, findings: LookResults) -> None:
        """Take in more looks."""
        (exceeded,) = findings.exceeded.nonzero()
        position: int | None = 0
        while position is not None:
            if self._episode is None:
                position = _first_from(exceeded, position)
                if position is None:
                    return
                onset, leader = float(times[position]), int(findings.leader[position])
                self._episode = _Episode(onset, leader, len(self._names), self._memory)
            cleared = self._episode.clearing_look(times, findings, position)
            stop = len(times) if cleared is None else cleared
            voters = exceeded[exceeded.searchsorted(position) : exceeded.searchsorted(stop)]
            stands_out = findings.distances[voters] > findings.margins[voters]
            self._episode.vote(times[voters], stands_out, findings.leader[voters])
            if cleared is not None:
                self._closed.append(self._alarm(self._episode, end=float(times[cleared])))
                self._episode = None
            position = cleared

    def _alarm(self, episode: _Episode, end: float | None) -> Alarm:
        faults = tuple(name for name, named in zip(self._names, episode.named()) if named)
        return Alarm(episode.onset, end, faults)


def _first_from(samples: Array, position: int) -> int | None:
    """The first of the sorted `samples` at or after `position`."""
    index = samples.searchsorted(position)
    return int(samples[index]) if index < len(samples) else None
