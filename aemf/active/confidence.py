"""When a test is sure of the cause, and which explanations it must still tell apart.

It is sure once one explanation, with any that no input could separate from it, holds enough of the
probability. Looking again and again does not inflate the errors: under the true explanation, a
rival's odds are a martingale, and reach 99 to 1 with a chance of 1 in 99 however often they are
read. For that the probability is taken among all that were weighed, also those that a `Ranking`
leaves out. Those that only add causes to the leader say nothing against it.

No run proves a change to be exactly 0. So "healthy" means that no listed fault is of a size that
matters, and that nothing else shows.

J. Ville, *Étude critique de la notion de collectif*, 1939.
H. Chernoff, *Sequential design of experiments*, 1959.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.active.setup import ActiveSetup
from aemf.base.types import TINY
from aemf.design.limits import Limits
from aemf.design.plants import Prior
from aemf.design.rivals import Hypothesis
from aemf.design.separation import SeparationProblem, has_pairs
from aemf.estimator import explainer_of
from aemf.fit.causes.ranking import BriefExplanation, Ranking, label_of, posterior_of
from aemf.fit.causes.start import Expectations

#: A fault matters from this share of its natural size on, or from what a baseline can detect.
_MATTERS = 0.01
#: The first input is chosen for faults of this share.
_FOR_THE_OPENING = 0.05
#: A fault that a short run has sized at more than this share is designed for at this share.
_FARTHEST = 0.3
#: An input is designed against so many rivals at most. So many of them may be the truth, if they
#: are this share as likely as the leader.
_MOST_RIVALS, _MOST_TRUTHS, _IN_THE_RUNNING = 12, 2, 0.1


class Finding(NamedTuple):
    """How sure a ranking is of its leader."""

    probability: float
    #: Why any other explanations count with the leader, and what to measure.
    notes: tuple[str, ...] = ()


class CaseAgainstLeader:
    """What speaks against the leader of a ranking."""

    def __init__(self, setup: ActiveSetup, ranking: Ranking) -> None:
        assert setup.confidence is not None
        self._setup, self._confidence, posterior = setup, setup.confidence, posterior_of(ranking)
        self._expected = explainer_of(setup.estimator).expectations
        if setup.estimator.baseline is None:
            self._expected = self._expected._replace(variance=posterior.variance)
        self._leader, *others = posterior.explanations
        if self._leader.sizes:
            self._against = [x for x in others if not self._leader.sizes.keys() <= x.sizes.keys()]
        else:
            self._against = _faults_that_matter(setup, others)

        # The least likely need no input against them, as far as the confidence allows.
        rest = np.cumsum([x.probability for x in self._against][::-1])[::-1]
        is_needed = rest > (1 - self._confidence) / 2 * self._leader.probability
        self._rivals = self._against[: min(is_needed.sum(), _MOST_RIVALS)]

    def probabilities(self) -> dict[str, float]:
        """Of the leader and of all that speaks against it, by their labels."""
        each = [self._leader, *self._against]
        total = sum(x.probability for x in each)
        return {label_of(sorted(x.sizes)): x.probability / total for x in each}

    def finding(self) -> Finding:
        own, against = self._leader.probability, float(sum(x.probability for x in self._against))
        alone = Finding(own / (own + against))
        separation = None if alone.probability >= self._confidence else self.separation()
        if separation is None:
            return alone
        leader, with_it = frozenset(self._leader.sizes), dict[frozenset[str], int]()
        for i in np.flatnonzero(~separation.separable).tolist():
            truth, rival = (frozenset(x.causes) for x in separation.pairs[i][:2])
            if not leader or (truth == leader and rival):
                with_it[rival or truth] = i
        with_it = {x: i for x, i in with_it.items() if not any(part < x for part in with_it)}
        own += sum(x.probability for x in self._against if frozenset(x.sizes) in with_it)
        others = (x for x in self._against if not any(y <= x.sizes.keys() for y in with_it))
        probability = own / (own + sum(x.probability for x in others))
        is_sure = probability >= self._confidence
        return Finding(
            probability, tuple(map(separation.why_inseparable, with_it.values() if is_sure else ()))
        )

    def separation(self, limits: Limits | None = None) -> SeparationProblem | None:
        """By default, within the limits on the inputs. None if time alone can settle it."""
        truths, rivals = self._rivals, []
        if self._leader.sizes:
            least = _IN_THE_RUNNING * self._leader.probability
            truths = [self._leader, *(x for x in truths[:_MOST_TRUTHS] if x.probability >= least)]
            rivals = [self._leader, *self._rivals]
        if not has_pairs(self._hypotheses(truths)):
            return None
        each = self._hypotheses(truths), self._hypotheses(rivals)
        return _separation(self._setup, self._expected, *each, limits or self._setup.input_limits)

    def prior(self) -> Prior:
        """The leader's plant, and as its uncertainty all that the others say."""
        table, explanations = self._expected.table, [self._leader, *self._rivals]
        faults = np.array([x.values[table.in_model] for x in self._hypotheses(explanations)])
        errors = [self._hypothesis(x.stderr).values[table.in_model] for x in explanations]
        weights = np.array([x.probability for x in explanations]) + TINY
        weights, apart = weights / weights.sum(), faults - faults[0]
        covariance = (apart.T * weights) @ apart + np.diag(weights @ np.square(errors))
        return Prior(table.scheme, faults[0], covariance)

    def _hypotheses(self, explanations: Sequence[BriefExplanation]) -> list[Hypothesis]:
        """Against a healthy leader, nothing has a head start."""
        leads = bool(self._leader.sizes)
        return [
            self._hypothesis(x.sizes)._replace(evidence=leads * 2 * math.log(x.probability + TINY))
            for x in explanations
        ]

    def _hypothesis(self, sizes: dict[str, float]) -> Hypothesis:
        return Hypothesis.of(
            sizes, self._expected.table, self._setup.period * self._setup.scheme.dt
        )


