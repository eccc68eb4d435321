"""A nonlinear plant's equations about one course, as the chain of `numerics.banded`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.nonlinear.course import Along
from aemf.generators.scaling import early_effects
from aemf.numerics.banded import Chain, Smoothed, times
from aemf.numerics.integration import Plan
from aemf.numerics.lti import LTI, visibility

#: Samples over which the states' visibility is measured, to scale them.
_HORIZON = 16
#: A state of its usual size is supposed to show at least this share of the clearest one.
_FAINTEST = 1e-4
#: The precision of a prior on each *step* of the first state, and of a lost input. Derivatives by
#: differences are rough, and a state that does not show would else be moved to fit their error.
_DAMPING = 1e-8
#: A mode of which one step leaves this share is forgotten.
_FORGOTTEN = 0.01
#: The noise supposed of an exact output: this share of what the best other one has, for its size.
_FLOOR = 1e-3


class Units(NamedTuple):
    """In these, the noise on each output is 1, and a unit of any state or input shows as much."""

    states: Array
    outputs: Array
    inputs: Array
    floor: Array  # noise supposed on each output, so that none is exact


class Tangent:
    """`units` are those of an earlier tangent of the same run, if there is one."""

    def __init__(
        self,
        along: Along,
        course: Array,
        plan: Plan,
        units: Units | None = None,
        *,
        by_faults: bool = True,
        by_inputs: bool = False,
    ) -> None:
        self.along, self.course, self.plan, slots = along, course, plan, along.slots
        line, scheme = along.line, slots.scheme
        self._lost = np.flatnonzero(line.unknown.any(0))
        has_offsets = max(scheme.unknowns.offset_rows, default=0) >= scheme.sizes.y
        by_inputs |= bool(len(self._lost) or has_offsets or scheme.model.delays.estimated.any())
        by = [slots.states, slots.noises, slots.known[: None if by_inputs else 0]]
        moved = np.concatenate([*by, slots.faults[: None if by_faults else 0]])
        self._places = {slot: place for place, slot in enumerate(moved.tolist())}
        self.misses, self._slopes = along.linearised(course, plan, moved)
        self._units = units
        if plan.stiff[0]:
            self._forget_fast_modes()

    def slopes(self, slots: Array) -> Array:
        """Of the next states and the outputs by these slots, ``(nodes, equations, slots)``."""
        return self._slopes[:, :, [self._places[slot] for slot in slots.tolist()]]

    @cached_property
    def typical(self) -> LTI:
        """A linear plant of the same sizes, from each of the scheme's noises at a gain of 1."""
        n = len(self.along.slots.states)
        on_states, on_noise = map(_typical, (self.slopes(self.along.slots.states), self._on_noise))
        return LTI(on_states[:n], on_noise[:n], on_states[n:], on_noise[n:])

    def from_inputs(self) -> LTI:
        """`typical`, from the known inputs."""
        n, on_inputs = self.typical.order, _typical(self.slopes(self.along.slots.known))
        return self.typical._replace(B=on_inputs[:n], D=on_inputs[n:])

    @cached_property
    def units(self) -> Units:
        if self._units is not None:
            return self._units
        slots, plant, floor = self.along.slots, self.typical, self._floor()
        effects = early_effects(plant) * slots.scheme.noise.gains[:, None]
        outputs = 1 / np.linalg.norm([*effects, floor], axis=0)
        sizes = self.along.sizes(self.along.columns(self.course))
        shown = visibility(plant.A, outputs[:, None] * plant.C, _HORIZON)
        clearest = np.max((shown * sizes[slots.states])[: slots.order], initial=0) or 1.0
        states = np.maximum(shown, _FAINTEST * clearest / sizes[slots.states])
        states[slots.order :] = np.where(shown > 0, shown, states)[slots.order :]
        inputs = 1 / sizes[slots.known]
        if len(self._lost):
            on_inputs = _typical(self.slopes(slots.known)) * np.r_[states, outputs][:, None]
            inputs = np.where(on_inputs.any(0), np.linalg.norm(on_inputs, axis=0), inputs)
        return Units(states, outputs, inputs, floor)

    def chain(self, gains: Array | None = None, bursts: Array | None = None) -> Chain:
        """For the scheme's noise and the run's bursts, unless others are given."""
        slots, line, units = self.along.slots, self.along.line, self.units
        gains = self._gains(gains, bursts)[:, None]
        floor = np.r_[np.zeros((len(slots.states), len(units.floor))), np.diag(units.floor)]
        floor = floor[None, :, units.floor > 0].repeat(len(line.times), axis=0)
        on_free = self.slopes(slots.known[self._lost]) * line.unknown[:, None, self._lost]
        rows = self._row_scales[:, None]
        return Chain(
            self.slopes(slots.states) * (rows / units.states),
            on_free * (rows / units.inputs[self._lost]),
            np.concatenate([self._on_noise * gains, floor], axis=2) * rows,
            line.measured,
            damping=_DAMPING,
        )

    def known(self, course: Array, misses: Array) -> Array:
        """The right side that gives the step from a course, and all of its noise."""
        noises = self.along.slots.noises
        return self.scaled(misses.T - times(self.slopes(noises), course[noises].T))[None]

    def scaled(self, effects: Array) -> Array:
        """Of the shape ``(..., nodes, equations)``."""
        return effects * self._row_scales

    def moves(self, smoothed: Smoothed) -> Array:
        """A solution as courses, one for each right side."""
        slots, units = self.along.slots, self.units
        moves = np.zeros((len(smoothed.states), len(self.along.line.times), slots.rows))
        moves[..., slots.states] = smoothed.states / units.states
        moves[..., slots.known[self._lost]] = smoothed.free / units.inputs[self._lost]
        count = len(slots.noises)
        gains = self._gains(None, None)[:, :count]
        moves[..., slots.noises] = smoothed.noise[..., :count] * gains * self._spreads
        return moves.swapaxes(1, 2)

    def step(self, course: Array, smoothed: Smoothed) -> Array:
        """From a course to the solution for its `known`."""
        step, noises = self.moves(smoothed)[0], self.along.slots.noises
        step[noises] -= course[noises]
        return step

    def _forget_fast_modes(self) -> None:
        """Of the first state. They barely show, so a fit would move them without limit."""
        n, sizes = self.along.slots.order, self.along.sizes(self.along.columns(self.course))
        on_first = self._slopes[0, :, :n] * sizes[:n]
        row_sizes = np.r_[sizes[:n], np.linalg.norm(on_first[n:], axis=1) + TINY]
        _, effects, directions = np.linalg.svd(on_first / row_sizes[:, None])
        lasting = directions[effects > _FORGOTTEN]
        self._slopes[0, :, :n] = on_first @ lasting.T @ lasting / sizes[:n]

    def _gains(self, gains: Array | None, bursts: Array | None) -> Array:
        """``(nodes, noises)``. Bursts are of the disturbances, and of any noise on the states."""
        scheme = self.along.slots.scheme
        gains = scheme.noise.gains if gains is None else gains
        places = np.arange(len(gains))
        may_burst = (places < len(scheme.fitted_drifts)) | (places >= len(scheme.noise.sources))
        bursts = self.along.bursts if bursts is None else bursts
        return np.where(may_burst, bursts[:, None] * gains, gains)

    @cached_property
    def _row_scales(self) -> Array:
        return np.r_[self.units.states, self.units.outputs]

    @cached_property
    def _spreads(self) -> Array:
        """Of each noise's slot. One that is held longer keeps its power at low frequencies."""
        along, noise = self.along, self.along.slots.scheme.noise
        levels = np.array([source.level for source in noise.sources[: len(along.slots.noises)]])
        levels[noise.drifts] /= np.sqrt(along.dt)
        return levels / np.sqrt(along.line.durations[:, None])

    @cached_property
    def _on_noise(self) -> Array:
        """From the unmeasured inputs, the sensors, and any noise on the states."""
        slots, line = self.along.slots, self.along.line
        scheme, count, n = slots.scheme, len(slots.noises), len(slots.states)
        on_noise = np.zeros((*self._slopes.shape[:2], len(scheme.noise.gains)))
        on_noise[:, :, :count] = self.slopes(slots.noises) * self._spreads[:, None]
        for j, sensor in enumerate(scheme.noise.sources[count:]):
            on_noise[:, n + j, count + j] = sensor.level
        for i in range(len(scheme.noise.on_states)):
            push = np.sqrt(line.durations) * (1 if scheme.ports.dt else scheme.dt)
            on_noise[:, i, len(scheme.noise.sources) + i] = push
        return on_noise

    def _floor(self) -> Array:
        scheme, readings = self.along.slots.scheme, self.along.readings
        sensors = slice(len(self.along.slots.noises), len(scheme.noise.sources))
        levels = np.array([source.level for source in scheme.noise.sources[sensors]])
        noisy = levels * scheme.noise.factors[sensors] > 0
        if noisy.all():
            return np.zeros(len(levels))
        sizes = np.where(readings.std(1) > 0, readings.std(1), 1.0)
        least_ratio = np.min(levels / (sizes + TINY), where=noisy, initial=1.0)
        return np.where(noisy, 0, _FLOOR * least_ratio * sizes)


def _typical(matrices: Array) -> Array:
    """The size of each entry over the nodes, with its usual sign."""
    some = matrices[:: max(1, len(matrices) // 64)]
    return np.copysign(np.abs(some).mean(0), some.sum(0))
