"""The likelihood of a nonlinear plant, by multiple shooting.

At each value of the parameters, Gauss–Newton steps find the trajectory with the least noise that
obeys the plant's equations. Each step solves the band of the tangent-linear model. The regression
is that of the last tangent.

A step is checked by a second solution with the same factors, which costs little: the test of
natural monotonicity asks that the step which would follow be the shorter one.

H. G. Bock, *Recent advances in parameter identification techniques for ODE*, 1983.
P. Deuflhard, *Newton Methods for Nonlinear Problems*, 2004.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.generators.scheme import Scheme
from aemf.likelihood.band import BandLikelihood, BandRun, of_sensors
from aemf.likelihood.equations import (
    ShootingEquations,
    Slots,
    extended,
    marched,
    timeline_with_events,
)
from aemf.likelihood.first_guess import first_guess
from aemf.likelihood.interface import HORIZONS, relaxed_noise
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run
from aemf.likelihood.tangent import Tangent, Units
from aemf.likelihood.timeline import Segment, between_gaps, split_for_a_band
from aemf.likelihood.warm_start import LogDetGradient, Trajectory, WarmStart, WidePrior
from aemf.numerics.banded import Smoothed, Smoother
from aemf.numerics.integration import TOLERANCE
from aemf.numerics.lti import LTI

#: The error of the steps and their derivatives, as a share of the signals' variation.
_RESOLUTION = 1e-5
#: Times that a step is halved at most: as a whole, and at nodes where the plant's function fails.
_MOST_HALVINGS, _MOST_RETREATS = 5, 12
#: A step of this share of the states' size is rounding.
_NEGLIGIBLE = 1e-8
#: The integrator's error may add this many noise variances to the cost. It then moves no estimate
#: by more than the root of that in standard errors.
_ALLOWED_ERROR = 0.01
#: For that, noise counts as this share of the stated variance at least; and this is the limit.
_LEAST_VARIANCE, _LEAST_TOLERANCE = 1e-4, 1e-10
#: That of the steps of a coarse trajectory.
_COARSE_TOLERANCE = 1e-2
#: The prior is weighed anew if the noise's variance proves to be off by this factor.
_OTHER_VARIANCE = 16.0


class Accuracy(NamedTuple):
    """When a trajectory counts as found, and how long to try."""

    #: The step that would follow changes the noise by this share of it...
    noise: float
    #: ...and the last moved the states by this share of their size, so its tangent still holds.
    states: float
    steps: int
    #: See `WidePrior`.
    restraint: float = 0.0

    def holds(self, change: float, length: float) -> bool:
        return change <= self.noise and length <= self.states


_FINE = Accuracy(noise=3e-3, states=0.1, steps=10)
_COARSE = Accuracy(noise=0.05, states=0.3, steps=8, restraint=1.0)
#: At kinks, steps may go round in small circles for ever. That is near enough.
_NEAR_ENOUGH = Accuracy(noise=0.1, states=0.1, steps=0)


class ShootingLikelihood(BandLikelihood):
    def _linearize_runs(
        self, values: Array, warm: WarmStart, *, coarse: bool, at_rest: bool
    ) -> list["ShootingRun"]:
        return [
            ShootingRun(self.scheme_of(run), run, values[places], own or (), coarse, at_rest)
            for run, places, own in zip_longest(self.runs, self._places, warm)
        ]

    def typical_plant(self, values: Array, near: Linearization | None = None) -> LTI:
        """Along the longest run: where the plant went in `near`, or else by the first guess."""
        if near is None or near.dof < 1:
            longest = max(self.runs, key=len)
            return guessed_tangent(self.scheme_of(longest), longest).never_hidden
        run = max(shooting_runs(near), key=lambda each: each.dof)
        return run.model(run.segments[0]).never_hidden

    def verify(self, fitted: Linearization) -> bool:
        return all(run.verify() for run in shooting_runs(fitted))

    def healthy_outputs(self, fitted: Linearization) -> list[Array]:
        """The healthy plant may stay nowhere near the record: it starts as the fitted one did."""
        return [run.healthy_outputs() for run in shooting_runs(fitted)]


class _Shot(NamedTuple):
    """The last tangent, and the trajectory that its step led to."""

    tangent: Tangent
    smoother: Smoother
    trajectory: Array
    solution: Smoothed
    feasible: bool
    #: What the integrator's error adds to the cost, and the tolerance that would keep it small.
    error_energy: float
    tolerance: float


class _Guess(NamedTuple):
    trajectory: Array
    #: A safer one, for the nodes at which the plant's function fails on it.
    fallback: Array
    prior: WidePrior
    tolerance: float = TOLERANCE

    @classmethod
    def afresh(cls, trajectory: Array, fallback: Array, order: int) -> "_Guess":
        return cls(trajectory, fallback, WidePrior(trajectory[:order, 0]))


class ShootingRun(BandRun):
    resolution = _RESOLUTION

    def __init__(
        self,
        scheme: Scheme,
        run: Run,
        values: Array,
        warm: tuple[Trajectory, ...],
        coarse: bool,
        at_rest: bool,
    ) -> None:
        self._slots, self._faults = Slots(scheme), values[scheme.parameters.faults]
        self._values = dict(zip(scheme.parameters.names, values.tolist()))
        self._delays = scheme.model.delays.at(self._faults) / scheme.dt
        self._units: Units | None = None
        block = 2 * len(self._slots.states) + scheme.sizes.y + scheme.sizes.u
        super().__init__(scheme, run, _segments(run, block), values)
        for segment in self.segments:
            equations = self._equations(segment)
            guess = self._guess(equations, warm, coarse)
            found = _solve(equations, guess, _COARSE if coarse else _FINE, self._units)
            self._add_solution(found, at_rest)
            if self._covariance_moves and not coarse:
                self._add_log_det_gradient(found, warm)
        self._finish()

    def model(self, segment: Segment) -> Tangent:
        tangent = super().model(segment)
        assert isinstance(tangent, Tangent)
        return tangent

    def verify(self) -> bool:
        """See `Likelihood.verify`."""
        for segment, fitted in zip(self.segments, self.trajectories):
            equations = self._equations(segment)
            times, _, states, inputs, _, faults = equations.starts(
                equations.columns(fitted.signals)
            )
            if not self._slots.model.verify(times, states, inputs, faults):
                return False
        return True

    def healthy_outputs(self) -> Array:
        """Of the plant without faults, from this fit's first state and under its disturbances."""
        outputs = self.scheme.sizes.y
        found = np.full((outputs, len(self.run)), np.nan)
        for segment, fitted in zip(self.segments, self.trajectories):
            equations = self._equations(segment).with_faults(0 * self._faults)
            with np.errstate(all="ignore"):  # from where it fails, it is NaN
                trajectory = marched(equations, fitted.signals, equations.plan(fitted.signals))
                at_nodes = equations.outputs(equations.columns(trajectory))
            found[:, segment.rows] = np.take_along_axis(at_nodes, equations.timeline.nodes, axis=1)
        return found + self._offsets[:outputs, None]

    def _rebuilt(self, segment: Segment) -> Tangent:
        equations = self._equations(segment)
        found = self.trajectories[self.segments.index(segment)]
        plan = equations.plan(found.signals, found.tolerance)
        return Tangent(equations, found.signals, plan, self._units, found.prior, by_faults=False)

    def _equations(self, segment: Segment) -> ShootingEquations:
        timeline, bursts = (
            timeline_with_events(self.scheme, self.run, segment, self._delays),
            self.run.bursts,
        )
        bursts = None if bursts is None else timeline.at_nodes(bursts[segment.rows])
        return ShootingEquations(self._slots, timeline, self._faults, self._offsets, bursts)

    def _guess(
        self, equations: ShootingEquations, warm: tuple[Trajectory, ...], coarse: bool
    ) -> _Guess:
        times, delay, order = equations.timeline.times, self._delays.max(), self._slots.order
        earlier = next((each for each in warm if each.covers(times, delay)), None)
        if earlier is None:
            guess = _Guess.afresh(*first_guess(equations), order)
            return guess if coarse else _by_homotopy(equations, guess)
        trajectory = equations.allowed(earlier.predicted(times, self._values))
        if (known := earlier.reaches(times, delay)) < len(times):
            trajectory = extended(equations, trajectory, known)
        unmoved, prior = equations.allowed(earlier.predicted(times, {})), earlier.prior
        if times[0] != earlier.times[0]:
            prior = prior._replace(mean=unmoved[:order, 0])
        return _Guess(trajectory, unmoved, prior, earlier.tolerance)

    def _add_solution(self, found: _Shot, at_rest: bool) -> None:
        tangent, smoother = found.tangent, found.smoother
        moves = tangent.moves(self._add(tangent, smoother, found.solution, at_rest))
        sensitivities = dict(zip(self._values, zip(self._values.values(), moves)))
        assert tangent.prior is not None
        trajectory = Trajectory(
            tangent.timeline.times, found.trajectory, sensitivities, tangent.prior, found.tolerance
        )
        self.trajectories, self._units = (*self.trajectories, trajectory), tangent.units
        self.feasible = self.feasible and found.feasible
        self.dof += self._degrees_of_freedom(tangent, smoother)
        self.step_error = max(self.step_error, float(np.nanmean(tangent.plan.errors)))
        self.error_energy += found.error_energy
        self._covariance_moves |= not of_sensors(smoother.chain).all()

    def _add_log_det_gradient(self, found: _Shot, warm: tuple[Trajectory, ...]) -> None:
        """It costs a tangent for each fault, and changes slowly: one from nearby is used again."""
        *others, own = self.trajectories
        sizes = self.scheme.model.parameter_sizes(self._faults)
        point = np.r_[sizes, self.scheme.noise.gains, found.tangent.equations.bursts]
        known = next((x.log_det for x in warm if np.array_equal(x.times, own.times)), None)
        if known is None or not known.serves(point):
            known = LogDetGradient(point, found.tangent.log_det_gradient(found.smoother))
        self.trajectories = (*others, own._replace(log_det=known))
        self.log_det_gradient[self.scheme.parameters.faults] += known.gradient


