"""The regression from steady-state filters: fast, for evenly spaced rows of which few are lost.

Initial states and lost values are linear unknowns, so they are projected out of the filters'
outputs (variable projection).
"""

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.part import Part, Piece, Predictions
from aemf.estimation.batch.solvers.segments import Segment, split_for_filters
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.filters import Filters
from aemf.likelihood.signals import Signals
from aemf.numerics.filtering import run
from aemf.numerics.lti import LTI, stein, triangle
from aemf.numerics.unknown_state import Projection

#: Samples over which the regressors' response to noise is summed, at most.
_NOISE_HORIZON = 2048


class FilteredPart(Part):
    """Runs the filters from the initial states that fit best.

    They are designed at `values`, but for the offsets, which are taken from the signals instead.
    With `doubt_states`, a state that is within the noise counts as zero: it is no excitation.
    """

    def __init__(
        self,
        scheme: FilterScheme,
        filters: Filters,
        signals: Signals,
        values: Array,
        doubt_states: bool,
    ) -> None:
        self.scheme, self.filters, self._signals = scheme, filters, signals
        count = scheme.unknowns.offset_count
        self._offsets = np.zeros((len(signals.rows) + 1, 1))
        self._offsets[list(scheme.unknowns.offset_rows), 0] = values[:count]
        self._values = np.r_[np.zeros(count), values[count:]]
        self.segments = split_for_filters(
            signals, order=filters.base.order, channels=filters.channels
        )
        self._columns: list[Array] = []
        self._lost_outputs: list[Array] = []  # as the projection fills them in
        self.factor = np.zeros((len(values) + 1, len(values) + 1))
        self.unprojected_energy, self.signal_energy, self.dof = np.zeros(len(values)), 0.0, 0.0
        whole: dict[int, Projection] = {}  # segments of equal length without losses share one
        for segment in self.segments:
            z, missing = signals.part(*segment)
            if missing is None and z.shape[1] not in whole:
                whole = {z.shape[1]: Projection(filters.base, z.shape[1])}
            projection = (
                whole[z.shape[1]]
                if missing is None
                else Projection(filters.base, z.shape[1], missing)
            )
            self._add(segment, z, missing, projection, doubt_states)
        if not np.isfinite(self.factor).all() or not np.isfinite(self.signal_energy):
            raise AemfError(
                "The signals are so large that the filters overflow. Check their units."
            )
        self._describe_noise()

    @property
    def pieces(self) -> list[Piece]:
        return [
            Piece(columns, segment.inputs_of(self._signals))
            for columns, segment in zip(self._columns, self.segments)
        ]

    def noise_gramian(self) -> Array | None:
        horizon = min(_NOISE_HORIZON, max(stop - start for start, stop in self.segments))
        per_sample = self.filters.noise_gramian(horizon, denoised=not self.filters.modulations)
        return None if per_sample is None else per_sample * self.dof / self.filters.channels

    def predictions(self) -> Predictions:
        """The adjoint filter, run backward over the residual, weighs each reading's error."""
        outputs, noise = self.scheme.sizes.y, self.scheme.noise
        A, B, C, D = self.filters.base.inputs(slice(outputs))
        weights = np.diag(B.T @ stein(A.T, C.T @ C) @ B + D.T @ D)[:, None]
        sensors = [source.kind == "sensor" for source in noise.sources]
        direct = self.scheme.model.plant().D[:, self.scheme.sizes.noise_columns]
        direct = direct * noise.factors * sensors
        from_all, from_the_others = np.full((2, outputs, len(self._signals)), np.nan)
        for segment, columns, filled in zip(self.segments, self._columns, self._lost_outputs):
            z, missing = self._signals.part(*segment)
            readings = z[:outputs]
            if missing is not None:
                readings[missing[:outputs]] = filled
            weighted = run(LTI(A.T, C.T, B.T, D.T), columns[-1, :, ::-1])[0][:, ::-1]
            from_all[:, segment.rows] = readings - direct @ direct.T @ weighted
            from_the_others[:, segment.rows] = readings - weighted / (weights + TINY)
        return Predictions(from_all, from_the_others)

    def _add(
        self,
        segment: Segment,
        z: Array,
        missing: Array | None,
        projection: Projection,
        doubt_states: bool,
    ) -> None:
        filters, outputs = self.filters, self.scheme.sizes.y
        self.signal_energy += filters.signal_gains**2 @ np.einsum("it,it->i", z, z)
        if self._offsets.any():
            z -= self._offsets
        if filters.can_denoise and not filters.modulations and not doubt_states:
            columns, z = _denoised_columns(filters, z, segment.start, self._values, projection)
        else:
            columns, z = _plain_columns(
                filters, z, segment.start, self._values, projection, doubt_states
            )
        filled = (
            np.zeros(0) if missing is None else (z + self._offsets)[:outputs][missing[:outputs]]
        )
        self.unprojected_energy += np.einsum("ipt,ipt->i", columns[:-1], columns[:-1])
        projection.remove(columns)
        self.factor = triangle(np.vstack([self.factor, columns.reshape(len(columns), -1).T]))
        self.dof += columns[-1].size - projection.rank
        self._columns.append(columns)
        self._lost_outputs.append(filled)

    def _describe_noise(self) -> None:
        filters, outputs = self.filters, self.scheme.sizes.y
        self.mean_square = filters.noise.mean_square / filters.channels
        self.stated_variance, self.unit_variance = filters.stated_variance, filters.unit_variance
        self.spectral_peak = filters.noise.spectral_peak
        # The present outputs reach a white residual through its direct term alone, which is S^(−½).
        direct = filters.base.D[:, :outputs]
        gains = np.linalg.norm(direct, axis=0) if filters.white else filters.signal_gains
        self.output_gains = gains[:outputs]
        self.log_det = None
        if filters.white and filters.unit_variance and not self.scheme.sizes.d:
            self.log_det = -2 * np.linalg.slogdet(direct)[1] / filters.channels
        slopes = filters.noise.covariance_slopes
        self.log_det_slopes = np.zeros(len(self._values))
        self.scoring_rows = np.zeros((0, len(self.factor)))
        if slopes is not None:
            self.log_det_slopes = 2 * np.trace(slopes, axis1=1, axis2=2) / filters.channels
            if filters.channels > 1 and self.factor[:, -1].any():
                self.scoring_rows = self._scoring_rows(slopes)

    def _scoring_rows(self, slopes: Array) -> Array:
        """Fisher's scoring on the shape of the residual's covariance. Its level is free."""
        channels = self.filters.channels
        identity = np.eye(channels)
        traces = np.trace(slopes, axis1=1, axis2=2)[:, None, None]
        shape_slopes = (slopes - traces * identity / channels).reshape(len(slopes), -1)
        scatter = sum(columns[-1] @ columns[-1].T for columns in self._columns)
        per_channel = np.trace(scatter) / channels
        weight = np.sqrt(2 * per_channel)
        shape_error = (scatter - identity * per_channel) / weight
        return np.column_stack([weight * shape_slopes.T, shape_error.ravel()])


