"""The input that best separates some explanations: that for which the worst pair is best.

A separation is concave in the input's spectrum, and is what `criteria.SEPARATION` makes of a pair's
Gramian. So the certificate and the search are those of any other design. What is new is to find
the pairs that no input separates, and to follow each rival to its best size.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.design import criteria
from aemf.design.limits import Limits
from aemf.design.problems import CertifiedProblem, DesignProblem
from aemf.design.rivals import (
    Growth,
    Hypothesis,
    LinearPairGramians,
    NonlinearPairGramians,
    Pair,
    PairGramians,
    Relaxation,
)
from aemf.design.whole_run import bisected
from aemf.fit.causes.evidence import WIDEST
from aemf.fit.causes.start import Expectations
from aemf.numerics.lti import LTI

#: A design is planned for a run that is this sure, and what can never be so is inseparable.
USUAL_CONFIDENCE = 0.99
#: Samples that are as good as an endless run.
_FOREVER = 1e10
#: What a cause must remove of the cost to be named beside fewer causes: a usual Occam's factor.
_PRICE_OF_A_CAUSE = 14.0
#: The share of its own energy that keeps a dependent regressor regular; and a separation that is
#: so small a share of its target's energy is rounding.
_RIDGE, _ROUNDING = 1e-12, 1e-10
#: A pair is out of the way if its separation is so many times the worst one's.
_OUT_OF_THE_WAY = 10.0
#: Rounds of following the rivals, at most: with cheap drafts, and then with whole searches.
_MOST_DRAFTS, _MOST_SEARCHES = 4, 3
#: A draft within this share of the bound needs no search.
_AS_GOOD = 0.005
#: A search is made again if the input was worth this share less than it seemed.
_MISLED = 0.03
#: A length is found to this share.
_NEAR = 0.01


def separations(gramians: Array, priors: Array) -> tuple[Array, Array]:
    """Each pair's separation, and the ``[b; z]`` at which its rival has that."""
    first = criteria.inverse(gramians + _with_ridge(priors, gramians))[..., 0]
    return 1 / first[:, 0], -first[:, 1:] / first[:, :1]


def _with_ridge(priors: Array, gramians: Array) -> Array:
    energies = criteria.diagonal(gramians)
    ridge = np.where(energies > 0, _RIDGE * energies, 1.0)
    ridge[:, 0] = 0
    return priors + ridge[..., None] * np.eye(ridge.shape[1])


def _chances_of_error(pairs: Sequence[Pair], separation: Array) -> Array:
    """That the rival is named. The evidence against it is normal, with a variance of 4 d."""
    fewer = np.array([len(pair.truth.places) - len(pair.rival.places) for pair in pairs])
    distance, price = np.sqrt(separation), np.sqrt(_PRICE_OF_A_CAUSE * np.maximum(fewer, 0))
    return np.asarray(special.ndtr(-np.where(fewer > 0, distance - price, distance / 2)))


@dataclass(frozen=True, eq=False)
class SeparationGrowth:
    """How the pairs come apart, the longer that one input runs."""

    pairs: Sequence[Pair]
    growth: Growth
    priors: Array
    #: Which pairs any input could separate. The others do not count.
    separable: Array
    most_periods: float

    def after(self, periods: float) -> Array:
        """Each pair's separation."""
        return separations(self.growth(periods), self.priors)[0]

    def chance_of_error(self, periods: float) -> float:
        """That a rival is named, whichever explanation is true."""
        chances = _chances_of_error(self.pairs, self.after(periods)) * self.separable
        _, truths = np.unique([pair.truth.label for pair in self.pairs], return_inverse=True)
        return float(np.bincount(truths, chances).max())

    def periods_until(self, confidence: float) -> float:
        """One at least; infinite if no run is long enough."""
        low = high = 1.0
        while self.chance_of_error(high) > 1 - confidence:
            if high > self.most_periods:
                return np.inf
            low, high = high, 4 * high
        return bisected(lambda x: self.chance_of_error(x) > 1 - confidence, low, high, _NEAR)


class Separated(NamedTuple):
    """One period of the inputs that are in use; its worst pair's separation, and a bound on it."""

    inputs: Array
    value: float
    upper_bound: float


