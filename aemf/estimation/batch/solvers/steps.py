"""A linear plant along a timeline, as the chain of `numerics.banded`.

Everything at a node is one vector ``[x; v; slopes of v]``, where v is ``[u; d; w]``. One matrix
takes that to the next node's states and to the outputs. The chain only sorts its *slots*:

- states: x, the disturbances with their slopes, and the drifts;
- free: the change of a disturbance's slope at each row, and each lost input;
- noise: white noise, and the slope of each drift.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.timeline import Timeline
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.scaling import early_effects, noise_floor, state_scales
from aemf.numerics.banded import Chain, Smoothed, times
from aemf.numerics.lti import LTI, blocks, radius, response
from aemf.numerics.sampling import Exponentials, generator

#: Samples over which the states' visibility is measured, to scale them.
_HORIZON = 16
#: A sampled pole beyond this is unstable.
_UNSTABLE = 1 + 1e-6
#: A disturbance shows promptly if at this many radians a sample it keeps this share of its effect.
_FAST, _PROMPT = 2.0, 1e-4


@dataclass(frozen=True, eq=False)
class Layout:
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
    def of(cls, scheme: FilterScheme) -> "Layout":
        sizes, noise = scheme.sizes, scheme.noise
        plant, slopes = scheme.plant_and_slopes(np.zeros(len(scheme.ports.faults)))
        undelayed = np.zeros(sizes.y + sizes.u)
        plant, slopes = scheme.sampler.plant_and_slopes(plant, slopes, undelayed, undelayed[None])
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
            state_scales=state_scales(plant, slopes, output_scales, _HORIZON),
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

    plant: LTI
    slopes: LTI
    delays: Array  # in samples
    delay_slopes: Array

    @classmethod
    def of(cls, layout: Layout, faults: Array) -> "ScaledPlant":
        scheme = layout.scheme
        plant, slopes = scheme.plant_and_slopes(faults)
        delays = scheme.model.delays
        return cls(
            layout.scaled(plant),
            layout.scaled(slopes, derivative=True),
            delays.at(faults) / scheme.dt,
            delays.slopes / scheme.dt,
        )


class Steps:
    """The matrices of every step of a timeline."""

    def __init__(self, layout: Layout, scaled: ScaledPlant, line: Timeline) -> None:
        self._layout, self._scaled, self._line = layout, scaled, line
        plant, slopes, dt = scaled.plant, scaled.slopes, layout.scheme.dt
        self._exponentials = None
        if not layout.scheme.ports.dt:
            matrix = generator(plant.A, plant.B, dt, 2)
            changes = generator(slopes.A, slopes.B, dt, 2, chain=0)
            self._exponentials = Exponentials(matrix, changes, line.durations, layout.states)
        self._lost = np.flatnonzero(line.unknown.any(0))
        self.matrices = self._matrices(None)

    def slopes(self, fault: int) -> Array:
        """The derivative of `matrices`."""
        return self._matrices(fault)

    def chain(self, matrices: Array | None = None, gains: Array | None = None) -> Chain:
        """Of these steps and the stated noise, unless other `matrices` or `gains` are given."""
        layout, line = self._layout, self._line
        matrices = self.matrices if matrices is None else matrices
        on_free = matrices[:, :, np.r_[layout.disturbance_slopes, layout.known[self._lost]]]
        if not self._is_free.all():
            on_free = on_free * self._is_free[:, None]
        on_noise = matrices[:, :, layout.noises] * (layout.gains if gains is None else gains)
        return Chain(matrices[:, :, layout.states], on_free, on_noise, line.measured)

    def logged_slots(self, input_offsets: Array) -> Array:
        """The slots that the log fills, ``(nodes, slots)``."""
        layout, line = self._layout, self._line
        slots = np.zeros((len(line.durations), self.matrices.shape[2]))
        scales = layout.input_scales[: len(layout.known)]
        slots[:, layout.known] = (line.inputs - input_offsets) * scales
        slots[:, layout.known + layout.width] = line.slopes * scales
        return slots

    def solved_slots(self, smoothed: Smoothed) -> Array:
        """The slots that the smoother fills, ``(right sides, nodes, slots)``."""
        layout = self._layout
        slots = np.zeros((*smoothed.states.shape[:2], self.matrices.shape[2]))
        slots[..., layout.states] = smoothed.states
        slots[..., layout.noises] = smoothed.noise * layout.gains
        free = np.r_[layout.disturbance_slopes, layout.known[self._lost]]
        slots[..., free] += smoothed.free * self._is_free
        return slots

    def effect_of(self, fault: int, slots: Array) -> Array:
        """How the next states and the outputs move with a fault, while the slots stay."""
        effect = times(self.slopes(fault), slots)
        of_outputs, of_inputs = np.split(self._scaled.delay_slopes[fault], [len(self._line.nodes)])
        if of_inputs.any():
            effect += self._effect_of_later_inputs(of_inputs, slots)
        if of_outputs.any():
            effect[:, len(self._layout.states) :] -= of_outputs * self._output_rates(slots)
        return effect

    def _effect_of_later_inputs(self, samples: Array, slots: Array) -> Array:
        """A later input lags by its slope, and each of its jumps is missed for that long."""
        layout, n = self._layout, self._layout.order
        values, slopes = slots[:, layout.known], slots[:, layout.known + layout.width]
        jumps = np.zeros(values.shape)
        jumps[1:] = values[1:] - (values + slopes * self._line.durations[:, None])[:-1]
        effect = times(self.matrices[:, :, layout.known], -samples * slopes)
        missed = (samples * jumps) @ self._scaled.plant.B[:, : len(samples)].T * layout.scheme.dt
        effect[:, :n] -= times(self.matrices[:, :n, :n], missed)
        return effect

    def _output_rates(self, slots: Array) -> Array:
        """``C x′ + D v′`` for each sample, without the white noise."""
        layout, (A, B, C, D) = self._layout, self._scaled.plant
        smooth = slots.copy()
        smooth[:, layout.noises] = 0
        x, v, slopes = np.split(smooth, [layout.order, layout.order + layout.width], axis=1)
        return (x @ A.T + v @ B.T) @ C.T * layout.scheme.dt + slopes @ D.T

    @cached_property
    def _is_free(self) -> Array:
        at_rows = np.repeat(self._line.is_row[:, None], self._layout.scheme.sizes.d, axis=1)
        return np.hstack([at_rows, self._line.unknown[:, self._lost]])

    def _matrices(self, fault: int | None) -> Array:
        layout, exponentials = self._layout, self._exponentials
        A, B, C, D = self._scaled.plant if fault is None else self._scaled.slopes.pick(fault)
        if exponentials is None:  # a discrete plant; a slope is the change to the next sample
            if fault is None:
                step = generator(A, B, 1.0, 2)
                step[layout.order :, layout.order :] += np.eye(2 * layout.width)
            else:  # no fault changes how the signals themselves go on
                step = generator(A, B, 1.0, 2, chain=0)
            to_states = step[None, layout.states]
        else:
            to_states = exponentials.values() if fault is None else exponentials.slopes(fault)
            # Noise that is held for another time than a sample keeps its power at low frequencies.
            to_states = to_states.copy()
            to_states[:, :, layout.noises] /= np.sqrt(
                self._line.durations[: len(to_states), None, None]
            )
        return blocks([[to_states], [np.hstack([C, D, 0 * D])]])
