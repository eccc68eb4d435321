"""Where a periodic input takes a nonlinear plant, what that shows, and how both move with it.

For a direction v of the unknowns, the information ``vᵀ Q v`` is the least noise that could hide
that change along the course: a minimum over the chain of `numerics.banded`. By the envelope
theorem its derivative is that of the chain's equations alone, times their multipliers. One
recursion backward in time then carries the derivatives by the states to the inputs.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.data.record import Record
from aemf.design import criteria
from aemf.estimation.batch.solvers.nonlinear.course import Along, Slots
from aemf.estimation.batch.solvers.nonlinear.effects import effects_of_unknowns
from aemf.estimation.batch.solvers.nonlinear.marching import simulated_course
from aemf.estimation.batch.solvers.nonlinear.slack import drift_gains
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.segments import Segment
from aemf.estimation.batch.solvers.timeline import timeline
from aemf.generators.scheme import Scheme
from aemf.models.plant import plan_experiment
from aemf.numerics.banded import Smoothed, Smoother
from aemf.numerics.lti import is_definite

#: The periods that are planned: the first from the initial state, and one that follows another.
PERIODS = 2
#: Samples in a period at most. Each trial of a design steps through all of them, one by one.
MAX_PERIOD = 20_000
#: The share of their sizes by which the signals are moved, for derivatives of second order.
_DIFFERENCE = 1e-4


class Trajectories:
    """A plant, and the length of its input's period."""

    def __init__(self, scheme: Scheme, period: int) -> None:
        model = scheme.model
        if period > MAX_PERIOD:
            raise AemfError(f"A nonlinear plant's period is limited to {MAX_PERIOD:,} samples.")
        if model.delays.estimated.any():
            delays = np.array(scheme.ports.faults)[model.delays.estimated].tolist()
            raise AemfError(
                f"A nonlinear plant's input cannot be designed for the delay {quoted(delays)}. "
                "Leave it out of faults, or use system.linearize(x0, u0)."
            )
        self.scheme, self.period, self._slots = scheme, period, Slots(scheme)
        # Inputs that count the samples show which one the plant feels at each node.
        sizes, length = scheme.sizes, PERIODS * period
        counting = np.tile(np.arange(1.0, length + 1), (sizes.u, 1))
        run = Run.of(
            Record(np.zeros((sizes.y, length)), counting, scheme.dt), scheme, "", own_times=False
        )
        self._line = line = timeline(run, Segment(0, length), model.delays.seconds / scheme.dt)
        self._started = ~line.unknown.T  # before the run, the inputs were zero
        self._felt = line.inputs.T - 1
        if scheme.fitted_drifts and not scheme.problem.calibrated:
            self._suppose_rates()

    def under(self, inputs: Array) -> "Trajectory":
        """For one period of all inputs. Raises an `AemfError` where the plant fails."""
        line, scheme = self._line, self.scheme
        rows = np.floor(self._felt).astype(int)
        now, following = (np.take_along_axis(inputs, k % self.period, 1) for k in (rows, rows + 1))
        changes = (following - now) * line.slopes.T * self._started
        values = now * self._started + (self._felt - rows) * changes
        line = line._replace(inputs=values.T, slopes=changes.T, unknown=np.zeros_like(line.unknown))
        offsets = np.zeros(scheme.sizes.y + scheme.sizes.u)
        along = Along(self._slots, line, np.zeros(len(scheme.ports.faults)), offsets)
        with np.errstate(all="ignore"):  # a function that fails gives NaN, which is seen to
            return Trajectory(Tangent(along, *simulated_course(along), by_inputs=True))

    def by_samples(self, by_nodes: Array) -> Array:
        """A gradient by the inputs at each node, as one by a period's samples.

        A straight line between two samples counts as its value halfway through each step.
        """
        felt = self._felt + self._line.slopes.T * self._line.durations / 2
        rows, total = np.floor(felt).astype(int), np.zeros((len(felt), self.period))
        for samples, shares in ((rows, 1 - (felt - rows)), (rows + 1, felt - rows)):
            places = np.arange(len(felt))[:, None], samples % self.period
            np.add.at(total, places, by_nodes * shares * self._started)
        return total

    def matrix(self, inputs: Array) -> Array:
        """The information of one period."""
        return self.under(inputs).information

    def covariance(self, inputs: Array) -> Array:
        """Of an estimate from one period."""
        information = self.matrix(inputs)
        if not is_definite(information):
            return np.diag(np.full(len(information), np.inf))
        return criteria.inverse(information)

    def simulated_outputs(self, inputs: Array, periods: int) -> Array:
        """By the integrator of `simulate`, whose error is checked."""
        scheme = self.scheme
        experiment = plan_experiment(
            scheme.model,
            np.tile(inputs, periods),
            dt=scheme.dt,
            noise=False,
            input_hold=scheme.problem.input_hold,
        )
        return scheme.simulate(experiment).outputs

    def _suppose_rates(self) -> None:
        """No record has shown how fast the disturbances move. Take what a fit starts with."""
        noise, drifts = self.scheme.noise, self.scheme.fitted_drifts
        at_rest = self.under(np.zeros((self.scheme.sizes.u, self.period))).tangent
        factors = np.r_[drift_gains(at_rest)[drifts], noise.factors[len(drifts) :]]
        self.scheme = self.scheme.with_noise(replace(noise, factors=factors))
        self._slots = Slots(self.scheme)


