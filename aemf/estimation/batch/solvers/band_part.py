"""What any regression from a banded system gives, be its plant linear or not.

The residual is the smallest noise that explains the record, and each regressor is how that noise
would fall with an unknown.
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.part import Part, Piece, Predictions
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.segments import Segment
from aemf.estimation.batch.solvers.timeline import Timeline
from aemf.generators.scheme import Scheme
from aemf.numerics.banded import Chain, Smoother, innovations, times
from aemf.numerics.lti import triangle

#: The smoother's response to noise is measured on this many simulated values, in so many runs at
#: most: Hutchinson's estimate of a trace, here to about 3 %.
_PROBE_VALUES, _MOST_PROBES = 2048, 16


class Equations(NamedTuple):
    """One segment of a record at one value of the unknowns."""

    line: Timeline
    chain: Chain  # its sources of noise are the scheme's, and then the floor's
    known: Array  # its right side, (1, nodes, states + outputs)


class BandPart(Part):
    """A subclass `_add`s each segment, and then calls `_finish`."""

    def __init__(self, scheme: Scheme, run: Run, offsets: Array) -> None:
        self._scheme, self._run, unknowns = scheme, run, len(scheme.unknowns)
        self._offsets = np.zeros(scheme.sizes.y + scheme.sizes.u)
        self._offsets[list(scheme.unknowns.offset_rows)] = offsets
        self.scoring_rows = np.zeros((0, unknowns + 1))
        self.factor = np.zeros((unknowns + 1, unknowns + 1))
        self.unprojected_energy, self.signal_energy = np.zeros(unknowns), 0.0
        self._noise: list[Array] = []  # of each segment, (unknowns + 1, nodes, sources)

    @abstractmethod
    def equations(self, segment: Segment, gains: Array | None = None) -> Equations:
        """For the scheme's noise, unless other `gains` are given."""

    @cached_property
    def pieces(self) -> list[Piece]:
        found = []
        for segment, noise in zip(self.segments, self._noise):
            line, chain, _ = self.equations(segment)
            white = self._whitened(chain, noise)
            columns = white[:, line.nodes, np.arange(len(line.nodes))[:, None]]
            columns[:-1] -= self.log_det_slopes[:, None, None] / 2 * columns[-1]
            found.append(Piece(columns, segment.inputs_of(self._run.signals)))
        # A disturbance uses up a channel.
        used = ~np.all([np.isnan(piece.columns[-1]).all(1) for piece in found], axis=0)
        if not used.any():  # a piece needs one channel, even an empty one
            used[0] = True
        return [Piece(columns[:, used], inputs) for columns, inputs in found]

    def predictions(self) -> Predictions:
        outputs = self._scheme.sizes.y
        scales, offsets = self.output_gains[:, None], self._offsets[:outputs, None]
        from_all, from_the_others = np.full((2, outputs, len(self._run)), np.nan)
        for segment in self.segments:
            line, chain, known = self.equations(segment)
            smoother = Smoother(chain)
            smoothed = smoother.solve(known)
            solved = smoothed.states, smoothed.free, smoothed.noise * ~of_sensors(chain)
            errors = known + sum(map(times, chain.matrices, solved))
            readings = (line.readings - offsets.T) * scales.T
            fitted = readings + errors[0, :, -outputs:]
            probed = smoother.solve(simulated(chain, True)).weighted_errors
            weights = (probed**2).mean(0).sum(0) / np.maximum(line.measured.sum(0), 1)
            others = readings - smoothed.weighted_errors[0] / (weights + TINY)
            at_rows = line.nodes, np.arange(outputs)[:, None]
            from_all[:, segment.rows] = fitted[at_rows]
            from_the_others[:, segment.rows] = np.where(line.measured, others, fitted)[at_rows]
        return Predictions(from_all / scales + offsets, from_the_others / scales + offsets)

    def _whitened(self, chain: Chain, noise: Array) -> Array:
        return innovations(chain, noise)

    def _add(self, line: Timeline, effects: Array, noise: Array) -> None:
        """`effects` are the unknowns' right sides, and `noise` the regressors and the residual."""
        self.factor = triangle(np.vstack([self.factor, noise.reshape(len(noise), -1).T]))
        self.unprojected_energy += np.einsum("ikj,ikj->i", effects, effects)
        self.signal_energy += np.sum((line.readings * line.measured * self.output_gains) ** 2)
        self._noise.append(noise)

    def _finish(self, log_det_slopes: Array) -> None:
        if not np.isfinite(self.factor).all() or not np.isfinite(self.signal_energy):
            raise AemfError("The signals are so large that the fit overflows. Check their units.")
        self.log_det_slopes = log_det_slopes / max(self.dof, 1)
        # The likelihood is that of least squares on r × exp(log det / 2). Take its regressors.
        self.factor[:, :-1] -= np.outer(self.factor[:, -1], self.log_det_slopes / 2)
        self.factor = triangle(self.factor)

    def _degrees_of_freedom(self, chain: Chain, smoother: Smoother) -> float:
        """Scaling the stated noise's variance by c adds ``dof × log c`` to the log-determinant."""
        stated = np.arange(chain.on_noise.shape[2]) < len(self._scheme.noise.gains)
        for scaled in (stated, ~stated):  # the floor counts only where every output is exact
            doubled = chain._replace(on_noise=chain.on_noise * np.where(scaled, np.sqrt(2), 1))
            dof = round((Smoother(doubled).log_det - smoother.log_det) / np.log(2))
            if dof > 0:
                return dof
        return 0


def of_sensors(chain: Chain) -> Array:
    """Which sources of noise reach no state."""
    return np.asarray(~chain.on_noise[:, : chain.order].any((0, 1)))


def simulated(chain: Chain, sources: Array | bool) -> Array:
    """Right sides for a few runs of noise alone, from these sources. They are always the same."""
    count = min(_MOST_PROBES, -(-_PROBE_VALUES // max(int(chain.measured.sum()), 1)))
    shape = count, len(chain.measured), chain.on_noise.shape[2]
    return times(chain.on_noise, np.random.default_rng(0).choice([-1.0, 1.0], shape) * sources)
