"""The likelihood of a nonlinear plant, by multiple shooting.

At each value of the parameters, `newton.py` finds the trajectory with the least noise that obeys
the plant's equations. The regression is that of the tangent-linear model along it.

H. G. Bock, *Recent advances in parameter identification techniques for ODE*, 1983.
"""

from itertools import zip_longest

import numpy as np

from aemf.base.types import Array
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
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.newton import COARSE, FINE, Guess, Shot, by_homotopy, solve, tangent_at
from aemf.likelihood.run import Run
from aemf.likelihood.tangent import Tangent, Units
from aemf.likelihood.timeline import Segment, between_gaps, split_for_a_band
from aemf.likelihood.warm_start import LogDetGradient, Trajectory, WarmStart
from aemf.numerics.lti import LTI

#: The error of the steps and their derivatives, as a share of the signals' variation.
_RESOLUTION = 1e-5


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
            found = solve(equations, guess, COARSE if coarse else FINE, self._units)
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
    ) -> Guess:
        times, delay, order = equations.timeline.times, self._delays.max(), self._slots.order
        earlier = next((each for each in warm if each.covers(times, delay)), None)
        if earlier is None:
            guess = Guess.afresh(*first_guess(equations), order)
            return guess if coarse else by_homotopy(equations, guess)
        trajectory = equations.allowed(earlier.predicted(times, self._values))
        if (known := earlier.reaches(times, delay)) < len(times):
            trajectory = extended(equations, trajectory, known)
        unmoved, prior = equations.allowed(earlier.predicted(times, {})), earlier.prior
        if times[0] != earlier.times[0]:
            prior = prior._replace(mean=unmoved[:order, 0])
        return Guess(trajectory, unmoved, prior, earlier.tolerance)

    def _add_solution(self, found: Shot, at_rest: bool) -> None:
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
        self.step_error = max(self.step_error, float(np.nan_to_num(tangent.plan.errors).mean()))
        self.error_energy += found.error_energy
        self._covariance_moves |= not of_sensors(smoother.chain).all()

    def _add_log_det_gradient(self, found: Shot, warm: tuple[Trajectory, ...]) -> None:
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
        guess = Guess.afresh(*first_guess(equations), scheme.model.order)
        return tangent_at(equations, guess, by_inputs=by_inputs)


def _segments(run: Run, block: int) -> list[Segment]:
    """They leave out the long gaps in which nothing is known of outputs or inputs."""
    whole = [Segment(0, len(run))]
    if run.missing is not None:
        no_output, no_input = np.split(run.missing, [run.output_count])
        whole = between_gaps(no_output.all(0) & no_input.any(0))
    return [segment for each in whole for segment in split_for_a_band(each, block=block)]
