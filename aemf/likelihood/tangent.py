"""The tangent-linear model of a nonlinear plant: its equations' Jacobians along a trajectory.

A first state that is not known gets a wide prior: it is where it was first guessed, give or take
the most that this state ever is. Readings overrule that wherever they show the state. Where they
hardly do, it would else go to any length to fit their noise, far beyond where the tangent holds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.generators.scaling import early_effects
from aemf.likelihood.band import SCALING_HORIZON, TimeVaryingModel
from aemf.likelihood.equations import ShootingEquations
from aemf.likelihood.first_guess import is_mostly_hidden
from aemf.likelihood.interface import NOISE_IF_EXACT, noise_that_shows
from aemf.likelihood.warm_start import WidePrior
from aemf.numerics.banded import CERTAIN, Chain, Smoothed, Smoother, times
from aemf.numerics.integration import StepPlan
from aemf.numerics.lti import LTI, visibility

#: The change of a parameter, as a share of it, by which the determinant is differentiated.
_DIFFERENCE = 1e-4
#: The share of a sample by which the outputs are differentiated in time.
_MOMENT = 1e-6
#: A state of its usual size is supposed to show at least this share of the clearest one.
_FAINTEST = 1e-4
#: For the homotopy, its motion is supposed to show this share, unless it is all but still.
_FAINTEST_MOTION, _STILL = 0.03, 1e-6
#: The precision of a prior on each *step* of the first state, and of a lost input. Derivatives by
#: differences are rough, and a state that does not show would else be moved to fit their error.
_DAMPING = 1e-8


class Units(NamedTuple):
    """In these, the noise on each output is 1, and a unit of any state or input shows as much."""

    states: Array
    outputs: Array
    inputs: Array
    floor: Array  # noise supposed on each output, so that none is exact


class Tangent(TimeVaryingModel):
    """`units` are those of an earlier tangent of the same run, if there is one."""

    def __init__(
        self,
        equations: ShootingEquations,
        trajectory: Array,
        plan: StepPlan,
        units: Units | None = None,
        prior: WidePrior | None = None,
        *,
        by_faults: bool = True,
        by_inputs: bool = False,
    ) -> None:
        self.equations, self.trajectory, self.plan, slots = (
            equations,
            trajectory,
            plan,
            equations.slots,
        )
        self.timeline, self.scheme = timeline, scheme = equations.timeline, slots.scheme
        self._lost = np.flatnonzero(timeline.unknown.any(0))
        has_offsets = set(scheme.problem.offsets) & set(scheme.ports.inputs)
        by_inputs |= bool(len(self._lost) or has_offsets or scheme.model.delays.estimated.any())
        by = [slots.states, slots.noises, slots.known[: None if by_inputs else 0]]
        moved = np.concatenate([*by, slots.faults[: None if by_faults else 0]])
        self._places = {slot: place for place, slot in enumerate(moved.tolist())}
        self.defects, self._jacobian = equations.linearized(trajectory, plan, moved)
        self._units = units
        self.inputs = (equations.logged[slots.known] + trajectory[slots.known]).T
        self.prior = prior

    @cached_property
    def right_side(self) -> Array:  # type: ignore[override]
        return self.right_side_at(self.trajectory, self.defects)

    @property
    def output_scales(self) -> Array:
        return self.units.outputs

    @property
    def has_exact_outputs(self) -> bool:
        return bool(self.units.floor.any())

    def jacobian(self, slots: Array) -> Array:
        """Of the next states and the outputs by these slots, ``(nodes, equations, slots)``."""
        return self._jacobian[:, :, [self._places[slot] for slot in slots.tolist()]]

    @cached_property
    def typical(self) -> LTI:
        """A linear plant of the same sizes, from each of the scheme's noises at a gain of 1."""
        n = len(self.equations.slots.states)
        on_states, on_noise = map(
            _typical, (self.jacobian(self.equations.slots.states), self._on_noise)
        )
        return LTI(on_states[:n], on_noise[:n], on_states[n:], on_noise[n:])

    @property
    def in_noise_units(self) -> LTI:
        """`typical`, with each output divided by its sensor's noise."""
        noise_std = self.scheme.sensor_noise_std + self.units.floor
        return self.typical._replace(C=self.typical.C / noise_std[:, None])

    @property
    def never_hidden(self) -> LTI:
        """`in_noise_units`, with more outputs in which every state's motion shows faintly."""
        plant, order = self.in_noise_units, self.scheme.model.order
        if not is_mostly_hidden(self.scheme):
            return plant
        spreads = self.motion
        clearest = np.abs(plant.C[:, :order] * spreads).max(initial=0)
        faint = np.eye(order, plant.order) * (_FAINTEST_MOTION * clearest / spreads[:, None])
        return plant._replace(C=np.r_[plant.C, faint])

    @cached_property
    def motion(self) -> Array:
        """Each state's standard deviation; or its size, if it is all but still."""
        order = self.scheme.model.order
        sizes = self.equations.sizes(self.equations.columns(self.trajectory))[:order]
        spreads = self.trajectory[:order].std(1)
        return np.where(spreads > _STILL * sizes, spreads, sizes)

    def drift_gains(self) -> Array:
        """The rates at which the drifts show as much as the sensors' noise within a few samples."""
        each_sample = noise_that_shows(self.in_noise_units, SCALING_HORIZON)
        rates = each_sample[self.scheme.model.order :] / np.sqrt(self.scheme.dt)
        return np.where(rates > 0, rates, 1.0)

    def from_inputs(self) -> LTI:
        """`typical`, from the known inputs."""
        n, on_inputs = self.typical.order, _typical(self.jacobian(self.equations.slots.known))
        return self.typical._replace(B=on_inputs[:n], D=on_inputs[n:])

    @cached_property
    def units(self) -> Units:
        if self._units is not None:
            return self._units
        slots, plant, floor = self.equations.slots, self.typical, self._floor()
        effects = early_effects(plant) * slots.scheme.noise.gains[:, None]
        outputs = 1 / np.linalg.norm([*effects, floor], axis=0)
        sizes = self.equations.sizes(self.equations.columns(self.trajectory))
        shown = visibility(plant.A, outputs[:, None] * plant.C, SCALING_HORIZON)
        clearest = np.max((shown * sizes[slots.states])[: slots.order], initial=0) or 1.0
        states = np.maximum(shown, _FAINTEST * clearest / sizes[slots.states])
        states[slots.order :] = np.where(shown > 0, shown, states)[slots.order :]
        inputs = 1 / sizes[slots.known]
        if len(self._lost):
            on_inputs = _typical(self.jacobian(slots.known)) * np.r_[states, outputs][:, None]
            inputs = np.where(on_inputs.any(0), np.linalg.norm(on_inputs, axis=0), inputs)
        return Units(states, outputs, inputs, floor)

    def chain(self, gains: Array | None = None, bursts: Array | None = None) -> Chain:
        """For the scheme's noise and the run's bursts, unless others are given.

        The wide prior is sized for the scheme's noise, and so is left out with other `gains`.
        """
        slots, timeline, units = self.equations.slots, self.timeline, self.units
        prior = (self._first_state() if gains is None else self.known_start(units.states))[1]
        restraint, order = np.zeros(len(units.states)), slots.order
        if self.prior and self.prior.restraint and order and gains is None:
            weight = self.prior.restraint * self.prior.variance * timeline.measured.sum(1).mean()
            restraint[:order] = weight / order / (self.motion * units.states[:order]) ** 2
        gains = self._gains(gains, bursts)[:, None]
        floor = np.r_[np.zeros((len(slots.states), len(units.floor))), np.diag(units.floor)]
        floor = floor[None, :, units.floor > 0].repeat(len(timeline.times), axis=0)
        on_free = self.jacobian(slots.known[self._lost]) * timeline.unknown[:, None, self._lost]
        rows = self._row_scales[:, None]
        return Chain(
            self.jacobian(slots.states) * (rows / units.states),
            on_free * (rows / units.inputs[self._lost]),
            np.concatenate([self._on_noise * gains, floor], axis=2) * rows,
            timeline.measured,
            damping=_DAMPING,
            prior=prior,
            restraint=restraint,
        )

    def right_side_at(self, trajectory: Array, defects: Array) -> Array:
        """The right side that gives the step from a trajectory, and all of its noise."""
        slots = self.equations.slots
        effects = defects.T - times(self.jacobian(slots.noises), trajectory[slots.noises].T)
        effects[0] += self._jacobian[0, :, : len(slots.states)] @ self._to_expected(trajectory)
        return self.scaled(effects)[None]

    def scaled(self, effects: Array) -> Array:
        """Of the shape ``(..., nodes, equations)``."""
        return effects * self._row_scales

    def moves(self, smoothed: Smoothed) -> Array:
        """A solution as trajectories, one for each right side."""
        slots, units = self.equations.slots, self.units
        moves = np.zeros((len(smoothed.states), len(self.timeline.times), slots.rows))
        moves[..., slots.states] = smoothed.states / units.states
        moves[..., slots.known[self._lost]] = smoothed.free / units.inputs[self._lost]
        count = len(slots.noises)
        gains = self._gains(None, None)[:, :count]
        moves[..., slots.noises] = smoothed.noise[..., :count] * gains * self._spreads
        return moves.swapaxes(1, 2)

    def step(self, trajectory: Array, smoothed: Smoothed) -> Array:
        """From a trajectory to the solution for its right side."""
        step, noises = self.moves(smoothed)[0], self.equations.slots.noises
        step[noises] -= trajectory[noises]
        step[self.equations.slots.states, 0] += self._to_expected(trajectory)
        return step

    def about(self, solution: Smoothed) -> "Tangent":
        moved = self.trajectory + self.step(self.trajectory, solution)
        return Tangent(self.equations, moved, self.plan, self.units, self.prior)

    def log_det_gradient(self, smoother: Smoother) -> Array:
        """The roughest steps will do for that."""
        faults, plan = self.equations.faults, self.equations.plan(self.trajectory, tolerance=None)
        steps = _DIFFERENCE * self.scheme.model.parameter_sizes(faults) + _DIFFERENCE**3

        def log_det(moved: Array) -> float:
            equations = self.equations.with_faults(moved)
            there = Tangent(
                equations, self.trajectory, plan, self.units, self.prior, by_faults=False
            )
            return Smoother(there.chain()).log_det

        is_the_same = np.array_equal(plan.substeps, self.plan.for_derivatives().substeps)
        here = smoother.log_det if is_the_same and not self.plan.rough.any() else log_det(faults)
        return np.asarray((np.array([log_det(faults + x) for x in np.diag(steps)]) - here) / steps)

    def _by_faults(self) -> Array:
        return self.scaled(self.jacobian(self.equations.slots.faults).transpose(2, 0, 1))

    def _by_inputs(self) -> Array:
        return self.jacobian(self.equations.slots.known) * self._row_scales[:, None]

    def _rate_changes(self, jumps: Array, weights: Array) -> Array:
        equations, columns = self.equations, self.equations.columns(self.trajectory)
        rates = equations.rates(columns)
        changes = np.zeros(rates.shape)
        for i in np.flatnonzero(weights):
            before = columns.copy()
            before[equations.slots.known[i]] -= jumps[:, i]
            changes += weights[i] * (rates - equations.rates(before))
        return changes.T * self.units.states[: len(rates)]

    def _output_rates(self) -> Array:
        equations, slots = self.equations, self.equations.slots
        columns, moment = equations.columns(self.trajectory), _MOMENT * self.scheme.dt
        later = columns.copy()
        later[: slots.order] += moment * equations.rates(columns)
        later[slots.known] += moment * columns[slots.known + slots.width]
        changes = equations.outputs(later) - equations.outputs(columns)
        return changes.T * self.output_scales / moment

    def _first_state_at_rest(self) -> Array:
        """One step of Newton's method, towards a state that the first step does not move."""
        n, to_rest = self.scheme.model.order, np.zeros(len(self.units.states))
        motion = np.diff(self.trajectory[:n, :2]).sum(1) + self.defects[:n, 0]
        jacobian = self.chain().on_states[0, :n, :n] - np.eye(n)
        if n:
            to_rest[:n] = np.linalg.lstsq(jacobian, -motion * self.units.states[:n], _DAMPING)[0]
        return to_rest - self._to_expected(self.trajectory) * self.units.states

    def _first_state(self) -> tuple[Array, Array]:
        """What is expected of it, NaN where nothing is; and the precision of that."""
        expected, precision = self.known_start(self.units.states)
        if self.prior is not None:
            widths = self.prior.widths(self.trajectory) * self.units.states[: len(self.prior.mean)]
            wide = np.flatnonzero(np.isnan(expected[: len(widths)]) & (widths > 0))
            expected[wide] = self.prior.mean[wide]
            precision[wide] = np.minimum(self.prior.variance / widths[wide] ** 2, CERTAIN)
        return expected, precision

    def _to_expected(self, trajectory: Array) -> Array:
        """The chain counts its first state from there."""
        return np.nan_to_num(self._first_state()[0] - trajectory[self.equations.slots.states, 0])

    def _gains(self, gains: Array | None, bursts: Array | None) -> Array:
        """``(nodes, noises)``. Bursts are of the disturbances, and of any noise on the states."""
        scheme = self.scheme
        gains = scheme.noise.gains if gains is None else gains
        places = np.arange(len(gains))
        may_burst = (places < len(scheme.fitted_drifts)) | (places >= len(scheme.noise.sources))
        bursts = self.equations.bursts if bursts is None else bursts
        return np.where(may_burst, bursts[:, None] * gains, gains)

    @cached_property
    def _row_scales(self) -> Array:
        return np.r_[self.units.states, self.units.outputs]

    @cached_property
    def _spreads(self) -> Array:
        """Of each noise's slot. One that is held longer keeps its power at low frequencies."""
        equations, noise = self.equations, self.scheme.noise
        levels = np.array([source.level for source in noise.sources[: len(equations.slots.noises)]])
        levels[noise.drifts] /= np.sqrt(equations.dt)
        return levels / np.sqrt(equations.timeline.durations[:, None])

    @cached_property
    def _on_noise(self) -> Array:
        """From the unmeasured inputs, the sensors, and any noise on the states."""
        slots, timeline = self.equations.slots, self.timeline
        scheme, count, n = slots.scheme, len(slots.noises), len(slots.states)
        on_noise = np.zeros((*self._jacobian.shape[:2], len(scheme.noise.gains)))
        on_noise[:, :, :count] = self.jacobian(slots.noises) * self._spreads[:, None]
        for j, sensor in enumerate(scheme.noise.sources[count:]):
            on_noise[:, n + j, count + j] = sensor.level
        for i in range(len(scheme.noise.on_states)):
            push = np.sqrt(timeline.durations) * (1 if scheme.ports.dt else scheme.dt)
            on_noise[:, i, len(scheme.noise.sources) + i] = push
        return on_noise

    def _floor(self) -> Array:
        scheme, readings = self.scheme, self.equations.readings
        sensors = slice(len(self.equations.slots.noises), len(scheme.noise.sources))
        levels = np.array([source.level for source in scheme.noise.sources[sensors]])
        noisy = levels * scheme.noise.factors[sensors] > 0
        if noisy.all():
            return np.zeros(len(levels))
        sizes = np.where(readings.std(1) > 0, readings.std(1), 1.0)
        least_ratio = np.min(levels / (sizes + TINY), where=noisy, initial=1.0)
        return np.where(noisy, 0, NOISE_IF_EXACT * least_ratio * sizes)


def _typical(matrices: Array) -> Array:
    """The size of each entry over the nodes, with its usual sign."""
    some = matrices[:: max(1, len(matrices) // 64)]
    return np.copysign(np.abs(some).mean(0), some.sum(0))
