"""The likelihood from steady-state Kalman filters: fast, for even rows of which few are lost.

The filters of `generators.filters` give r and E from the signals z. Their initial state x₀ and the
lost values v enter linearly, through responses O and V, so they are projected out::

    [E r] ← (I − P) [E r],    where P projects onto the columns of [O V]

G. H. Golub and V. Pereyra, *The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate*, 1973.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from aemf.base.types import TINY, Array
from aemf.generators.filters import Filters, Modulation
from aemf.generators.scheme import FilterScheme, with_filters
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Innovations, Predictions, RunLinearization
from aemf.likelihood.run import Run
from aemf.likelihood.timeline import Segment, between_gaps
from aemf.likelihood.variances import Scatter
from aemf.likelihood.warm_start import WarmStart
from aemf.numerics import filtering
from aemf.numerics.lti import LTI, response, stein, transposed
from aemf.numerics.residuals import periodogram
from aemf.numerics.unknown_state import Projection

#: Samples over which the regressors' response to noise is summed, at most.
_NOISE_HORIZON = 2048
#: The longest segment. A few more unknown states in so many samples cost no accuracy.
_LONGEST = 2**16
#: Lost values in one segment, beside two for each state: they are solved for in one dense matrix.
_MOST_LOST = 128
#: The entries of that matrix, 128 MB, unless that would make segments shorter than this.
_DENSE_ENTRIES, _SHORTEST_FOR_MEMORY = 2**24, 1024
#: Power added to every residual, as a share of the mean, so that an exact one has a likelihood.
_FLOOR = 1e-9


class SteadyStateLikelihood(Likelihood):
    """It designs the filters anew at each value of the faults."""

    long_run, takes_colour = 2**17, True

    def _linearize_runs(
        self, values: Array, warm: WarmStart, *, coarse: bool, at_rest: bool
    ) -> list["FilteredRun"]:
        longest = range(max(map(len, self.runs)))
        found = []
        for run, places in zip(self.runs, self._places):
            scheme = with_filters(self.scheme_of(run))
            faults = self.parameters.mean_faults(values, longest, scheme.dt)
            point = np.r_[np.zeros(len(scheme.problem.offsets)), faults]
            filters = scheme.for_whole_records(point, run.analog)
            found.append(FilteredRun(scheme, filters, run, values[places], at_rest))
        return found

    @staticmethod
    def variance_components(runs: Sequence[tuple[RunLinearization, Array]]) -> Scatter:
        """The residuals' periodograms, and each source's part of ``Φ(ω) = Σ λⱼ Tⱼ(ω) Tⱼ(ω)*``.

        Tⱼ is the response from source j to the residual.
        """
        observed, counts, components = [], [], []
        for run, gains in runs:
            assert isinstance(run, FilteredRun)
            scheme, filters = run.scheme, run.filters
            angles, power, count = periodogram([x.columns[-1] for x in run.innovations])
            points, faults = np.exp(1j * angles), filters.point[scheme.parameters.faults]
            noise_to_y = scheme.loop(faults, controller=None).inputs(scheme.sizes.noise_columns)
            y_to_residual = response(filters.base.inputs(slice(scheme.sizes.y)), points)
            paths = y_to_residual @ response(noise_to_y, points)[:, : scheme.sizes.y]
            paths = paths * (gains * scheme.noise.shaping(points, scheme.dt))[:, None]
            columns = np.moveaxis(paths, 2, 0)[..., None]  # (sources, bands, channels, 1)
            components.append(columns @ transposed(columns).conj())
            observed.append(power * count.sum() * filters.channels / max(run.dof, 1))
            counts.append(count)
        power = np.concatenate(observed)
        floor = _FLOOR * np.median(np.einsum("kii->k", power).real) * np.eye(power.shape[1])
        return Scatter(power, np.concatenate(counts), np.concatenate(components, axis=1), floor)


class FilteredRun(RunLinearization):
    """The filters are designed without the offsets, which are taken from the signals instead."""

    def __init__(
        self, scheme: FilterScheme, filters: Filters, run: Run, values: Array, at_rest: bool
    ) -> None:
        super().__init__(run, _segments(run, filters), len(values))
        self.scheme, self.filters = scheme, filters
        self._offsets, self._values = np.zeros((len(run.logged) + 1, 1)), values.copy()
        for i, offset in enumerate(scheme.parameters.rows[scheme.parameters.offsets]):
            self._offsets[offset.index], self._values[i] = values[i], 0
        self._columns: list[Array] = []
        self._lost_outputs: list[Array] = []  # as the projection fills them in
        shared: dict[int, Projection] = {}  # by segments of one length that lack nothing
        for segment in self.segments:
            z, missing = run.samples(*segment)
            length = z.shape[1]
            if missing is None and length not in shared:
                shared = {length: filters.projection(length, None)}
            projection = shared[length] if missing is None else filters.projection(length, missing)
            self._add(segment, z, missing, projection, at_rest)
        self._describe_noise()

    @property
    def innovations(self) -> list[Innovations]:
        pairs = zip(self._columns, self.segments)
        return [Innovations(columns, segment.inputs_of(self.run)) for columns, segment in pairs]

    def responses(self, errors: Array) -> list[Array]:
        found, filters, rest = [], self.filters, np.zeros(self.filters.base.order)
        for segment, projection in zip(self.segments, self._projections):
            signals = np.pad(errors[..., segment.rows], ((0, 0), (0, 1), (0, 0)))
            found.append(np.array([filters.residual(z, rest) for z in signals]))
            projection.remove(found[-1])
        return found

    def varying_regressors(self, places: Sequence[int], profiles: Array) -> list[Array]:
        def modulation(profile: Array) -> Modulation:
            return lambda times: profile[np.round(times / self.filters.dt).astype(int)]

        filters, found = self.filters.modulated(places, list(map(modulation, profiles))), []
        for segment, projection in zip(self.segments, self._projections):
            z = self.run.samples(*segment).z - self._offsets
            columns, _ = _plain_columns(
                filters, z, segment.start, np.zeros(len(places)), projection, False
            )
            projection.remove(columns)
            found.append(columns[:-1])
        return found

    @cached_property
    def _projections(self) -> list[Projection]:
        """Made again, since a fit that kept them all would fill the memory."""
        parts = [self.run.samples(*segment) for segment in self.segments]
        return [self.filters.projection(part.length, part.missing) for part in parts]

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
        from_all, from_the_others = np.full((2, outputs, len(self.run)), np.nan)
        for segment, columns, filled in zip(self.segments, self._columns, self._lost_outputs):
            z, missing = self.run.samples(*segment)
            readings = z[:outputs]
            if missing is not None:
                readings[missing[:outputs]] = filled
            weighted = filtering.run(LTI(A.T, C.T, B.T, D.T), columns[-1, :, ::-1])[0][:, ::-1]
            from_all[:, segment.rows] = readings - direct @ direct.T @ weighted
            from_the_others[:, segment.rows] = readings - weighted / (weights + TINY)
        return Predictions(from_all, from_the_others)

    def _add(
        self,
        segment: Segment,
        z: Array,
        missing: Array | None,
        projection: Projection,
        at_rest: bool,
    ) -> None:
        filters, outputs = self.filters, self.scheme.sizes.y
        self.signal_energy += filters.signal_gains**2 @ np.einsum("it,it->i", z, z)
        if self._offsets.any():
            z -= self._offsets
        if filters.can_denoise and not filters.modulations and not at_rest:
            columns, z = _denoised_columns(filters, z, segment.start, self._values, projection)
        else:
            columns, z = _plain_columns(
                filters, z, segment.start, self._values, projection, at_rest
            )
        filled = (
            np.zeros(0) if missing is None else (z + self._offsets)[:outputs][missing[:outputs]]
        )
        self.unprojected_energy += np.einsum("ipt,ipt->i", columns[:-1], columns[:-1])
        projection.remove(columns)
        self._add_rows(columns)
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
        if filters.white and filters.unit_variance and not self.scheme.sizes.d:
            self.log_det = -2 * np.linalg.slogdet(direct)[1] / filters.channels
        derivatives = filters.noise.covariance_derivatives
        if derivatives is not None:
            self.log_det_gradient = 2 * np.trace(derivatives, axis1=1, axis2=2) / filters.channels
            if filters.channels > 1 and self.factor[:, -1].any():
                self.scoring_rows = self._scoring_rows(derivatives)

    def _scoring_rows(self, derivatives: Array) -> Array:
        """Fisher's scoring on the shape of the residual's covariance. Its level is free."""
        channels = self.filters.channels
        identity = np.eye(channels)
        traces = np.trace(derivatives, axis1=1, axis2=2)[:, None, None]
        shape_derivatives = (derivatives - traces * identity / channels).reshape(
            len(derivatives), -1
        )
        scatter = sum(columns[-1] @ columns[-1].T for columns in self._columns)
        per_channel = np.trace(scatter) / channels
        weight = np.sqrt(2 * per_channel)
        shape_error = (scatter - identity * per_channel) / weight
        return np.column_stack([weight * shape_derivatives.T, shape_error.ravel()])


def _segments(run: Run, filters: Filters) -> list[Segment]:
    """Cut a run at its long gaps, and into segments whose unknowns fit a dense solve."""
    lost, whole = np.zeros(len(run), int), [Segment(0, len(run))]
    if run.missing is not None:
        lost, whole = run.missing.sum(0), between_gaps(run.missing[: run.output_count].all(0))
    most_lost = _MOST_LOST + 2 * filters.base.order if lost.any() else 0
    fits_in_memory = _DENSE_ENTRIES // (filters.channels * (filters.base.order + most_lost + 1))
    longest = min(_LONGEST, max(_SHORTEST_FOR_MEMORY, fits_in_memory))
    segments = []
    for start, stop in whole:
        # Each sample and each lost value fills a share of a segment. Cut into equally full ones.
        filled = np.cumsum(1 / longest + lost[start:stop] / max(most_lost, 1))
        count = int(np.ceil(filled[-1] - 1e-9))  # less the sum's rounding
        marks = np.linspace(0, filled[-1], count + 1)[1:-1]
        cuts = np.unique(np.r_[start, start + np.searchsorted(filled, marks), stop])
        segments += [Segment(int(a), int(b)) for a, b in zip(cuts, cuts[1:])]
    return segments


def _plain_columns(
    filters: Filters,
    z: Array,
    start: int,
    values: Array,
    projection: Projection,
    at_rest: bool,
) -> tuple[Array, Array]:
    """``[E r]`` of one segment, and its signals with the lost values filled in."""
    state = filters.zero_state()
    residual = filters.residual(z, state[-1])
    if not at_rest or projection.stands_out(residual):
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
