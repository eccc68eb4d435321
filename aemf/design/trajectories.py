"""Where a periodic input takes a nonlinear plant, what that shows, and how both move with it.

For a direction v of the parameters, the information ``vᵀ Q v`` is the least noise that could hide
that change on the trajectory: a minimum over the chain of `numerics.banded`. By the envelope
theorem its derivative is that of the chain's equations alone, times their multipliers. One
recursion backward in time then carries the derivatives by the states to the inputs.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, TINY_ROOT, Array
from aemf.data.record import Record
from aemf.design import criteria
from aemf.generators.scheme import Scheme
from aemf.likelihood.equations import (
    ShootingEquations,
    Slots,
    simulated_trajectory,
    timeline_with_events,
)
from aemf.likelihood.run import Run
from aemf.likelihood.tangent import Tangent
from aemf.likelihood.timeline import Segment
from aemf.models.plant import plan_experiment
from aemf.numerics.banded import Smoothed, Smoother
from aemf.numerics.lti import is_definite

#: The periods that are planned: the first from the initial state, and one that follows another.
PERIODS = 2
#: Samples in a period at most. Each trial of a design steps through all of them, one by one.
MAX_PERIOD = 20_000
#: The share of their sizes by which the signals are moved, for derivatives of second order.
_DIFFERENCE = 1e-4
#: A direction of the parameters with this share of the largest weight is left out of a gradient.
_NEGLIGIBLE = 1e-13


class PlannedRuns:
    """A plant, and the length of its input's period. A run is `PERIODS` of them, or `samples`.

    The information is on the faults. `with_offsets`, it is on the offsets before them too.
    """

    def __init__(
        self, scheme: Scheme, period: int, samples: int | None = None, *, with_offsets: bool = False
    ) -> None:
        model, self.with_offsets = scheme.model, with_offsets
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
        sizes, length = scheme.sizes, samples or PERIODS * period
        counting = np.tile(np.arange(1.0, length + 1), (sizes.u, 1))
        run = Run.of(
            Record(np.zeros((sizes.y, length)), counting, scheme.dt), scheme, "", own_times=False
        )
        self._timeline = timeline = timeline_with_events(
            scheme, run, Segment(0, length), model.delays.seconds / scheme.dt
        )
        self._started = ~timeline.unknown.T  # before the run, the inputs were zero
        self._felt = timeline.inputs.T - 1
        if scheme.fitted_drifts and not scheme.problem.calibrated:
            self._suppose_rates()

    def under(self, inputs: Array) -> "PlannedRun":
        """For one period of all inputs. Raises an `AemfError` where the plant fails."""
        timeline, scheme = self._timeline, self.scheme
        rows = np.floor(self._felt).astype(int)
        now, following = (np.take_along_axis(inputs, k % self.period, 1) for k in (rows, rows + 1))
        changes = (following - now) * timeline.input_slopes.T * self._started
        values = now * self._started + (self._felt - rows) * changes
        timeline = timeline._replace(
            inputs=values.T, input_slopes=changes.T, unknown=np.zeros_like(timeline.unknown)
        )
        offsets = np.zeros(scheme.sizes.y + scheme.sizes.u)
        equations = ShootingEquations(
            self._slots, timeline, np.zeros(len(scheme.ports.faults)), offsets
        )
        with np.errstate(all="ignore"):  # a function that fails gives NaN, which is seen to
            tangent = Tangent(equations, *simulated_trajectory(equations), by_inputs=True)
        return PlannedRun(tangent, self.with_offsets)

    def by_samples(self, by_nodes: Array) -> Array:
        """A gradient by the inputs at each node, as one by a period's samples.

        A straight line between two samples counts as its value halfway through each step.
        """
        felt = self._felt + self._timeline.input_slopes.T * self._timeline.durations / 2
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
        factors = np.r_[at_rest.drift_gains()[drifts], noise.factors[len(drifts) :]]
        self.scheme = self.scheme.with_noise(replace(noise, factors=factors))
        self._slots = Slots(self.scheme)


class PlannedRun:
    """The plant's trajectory without noise, and the regression that a fit would make there."""

    def __init__(self, tangent: Tangent, with_offsets: bool = False) -> None:
        self.tangent, equations = tangent, tangent.equations
        self._fitted_offsets = 0 if with_offsets else len(tangent.scheme.problem.offsets)
        self._states = len(equations.slots.states)
        self._readings = (
            np.arange(len(equations.readings))[:, None] + self._states,
            equations.timeline.nodes,
        )
        #: ``(outputs, time)``. The timeline's readings are zero, so these are what they miss.
        self.outputs = tangent.defects[self._readings]

    @cached_property
    def information(self) -> Array:
        """On the faults, for each period."""
        regressors = self._with_offsets_fitted.T @ self._regressors
        return regressors @ regressors.T / PERIODS

    def gradient(self, by_information: Array, by_outputs: Array) -> Array:
        """By the inputs at each node, of a function that has these derivatives."""
        tangent, slots = self.tangent, self.tangent.equations.slots
        moved = np.r_[: slots.order, slots.known]
        jacobian, on_values = tangent.jacobian(moved), np.zeros(tangent.defects.shape)
        on_values[self._readings] = by_outputs
        direct = np.einsum("ek,kes->ks", on_values, jacobian)
        units = np.sqrt(self.information.diagonal()) + TINY_ROOT
        weights, directions = np.linalg.eigh(by_information * np.outer(units, units))
        matter = np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max()
        directions = self._with_offsets_fitted @ (directions[:, matter] / units[:, None])
        for weight, direction in zip(weights[matter], directions.T):
            multipliers, curvature = self._in_direction(direction, moved)
            direct += 2 * weight / PERIODS * np.einsum("ke,kes->ks", multipliers, curvature)
        later = np.zeros(slots.order)  # the derivative by the next node's state
        for node in reversed(range(len(direct))):
            direct[node] += later @ jacobian[node, : slots.order]
            later = direct[node, : slots.order]
        return direct[:, slots.order :].T

    def state_changes(self, direction: Array) -> Array:
        """How far each of the plant's states moves with a change of the parameters, at most."""
        solved = self._along(self._with_offsets_fitted @ direction)
        return np.abs(self.tangent.moves(solved)[0][: self.tangent.scheme.model.order]).max(1)

    def _along(self, direction: Array) -> Smoothed:
        return Smoothed(*(np.tensordot(direction, part, 1)[None] for part in self._solved))

    @cached_property
    def _solved(self) -> Smoothed:
        return Smoother(self.tangent.chain()).solve(self.tangent.sensitivities())

    @property
    def _regressors(self) -> Array:
        return self._solved.noise.reshape(len(self._solved.noise), -1)

    @cached_property
    def _with_offsets_fitted(self) -> Array:
        """Each column is a unit of one fault, after the offsets that hide the most of it."""
        offsets, faults = np.split(self._regressors, [self._fitted_offsets])
        return np.r_[-np.linalg.lstsq(offsets.T, faults.T, rcond=None)[0], np.eye(len(faults))]

    def _in_direction(self, direction: Array, moved: Array) -> tuple[Array, Array]:
        """For a change of the parameters: the equations' multipliers, and the Jacobian's change."""
        tangent, equations, slots = (
            self.tangent,
            self.tangent.equations,
            self.tangent.equations.slots,
        )
        solved = self._along(direction)
        multipliers = tangent.scaled(np.c_[solved.costates[0], -solved.weighted_errors[0]])
        parameters, outputs = slots.scheme.parameters, slots.scheme.sizes.y
        move, faults = tangent.moves(solved)[0], direction[parameters.faults]
        for offset, change in zip(parameters.rows[parameters.offsets], direction):
            if offset.index >= outputs:
                move[slots.known[offset.index - outputs]] -= change
        sizes = equations.sizes(equations.columns(tangent.trajectory))
        largest = max(np.abs(move / sizes[: len(move), None]).max(), np.abs(faults).max())
        step = _DIFFERENCE / (largest + TINY)
        with np.errstate(all="ignore"):
            there = equations.with_faults(step * faults)
            _, jacobian = there.linearized(tangent.trajectory + step * move, tangent.plan, moved)
        return multipliers, (jacobian - tangent.jacobian(moved)) / step