class SeparationProblem:
    """Each of the `truths` against each of the `rivals`, and against the healthy rig.

    A rival that has all the causes of the truth can only tie with it, and is left to Occam's razor.
    """

    def __init__(
        self,
        expected: Expectations,
        truths: Sequence[Hypothesis],
        rivals: Sequence[Hypothesis],
        *,
        limits: Limits,
        period: int,
        feedback: LTI | None,
        forever: float = _FOREVER,
    ) -> None:
        """A pair is inseparable if noise within the limits does not do it in `forever` samples."""
        self._expected, self._period, table = expected, period, expected.table
        self.pairs, self._priors = _pairs(expected, truths, rivals)
        self._gramians: PairGramians
        common = expected, self.pairs
        if table.scheme.nonlinear:
            self._gramians = NonlinearPairGramians(*common, limits=limits, period=period)
        else:
            self._gramians = LinearPairGramians(
                *common, limits=limits, period=period, feedback=feedback
            )
        self.constraints = self._gramians.constraints
        self._probe, *more_probes = self._gramians.probes()
        shown = self._gramians.gramians(self._probe)
        for inputs in more_probes:
            with suppress(AemfError):  # the plant fails under it
                shown = shown + self._gramians.gramians(inputs)
        #: The Gramians of an endless run.
        self._endless = shown * forever / period
        self.separable = self._separable_by(self._endless.shape[1])
        #: The pairs that have come near being the worst under any input so far.
        self._near = np.zeros(len(self.pairs), bool)

    def outlook(self, inputs: Array) -> SeparationGrowth:
        return self._outlook(self._gramians.growth(inputs))

    def designed(self, rng: np.random.Generator, *, progress: bool, quick: bool) -> Separated:
        """A `quick` design is searched for once, and roughly."""
        inputs, periods = self._probe, self._planned_periods(self._probe)
        self._near[self._near_pairs(inputs, periods)[0]] = True
        problem = self.problem(inputs, periods)
        for _ in range(_MOST_DRAFTS):
            if not isinstance(problem, CertifiedProblem):
                break
            inputs = problem.draft(rng)
            if not self._follow_the_rivals(inputs, periods):
                value, bound = problem.score(inputs), problem.bound
                if value > (1 - _AS_GOOD) * bound and not self._has_spread:
                    return Separated(inputs, value, bound)
                break
            problem = self.problem(inputs, periods)

        for _ in range(1 if quick else _MOST_SEARCHES):
            inputs = problem.by_search(rng, progress=progress, quick=quick)
            promised, bound, has_spread = problem.score(inputs), problem.bound, self._has_spread
            if not self._follow_the_rivals(inputs, periods) and not has_spread:
                return Separated(inputs, promised, bound)
            # A shorter run has less to fear from the spread, and its bound depends on the input.
            planned, periods = periods, min(periods, self._planned_periods(inputs))
            problem = self.problem(inputs, periods)
            is_misled = problem.score(inputs) < (1 - _MISLED) * promised
            if not is_misled and not (has_spread and 2 * periods < planned):
                break
        return Separated(inputs, problem.score(inputs), problem.bound)

    def problem(self, inputs: Array | None = None, periods: float | None = None) -> DesignProblem:
        """For a run of so many periods, with a certificate that is tight near these inputs."""
        inputs = self._probe if inputs is None else inputs
        gramians, periods = (
            self._gramians.gramians(inputs),
            periods or self._planned_periods(inputs),
        )
        priors, own = self._priors / periods, self._first_of_spread
        near = np.flatnonzero(self._near) if self._near.any() else self._designed_pairs()
        mixes = np.tile(np.eye(gramians.shape[1], own + self._has_spread), (len(near), 1, 1))
        if self._has_spread:  # of all its directions, keep that which helps the rival most
            z = separations(gramians, priors)[1][near, own - 1 :] + TINY**0.25
            mixes[:, own:, -1] = z / np.linalg.norm(z, axis=1, keepdims=True)
        known = _with_ridge(priors, gramians)
        return self._gramians.problem(self._designed_pairs(), known, Relaxation(near, mixes))

    def refusals(self) -> tuple[str, ...]:
        """A sentence for each two that no input separates. What is invisible needs only one."""
        lost = {i: self.pairs[i] for i in np.flatnonzero(~self.separable).tolist()}
        invisible = {x.truth.causes for x in lost.values() if not x.rival.causes}
        once = {
            frozenset([x.truth.causes, x.rival.causes]): i
            for i, x in reversed(lost.items())
            if not (x.rival.causes and x.truth.causes in invisible)
        }
        return tuple(self.why_inseparable(i) for i in sorted(once.values()))

    def why_inseparable(self, index: int) -> str:
        """Of one pair: the cause, and what to measure."""
        truth, rival, directions = pair = self.pairs[index]
        what = f"separate {truth.label!r} from {rival.label!r}"
        what = what if rival.places else f"show {truth.label!r}"
        if self._separable_by(self._first_of_spread)[index]:
            return (
                f"No input can {what}: healthy runs differ among themselves by as much. Measure "
                "the conditions that move them, such as a temperature, and calibrate with those."
            )
        best_sizes = directions @ separations(self._endless, self._priors)[1][index]
        states = self._gramians.telling_states(pair, best_sizes, self._probe)
        if states is None:
            return (
                f"No input of period {self._period} within these limits can {what} in any "
                "usable time. Use a longer period, wider limits or more inputs."
            )
        table = self._expected.table
        ports, candidates = table.scheme.ports, table.constants
        signals = sorted({candidates[i].signal for i in (*truth.places, *rival.places)} - {-1})
        labels = [(ports.outputs + ports.inputs)[j] for j in signals]
        remedies = [f"measure any one of the states {quoted(states)} too"] if states else []
        remedies += [f"check {quoted(labels)} with a second instrument"] if labels else []
        if ports.disturbances:
            remedies.append(f"log {quoted(ports.disturbances)} as an input, if that hides it")
        remedy = "; or ".join(remedies) or "measure one of those parameters on its own"
        inputs = "None of the usual inputs" if table.scheme.nonlinear else "No input"
        return f"{inputs} can {what}: the readings stay the same. To settle it, {remedy}."

    @property
    def _has_spread(self) -> bool:
        return bool(self._expected.spread_root.size)

    @property
    def _first_of_spread(self) -> int:
        """The column at which N begins."""
        return int(self._priors.shape[1] - self._expected.spread_root.shape[1])

    def _separable_by(self, columns: int) -> Array:
        """If the rivals have only the first of their columns."""
        gramians, priors = (x[:, :columns, :columns] for x in (self._endless, self._priors))
        separation = np.maximum(separations(gramians, priors)[0] - priors[:, 0, 0], 0)
        is_sure = _chances_of_error(self.pairs, separation) < 1 - USUAL_CONFIDENCE
        return is_sure & (separation > _ROUNDING * gramians[:, 0, 0])

    def _designed_pairs(self) -> Array:
        """A bias does the same to a linear plant under any input: it must not hold others back."""
        table = self._expected.table
        is_moved = [pair.truth.values[table.in_model.start :].any() for pair in self.pairs]
        chosen = self.separable & (np.array(is_moved) | table.scheme.nonlinear)
        pairs = {
            i: self.pairs[i] for i in np.flatnonzero(chosen if chosen.any() else self.separable)
        }
        # Any other rival comes at least as near as the healthy rig.
        has_a_rival = {pair.truth.causes for pair in pairs.values() if pair.rival.causes}
        return np.array(
            [i for i, x in pairs.items() if x.rival.causes or x.truth.causes not in has_a_rival]
        )

    def _outlook(self, growth: Growth) -> SeparationGrowth:
        return SeparationGrowth(
            self.pairs, growth, self._priors, self.separable, _FOREVER / self._period
        )

    def _planned_periods(self, inputs: Array) -> float:
        gramians = self._gramians.gramians(inputs)
        outlook = self._outlook(lambda periods: periods * gramians)
        return min(outlook.periods_until(USUAL_CONFIDENCE), outlook.most_periods)

    def _near_pairs(self, inputs: Array, periods: float) -> tuple[Array, Array]:
        """Those that come near being the worst under these inputs; and every rival's ``[b; z]``."""
        found, sizes = separations(periods * self._gramians.gramians(inputs), self._priors)
        chosen = self._designed_pairs()
        return chosen[found[chosen] < _OUT_OF_THE_WAY * found[chosen].min()], sizes

    def _follow_the_rivals(self, inputs: Array, periods: float) -> bool:
        """Those of the near pairs. Says whether anything has changed."""
        (near, sizes), own = self._near_pairs(inputs, periods), slice(self._first_of_spread - 1)
        best_sizes = {i: self.pairs[i].directions[:, own] @ sizes[i, own] for i in near}
        has_moved, is_new = self._gramians.follow(best_sizes), not self._near[near].all()
        self._near[near] = True
        return has_moved or is_new


