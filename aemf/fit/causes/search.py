"""Find the likely explanations of some runs, without fitting them all.

1. *Screen* every cause and every pair, to first order about the leading explanation. That is at
   first the healthy rig, and costs one regression.
2. Fit exactly those that promise to come near the best.
3. If another one leads now, screen again about that one. First order is good there for all that
   explain the data about as well, however large the fault.

An explanation is dropped if a part of it is likelier on its own: "Occam's window".

D. Madigan and A. E. Raftery, *Model selection and accounting for model uncertainty in graphical
models using Occam's window*, 1994.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from aemf.fit.causes import onsets
from aemf.fit.causes.candidates import Candidate, Cause, Kind
from aemf.fit.causes.onsets import Proposal
from aemf.fit.causes.screen import Names, keep_the_better, names_of, screen
from aemf.fit.causes.trial import PRECISELY, ROUGHLY, Rival, Trial

_log = logging.getLogger(__name__)

Entry = TypeVar("Entry")
#: Candidates that a plainer test has named, each with a guess of its size.
Suspects = Mapping[Candidate, float]

#: An explanation is out of the running if its score is this much below the best: 1 to 400.
MARGIN = 6.0
#: Screens, beyond one for each cause; and the exact fits after each.
_MORE_SCREENS, _MOST_FITS = 2, 6
#: About the healthy rig, first order may be far off. So this many single causes are fitted anyway,
#: if they remove this share of what the best one does. The same share earns a cause an exact date.
_FIRST_FITS, _LARGE_SHARE = 4, 0.3
#: A cause with a time is screened if it removes so many variances.
_WORTH_A_TIME = 12.0
#: So many of those get an exact date after each screen, at most.
_MOST_DATED = 6
#: The causes of an explanation must remove this share of a large residual, to first order.
_LEAST_SHARE = 0.4
#: It is 30 to 1 against a fault that leaves a reading just where it was.
_AGAINST_A_STANDSTILL = 3.4


class SearchResult(NamedTuple):
    """Where a search ended."""

    leader: Trial
    rivals: dict[Names, Rival]
    #: Whether the data asks for one cause more than an explanation may have.
    needs_more: bool
    #: Whether the leader has removed but little of a large residual.
    is_hopeless: bool
    #: Those that the last screen found less likely than a part of them. They were never fitted.
    needless: list[Rival]

    @property
    def best(self) -> Rival:
        return self.rivals[names_of(self.leader.sizes)]

    @property
    def healthy(self) -> Rival:
        return self.rivals[frozenset()]

    def ranked(self) -> list[Rival]:
        """Those in Occam's window, the likeliest first."""
        kept = [x for names, x in self.rivals.items() if _beats_its_parts(names, x, self.rivals)]
        return sorted(kept, key=_score, reverse=True)


def searched(healthy: Trial, most: int, suspects: Suspects) -> SearchResult:
    """A sensor is stuck if its repeated readings call for causes that the others do not.

    No likelihood of normal noise can tell that. It would rather believe that the plant stood
    perfectly still, and reward whatever holds it so.
    """
    plain = CauseSearch(healthy, most, suspects).standings()
    sensors = [x for x in healthy.setting.scoring.allowed if x.kind == "stuck" and x.is_sensor]
    proposals = (onsets.stuck_sensor(healthy, x, exactly=True) for x in sorted(sensors))
    stuck = {proposal.cause: 0.0 for proposal in proposals if proposal is not None}
    shows_a_cause = plain.best.score > plain.healthy.score + MARGIN
    if not stuck or not shows_a_cause or names_of(stuck) <= names_of(plain.leader.sizes):
        return plain
    start = healthy.with_causes(stuck) if len(stuck) <= most else None
    if start is None:
        return plain
    other = CauseSearch(start, most, suspects).standings()
    if len(other.leader.sizes) - len(stuck) >= len(plain.leader.sizes):
        return plain
    shift = other.best.score - plain.best.score - _AGAINST_A_STANDSTILL
    rest = {names: x._replace(score=x.score + shift) for names, x in plain.rivals.items()}
    return other._replace(rivals=rest | other.rivals)


