"""The linear regression ``r ≈ E δ`` at one value of the unknowns.

The filters are designed at that value. Their residual r is the prediction error there, their
regressors E are minus its derivatives, and δ is the Gauss–Newton step. Initial states and lost
values are linear unknowns, so they are projected out of both (variable projection).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, TINY_ROOT, Array
from aemf.diagnosis.residuals import whiteness
from aemf.estimation.batch.segments import Segment
from aemf.estimation.thresholds import RESOLUTION, is_noiseless
from aemf.generators.filters import Filters
from aemf.generators.scheme import LONG_MEMORY, Scheme
from aemf.numerics.lti import triangle
from aemf.numerics.unknown_state import Projection

#: Damping that is always there, so that dependent regressors give a finite step.
_LEAST_DAMPING = 1e-20
#: The largest exponent of a likelihood ratio; far enough to decide, and no overflow.
_MOST_EXPONENT = 50


@dataclass(frozen=True)
class Regression:
    """The regression over all segments, and what follows from it."""

    values: Array  # of the unknowns
    filters: Filters
    #: For each segment the regressors and then the residual, ``(unknowns + 1, channels, time)``.
    columns: list[Array]
    #: R of the QR factorisation of ``[E r]``.
    factor: Array
    #: Each regressor's energy before the initial states took their share.
    unprojected_energy: Array
    #: The signals' energy, as the residual would see it if nothing cancelled.
    signal_energy: float
    #: The samples, less those that initial states and lost values use up.
    samples: float

    @property
    def residuals(self) -> list[Array]:
        """Of each segment, ``(channels, time)``."""
        return [piece[-1] for piece in self.columns]

    @property
    def cost(self) -> float:
        """The residual's sum of squares."""
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @property
    def dof(self) -> float:
        """The residual's degrees of freedom."""
        return self.samples * self.filters.channels - len(self.values)

    @property
    def noise_ratio(self) -> float:
        """The noise variance that is left after the next step, over the stated one."""
        energy = max(self.factor[-1, -1] ** 2, RESOLUTION**2 * self.signal_energy, TINY)
        per_sample = energy / max(self.dof, 1) * self.filters.channels
        return float(per_sample / self.filters.noise.mean_square)

    @property
    def variance(self) -> float:
        """The variance of one noisy residual."""
        return self.noise_ratio * self.filters.stated_variance

    @cached_property
    def whiteness(self) -> float:
        """The p-value of the residual being white."""
        return whiteness(self.residuals)

    @property
    def noiseless(self) -> bool:
        """Whether the residual is down to the error of the arithmetic."""
        return bool(
            is_noiseless(
                noise_ratio=self.noise_ratio,
                residual_energy=self.cost,
                signal_energy=self.signal_energy,
            )
        )

    @property
    def information_root(self) -> Array:
        """The triangular R for which ``RᵀR / variance`` is the Fisher information."""
        return self._step_equations[:, :-1]

    @property
    def white_stderr(self) -> Array:
        """The standard errors if the residual is white and the regressors are free of noise."""
        unit_stderr = np.linalg.norm(np.linalg.inv(self.information_root), axis=1)
        return unit_stderr * np.sqrt(self.variance)

    @property
    def decrement(self) -> float:
        """Newton's decrement: how much of the cost the next step would remove."""
        target = self._step_equations[:, -1]
        return float(target @ target)

    def step(self, damping: float = 0.0) -> Array:
        """The Gauss–Newton step; with `damping`, that of Levenberg and Marquardt."""
        norms = np.maximum(np.linalg.norm(self.information_root, axis=0), TINY_ROOT)
        U, singular_values, Vt = np.linalg.svd(self.information_root / norms)
        gains = singular_values / (singular_values**2 + damping + _LEAST_DAMPING)
        return Vt.T @ (gains * (U.T @ self._step_equations[:, -1])) / norms

    def cost_beside(self, other: "Regression") -> float:
        """The cost, made comparable to that of `other`.

        With the noise level free, maximum likelihood minimises ``cost × det(S)^(1 / channels)``,
        where S is the innovations' covariance. The change of log det S between the two values
        follows from its slopes at both ends, by the trapezoid rule.
        """
        log_det_change = 0.0
        for regression in (self, other):
            slopes = regression.filters.noise.covariance_slopes
            if slopes is not None:
                log_det_change += np.trace(slopes, axis1=1, axis2=2) @ (self.values - other.values)
        exponent = np.clip(log_det_change / self.filters.channels, -_MOST_EXPONENT, _MOST_EXPONENT)
        return self.cost * float(np.exp(exponent))

    @cached_property
    def _step_equations(self) -> Array:
        """``[R b]``, so that the step solves ``R δ = b``.

        Where the residual's covariance moves with the unknowns, the residual's scatter tells about
        them too. Fisher's scoring takes that in as extra rows. Only the covariance's shape counts,
        since the overall noise level is free.
        """
        rows, channels = self.factor[:-1], self.filters.channels
        slopes = self.filters.noise.covariance_slopes
        if slopes is None or channels == 1 or not self.cost:
            return rows
        identity = np.eye(channels)
        traces = np.trace(slopes, axis1=1, axis2=2)[:, None, None]
        shape_slopes = (slopes - traces * identity / channels).reshape(len(slopes), -1)
        scatter = sum(residual @ residual.T for residual in self.residuals)
        weight = np.sqrt(2 * self.cost / channels)
        shape_error = (scatter - identity * self.cost / channels) / weight
        extra_rows = np.column_stack([weight * shape_slopes.T, shape_error.ravel()])
        return triangle(np.vstack([rows, extra_rows]))[: len(rows)]