def has_pairs(hypotheses: Sequence[Hypothesis]) -> bool:
    """Whether a `SeparationProblem` among them would have any."""
    return any(hypothesis.values.any() for hypothesis in hypotheses)


def _pairs(
    expected: Expectations, truths: Sequence[Hypothesis], rivals: Sequence[Hypothesis]
) -> tuple[list[Pair], Array]:
    """And for each, the truth's head start and then the inverse prior covariance of ``[b; z]``."""
    table, spread_root, free = expected.table, expected.spread_root, expected.free_offsets
    count = len(table.constants)
    if all(rival.causes for rival in rivals):
        rivals = [*rivals, Hypothesis((), np.zeros(count), ())]
    widths = np.full(count, np.inf)
    widths[table.in_model] = WIDEST / table.scheme.model.fault_scales
    most, pairs, priors = max(len(x.places) for x in rivals) + len(free), [], []
    for truth in (x for x in truths if x.values.any()):
        for rival in (x for x in rivals if not set(truth.places) <= set(x.places)):
            places = [*rival.places, *free]
            padding = (0, most - len(places))
            directions = np.c_[np.pad(np.eye(count)[:, places], ((0, 0), padding)), spread_root]
            precisions = np.pad(widths[places] ** -2.0, padding)
            pairs.append(Pair(truth, rival, directions))
            head_start = max(truth.evidence - rival.evidence, 0)
            priors.append(np.diag(np.r_[head_start, precisions, np.ones(spread_root.shape[1])]))
    return pairs, np.array(priors)