class CauseSearch:
    """Explanations have `most` causes, those of `start` among them.

    The `suspects` are tried together, however many they are.
    """

    def __init__(self, start: Trial, most: int, suspects: Suspects) -> None:
        self._start, self._leader, self._most, self._suspects = start, start, most, suspects
        self._scoring, self._best = start.setting.scoring, -np.inf
        self._allowed = [x for x in start.setting.candidates.all if x in self._scoring.allowed]
        #: The causes that a screen combines.
        self._pool = [
            Cause(x) for x in self._allowed if x.place is not None and not _cancels(x, start)
        ]
        self._fitted: dict[Names, Rival] = {}
        self._tried: set[frozenset[tuple[Cause, bool]]] = set()

    def standings(self) -> SearchResult:
        for turn in range(self._most + _MORE_SCREENS):
            about = self._leader
            most_gain = self._add_times(about)
            screened = screen(about, self._pool, self._most)
            if not turn:
                self._fit_first(screened)
            for sizes in self._beyond_first_order(about, most_gain):
                self._fit(sizes)
            if self._is_hopeless():
                break
            self._fit_the_promising(screened)
            if self._leader.sizes.keys() == about.sizes.keys() or self._is_only_a_date():
                break
        return self._outcome(screened)

    def _is_only_a_date(self) -> bool:
        """Whether a step in the model leads. More causes would only patch its first-order error."""
        return any(cause.is_of_first_order and not cause.gradual for cause in self._leader.sizes)

    def _is_hopeless(self) -> bool:
        """If the best cause removes so little of what is beyond the noise, no pair removes all."""
        noise = self._scoring.dof * self._start.setting.noise_variance
        before, after = (
            trial.leftover @ trial.leftover - noise for trial in (self._start, self._leader)
        )
        return bool(before > noise and after > (1 - _LEAST_SHARE / self._most) * before)

    def _add_times(self, about: Trial) -> float:
        """Add causes that begin within the record to the pool. Gives the most that any removes."""
        target, constants = about.leftover, [cause for cause in self._pool if cause.is_constant]
        of_constants = {x.cause.candidate: x.gain for x in onsets.tried(about, constants, target)}
        proposals = []
        if len(about.regressions) == 1:
            proposals = onsets.with_times(about, self._allowed, target)
        most = max([0.0, *of_constants.values(), *(proposal.gain for proposal in proposals)])
        least = _WORTH_A_TIME * float(self._scoring.variance(target @ target))
        proposals = [
            x for x in proposals if x.gain > max(of_constants.get(x.cause.candidate, 0), least)
        ]
        for rank, proposal in enumerate(sorted(proposals, key=lambda x: -x.gain)):
            is_large = rank < _MOST_DATED and proposal.gain > _LARGE_SHARE * most
            cause = (onsets.refined(about, proposal, target) if is_large else proposal).cause
            if cause not in self._pool:
                self._pool.append(cause)
        return most

    def _fit_first(self, screened: dict[Names, Rival]) -> None:
        given, none = self._start.sizes, screened[names_of(self._start.sizes)]
        self._fitted[names_of(given)] = none._replace(leftovers=self._start.rival().leftovers)
        if self._suspects:
            self._fit(given | {Cause(x): size for x, size in self._suspects.items()})
        singles = [
            screened[x] for x in screened if len(x) == len(given) + 1 and self._is_eligible(x)
        ]
        for rival in _leading(singles, gain=lambda rival: rival.score - none.score):
            self._fit(dict.fromkeys(rival.sizes, 0.0))
        # First order can make a large constant change look like one that begins late.
        if self._is_only_a_date():
            constants = [cause for cause in self._pool if cause.is_constant]
            proposals = onsets.tried(self._start, constants, self._start.leftover)
            for proposal in _leading(proposals, gain=lambda proposal: proposal.gain):
                self._fit(given | {proposal.cause: 0.0})

    def _beyond_first_order(self, about: Trial, most_gain: float) -> Iterator[dict[Cause, float]]:
        """Those that no screen shows: `about` with new dates, or with a part that has failed."""
        for cause in about.sized:
            if cause.start and not cause.is_of_first_order:
                others = {x: size for x, size in about.sizes.items() if x != cause}
                dated = onsets.dated_again(about, cause)
                yield others | {dated.cause: dated.size}
        if not self._may_have(len(about.sizes) + 1, names_of(about.sizes)):
            return
        target = about.leftover
        variance = float(self._scoring.variance(target @ target))
        least = max(_LARGE_SHARE * most_gain, _WORTH_A_TIME * variance)
        for candidate in self._of_kind("stuck", "noise", "delay"):
            if candidate not in names_of(about.sizes):
                proposal = _proposal(about, candidate, least)
                if proposal is not None and proposal.gain > least:
                    yield about.sizes | {proposal.cause: proposal.size}

    def _fit_the_promising(self, screened: dict[Names, Rival]) -> None:
        fits = 0
        for names, rival in sorted(screened.items(), key=lambda item: -item[1].score):
            if rival.score < self._best - MARGIN or fits == _MOST_FITS or self._is_only_a_date():
                break
            if self._is_eligible(names) and _beats_its_parts(names, rival, self._fitted | screened):
                known = {} if self._leader is self._start else self._leader.sizes
                fits += self._fit({cause: known.get(cause, 0.0) for cause in rival.sizes})

    def _fit(self, sizes: dict[Cause, float]) -> bool:
        """From these sizes, unless those causes were fitted before. Says whether it did."""
        # A delay has a minimum near each whole sample, so a start away from 0 is another attempt.
        attempt = frozenset((x, x.candidate.kind == "delay" and sizes[x] != 0) for x in sizes)
        if attempt in self._tried:
            return False
        self._tried.add(attempt)
        start = self._leader if self._leader.sizes.keys() <= sizes.keys() else self._start
        trial = start.with_causes({x: size for x, size in sizes.items() if x not in start.sizes})
        if trial is None:
            return True
        trial = trial.descended(ROUGHLY)
        if trial.promised_score > self._best - MARGIN:
            trial = trial.descended(PRECISELY)
        rival = trial.rival()
        _log.debug("%s has the score %.1f.", _described(rival), rival.score)
        if sizes == self._start.sizes:  # its first score was of first order
            del self._fitted[names_of(sizes)]
        keep_the_better(self._fitted, rival)
        if rival.score > self._best:
            self._leader, self._best = trial, rival.score
        return True

    def _outcome(self, screened: dict[Names, Rival]) -> SearchResult:
        """Those that were not fitted keep the last screen's score, if their sizes are possible."""
        leading, rivals, needs_more = names_of(self._leader.sizes), dict(self._fitted), False
        needless = []
        for names, rival in screened.items():
            if not all(self._leader.admits(x, rival.sizes[x]) for x in rival.stderr):
                continue
            if not self._is_eligible(names):
                needs_more |= names > leading and rival.score > self._best + MARGIN
            elif names not in rivals:
                capped = rival._replace(score=min(rival.score, self._best - 1))
                if _beats_its_parts(names, rival, screened):
                    rivals[names] = capped
                else:
                    needless.append(capped)
        return SearchResult(self._leader, rivals, needs_more, self._is_hopeless(), needless)

    def _is_eligible(self, names: Names) -> bool:
        return self._may_have(len(names), names)

    def _may_have(self, count: int, names: Names) -> bool:
        with_suspects = self._suspects.keys() <= names and count <= len(self._suspects) + 1
        return count <= self._most or (bool(self._suspects) and with_suspects)

    def _of_kind(self, *kinds: Kind) -> list[Candidate]:
        return [candidate for candidate in self._allowed if candidate.kind in kinds]


