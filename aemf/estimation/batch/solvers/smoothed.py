"""A linear plant's regression from one band: for any gaps, any times and any pattern of sensors."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from aemf.base.types import Array
from aemf.estimation.batch.solvers.band_part import BandPart, Equations, of_sensors, simulated
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.segments import Segment, split_for_a_band
from aemf.estimation.batch.solvers.steps import Layout, ScaledPlant, Steps
from aemf.estimation.batch.solvers.timeline import Timeline, timeline
from aemf.numerics.banded import Smoother, times
from aemf.numerics.unknown_state import STATE_SIGNIFICANCE

#: The relative change by which a determinant is differentiated.
_DIFFERENCE = 1e-6


class Stretch(NamedTuple):
    """One segment of a record at one value of the unknowns."""

    line: Timeline
    steps: Steps
    slots: Array  # those that the log fills
    known: Array  # the chain's right side, (1, nodes, states + outputs)


class SmoothedPart(BandPart):
    """`dof` is that of an earlier part of the same run, if it cannot have changed.

    With `doubt_states`, a state that is within the noise counts as zero: it is no excitation.
    """

    def __init__(
        self,
        layout: Layout,
        scaled: ScaledPlant,
        run: Run,
        offsets: Array,
        *,
        doubt_states: bool,
        dof: float | None,
    ) -> None:
        scheme, self.layout, self._scaled = layout.scheme, layout, scaled
        super().__init__(scheme, run, offsets)
        block = 2 * len(layout.states) + scheme.sizes.y + scheme.sizes.u + scheme.sizes.d
        self.segments = split_for_a_band(len(run), block=block)
        self.output_gains, self.unit_variance = layout.output_scales, not layout.floor.any()
        log_det, slopes, self.dof = 0.0, np.zeros(len(scheme.unknowns)), dof or 0.0
        for segment in self.segments:
            stretch = self.stretch(segment)
            chain = stretch.steps.chain()
            smoother = Smoother(chain)
            self._add_stretch(stretch, smoother, doubt_states)
            if dof is None:
                self.dof += self._degrees_of_freedom(chain, smoother)
            if layout.covariance_moves:
                own = self._log_det(stretch.steps, stretch.steps.matrices, smoother)
                log_det += own
                slopes[len(offsets) :] += self._log_det_slopes(stretch.steps, own)
        self.log_det = log_det / max(self.dof, 1)
        self._finish(slopes)

    def stretch(self, segment: Segment) -> Stretch:
        """It is built anew each time: all of a long record's would fill the memory."""
        layout, outputs = self.layout, self.layout.scheme.sizes.y
        line = timeline(self._run, segment, self._scaled.delays)
        steps = Steps(layout, self._scaled, line)
        slots = steps.logged_slots(self._offsets[outputs:])
        known = times(steps.matrices, slots)
        known[:, -outputs:] -= (line.readings - self._offsets[:outputs]) * layout.output_scales
        return Stretch(line, steps, slots, known[None])

    def equations(self, segment: Segment, gains: Array | None = None) -> Equations:
        line, steps, _, known = self.stretch(segment)
        if gains is not None:
            gains = np.r_[gains, self.layout.gains[len(gains) :]]
        return Equations(line, steps.chain(gains=gains), known)

    def noise_gramian(self) -> Array | None:
        """A free disturbance takes up sensor noise, and passes it on to the regressors."""
        layout, unknowns = self.layout, len(self.unprojected_energy)
        if not layout.scheme.sizes.d:
            return None
        gramian = np.zeros((unknowns, unknowns + 1))
        first = layout.scheme.unknowns.offset_count
        for segment in self.segments:
            steps = self.stretch(segment).steps
            chain = steps.chain()
            smoother = Smoother(chain)
            probes = simulated(chain, of_sensors(chain))
            for slots in steps.solved_slots(smoother.solve(probes)):
                effects = [steps.effect_of(i, slots) for i in range(unknowns - first)]
                columns = smoother.solve(np.array(effects)).noise.reshape(len(effects), -1)
                gramian[first:, first:-1] += columns @ columns.T / len(probes)
        return gramian

    def _add_stretch(self, stretch: Stretch, smoother: Smoother, doubt_states: bool) -> None:
        (line, steps, slots, known), layout = stretch, self.layout
        smoothed = excitation = smoother.solve(known)
        if doubt_states:
            from_rest = Smoother(steps.chain(), from_rest=True).solve(known)
            cost, count = np.sum(smoothed.noise**2), max(line.measured.sum(), 1)
            by_chance = chdtri(max(len(layout.states), 1), STATE_SIGNIFICANCE) * cost / count
            if np.sum(from_rest.noise**2) - cost < by_chance:
                excitation = from_rest
        slots = slots + steps.solved_slots(excitation)[0]
        effects = [
            self._effect_of_offset(row, stretch) for row in layout.scheme.unknowns.offset_rows
        ]
        effects += [steps.effect_of(i, slots) for i in range(len(layout.scheme.ports.faults))]
        sides = np.array(effects)
        noise = np.concatenate([-smoother.solve(sides).noise, smoothed.noise])
        self._add(line, sides, noise)

    def _effect_of_offset(self, row: int, stretch: Stretch) -> Array:
        layout, outputs = self.layout, self.layout.scheme.sizes.y
        effect = np.zeros(stretch.known.shape[1:])
        if row < outputs:
            effect[:, len(layout.states) + row] = layout.output_scales[row]
            return effect
        column = stretch.steps.matrices[:, :, layout.known[row - outputs]]
        return effect - column * layout.input_scales[row - outputs]

    def _log_det(self, steps: Steps, matrices: Array, smoother: Smoother | None = None) -> float:
        """With disturbances, it counts from that of the sensors' noise alone, as an angle does."""
        chain = steps.chain(matrices)
        log_det = (smoother or Smoother(chain)).log_det
        if not self.layout.scheme.sizes.d:
            return log_det
        n = chain.order
        on_sensors = np.eye(chain.on_noise.shape[1], chain.measured.shape[1], k=-n)[None]
        return log_det - Smoother(chain._replace(on_noise=on_sensors)).log_det

    def _log_det_slopes(self, steps: Steps, log_det: float) -> Array:
        slopes = np.zeros(len(self.layout.scheme.ports.faults))
        for i in range(len(slopes)):
            change = steps.slopes(i)
            if any(matrix.any() for matrix in steps.chain(change).matrices):
                largest = np.abs(change / (np.abs(steps.matrices) + 1)).max()
                step = _DIFFERENCE / max(largest, self.layout.scheme.fault_scales[i] / 10)
                slopes[i] = (self._log_det(steps, steps.matrices + step * change) - log_det) / step
        return slopes
