"""A test's interim analyses: what one does, when they come, and when the test gives up.

An analysis changes nothing, and takes all that it needs as arguments. So it can run in another
thread or process while the test goes on.

The record doubles from one design to the next, so all together cost a few times the last one.
Toward the end, an analysis is made when the precision is due. A test that wants both a cause and a
precision settles the cause first.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aemf.active.confidence import CaseAgainstLeader, Finding, separation_of_the_listed
from aemf.active.handover import Plan
from aemf.active.log import ActiveSignals
from aemf.active.margins import RECENT_PERIODS, OutputForecast
from aemf.active.setup import ActiveSetup
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import Array
from aemf.design.constraints import usual_signals
from aemf.design.criteria import WORST_FAULT
from aemf.design.plants import PossiblePlants, Prior, plant_of
from aemf.design.problems import DesignProblem
from aemf.estimator import estimate_quietly, explain_quietly
from aemf.fit.causes.ranking import Ranking
from aemf.fit.estimate import Estimate

#: So many times fewer of the usual signals are tried for the opening than in a comparison.
_THINNING = 2
#: With less than this share of a period to go, a new input could gain nothing.
_TOO_LATE = 0.5
#: A new input must be better by this factor: a handover costs a little too.
_WORTH_A_CHANGE = 1.03
#: Evidence comes by chance, so causes are ranked again when the record has grown by this share.
_BETWEEN_RANKINGS = 0.22
#: A run that names the true cause with this chance is about as long as a test will be.
_AS_A_RULE = 0.9

#: An analysis goes this share of the way to where the precision is due, unless that is near.
_MOST_OF_THE_WAY, _NEAR = 0.9, 0.1
#: After one that fell just short, the record grows by this share; by twice that after the next.
_LEAST_GROWTH, _MOST_GROWTH = 0.015, 0.25
#: A test is out of reach if it needs so many times its longest duration: by a sharp estimate, or by
#: a rough one, which has a larger relative standard error than this.
_SURE, _SURE_IF_ROUGH, _ROUGH = 1.25, 5.0, 0.1
#: The periods after which that is judged, and after which an undetermined fault is given up.
_JUDGED_AFTER, _LOST_AFTER = 1.5, 12
#: Margins hold an input back at first. After so many periods, they will leave this share of the
#: time that it still needs.
_SETTLED_AFTER, _MARGINS_MAY_LEAVE = 12, 0.5
#: So many failed fits in a row end a test. The record doubles from each to the next.
_MOST_FAILURES = 7
#: The same for rankings in which nothing explains the record.
_MOST_UNEXPLAINED = 3
#: An analysis on an executor is made this share of a period early, to be back in time.
_HEAD_START = 0.25


class FitRequest(NamedTuple):
    samples: ActiveSignals
    plan: Plan  # that is running
    #: The sample at which a new plan would start; None if no design is wanted.
    change_at: int | None
    headroom: float  # the share of the output limits that may be used
    seed: int


@dataclass(frozen=True)
class Interim:
    """What came of it. A part that failed is None, and `failure` says why."""

    samples: int
    estimate: Estimate | None = None
    ranking: Ranking | None = None
    probabilities: dict[str, float] | None = None
    finding: Finding | None = None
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

    @property
    def has_failed(self) -> bool:
        """Whether it has shown nothing at all."""
        return self.estimate is None and self.remaining is None and not self.is_unexplained

    @property
    def is_unexplained(self) -> bool:
        return self.ranking is not None and not self.ranking.explained


def opening(setup: ActiveSetup, rng: np.random.Generator) -> Plan:
    """The broad signal that best suits faults of up to 50 %, and is small enough for them all."""
    prior, rules = Prior.before_any_data(setup.scheme), setup.rules
    before = rules.resting(0).cycle
    forecast = OutputForecast(setup.margins, prior, past=before[:, :0], samples=None, headroom=1.0)
    limits = setup.input_limits + forecast.for_design()
    if setup.confidence is None:
        candidates = PossiblePlants.around(prior, setup.period, setup.feedback, periods=1)
        problem = candidates.problem(limits, WORST_FAULT, setup.weights)
    else:
        separation = separation_of_the_listed(setup, limits)
        if not separation.separable.any():
            raise IdentifiabilityError(" ".join(separation.refusals()), setup.estimator.names)
        problem = separation.problem()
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


def analyse(setup: ActiveSetup, request: FitRequest) -> Interim:
    """It raises nothing: the model's own functions may fail in any way, and the rig runs on."""
    found = Interim(request.samples.length)
    try:
        if setup.confidence is not None:
            found = _ranked(setup, request)
            if not (found.reached and setup.wants_precision):
                return found
            found = replace(found, reached=False, remaining=None)
        found = _fitted(setup, request.samples, found)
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