def shooting_runs(linearization: Linearization) -> list[ShootingRun]:
    """Those of a nonlinear plant."""
    return [run for run in linearization.runs if isinstance(run, ShootingRun)]


def guessed_tangent(scheme: Scheme, run: Run, *, by_inputs: bool = False) -> Tangent:
    """Along the first guess of a run's trajectory. It gives the sizes of the plant's gains."""
    delays, faults = scheme.model.delays.seconds / scheme.dt, np.zeros(len(scheme.ports.faults))
    timeline = timeline_with_events(
        scheme, run, Segment(0, min(len(run), BandLikelihood.long_run)), delays
    )
    equations = ShootingEquations(Slots(scheme), timeline, faults, np.zeros(len(delays)))
    with np.errstate(all="ignore"):  # a function that fails gives NaN, which is seen to
        guess = _Guess.afresh(*first_guess(equations), scheme.model.order)
        return _tangent_at(equations, guess, by_inputs=by_inputs)


def _segments(run: Run, block: int) -> list[Segment]:
    """They leave out the long gaps in which nothing is known of outputs or inputs."""
    whole = [Segment(0, len(run))]
    if run.missing is not None:
        no_output, no_input = np.split(run.missing, [run.output_count])
        whole = between_gaps(no_output.all(0) & no_input.any(0))
    return [segment for each in whole for segment in split_for_a_band(each, block=block)]


