"""The tangent-linear model of a nonlinear plant: its equations' Jacobians along a trajectory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.generators.scaling import early_effects
from aemf.likelihood.band import SCALING_HORIZON, TimeVaryingModel
from aemf.likelihood.equations import ShootingEquations
from aemf.likelihood.interface import NOISE_IF_EXACT, noise_that_shows
from aemf.numerics.banded import Chain, Smoothed, Smoother, times
from aemf.numerics.integration import StepPlan
from aemf.numerics.lti import LTI, visibility

#: The change of a parameter, as a share of it, by which the determinant is differentiated.
_DIFFERENCE = 1e-4
#: The share of a sample by which the outputs are differentiated in time.
_MOMENT = 1e-6
#: A state of its usual size is supposed to show at least this share of the clearest one.
_FAINTEST = 1e-4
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
        self.right_side = self.right_side_at(trajectory, self.defects)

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
        """For the scheme's noise and the run's bursts, unless others are given."""
        slots, timeline, units = self.equations.slots, self.timeline, self.units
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
        )

    def right_side_at(self, trajectory: Array, defects: Array) -> Array:
        """The right side that gives the step from a trajectory, and all of its noise."""
        noises = self.equations.slots.noises
        return self.scaled(defects.T - times(self.jacobian(noises), trajectory[noises].T))[None]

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
        return step

    def about(self, solution: Smoothed) -> "Tangent":
        moved = self.trajectory + self.step(self.trajectory, solution)
        return Tangent(self.equations, moved, self.plan, self.units)

    def log_det_gradient(self, smoother: Smoother) -> Array:
        faults, gradient = self.equations.faults, []
        for step in np.diag(_DIFFERENCE * np.abs(1 + faults) + _DIFFERENCE**3):
            moved = self.equations.with_faults(faults + step)
            there = Tangent(moved, self.trajectory, self.plan, self.units, by_faults=False)
            gradient.append((Smoother(there.chain()).log_det - smoother.log_det) / step.sum())
        return np.array(gradient)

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
        return to_rest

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
