"""The likelihood of a linear plant from a Kalman smoother: for any gaps, times and sensors.

Everything at a node is one vector ``[x; v; slopes of v]``, where v is ``[u; d; w]``. One matrix
takes that to the next node's states and to the outputs. The chain only sorts its *slots*:

- states: x, the disturbances with their slopes, and the drifts;
- free: the change of a disturbance's slope at each row, and each lost input;
- noise: white noise, and the slope of each drift.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from aemf.base.types import TINY, Array
from aemf.generators.scaling import early_effects, noise_floor, state_scales
from aemf.generators.scheme import FilterScheme, Scheme, with_filters
from aemf.likelihood.band import (
    SCALING_HORIZON,
    BandLikelihood,
    BandRun,
    TimeVaryingModel,
    of_sensors,
    simulated,
)
from aemf.likelihood.run import Run
from aemf.likelihood.timeline import Segment, Timeline, split_for_a_band, timeline_of
from aemf.likelihood.warm_start import WarmStart
from aemf.numerics.banded import Chain, Smoothed, Smoother, times
from aemf.numerics.lti import LTI, blocks, radius, response
from aemf.numerics.sampling import Exponentials, generator

#: The relative change by which a determinant is differentiated.
_DIFFERENCE = 1e-6
#: A sampled pole beyond this is unstable.
_UNSTABLE = 1 + 1e-6
#: A disturbance shows promptly if at this many radians a sample it keeps this share of its effect.
_FAST, _PROMPT = 2.0, 1e-4


class SmootherLikelihood(BandLikelihood):
    def _linearize_runs(
        self, values: Array, warm: WarmStart, *, coarse: bool, at_rest: bool
    ) -> list["SmoothedRun"]:
        faults, found = values[self.parameters.faults], []
        plants = {
            scheme: ScaledPlant.of(layout, faults) for scheme, layout in self._layouts.items()
        }
        for run, places in zip(self.runs, self._places):
            plant, dof = plants[self.scheme_of(run)], self._counted_dof.get(run)
            found.append(SmoothedRun(plant, run, values[places], at_rest=at_rest, dof=dof))
            if not self.scheme.model.delays.estimated.any():  # a longer one uses up more readings
                self._counted_dof[run] = found[-1].dof
        return found

    @cached_property
    def _layouts(self) -> dict[Scheme, "SlotLayout"]:
        return {
            scheme: SlotLayout.of(with_filters(scheme))
            for scheme in set(map(self.scheme_of, self.runs))
        }

    @cached_property
    def _counted_dof(self) -> dict[Run, float]:
        """Counting them can cost as much as the solve, and they are the same at any values."""
        return {}


class SmoothedRun(BandRun):
    """`dof` are the run's degrees of freedom, if they are known."""

    def __init__(
        self, plant: "ScaledPlant", run: Run, values: Array, *, at_rest: bool, dof: float | None
    ) -> None:
        layout, sizes = plant.layout, plant.layout.scheme.sizes
        block = 2 * len(layout.states) + sizes.y + sizes.u + sizes.d
        segments = split_for_a_band(Segment(0, len(run)), block=block)
        super().__init__(layout.scheme, run, segments, values)
        self._plant, self._covariance_moves = plant, layout.covariance_moves
        self.dof, log_det = dof or 0.0, 0.0
        for segment in segments:
            model = self._rebuilt(segment)
            chain = model.chain()
            smoother = Smoother(chain)
            solution = smoother.solve(model.right_side)
            self._add(model.about(solution), smoother, solution, at_rest)
            if dof is None:
                self.dof += self._degrees_of_freedom(model, smoother)
            if self._covariance_moves:
                log_det += model.log_det(chain, smoother)
                self.log_det_gradient[self.scheme.parameters.faults] += model.log_det_gradient(
                    smoother
                )
        self.log_det = log_det / max(self.dof, 1)
        self._finish()

    def noise_gramian(self) -> Array | None:
        """A free disturbance takes up sensor noise, and passes it on to the regressors."""
        if not self.scheme.sizes.d:
            return None
        faults, count = self.scheme.parameters.faults, len(self.scheme.parameters)
        gramian = np.zeros((count, count))
        for model in map(self._rebuilt, self.segments):
            chain = model.chain()
            smoother, probes = Smoother(chain), simulated(chain, of_sensors(chain))
            for slots in model.solved_slots(smoother.solve(probes)):
                columns = smoother.solve(model.with_slots(slots).sensitivities()[faults]).noise
                gramian[faults, faults] += np.einsum("ikw,jkw->ij", columns, columns) / len(probes)
        return np.c_[gramian, np.zeros(count)]

    def _rebuilt(self, segment: Segment) -> "LinearSteps":
        timeline = timeline_of(self.run, segment, self._plant.delays)
        return LinearSteps(self._plant, timeline, self._offsets)


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """The slots and the units of a scheme's chain. They stay the same at every value of the faults.

    In these units the noise on each output is 1, and a unit of any state or signal shows as much.
    """

    scheme: FilterScheme
    state_scales: Array
    output_scales: Array
    input_scales: Array  # of u and d; 1 for the noise
    floor: Array  # noise supposed on each output, so that none is exact
    #: Whether the outputs' covariance depends on the faults, so that its determinant counts.
    covariance_moves: bool

    @classmethod
    def of(cls, scheme: FilterScheme) -> "SlotLayout":
        sizes, noise = scheme.sizes, scheme.noise
        plant, derivatives = scheme.plant_and_derivatives(np.zeros(len(scheme.ports.faults)))
        undelayed = np.zeros(sizes.y + sizes.u)
        plant, derivatives = scheme.sampler.plant_and_derivatives(
            plant, derivatives, undelayed, undelayed[None]
        )
        noisy = plant.after(np.diag(np.r_[np.ones(sizes.u + sizes.d), noise.gains]))
        floor = noise_floor(noisy, sizes)
        effects = early_effects(noisy)
        output_scales = 1 / np.linalg.norm([*effects[sizes.noise_columns], floor], axis=0)
        shown = np.linalg.norm(effects[sizes.signal_columns] * output_scales, axis=1)
        process_noise = bool(
            noisy.B[:, sizes.noise_columns].any() or noise.factors[noise.drifts].any()
        )
        return cls(
            scheme,
            state_scales=state_scales(plant, derivatives, output_scales, SCALING_HORIZON),
            output_scales=output_scales,
            input_scales=np.r_[np.where(shown > TINY, shown, 1), np.ones(len(noise.gains))],
            floor=floor,
            covariance_moves=process_noise or (radius(plant.A) > _UNSTABLE and not sizes.d),
        )

    @property
    def order(self) -> int:
        return len(self.state_scales)

    @property
    def width(self) -> int:
        """The entries of v. The last are the floor's."""
        return len(self.input_scales) + int((self.floor > 0).sum())

    @cached_property
    def known(self) -> Array:
        return self.order + np.arange(self.scheme.sizes.u)

    @cached_property
    def disturbance_slopes(self) -> Array:
        sizes = self.scheme.sizes
        return self.order + self.width + sizes.u + np.arange(sizes.d)

    @cached_property
    def states(self) -> Array:
        noise, slopes = self.scheme.noise, self.disturbance_slopes
        drifts = [self._first_noise + j for j in noise.drifts if j not in noise.absent]
        return np.r_[: self.order, slopes - self.width, slopes, drifts].astype(int)

    @cached_property
    def noises(self) -> Array:
        slots = np.arange(self._first_noise, self.order + self.width)
        slots[self.scheme.noise.drifts] += self.width
        return slots

    @cached_property
    def gains(self) -> Array:
        """On each of the `noises`."""
        gains = self.scheme.noise.gains
        return np.pad(gains, (0, len(self.noises) - len(gains)), constant_values=1)

    def shows_disturbances_promptly(self) -> bool:
        """Whether even a fast one reaches the outputs."""
        columns = self.scheme.sizes.disturbance_columns
        plant = self.scheme.undelayed_plant().inputs(columns)
        gains = response(plant, np.exp([1j * _FAST]))[0] * self.output_scales[:, None]
        return bool((np.linalg.norm(gains, axis=0) > _PROMPT * self.input_scales[columns]).all())

    def scaled(self, plant: LTI, *, derivative: bool = False) -> LTI:
        """A plant or a stack of derivatives in these units, with the floor's inputs added."""
        floor = np.diag(self.floor)[:, self.floor > 0]
        if derivative:  # no fault moves the floor
            floor = np.zeros_like(floor)
        inputs = 1 / self.input_scales
        # A drift's slot holds the drift itself, and a unit of noise moves it by its rate.
        drifts = np.array(self.scheme.noise.drifts, int) + self._first_noise - self.order
        inputs[drifts] = self.scheme.dt**0.5
        A, B, C, D = plant.after(np.diag(inputs))
        widened = LTI(
            A, blocks([[B, np.zeros((self.order, floor.shape[1]))]]), C, blocks([[D, floor]])
        )
        return widened.rescaled(self.state_scales, self.output_scales)

    @property
    def _first_noise(self) -> int:
        return self.order + self.scheme.sizes.u + self.scheme.sizes.d