def _by_homotopy(equations: ShootingEquations, guess: _Guess) -> _Guess:
    """From the readings alone, to a trajectory that all but obeys the equations."""
    tangent, scheme = _tangent_at(equations, guess), equations.slots.scheme
    for horizon in HORIZONS[:-1] if scheme.model.order else ():
        slots = Slots(scheme.with_noise(relaxed_noise(scheme, tangent.never_hidden, horizon)))
        relaxed = ShootingEquations(
            slots, equations.timeline, equations.faults, equations.offsets, equations.bursts
        )
        guess = guess._replace(trajectory=tangent.trajectory, fallback=tangent.trajectory)
        tangent = _solve(relaxed, guess, _COARSE).tangent
    return guess._replace(trajectory=tangent.trajectory, fallback=tangent.trajectory)


def _solve(
    equations: ShootingEquations, guess: _Guess, accuracy: Accuracy, units: Units | None = None
) -> _Shot:
    restraint = min(guess.prior.restraint, accuracy.restraint)
    guess = guess._replace(prior=guess.prior._replace(restraint=restraint))
    for _ in range(accuracy.steps):
        tangent = _tangent_at(equations, guess, units, checked=accuracy is _FINE)
        trajectory, units = tangent.trajectory, tangent.units
        smoother, first = _smoothed(tangent)
        if accuracy.restraint > restraint and _is_too_long(tangent, first):
            restraint = accuracy.restraint
            tangent.prior = guess.prior._replace(
                restraint=restraint, variance=_variance(first, tangent)
            )
            smoother, first = _smoothed(tangent)
        step, error_energy = tangent.step(trajectory, first), _error_energy(tangent, smoother)
        found = _Shot(tangent, smoother, trajectory, first, False, error_energy, guess.tolerance)
        sizes = equations.sizes(equations.columns(np.abs(trajectory) + np.abs(step)))
        length = _length(step, sizes[: equations.slots.order])
        for share in 0.5 ** np.arange(_MOST_HALVINGS + 1):
            trial, defects = _where_defined(tangent, trajectory + share * step)
            right_side = tangent.right_side_at(trial, defects)
            second = smoother.solve(right_side)
            next_step = tangent.step(trial, second)
            next_length = _length(next_step, sizes[: equations.slots.order])
            change = _change(second.noise, first.noise, tangent)
            is_nearer = next_length <= (1 - share / 4) * length + _NEGLIGIBLE
            if is_nearer or (share == 1 and accuracy.holds(change, length)):
                break
        found = found._replace(feasible=_NEAR_ENOUGH.holds(change, length))
        if share == 1:
            tangent.right_side = right_side
            found = found._replace(trajectory=trial + next_step, solution=second)
            if accuracy is _FINE:
                found = found._replace(tolerance=_tolerance_needed(found))
            if accuracy.holds(change, length) and found.tolerance == guess.tolerance:
                return found._replace(feasible=True)
        elif not is_nearer:
            break
        prior = WidePrior(guess.prior.mean, _variance(first, tangent), restraint)
        guess = _Guess(found.trajectory if share == 1 else trial, trial, prior, found.tolerance)
    return found


