"""The regression from one banded system: for any gaps, any times and any pattern of sensors.

The residual is the smallest noise that explains the record, and each regressor is how that noise
would fall with an unknown.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.part import Part, Piece, Predictions
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.segments import Segment, split_for_a_band
from aemf.estimation.batch.solvers.steps import Layout, ScaledPlant, Steps
from aemf.estimation.batch.solvers.timeline import Timeline, timeline
from aemf.numerics.banded import Chain, Smoother, innovations, times
from aemf.numerics.lti import triangle
from aemf.numerics.unknown_state import STATE_SIGNIFICANCE

#: The relative change by which a determinant is differentiated.
_DIFFERENCE = 1e-6
#: The smoother's response to noise is measured on this many simulated values, in so many runs at
#: most: Hutchinson's estimate of a trace, here to about 3 %.
_PROBE_VALUES, _MOST_PROBES = 2048, 16


class Stretch(NamedTuple):
    """One segment of a record at one value of the unknowns."""

    line: Timeline
    steps: Steps
    slots: Array  # those that the log fills
    known: Array  # the chain's right side, (1, nodes, states + outputs)


class SmoothedPart(Part):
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
        self.layout, self._scaled, self._run = layout, scaled, run
        scheme, unknowns = layout.scheme, len(layout.scheme.unknowns)
        self._offsets = np.zeros(scheme.sizes.y + scheme.sizes.u)
        self._offsets[list(scheme.unknowns.offset_rows)] = offsets
        block = 2 * len(layout.states) + scheme.sizes.y + scheme.sizes.u + scheme.sizes.d
        self.segments = split_for_a_band(len(run), block=block)
        self.output_gains, self.unit_variance = layout.output_scales, not layout.floor.any()
        self.scoring_rows = np.zeros((0, unknowns + 1))
        self.factor = np.zeros((unknowns + 1, unknowns + 1))
        self.unprojected_energy, self.signal_energy = np.zeros(unknowns), 0.0
        self._noise: list[Array] = []  # of each segment, (unknowns + 1, nodes, sources)
        log_det, slopes, self.dof = 0.0, np.zeros(unknowns), dof or 0.0
        for segment in self.segments:
            stretch = self.stretch(segment)
            smoother = Smoother(stretch.steps.chain())
            self._add(stretch, smoother, doubt_states)
            if dof is None:
                self.dof += self._degrees_of_freedom(stretch.steps, smoother)
            if layout.covariance_moves:
                own = self._log_det(stretch.steps, stretch.steps.matrices, smoother)
                log_det += own
                slopes[len(offsets) :] += self._log_det_slopes(stretch.steps, own)
        if not np.isfinite(self.factor).all() or not np.isfinite(self.signal_energy):
            raise AemfError("The signals are so large that the fit overflows. Check their units.")
        self.log_det, self.log_det_slopes = log_det / max(self.dof, 1), slopes / max(self.dof, 1)
        # The likelihood is that of least squares on r × exp(log det / 2). Take its regressors.
        self.factor[:, :-1] -= np.outer(self.factor[:, -1], self.log_det_slopes / 2)
        self.factor = triangle(self.factor)

    def stretch(self, segment: Segment) -> Stretch:
        """It is built anew each time: all of a long record's would fill the memory."""
        layout, outputs = self.layout, self.layout.scheme.sizes.y
        line = timeline(self._run, segment, self._scaled.delays)
        steps = Steps(layout, self._scaled, line)
        slots = steps.logged_slots(self._offsets[outputs:])
        known = times(steps.matrices, slots)
        known[:, -outputs:] -= (line.readings - self._offsets[:outputs]) * layout.output_scales
        return Stretch(line, steps, slots, known[None])

    @cached_property
    def pieces(self) -> list[Piece]:
        found = []
        for segment, noise in zip(self.segments, self._noise):
            line, steps, _, _ = self.stretch(segment)
            white = innovations(steps.chain(), noise)
            columns = white[:, line.nodes, np.arange(len(line.nodes))[:, None]]
            columns[:-1] -= self.log_det_slopes[:, None, None] / 2 * columns[-1]
            found.append(Piece(columns, segment.inputs_of(self._run.signals)))
        # A disturbance uses up a channel.
        used = ~np.all([np.isnan(piece.columns[-1]).all(1) for piece in found], axis=0)
        if not used.any():  # a piece needs one channel, even an empty one
            used[0] = True
        return [Piece(columns[:, used], inputs) for columns, inputs in found]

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
            probes = _simulated(chain, _of_sensors(chain))
            for slots in steps.solved_slots(smoother.solve(probes)):
                effects = [steps.effect_of(i, slots) for i in range(unknowns - first)]
                columns = smoother.solve(np.array(effects)).noise.reshape(len(effects), -1)
                gramian[first:, first:-1] += columns @ columns.T / len(probes)
        return gramian

    def predictions(self) -> Predictions:
        layout, outputs = self.layout, self.layout.scheme.sizes.y
        from_all, from_the_others = np.empty((2, outputs, len(self._run)))
        for segment in self.segments:
            line, steps, slots, known = self.stretch(segment)
            chain = steps.chain()
            smoother = Smoother(chain)
            smoothed = smoother.solve(known)
            slots = slots + steps.solved_slots(smoothed)[0]
            slots[:, layout.noises[_of_sensors(chain)]] = 0
            fitted = times(steps.matrices[:, -outputs:], slots)
            simulated = smoother.solve(_simulated(chain, True)).weighted_errors
            weights = (simulated**2).mean(0).sum(0) / np.maximum(line.measured.sum(0), 1)
            readings = (line.readings - self._offsets[:outputs]) * layout.output_scales
            others = readings - smoothed.weighted_errors[0] / (weights + TINY)
            at_rows = line.nodes, np.arange(outputs)[:, None]
            from_all[:, segment.rows] = fitted[at_rows]
            from_the_others[:, segment.rows] = np.where(line.measured, others, fitted)[at_rows]
        scales, offsets = layout.output_scales[:, None], self._offsets[:outputs, None]
        return Predictions(from_all / scales + offsets, from_the_others / scales + offsets)

    def _add(self, stretch: Stretch, smoother: Smoother, doubt_states: bool) -> None:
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
        self.factor = triangle(np.vstack([self.factor, noise.reshape(len(noise), -1).T]))
        self.unprojected_energy += np.einsum("ikj,ikj->i", sides, sides)
        self.signal_energy += np.sum((line.readings * line.measured * layout.output_scales) ** 2)
        self._noise.append(noise)

    def _effect_of_offset(self, row: int, stretch: Stretch) -> Array:
        layout, outputs = self.layout, self.layout.scheme.sizes.y
        effect = np.zeros(stretch.known.shape[1:])
        if row < outputs:
            effect[:, len(layout.states) + row] = layout.output_scales[row]
            return effect
        column = stretch.steps.matrices[:, :, layout.known[row - outputs]]
        return effect - column * layout.input_scales[row - outputs]

    def _degrees_of_freedom(self, steps: Steps, smoother: Smoother) -> float:
        """Scaling the stated noise's variance by c adds ``dof × log c`` to the log-determinant."""
        gains = self.layout.gains
        stated = np.arange(len(gains)) < len(self.layout.scheme.noise.gains)
        for scaled in (stated, ~stated):  # the floor counts only where every output is exact
            doubled = Smoother(steps.chain(gains=gains * np.where(scaled, np.sqrt(2), 1)))
            dof = round((doubled.log_det - smoother.log_det) / np.log(2))
            if dof > 0:
                return dof
        return 0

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


def _of_sensors(chain: Chain) -> Array:
    """Which sources of noise reach no state."""
    return np.asarray(~chain.on_noise[:, : chain.order].any((0, 1)))


def _simulated(chain: Chain, sources: Array | bool) -> Array:
    """Right sides for a few runs of noise alone, from these sources. They are always the same."""
    count = min(_MOST_PROBES, -(-_PROBE_VALUES // max(int(chain.measured.sum()), 1)))
    shape = count, len(chain.measured), chain.on_noise.shape[2]
    return times(chain.on_noise, np.random.default_rng(0).choice([-1.0, 1.0], shape) * sources)