def _ranked(setup: ActiveSetup, request: FitRequest) -> Interim:
    assert setup.confidence is not None
    samples = request.samples
    record = samples.record(setup.scheme.ports, setup.scheme.dt)
    ranking = explain_quietly(setup.estimator, record, setup.candidates)
    found = Interim(samples.length, ranking=ranking)
    if not ranking.explained:
        return found
    found = replace(found, remaining=_BETWEEN_RANKINGS * samples.length)
    try:
        against = CaseAgainstLeader(setup, ranking)
        found = replace(found, probabilities=against.probabilities())
        finding = against.finding()
        found = replace(found, finding=finding, reached=finding.probability >= setup.confidence)
        if found.reached or request.change_at is None:
            return found
        return _with_separation(found, setup, against, request)
    except AemfError as error:  # as if a rough explanation is unstable: more data will mend that
        return replace(found, failure=str(error))


def _with_separation(
    found: Interim, setup: ActiveSetup, against: CaseAgainstLeader, request: FitRequest
) -> Interim:
    change = _InputChange(setup, against.prior(), request)
    separation = against.separation(change.limits)
    if separation is None or not separation.separable.any():
        return found
    inputs = separation.designed(
        np.random.default_rng(request.seed), progress=False, quick=True
    ).inputs
    needed = separation.outlook(inputs).periods_until(_AS_A_RULE) * setup.period
    plan = change.plan(separation.problem(inputs), separation.constraints.expand(inputs))
    return replace(found, plan=plan, least_remaining=needed)


def _fitted(setup: ActiveSetup, samples: ActiveSignals, found: Interim) -> Interim:
    record = samples.record(setup.scheme.ports, setup.scheme.dt)
    try:
        estimate = estimate_quietly(setup.estimator, record)
    except IdentifiabilityError as refusal:
        return replace(found, lost=refusal.names, failure=str(refusal))
    if not estimate.converged:
        return replace(found, failure="The fit did not converge.")
    stderr = np.nan_to_num(estimate.stderr, nan=np.inf, posinf=np.inf)
    reached = bool((stderr <= setup.precision).all())
    lost = tuple(setup.wanted(estimate.undetermined))
    return replace(found, estimate=estimate, reached=reached, lost=lost)


def _remaining(setup: ActiveSetup, prior: Prior, cycle: Array) -> float:
    plant = plant_of(prior.scheme.at(prior.faults), setup.period, setup.feedback)
    return setup.period * prior.periods_until(setup.own_precision, plant.matrix(cycle))


def _with_design(found: Interim, setup: ActiveSetup, prior: Prior, request: FitRequest) -> Interim:
    assert found.remaining is not None
    change = _InputChange(setup, prior, request)
    periods = float(np.clip(found.remaining, setup.period, setup.most_samples)) / setup.period
    candidates = PossiblePlants.around(prior, setup.period, setup.feedback, periods=periods)
    problem = candidates.problem(change.limits, WORST_FAULT, setup.weights)
    rng = np.random.default_rng(request.seed)
    designed = problem.constraints.expand(problem.by_search(rng, progress=False, quick=True))
    plan = change.plan(problem, designed)
    least_remaining = min(_remaining(setup, prior, designed), found.remaining)
    remaining = found.remaining if plan is None else _remaining(setup, prior, plan.cycle)
    return replace(found, plan=plan, remaining=remaining, least_remaining=least_remaining)


class _InputChange:
    """From the running input to a new one, on the plants that the `prior` leaves possible."""

    def __init__(self, setup: ActiveSetup, prior: Prior, request: FitRequest) -> None:
        assert request.change_at is not None
        self._rules, self._start, self._running = setup.rules, request.change_at, request.plan
        settled = request.samples.length - 1  # the last sample's input is still to be chosen
        until_then = request.plan.during(range(settled, self._start))
        past = np.hstack([request.samples.excitation[:, :settled], until_then])
        self._before = past[:, -setup.period :]
        self._forecast = OutputForecast(
            setup.margins, prior, past, request.samples, request.headroom
        )
        #: For the design.
        self.limits = setup.input_limits + self._forecast.for_design()

    def plan(self, problem: DesignProblem, designed: Array) -> Plan | None:
        """The running input stays unless the new one is better, or it no longer fits the limits."""
        (new, _), (old, old_size) = map(self._within_limits, (designed, self._running.cycle))
        of_new, of_old = (problem.score(x.cycle[problem.constraints.used]) for x in (new, old))
        if of_new > _WORTH_A_CHANGE * of_old:
            return new
        return None if old_size == 1 else old

    def _within_limits(self, cycle: Array) -> tuple[Plan, float]:
        rules, before, start = self._rules, self._before, self._start
        return self._forecast.within_limits(
            lambda size: rules.handover(before, rules.scaled(cycle, size), start)
        )