def _smoothed(tangent: Tangent) -> tuple[Smoother, Smoothed]:
    """A second time, if the noise proves to be far from that which the prior was weighed with."""
    assert tangent.prior is not None
    for is_last in (False, True):
        smoother = Smoother(tangent.chain())
        solution = smoother.solve(tangent.right_side)
        variance = _variance(solution, tangent)
        if is_last or abs(np.log(variance / tangent.prior.variance)) < np.log(_OTHER_VARIANCE):
            break
        tangent.prior = tangent.prior._replace(variance=variance)
    return smoother, solution


def _is_too_long(tangent: Tangent, solution: Smoothed) -> bool:
    """For the tangent to hold. Where there is a reading for each state, those restrain it."""
    step, scheme = tangent.step(tangent.trajectory, solution), tangent.scheme
    return scheme.model.order > scheme.sizes.y and _length(step, tangent.motion) > 1


def _variance(solution: Smoothed, tangent: Tangent) -> float:
    return float(np.sum(solution.noise**2) / max(tangent.timeline.measured.sum(), 1) + TINY)


def _error_energy(tangent: Tangent, smoother: Smoother) -> float:
    """The steps' errors are a right side like any other, so the smoother gives their effect."""
    plan, errors = tangent.plan, np.zeros(tangent.defects.shape)
    if plan.jumps or plan.leftover is None:
        return _share_of_readings(tangent)
    errors[: len(plan.leftover)] = plan.leftover
    return smoother.solve(tangent.scaled(errors.T)[None]).cost