class ScaledPlant(NamedTuple):
    """At one value of the faults."""

    layout: SlotLayout
    plant: LTI
    derivatives: LTI  # its derivative by each fault
    delays: Array  # in samples

    @classmethod
    def of(cls, layout: SlotLayout, faults: Array) -> "ScaledPlant":
        scheme = layout.scheme
        plant, derivatives = scheme.plant_and_derivatives(faults)
        delays = scheme.model.delays.at(faults) / scheme.dt
        return cls(
            layout, layout.scaled(plant), layout.scaled(derivatives, derivative=True), delays
        )


class LinearSteps(TimeVaryingModel):
    """Each step is exact. Until `about` moves them, only the log fills the slots."""

    def __init__(self, scaled: ScaledPlant, timeline: Timeline, offsets: Array) -> None:
        layout, plant, derivatives, _ = scaled
        self.scheme, self.timeline = layout.scheme, timeline
        self._layout, self._scaled, self._exponentials = layout, scaled, None
        if not self.scheme.ports.dt:
            matrix = generator(plant.A, plant.B, self.scheme.dt, 2)
            changes = generator(derivatives.A, derivatives.B, self.scheme.dt, 2, chain=0)
            self._exponentials = Exponentials(matrix, changes, timeline.durations, layout.states)
        self._lost, self._steps = np.flatnonzero(timeline.unknown.any(0)), self._matrices(None)
        self._input_scales = layout.input_scales[: len(layout.known)]

        of_outputs, of_inputs = np.split(offsets, [self.scheme.sizes.y])
        self._logged = self._slots = np.zeros((len(timeline.times), self._steps.shape[2]))
        scales = np.pad(layout.state_scales, (0, len(layout.states) - layout.order))
        first_state, self._prior = self.known_start(scales)
        self._logged[0, layout.states] = np.nan_to_num(first_state * scales)
        self._logged[:, layout.known] = (timeline.inputs - of_inputs) * self._input_scales
        self._logged[:, layout.known + layout.width] = timeline.input_slopes * self._input_scales
        self.inputs, self.right_side = (
            timeline.inputs - of_inputs,
            times(self._steps, self._logged)[None],
        )
        self.right_side[..., -len(of_outputs) :] -= (
            timeline.readings - of_outputs
        ) * self.output_scales

    @property
    def output_scales(self) -> Array:
        return self._layout.output_scales

    @property
    def has_exact_outputs(self) -> bool:
        return bool(self._layout.floor.any())

    def chain(self, gains: Array | None = None) -> Chain:
        stated = self._layout.gains
        return self._chain_of(
            self._steps, stated if gains is None else np.r_[gains, stated[len(gains) :]]
        )

    def about(self, solution: Smoothed) -> Self:
        return self.with_slots(self._logged + self.solved_slots(solution)[0])

    def with_slots(self, slots: Array) -> Self:
        other = copy.copy(self)
        other._slots, other.inputs = slots, slots[:, self._layout.known] / self._input_scales
        return other

    def solved_slots(self, solution: Smoothed) -> Array:
        """The slots that the smoother fills, ``(right sides, nodes, slots)``."""
        layout = self._layout
        slots = np.zeros((*solution.states.shape[:2], self._steps.shape[2]))
        slots[..., layout.states] = solution.states
        slots[..., layout.noises] = solution.noise * layout.gains
        free = np.r_[layout.disturbance_slopes, layout.known[self._lost]]
        slots[..., free] += solution.free * self._is_free
        return slots

    def log_det(self, chain: Chain, smoother: Smoother) -> float:
        """With disturbances, it counts from that of the sensors' noise alone, as an angle does."""
        if not self.scheme.sizes.d:
            return smoother.log_det
        on_sensors = np.eye(chain.on_noise.shape[1], chain.measured.shape[1], k=-chain.order)[None]
        return smoother.log_det - Smoother(chain._replace(on_noise=on_sensors)).log_det

    def log_det_gradient(self, smoother: Smoother) -> Array:
        here, gains = self.log_det(self.chain(), smoother), self._layout.gains
        gradient = np.zeros(len(self.scheme.ports.faults))
        for i, scale in enumerate(self.scheme.model.fault_scales):
            change = self._matrices(i)
            if any(matrix.any() for matrix in self._chain_of(change, gains).matrices):
                step = _DIFFERENCE / max(
                    np.abs(change / (np.abs(self._steps) + 1)).max(), scale / 10
                )
                moved = self._chain_of(self._steps + step * change, gains)
                gradient[i] = (self.log_det(moved, Smoother(moved)) - here) / step
        return gradient

    def _by_faults(self) -> Array:
        faults = range(len(self.scheme.ports.faults))
        return np.array([times(self._matrices(fault), self._slots) for fault in faults])

    def _by_inputs(self) -> Array:
        return self._steps[:, :, self._layout.known] * self._input_scales

    def _rate_changes(self, jumps: Array, weights: Array) -> Array:
        return (jumps * weights * self._input_scales) @ self._scaled.plant.B[:, : len(weights)].T

    def _output_rates(self) -> Array:
        """``C x′ + D v′``, without the white noise."""
        layout, (A, B, C, D) = self._layout, self._scaled.plant
        smooth = self._slots.copy()
        smooth[:, layout.noises] = 0
        x, v, slopes = np.split(smooth, [layout.order, layout.order + layout.width], axis=1)
        return (x @ A.T + v @ B.T) @ C.T + slopes @ D.T / self.scheme.dt

    def _first_state_at_rest(self) -> Array:
        return np.zeros(len(self._layout.states))

    def _chain_of(self, steps: Array, gains: Array) -> Chain:
        layout = self._layout
        on_free = steps[:, :, np.r_[layout.disturbance_slopes, layout.known[self._lost]]]
        if not self._is_free.all():
            on_free = on_free * self._is_free[:, None]
        on_noise = steps[:, :, layout.noises] * gains
        on_states = steps[:, :, layout.states]
        return Chain(on_states, on_free, on_noise, self.timeline.measured, prior=self._prior)

    @cached_property
    def _is_free(self) -> Array:
        at_rows = np.repeat(self.timeline.is_row[:, None], self.scheme.sizes.d, axis=1)
        return np.hstack([at_rows, self.timeline.unknown[:, self._lost]])

    def _matrices(self, fault: int | None) -> Array:
        """From the slots to the next states and the outputs; or the derivative by a fault."""
        layout, exponentials = self._layout, self._exponentials
        A, B, C, D = self._scaled.plant if fault is None else self._scaled.derivatives.pick(fault)
        if exponentials is None:  # a discrete plant; a slope is the change to the next sample
            if fault is None:
                step = generator(A, B, 1.0, 2)
                step[layout.order :, layout.order :] += np.eye(2 * layout.width)
            else:  # no fault changes how the signals themselves go on
                step = generator(A, B, 1.0, 2, chain=0)
            to_states = step[None, layout.states]
        else:
            to_states = exponentials.values() if fault is None else exponentials.derivatives(fault)
            # Noise that is held for another time than a sample keeps its power at low frequencies.
            to_states = to_states.copy()
            to_states[:, :, layout.noises] /= np.sqrt(
                self.timeline.durations[: len(to_states), None, None]
            )
        return blocks([[to_states], [np.hstack([C, D, 0 * D])]])
