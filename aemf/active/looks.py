"""A look at the record so far: estimate, foresee what is left, and design for that.

A look changes nothing, and takes all that it needs as arguments. So it can run in another thread or
process while the test goes on.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aemf.active.handover import Plan
from aemf.active.log import Samples
from aemf.active.margins import Forecast
from aemf.active.setup import Setup
from aemf.base.errors import AemfError, IdentifiabilityError
from aemf.base.types import Array
from aemf.design.candidates import Candidates, plant_of
from aemf.design.criteria import WORST_FAULT
from aemf.design.prior import Prior
from aemf.design.usual_signals import usual_signals
from aemf.estimator import estimate_quietly
from aemf.fit.estimate import Estimate

#: So many times fewer of the usual signals are tried for the opening than in a comparison.
_THINNING = 2
#: With less than this share of a period to go, a new input could gain nothing.
_TOO_LATE = 0.5
#: A new input must be better by this factor: a handover costs a little too.
_WORTH_A_CHANGE = 1.03


class Request(NamedTuple):
    samples: Samples
    plan: Plan  # that is running
    #: The sample at which a new plan would start; None if no design is wanted.
    change_at: int | None
    headroom: float  # the share of the output limits that may be used
    seed: int


@dataclass(frozen=True)
class Look:
    """What came of it. A part that failed is None, and `failure` says why."""

    samples: int
    estimate: Estimate | None = None
    reached: bool = False
    #: The faults that are asked for, and that this record does not determine.
    lost: tuple[str, ...] = ()
    #: The samples that are still needed, under the input that will run.
    remaining: float | None = None
    #: The same under the running input or the new design at its full size, whichever is sooner.
    #: None if no design was made.
    least_remaining: float | None = None
    plan: Plan | None = None
    failure: str | None = None


def opening(setup: Setup, rng: np.random.Generator) -> Plan:
    """The broad signal that best suits faults of up to 50 %, and is small enough for them all."""
    prior, rules = Prior.before_any_data(setup.scheme), setup.rules
    candidates = Candidates.around(prior, setup.period, setup.feedback, periods=1)
    before = rules.resting(0).cycle
    forecast = Forecast(setup.margins, prior, past=before[:, :0], samples=None, headroom=1.0)
    limits = setup.input_limits + forecast.for_design()
    problem = candidates.problem(limits, WORST_FAULT, setup.weights)
    families = usual_signals(problem.constraints, rng, _THINNING)
    broad = [signal for name, family in families.items() if name != "sine" for signal in family]
    cycle = problem.constraints.expand(problem.best_of(broad))
    plan, size = forecast.within_limits(lambda s: rules.handover(before, rules.scaled(cycle, s), 0))
    if not size:
        raise AemfError(
            "The limits leave no room for an input: with none at all, the plant or its noise "
            "nearly fills them. Widen them, or correct noise_std."
        )
    return plan


def look(setup: Setup, request: Request) -> Look:
    """It raises nothing: the model's own functions may fail in any way, and the rig runs on."""
    found = Look(request.samples.length)
    try:
        found = _fitted(setup, request.samples)
        if found.estimate is None or found.reached:
            return found
        prior = Prior.of(found.estimate, setup.scheme)
        remaining = _remaining(setup, prior, request.plan.cycle)
        found = replace(found, remaining=remaining)
        ends_soon = remaining < _TOO_LATE * setup.period and not setup.margins.limits_outputs
        if request.change_at is not None and not ends_soon:
            found = _with_design(found, setup, prior, request)
        return found
    except Exception as error:
        return replace(found, failure=described(error))


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, AemfError) else f"{type(error).__name__}: {error}."


def _fitted(setup: Setup, samples: Samples) -> Look:
    record = samples.record(setup.scheme.ports, setup.scheme.dt)
    try:
        estimate = estimate_quietly(setup.estimator, record)
    except IdentifiabilityError as refusal:
        return Look(samples.length, lost=refusal.names, failure=str(refusal))
    if not estimate.converged:
        return Look(samples.length, failure="The fit did not converge.")
    stderr = np.nan_to_num(estimate.stderr, nan=np.inf, posinf=np.inf)
    reached = bool((stderr <= setup.precision).all())
    return Look(samples.length, estimate, reached, lost=tuple(setup.wanted(estimate.undetermined)))


def _remaining(setup: Setup, prior: Prior, cycle: Array) -> float:
    plant = plant_of(prior.scheme.at(prior.faults), setup.period, setup.feedback)
    return setup.period * prior.periods_until(setup.own_precision, plant.matrix(cycle))


def _with_design(found: Look, setup: Setup, prior: Prior, request: Request) -> Look:
    """The running input stays unless a new one is better, or it no longer fits the limits."""
    assert request.change_at is not None and found.remaining is not None
    start, rules, weights = request.change_at, setup.rules, setup.weights
    settled = request.samples.length - 1  # the last sample's input is still to be chosen
    until_then = request.plan.during(range(settled, start))
    past = np.hstack([request.samples.excitation[:, :settled], until_then])
    forecast = Forecast(setup.margins, prior, past, request.samples, request.headroom)

    periods = float(np.clip(found.remaining, setup.period, setup.most_samples)) / setup.period
    candidates = Candidates.around(prior, setup.period, setup.feedback, periods=periods)
    problem = candidates.problem(setup.input_limits + forecast.for_design(), WORST_FAULT, weights)
    rng = np.random.default_rng(request.seed)
    designed = problem.constraints.expand(problem.by_search(rng, progress=False, quick=True))

    def within_limits(cycle: Array) -> tuple[Plan, float]:
        before = past[:, -setup.period :]
        return forecast.within_limits(
            lambda s: rules.handover(before, rules.scaled(cycle, s), start)
        )

    def score(plan: Plan) -> float:
        return problem.score(plan.cycle[problem.constraints.used])

    (new, _), (old, old_size) = within_limits(designed), within_limits(request.plan.cycle)
    least_remaining = min(_remaining(setup, prior, designed), found.remaining)
    found = replace(found, least_remaining=least_remaining)
    if score(new) <= _WORTH_A_CHANGE * score(old):
        if old_size == 1:
            return found
        new = old
    return replace(found, plan=new, remaining=_remaining(setup, prior, new.cycle))
