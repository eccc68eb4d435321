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
from aemf.likelihood.equations import ShootingEquations, Slots, extended, marched
from aemf.likelihood.first_guess import first_guess
from aemf.likelihood.interface import HORIZONS, relaxed_noise
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run
from aemf.likelihood.tangent import Tangent, Units
from aemf.likelihood.timeline import Segment, between_gaps, split_for_a_band, timeline_of
from aemf.likelihood.warm_start import Trajectory, WarmStart
from aemf.numerics.banded import Smoother
from aemf.numerics.lti import LTI

#: The error of the steps and their derivatives, as a share of the signals' variation.
_RESOLUTION = 1e-5
#: A stable plant's log-determinant stays below this times its states and the log of its nodes.
_STABLE_GROWTH = 4
#: Times that a step is halved at most: as a whole, and at nodes where the plant's function fails.
_MOST_HALVINGS, _MOST_RETREATS = 5, 12
#: A step of this share of the states' size is rounding.
_NEGLIGIBLE = 1e-8


class Accuracy(NamedTuple):
    """When a trajectory counts as found, and how long to try."""

    #: The step that would follow changes the noise by this share of it...
    noise: float
    #: ...and the last moved the states by this share of their size, so its tangent still holds.
    states: float
    steps: int

    def holds(self, change: float, length: float) -> bool:
        return change <= self.noise and length <= self.states


_FINE = Accuracy(noise=1e-3, states=0.02, steps=10)
_COARSE = Accuracy(noise=0.05, states=0.3, steps=8)
#: At kinks, steps may go round in small circles for ever. That is near enough.
_NEAR_ENOUGH = Accuracy(noise=0.1, states=0.05, steps=0)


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
            return guessed_tangent(self.scheme_of(longest), longest).in_noise_units
        run = max(shooting_runs(near), key=lambda each: each.dof)
        return run.model(run.segments[0]).in_noise_units

    def healthy_outputs(self, fitted: Linearization) -> list[Array]:
        """The healthy plant may stay nowhere near the record: it starts as the fitted one did."""
        return [run.healthy_outputs() for run in shooting_runs(fitted)]


class _Shot(NamedTuple):
    """The last tangent, and the trajectory that its step led to."""

    tangent: Tangent
    smoother: Smoother
    trajectory: Array
    noise: Array  # (1, nodes, sources)
    feasible: bool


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
            guess, fallback = self._guesses(equations, warm, coarse)
            found = _solve(equations, guess, fallback, _COARSE if coarse else _FINE, self._units)
            self._add_solution(found, at_rest)
            if self._covariance_moves and not coarse:
                gradient = found.tangent.log_det_gradient(found.smoother)
                self.log_det_gradient[scheme.parameters.faults] += gradient
        self._finish()

    def model(self, segment: Segment) -> Tangent:
        tangent = super().model(segment)
        assert isinstance(tangent, Tangent)
        return tangent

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
        trajectory = self.trajectories[self.segments.index(segment)].signals
        plan = equations.plan(trajectory)
        return Tangent(equations, trajectory, plan, self._units, by_faults=False)

    def _equations(self, segment: Segment) -> ShootingEquations:
        timeline, bursts = timeline_of(self.run, segment, self._delays), self.run.bursts
        bursts = None if bursts is None else timeline.at_nodes(bursts[segment.rows])
        return ShootingEquations(self._slots, timeline, self._faults, self._offsets, bursts)

    def _guesses(
        self, equations: ShootingEquations, warm: tuple[Trajectory, ...], coarse: bool
    ) -> tuple[Array, Array]:
        """A trajectory to start from, and a safer one for the nodes where the plant fails on it."""
        times, delay = equations.timeline.times, self._delays.max()
        earlier = next((each for each in warm if each.covers(times, delay)), None)
        if earlier is None and coarse:  # a stage of the homotopy, whose noise lets readings lead
            return first_guess(equations)
        if earlier is None:
            trajectory = _by_homotopy(equations)
            return trajectory, trajectory
        guess = equations.allowed(earlier.predicted(times, self._values))
        if (known := earlier.reaches(times, delay)) < len(times):
            guess = extended(equations, guess, known)
        return guess, equations.allowed(earlier.predicted(times, {}))

    def _add_solution(self, found: _Shot, at_rest: bool) -> None:
        tangent, timeline, chain = found.tangent, found.tangent.timeline, found.smoother.chain
        moves = tangent.moves(self._add(tangent, found.smoother, found.noise, at_rest))
        sensitivities = dict(zip(self._values, zip(self._values.values(), moves)))
        trajectory = Trajectory(timeline.times, found.trajectory, sensitivities, self._slots.order)
        self.trajectories, self._units = (*self.trajectories, trajectory), tangent.units
        self.feasible = self.feasible and found.feasible
        self.dof += self._degrees_of_freedom(chain, found.smoother)
        self.step_error = max(self.step_error, float(np.nanmean(tangent.plan.errors)))
        variation = tangent.equations.readings.var(1) * timeline.measured.sum(0)
        self.error_energy += tangent.plan.resolution**2 * variation @ self.output_gains**2
        stable = _STABLE_GROWTH * chain.order * np.log(len(chain.measured) + 1)
        is_unstable = not chain.on_free.size and found.smoother.log_det > stable
        self._covariance_moves |= is_unstable or not of_sensors(chain).all()