class Trajectory:
    """The plant's course without noise, and the regression that an estimate would make there."""

    def __init__(self, tangent: Tangent) -> None:
        self.tangent, along = tangent, tangent.along
        self._states = len(along.slots.states)
        self._readings = np.arange(len(along.readings))[:, None] + self._states, along.line.nodes
        #: ``(outputs, time)``. The timeline's readings are zero, so these are what they miss.
        self.outputs = tangent.misses[self._readings]

    @cached_property
    def information(self) -> Array:
        """On the faults, for each period."""
        regressors = self._with_offsets_fitted.T @ self._regressors
        return regressors @ regressors.T / PERIODS

    def gradient(self, by_information: Array, by_outputs: Array) -> Array:
        """By the inputs at each node, of a function that has these slopes."""
        tangent, slots = self.tangent, self.tangent.along.slots
        moved = np.r_[: slots.order, slots.known]
        slopes, on_values = tangent.slopes(moved), np.zeros(tangent.misses.shape)
        on_values[self._readings] = by_outputs
        direct = np.einsum("ek,kes->ks", on_values, slopes)
        weights, directions = np.linalg.eigh(by_information)
        for weight, direction in zip(weights, (self._with_offsets_fitted @ directions).T):
            multipliers, curvature = self._along(direction, moved)
            direct += 2 * weight / PERIODS * np.einsum("ke,kes->ks", multipliers, curvature)
        later = np.zeros(slots.order)  # the derivative by the next node's state
        for node in reversed(range(len(direct))):
            direct[node] += later @ slopes[node, : slots.order]
            later = direct[node, : slots.order]
        return direct[:, slots.order :].T

    @cached_property
    def _solved(self) -> Smoothed:
        return Smoother(self.tangent.chain()).solve(effects_of_unknowns(self.tangent))

    @property
    def _regressors(self) -> Array:
        return self._solved.noise.reshape(len(self._solved.noise), -1)

    @cached_property
    def _with_offsets_fitted(self) -> Array:
        """Each column is a unit of one fault, after the offsets that hide the most of it."""
        count = self.tangent.along.slots.scheme.unknowns.offset_count
        offsets, faults = np.split(self._regressors, [count])
        return np.r_[-np.linalg.lstsq(offsets.T, faults.T, rcond=None)[0], np.eye(len(faults))]

    def _along(self, direction: Array, moved: Array) -> tuple[Array, Array]:
        """For a change of the unknowns: the equations' multipliers, and how their slopes change."""
        tangent, along, slots = self.tangent, self.tangent.along, self.tangent.along.slots
        solved = Smoothed(*(np.tensordot(direction, part, 1)[None] for part in self._solved))
        multipliers = tangent.scaled(np.c_[solved.costates[0], -solved.weighted_errors[0]])
        unknowns, outputs = slots.scheme.unknowns, slots.scheme.sizes.y
        move, faults = tangent.moves(solved)[0], direction[unknowns.offset_count :]
        for row, offset in zip(unknowns.offset_rows, direction):
            if row >= outputs:
                move[slots.known[row - outputs]] -= offset
        sizes = along.sizes(along.columns(tangent.course))
        largest = max(np.abs(move / sizes[: len(move), None]).max(), np.abs(faults).max())
        step = _DIFFERENCE / (largest + TINY)
        with np.errstate(all="ignore"):
            there = along.with_faults(step * faults)
            _, slopes = there.linearised(tangent.course + step * move, tangent.plan, moved)
        return multipliers, (slopes - tangent.slopes(moved)) / step