def regress(
    scheme: Scheme, segments: list[Segment], values: Array, *, doubt_states: bool = False
) -> Regression:
    """Design the filters at `values`, and run them from the initial states that fit best.

    With `doubt_states`, a state that is within the noise counts as zero: it is no excitation.
    """
    longest = max(len(segment.signals) for segment in segments)
    point = scheme.unknowns.point(values, range(longest), scheme.dt)
    filters = scheme.filters(point, analog=segments[0].signals.analog, memory=LONG_MEMORY)
    projections = _Projections(filters)
    pieces, factor = [], np.zeros((len(values) + 1, len(values) + 1))
    unprojected_energy, signal_energy, samples = np.zeros(len(values)), 0.0, 0.0
    for signals, start, stop in segments:
        z, missing = signals.part(start, stop)
        projection = projections.for_segment(stop - start, missing)
        if filters.can_denoise and not filters.modulations and not doubt_states:
            columns, z = _denoised_columns(filters, z, start, values, projection)
        else:
            columns, z = _plain_columns(filters, z, start, values, projection, doubt_states)
        unprojected_energy += np.einsum("ipt,ipt->i", columns[:-1], columns[:-1])
        projection.remove(columns)
        factor = triangle(np.vstack([factor, columns.reshape(len(columns), -1).T]))
        signal_energy += filters.signal_gains**2 @ np.einsum("it,it->i", z, z)
        samples += stop - start - projection.rank / filters.channels
        pieces.append(columns)
    if not np.isfinite(factor).all() or not np.isfinite(signal_energy):
        raise AemfError("The signals are so large that the filters overflow. Check their units.")
    return Regression(
        values=values,
        filters=filters,
        columns=pieces,
        factor=factor,
        unprojected_energy=unprojected_energy,
        signal_energy=signal_energy,
        samples=samples,
    )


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


class _Projections:
    """Makes each segment's projection. Whole segments of equal length, in a row, share one."""

    def __init__(self, filters: Filters) -> None:
        self._system = filters.base
        self._last: dict[int, Projection] = {}

    def for_segment(self, length: int, missing: Array | None) -> Projection:
        if missing is not None:
            return Projection(self._system, length, missing)
        if length not in self._last:
            self._last = {length: Projection(self._system, length)}
        return self._last[length]