def _tolerance_needed(found: _Shot) -> float:
    """More substeps do not help across jumps, or where the most have already been taken."""
    plan, variance = found.tangent.plan, _variance(found.solution, found.tangent)
    excess = found.error_energy / (_ALLOWED_ERROR * max(variance, _LEAST_VARIANCE))
    if excess <= 1 or plan.leftover is None or plan.jumps or plan.rough.any():
        return found.tolerance
    reached = min(found.tolerance, plan.errors.max())
    return max(float(reached / np.sqrt(excess) / 2), _LEAST_TOLERANCE)


def _tangent_at(
    equations: ShootingEquations,
    guess: _Guess,
    units: Units | None = None,
    *,
    checked: bool = False,
    by_inputs: bool = False,
) -> Tangent:
    """Raises an `AemfError` if the plant's function fails even at the guess's fallback."""
    trajectory, fallback = guess.trajectory, guess.fallback
    for retreat in range(_MOST_RETREATS + 1):
        plan = equations.plan(trajectory, guess.tolerance if checked else _COARSE_TOLERANCE)
        tangent = Tangent(equations, trajectory, plan, units, guess.prior, by_inputs=by_inputs)
        failed = _failed(tangent.defects)
        if not failed.any():
            return tangent
        if np.array_equal(trajectory[:, failed], fallback[:, failed]):
            break
        trajectory = _retreated(trajectory, fallback, failed, retreat)
    raise equations.failure(trajectory, int(failed.argmax()))


def _where_defined(tangent: Tangent, trial: Array) -> tuple[Array, Array]:
    """The trial, nearer to the tangent's wherever the plant's function fails; and its defects."""
    for retreat in range(_MOST_RETREATS + 1):
        defects = tangent.equations.defects(trial, tangent.plan)
        failed = _failed(defects)
        if not failed.any():
            return trial, defects
        trial = _retreated(trial, tangent.trajectory, failed, retreat)
    return tangent.trajectory, tangent.defects


def _failed(defects: Array) -> Array:
    return np.asarray(~np.isfinite(defects).all(0))


def _retreated(trajectory: Array, fallback: Array, failed: Array, retreat: int) -> Array:
    share = 0.5 if retreat < _MOST_RETREATS - 1 else 0.0
    return np.where(failed, fallback + share * (trajectory - fallback), trajectory)


def _length(step: Array, sizes: Array) -> float:
    """The most that it moves a state in the mean, as a share of its size."""
    return float(np.sqrt(((step[: len(sizes)] / sizes[:, None]) ** 2).mean(1).max(initial=0)))


def _change(noise: Array, before: Array, tangent: Tangent) -> float:
    """As a share of the noise; or, in data that has none, of the integrator's error."""
    energy = np.sum(noise**2) + _share_of_readings(tangent) + TINY
    return float(np.sqrt(np.sum((noise - before) ** 2) / energy))


def _share_of_readings(tangent: Tangent) -> float:
    """The energy of an error of the steps' resolution. Smooth ones keep far below the noise."""
    counts, plan = tangent.timeline.measured.sum(0), tangent.plan
    variation = tangent.equations.readings.var(1) * counts @ tangent.output_scales**2
    most = np.inf if plan.jumps else _ALLOWED_ERROR * counts.sum()
    return float(min(plan.resolution**2 * variation, most))