class Timetable:
    """Times are counts of samples."""

    def __init__(self, setup: ActiveSetup, *, on_an_executor: bool) -> None:
        self._setup = setup
        self._head_start = int(_HEAD_START * setup.period) if on_an_executor else 0
        self._next_design = setup.period - self._head_start
        self._growth, self._failures_in_a_row = _LEAST_GROWTH, 0
        self._seemed_out_of_reach, self._unexplained_in_a_row = False, 0
        self.next_analysis = self._next_design

    def change_at(self, now: int, plan: Plan) -> int | None:
        """The end of this period, if an analysis at sample `now` is to design."""
        if now < self._next_design:
            return None
        start = self._whole_periods(max(now, plan.start + 1))
        self._next_design = 2 * start - self._head_start
        return start

    def design_after(self, sample: int) -> None:
        """Design again as soon as that many samples are in."""
        self._next_design = self._whole_periods(sample) - self._head_start
        self.next_analysis = self._next_design

    def after(self, interim: Interim) -> None:
        self._failures_in_a_row = self._failures_in_a_row + 1 if interim.has_failed else 0
        self._unexplained_in_a_row = self._unexplained_in_a_row + 1 if interim.is_unexplained else 0
        if interim.least_remaining is not None:
            self._seemed_out_of_reach = self._out_of_reach(interim) is not None
            if self._seemed_out_of_reach or interim.remaining == math.inf:
                # What fills the output limits may pass. Design again when it would be forgotten.
                self.design_after(interim.samples + RECENT_PERIODS * self._setup.period)
        due = math.inf
        if interim.remaining is not None:
            wait = interim.remaining
            if wait > _NEAR * interim.samples:
                wait *= _MOST_OF_THE_WAY
            if wait < self._growth * interim.samples:
                wait = self._growth * interim.samples
                self._growth = min(2 * self._growth, _MOST_GROWTH)
            due = interim.samples + wait
        self.next_analysis = math.ceil(min(due, self._next_design, self._setup.most_samples - 1))

    def reason_to_give_up(self, interim: Interim) -> str | None:
        setup, periods = self._setup, interim.samples / self._setup.period
        longest = setup.most_samples * setup.scheme.dt
        if interim.samples >= setup.most_samples:
            last = f" The last fit failed: {interim.failure}" if interim.has_failed else ""
            return f"the test has run for its max_duration, {longest:g} s.{last}"
        if interim.lost and periods >= _LOST_AFTER:
            return (
                f"after {periods:.0f} periods, the data still does not determine "
                f"{quoted(interim.lost)}. Check that the actuators and sensors work, widen the "
                "limits, or list fewer faults."
            )
        if interim.is_unexplained and self._unexplained_in_a_row + 1 >= _MOST_UNEXPLAINED:
            return (
                "none of the candidates explains the record. Calibrate on healthy runs, or look "
                "for something that the model lacks."
            )
        failing = self._failures_in_a_row + 1 if interim.has_failed else 0
        if failing >= _MOST_FAILURES:
            return f"{failing} fits in a row have failed. The last: {interim.failure}"
        # One jolt can fill the output limits for a while, so under them two designs must agree.
        is_sure = self._seemed_out_of_reach or not setup.margins.limits_outputs
        return self._out_of_reach(interim) if is_sure else None

    def reason_to_stop_waiting(self, now: int) -> str | None:
        """An analysis that never comes back must not keep the rig running."""
        setup = self._setup
        if now < setup.most_samples + setup.period:  # the last analysis has a period to come back
            return None
        return (
            f"the test has run for its max_duration, {setup.most_samples * setup.scheme.dt:g} s, "
            "and the executor is still busy. Estimate from its record. A loop that never waits, as "
            "on a simulated rig, outruns any executor: leave that out."
        )

    def _out_of_reach(self, interim: Interim) -> str | None:
        """Why the goal needs longer than the test may last, if a design has shown that."""
        if interim.least_remaining is None or interim.lost:
            return None
        setup, periods = self._setup, interim.samples / self._setup.period
        longest = setup.most_samples * setup.scheme.dt
        if interim.estimate is None:  # the cause is still open, and its size is rough
            needed = (interim.samples + interim.least_remaining) * setup.scheme.dt
            if periods < _SETTLED_AFTER or needed < _SURE_IF_ROUGH * longest:
                return None
            return (
                f"even the best input within the limits needs far longer than max_duration, "
                f"{longest:g} s. Ask for less confidence, widen the limits, or add a sensor."
            )
        is_rough = not np.all(interim.estimate.stderr * setup.scheme.model.fault_scales < _ROUGH)
        remaining = interim.least_remaining
        if periods >= _SETTLED_AFTER and interim.remaining is not None:
            remaining = max(remaining, _MARGINS_MAY_LEAVE * interim.remaining)
        needed = (interim.samples + remaining) * setup.scheme.dt
        if periods < _JUDGED_AFTER or needed < longest * (_SURE_IF_ROUGH if is_rough else _SURE):
            return None
        if math.isinf(needed):
            return (
                "the limits leave no room for an input that would bring it nearer. Noise, "
                "disturbances and offsets take their share of an output limit. Widen the limits."
            )
        slowest = interim.estimate.names[
            int(np.nanargmax(interim.estimate.stderr / setup.precision))
        ]
        return (
            f"the best input within the limits needs about {needed:.2g} s for it, and max_duration "
            f"is {longest:g} s. {slowest!r} is furthest from it, and the noise is "
            f"{interim.estimate.noise_level:.2g} times what was expected. Ask for larger standard "
            "errors, widen the limits, or allow longer."
        )

    def _whole_periods(self, samples: int) -> int:
        return math.ceil(samples / self._setup.period) * self._setup.period