def shooting_runs(linearization: Linearization) -> list[ShootingRun]:
    """Those of a nonlinear plant."""
    return [run for run in linearization.runs if isinstance(run, ShootingRun)]


def guessed_tangent(scheme: Scheme, run: Run, *, by_inputs: bool = False) -> Tangent:
    """Along the first guess of a run's trajectory. It gives the sizes of the plant's gains."""
    delays, faults = scheme.model.delays.seconds / scheme.dt, np.zeros(len(scheme.ports.faults))
    timeline = timeline_of(run, Segment(0, min(len(run), BandLikelihood.long_run)), delays)
    equations = ShootingEquations(Slots(scheme), timeline, faults, np.zeros(len(delays)))
    with np.errstate(all="ignore"):  # a function that fails gives NaN, which is seen to
        return _tangent_at(equations, *first_guess(equations), by_inputs=by_inputs)


def _segments(run: Run, block: int) -> list[Segment]:
    """They leave out the long gaps in which nothing is known of outputs or inputs."""
    whole = [Segment(0, len(run))]
    if run.missing is not None:
        no_output, no_input = np.split(run.missing, [run.output_count])
        whole = between_gaps(no_output.all(0) & no_input.any(0))
    return [segment for each in whole for segment in split_for_a_band(each, block=block)]


def _by_homotopy(equations: ShootingEquations) -> Array:
    """From the readings alone, to a trajectory that all but obeys the equations."""
    tangent, scheme = _tangent_at(equations, *first_guess(equations)), equations.slots.scheme
    for horizon in HORIZONS[:-1] if scheme.model.order else ():
        slots = Slots(scheme.with_noise(relaxed_noise(scheme, tangent.in_noise_units, horizon)))
        relaxed = ShootingEquations(
            slots, equations.timeline, equations.faults, equations.offsets, equations.bursts
        )
        tangent = _solve(relaxed, tangent.trajectory, tangent.trajectory, _COARSE).tangent
    return tangent.trajectory


def _solve(
    equations: ShootingEquations,
    trajectory: Array,
    fallback: Array,
    accuracy: Accuracy,
    units: Units | None = None,
) -> _Shot:
    """From a guess. Where the plant's function fails on that, go towards `fallback`."""
    for _ in range(accuracy.steps):
        tangent = _tangent_at(equations, trajectory, fallback, units, checked=accuracy is _FINE)
        trajectory, units, smoother = tangent.trajectory, tangent.units, Smoother(tangent.chain())
        first = smoother.solve(tangent.right_side)
        step, found = (
            tangent.step(trajectory, first),
            _Shot(tangent, smoother, trajectory, first.noise, False),
        )
        sizes = equations.sizes(equations.columns(np.abs(trajectory) + np.abs(step)))
        length = _length(step, sizes[: equations.slots.order])
        for share in 0.5 ** np.arange(_MOST_HALVINGS + 1):
            trial, defects = _where_defined(tangent, trajectory + share * step)
            right_side = tangent.right_side_at(trial, defects)
            second = smoother.solve(right_side)
            next_step = tangent.step(trial, second)
            next_length = _length(next_step, sizes[: equations.slots.order])
            if next_length <= (1 - share / 4) * length + _NEGLIGIBLE:
                break
        change = _change(second.noise, first.noise, tangent)
        found = found._replace(feasible=_NEAR_ENOUGH.holds(change, length))
        if share == 1:
            tangent.right_side = right_side
            found = found._replace(trajectory=trial + next_step, noise=second.noise)
            if accuracy.holds(change, length):
                return found._replace(feasible=True)
        elif next_length > (1 - share / 4) * length + _NEGLIGIBLE:
            break
        trajectory, fallback = (found.trajectory if share == 1 else trial), trial
    return found


def _tangent_at(
    equations: ShootingEquations,
    trajectory: Array,
    fallback: Array,
    units: Units | None = None,
    *,
    checked: bool = False,
    by_inputs: bool = False,
) -> Tangent:
    """Raises an `AemfError` if the plant's function fails even at `fallback`."""
    for retreat in range(_MOST_RETREATS + 1):
        plan = equations.plan(trajectory, checked=checked)
        tangent = Tangent(equations, trajectory, plan, units, by_inputs=by_inputs)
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
    """How far it moves the states, as a share of their size."""
    return float(np.sqrt(np.sum((step[: len(sizes)] / sizes[:, None]) ** 2) / step.shape[1]))


def _change(noise: Array, before: Array, tangent: Tangent) -> float:
    """As a share of the noise, or of the integrator's error where that is larger."""
    variation = tangent.equations.readings.var(1) @ tangent.output_scales**2 * noise.shape[1]
    energy = np.sum(noise**2) + tangent.plan.resolution**2 * variation + TINY
    return float(np.sqrt(np.sum((noise - before) ** 2) / energy))