def _leading(entries: Sequence[Entry], gain: Callable[[Entry], float]) -> list[Entry]:
    """The few that gain a large share of what the best one does."""
    first = sorted(entries, key=gain, reverse=True)[:_FIRST_FITS]
    return [entry for entry in first if gain(entry) > _LARGE_SHARE * gain(first[0]) > 0]


def _cancels(candidate: Candidate, trial: Trial) -> bool:
    """A sensor's constant bias does, in a log that was made relative to its first reading."""
    runs = (regression.run for regression in trial.regressions)
    is_a_bias = candidate.kind == "bias" and candidate.is_sensor
    return is_a_bias and all(not x.first and not x.outputs[candidate.signal][0] for x in runs)


def _proposal(about: Trial, candidate: Candidate, least_gain: float) -> Proposal | None:
    target = about.leftover
    if candidate.kind == "noise":
        return onsets.noisy_sensor(about, candidate, target)
    if candidate.kind == "delay":
        return onsets.late_actuator(about, candidate, target)
    if candidate.is_sensor:
        return onsets.stuck_sensor(about, candidate)
    proposal = onsets.stuck_actuator(about, candidate, target)
    return onsets.refined(about, proposal, target) if proposal.gain > least_gain / 2 else None


def _score(rival: Rival) -> float:
    return rival.score


def _beats_its_parts(names: Names, rival: Rival, rivals: dict[Names, Rival]) -> bool:
    parts = (rivals.get(names - {candidate}) for candidate in names)
    return all(part is None or part.score <= rival.score for part in parts)


def _described(rival: Rival) -> str:
    causes = (
        f"{x.candidate.name} {size:+.3g} from row {x.start}" for x, size in rival.sizes.items()
    )
    return ", ".join(causes) or "The healthy rig"