def separation_of_the_listed(setup: ActiveSetup, limits: Limits) -> SeparationProblem:
    """Before any data: each listed fault, at a fair size, against the others."""
    expected, model = explainer_of(setup.estimator).expectations, setup.scheme.model
    sizes = zip(model.ports.faults, _FOR_THE_OPENING / model.fault_scales)
    each = [Hypothesis.of({name: -size}, expected.table, 0.0) for name, size in sizes]
    expected = expected._replace(spread_root=expected.spread_root[:, :0])
    return _separation(setup, expected, each, each, limits)


def _separation(
    setup: ActiveSetup,
    expected: Expectations,
    truths: Sequence[Hypothesis],
    rivals: Sequence[Hypothesis],
    limits: Limits,
) -> SeparationProblem:
    # The best input puts all its power where it counts, and so is up to a period better than noise.
    forever, period, feedback = setup.most_samples * setup.period, setup.period, setup.feedback
    return SeparationProblem(
        expected, truths, rivals, limits=limits, period=period, feedback=feedback, forever=forever
    )


def _faults_that_matter(
    setup: ActiveSetup, explanations: Sequence[BriefExplanation]
) -> list[BriefExplanation]:
    """Each listed fault alone, with the part of its probability that lies at sizes that matter."""
    model, baseline = setup.scheme.model, setup.estimator.baseline
    matters = np.fmax(_MATTERS / model.fault_scales, 0 if baseline is None else baseline.detectable)
    singles, found = {name: x for x in explanations if len(x.sizes) == 1 for name in x.sizes}, []
    for name, least, most in zip(model.ports.faults, matters, _FARTHEST / model.fault_scales):
        if name in singles:
            size, error = singles[name].sizes[name], singles[name].stderr[name] + TINY
            beyond = special.ndtr((np.array([size, -size]) - least) / error).sum().item()
            size = math.copysign(min(max(abs(size), least), most), size)
            found.append(
                BriefExplanation({name: size}, {name: error}, singles[name].probability * beyond)
            )
    return sorted(found, key=lambda explanation: -explanation.probability)