def _plain_columns(
    filters: Filters,
    z: Array,
    start: int,
    values: Array,
    projection: Projection,
    doubt_states: bool,
) -> tuple[Array, Array]:
    """``[E r]`` of one segment, and its signals with the lost values filled in."""
    state = filters.zero_state()
    residual = filters.residual(z, state[-1])
    if not doubt_states or projection.stands_out(residual):
        state[-1], z = projection.explain(residual, z)
    columns, _ = filters.run(z, state, start)
    columns[-1] -= np.tensordot(values, columns[:-1], 1)  # from the regression's target to r
    return columns, z


def _denoised_columns(
    filters: Filters, z: Array, start: int, values: Array, projection: Projection
) -> tuple[Array, Array]:
    """The same, with the regressors run on the signals less their likeliest sensor noise."""
    state = filters.zero_state()
    zero = np.zeros(filters.base.order)
    initial_state, z = projection.explain(filters.residual(z, zero), z)
    residual = filters.residual(z, initial_state)
    projection.remove(residual[None])
    z = filters.denoised(z, residual)
    state[-1], z = projection.explain(filters.residual(z, zero), z)
    columns, _ = filters.run(z, state, start)
    point = filters.mix[-1, :-1]
    columns[-1] = residual + np.tensordot(point - values, columns[:-1], 1)
    return columns, z
