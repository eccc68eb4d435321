"""How far to trust one window's least squares, equation (9), and which faults it determines.

The same code serves a stream, where each quantity is one number, and a track, where it is an array
over time. So the two cannot disagree.

A fault is undetermined if its regressor is rounding, a mix of the others, mostly noise, or so weak
that its interval is as wide as its natural size. Least squares would let it take absurd values,
and the others would follow. So it is held near the point of linearisation by a wide prior, whose
width reaches the others' standard errors.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.generators.filters import Filters
from aemf.likelihood.linearization import HOPELESS, MOST_NOISE_RATIO, RESOLUTION, is_noiseless
from aemf.models.identifiability import lost_faults
from aemf.monitor.setup import Setup

#: A float for one window, or an array with an entry for each.
PerWindow: TypeAlias = Any

#: Keeps the offsets' Gramian invertible where a span does not show them.
_OFFSET_RIDGE = 1e-12
#: A sum of variance inflation factors beyond which the regressors count as dependent.
COLLINEAR = 1e12
#: With this standard error, a 95 % interval is ±100 %: it does not even give a parameter's sign.
_UNDETERMINED = 0.5
#: Variance inflation that is ignored when judging determinacy, since it errs on the safe side.
_MOST_IGNORED_INFLATION = 4.0
#: A parameter that has grown may have a wider interval, up to this many times.
_MOST_GROWTH = 2.0
#: The share of the signals' energy that is rounding.
_ROUNDING = RESOLUTION**2
#: Where a window shows no noise, a fault must still show above this share of the signals.
_FINEST_SENSOR = 1e-4
#: What is left of a sum of squares after a subtraction is uncertain by this share of it.
_CANCELLATION = 1e-14
#: If noise makes up more than this share of a regressor's energy, the window has not excited it.
_MOST_NOISE_SHARE = 0.5
#: The correction for that noise grows as 1 / (1 − share), and is followed this far.
_LEAST_SIGNAL_SHARE = 0.1
#: Degrees of freedom that a window needs to judge its noise, unless it is too short to have them.
_ENOUGH_DOF = 10
#: Samples over which the regressors' response to noise is summed, at most.
_NOISE_HORIZON = 4096
#: Batches in a window, to measure slow noise by, and the chance of finding some in white noise.
_BATCHES, _COLOUR_SIGNIFICANCE = 20, 1e-6

#: The standard deviation of that prior, as a relative change.
_PRIOR_WIDTH = 2.0
#: A regressor is a mix of the others once its variance inflation is within this share of the most
#: that `ridge_inverse` lets it reach.
_NEARLY_COLLINEAR = 1e-2


class WindowTotals(NamedTuple):
    """What a window holds beside its Gramian."""

    signal_energy: PerWindow
    dof: PerWindow  # before the unknowns take theirs
    elapsed: PerWindow  # samples since the filters started


class Noise(NamedTuple):
    """The noise that one window shows, or each."""

    variance: PerWindow  # times the inverse Gramian, the covariance
    regressor_weight: PerWindow  # times `ErrorModel.noise_gramian`, what noise adds to the sums
    dof: PerWindow
    judged_variance: PerWindow  # by which to judge whether a fault is determined
    noiseless: PerWindow


def tested_variance_of(noise: Noise) -> PerWindow:
    """The variance as a test should take it.

    Without noise, what is left is an error of method. It never averages out, and must not raise an
    alarm.
    """
    if noise.noiseless is False:  # the short way, for a stream
        return noise.variance
    return np.where(noise.noiseless, noise.variance * (1 + noise.dof), noise.variance)


class Residuals(NamedTuple):
    """What a residual is like where the model is right. By default: white, of unit variance."""

    channels: int
    order: int  # the values that the initial state uses up
    mean_square: float  # of all channels together, at the stated noise
    stated_variance: float = 1.0
    white: bool = True
    spectral_peak: float = 1.0
    noise_gramian: Array | None = None  # see `ErrorModel`

    @classmethod
    def of(cls, filters: Filters, window: int) -> "Residuals":
        return cls(
            channels=filters.channels,
            order=filters.base.order,
            mean_square=filters.noise.mean_square,
            stated_variance=filters.stated_variance,
            white=filters.white,
            spectral_peak=filters.noise.spectral_peak,
            # The filters forget within a window, or 100 samples if that is longer.
            noise_gramian=filters.noise_gramian(min(4 * window + 256, _NOISE_HORIZON)),
        )


class ErrorModel:
    """Turns a window's sums of squares into errors and validity. G is the Gramian ``EᵀE``.

    Attributes
    ----------
    noise_gramian : what sensor noise adds, per sample, to each regressor's product with each column
    trace_weights : times the flattened G⁻¹, these rows give the last two arguments of `is_plain`
    identifiable : for each unknown, whether any data could determine it
    """

    def __init__(self, setup: Setup, residuals: Residuals, centre: Array) -> None:
        scheme, memory = setup.scheme, setup.memory
        unknowns = self._unknowns = len(scheme.parameters)
        self._memory, self.scales = memory, scheme.parameters.domain.scales
        #: Times an unknown, a change relative to the value that its parameter has grown to.
        self.local_scales = scheme.parameters.domain.scales / np.clip(
            1 + centre * scheme.parameters.domain.scales, 1, _MOST_GROWTH
        )
        self.offset_count = len(scheme.problem.offsets)
        lost = lost_faults(scheme.identifiability)
        self.identifiable = np.array([name not in lost for name in scheme.parameters.names])
        self._all_identifiable = not lost
        full_dof = memory.length * residuals.channels - residuals.order - unknowns
        self.least_dof = float(np.clip(full_dof / 2, 1, _ENOUGH_DOF))
        self._stated_per_dof = residuals.mean_square / residuals.channels
        self.stated_variance = residuals.stated_variance
        self.least_inflation = residuals.spectral_peak
        # A baseline has learnt the noise and its colour from far more than one window.
        self._calibrated = setup.spread is not None
        # The paper's method is followed however noisy its regressors; only its errors widen.
        self.most_noise_share = _MOST_NOISE_SHARE if residuals.white else np.inf
        self.most_variance = (_UNDETERMINED if residuals.white else HOPELESS) ** 2
        if setup.spread is not None:
            self.most_variance /= setup.spread.of_window(memory.length).inflation
        gramian = residuals.noise_gramian
        self.noise_gramian = np.zeros((unknowns, unknowns + 1)) if gramian is None else gramian
        self.trace_weights: Array = np.array(
            [np.diag(self.local_scales**2).ravel(), self.noise_gramian[:, :-1].ravel()]
        )
        self._batch_length = max(1, memory.length // _BATCHES)
        batches = memory.length // self._batch_length * residuals.channels
        by_chance = special.chdtri(batches, _COLOUR_SIGNIFICANCE) / batches
        self._colour_threshold = float(by_chance) * self.least_inflation

    def inflation(self, residuals: Array) -> Array:
        """The factor on the variance, from the residuals ``(windows, channels, time)`` of fits.

        It is the residual's power at low frequencies over that of white noise, by the method of
        batch means, where that is beyond chance. Each window's factor serves until the next
        window, which does not overlap it, is whole.
        """
        windows, channels, length = residuals.shape
        if self._calibrated:
            return np.full(windows, self.least_inflation)
        batches = length // self._batch_length
        used = residuals[..., : batches * self._batch_length]
        batch_sums = used.reshape(windows, channels, batches, self._batch_length).sum(3)
        energy = np.maximum(np.einsum("wpt,wpt->w", used, used), TINY)
        ratio = (batch_sums**2).sum((1, 2)) / energy
        return np.where(ratio > self._colour_threshold, ratio, self.least_inflation)

    def noise(
        self,
        sums: WindowTotals,
        target_energy: PerWindow,
        explained_energy: PerWindow,
        inflation: PerWindow,
    ) -> Noise:
        """The noise variance is ``‖r − E f‖² / dof``."""
        signal_energy, dof, elapsed = sums
        larger, smaller = _FLOATS if isinstance(dof, float) else _ARRAYS
        rounding = _CANCELLATION * target_energy + _ROUNDING * signal_energy + TINY
        residual_energy = larger(target_energy - explained_energy, rounding)
        total_weight, variance_factor = self._memory.weights(elapsed)
        dof = dof - variance_factor * self._unknowns
        noise_ratio = residual_energy / (larger(dof, 0.5) * self._stated_per_dof)
        if self._calibrated:
            noise_ratio = larger(noise_ratio, 1.0)
        variance = noise_ratio * inflation * (self.stated_variance * variance_factor)
        judged = variance / smaller(inflation, _MOST_IGNORED_INFLATION)
        noiseless = is_noiseless(noise_ratio, residual_energy, signal_energy)
        if noiseless is not False and np.any(noiseless):  # np.any alone would slow a stream
            # A quantised sensor at rest gives a line that any decaying regressors fit exactly.
            resolution = _FINEST_SENSOR**2 * signal_energy / total_weight
            judged = np.where(noiseless, np.minimum(resolution, self.stated_variance), judged)
        regressor_weight = smaller(noise_ratio, MOST_NOISE_RATIO) * total_weight
        return Noise(variance, regressor_weight, dof, judged, noiseless)

    def is_plain(
        self,
        sums: WindowTotals,
        noise: Noise,
        vif_sum: PerWindow,
        relative_variance: PerWindow,
        noise_trace: PerWindow,
    ) -> PerWindow:
        """Whether plain least squares determines every unknown. If not, see `salvage`.

        `vif_sum` is the sum of the variance inflation factors, ``Σ Gᵢᵢ (G⁻¹)ᵢᵢ``;
        `relative_variance` is ``Σ scaleᵢ² (G⁻¹)ᵢᵢ``; and `noise_trace` is ``tr(G⁻¹ N)``, with N
        from `noise_gramian`.
        """
        # Each of these reaches 1 where a regressor is a mix of the others, rounding, or too weak.
        collinearity = vif_sum / COLLINEAR
        rounding = _ROUNDING * sums.signal_energy
        weakness = relative_variance * (rounding + noise.judged_variance / self.most_variance)
        above_noise = noise.regressor_weight * noise_trace < self.most_noise_share
        excited = (collinearity + weakness < 1) & above_noise
        return excited & (noise.dof >= self.least_dof) & self._all_identifiable

    @staticmethod
    def bias_factor(regressor_weight: PerWindow, noise_share: PerWindow) -> PerWindow:
        """Noise in the regressors shrinks the values toward the point of linearisation.

        That bias is this factor times ``G⁻¹ noise_gramian [values; −1]``.
        """
        larger: Any = max if isinstance(noise_share, float) else np.maximum
        return regressor_weight / larger(1 - noise_share, _LEAST_SIGNAL_SHARE)


#: Maximum and minimum. On one number, Python's own are ten times as fast as NumPy's.
_ARRAYS: tuple[Any, ...] = (np.maximum, np.minimum)
_FLOATS: tuple[Any, ...] = (max, min)


class Salvaged(NamedTuple):
    """Least squares for each window. Time is the first axis."""

    values: Array
    inverse: Array  # of the regressors' Gramian, with the prior
    bias: Array
    variance: Array
    tested_variance: Array
    dof: Array
    statistic: Array  # as in `Solutions`
    determined: Array  # (time, unknowns)


def salvage(
    errors: ErrorModel, gramians: Array, sums: WindowTotals, inflation: Array, centre: Array
) -> Salvaged:
    """`gramians` is ``(time, columns, columns)``, and `centre` the unknowns at the point."""
    G, b, squared_scales = gramians[:, :-1, :-1], gramians[:, :-1, -1], errors.local_scales**2
    rounding = (RESOLUTION**2 * sums.signal_energy + TINY)[:, None] * squared_scales
    inverse = ridge_inverse(G, rounding)
    noise = errors.noise(sums, gramians[:, -1, -1], (_times(inverse, b) * b).sum(1), inflation)

    unit_variances = inverse.diagonal(axis1=1, axis2=2)
    regressor_noise = ((inverse @ errors.noise_gramian[:, :-1]) * inverse).sum(2)
    noise_share = noise.regressor_weight[:, None] * regressor_noise / unit_variances
    determined = (
        (unit_variances * rounding < 1 / 2)  # it reaches 1 where the ridge is all there is
        & (unit_variances * G.diagonal(axis1=1, axis2=2) < _NEARLY_COLLINEAR * COLLINEAR)
        & (unit_variances * squared_scales * noise.judged_variance[:, None] < errors.most_variance)
        & (noise_share < errors.most_noise_share)
        & (noise.dof >= errors.least_dof)[:, None]
        & errors.identifiable
    )

    prior = np.where(determined, 0, noise.variance[:, None] * squared_scales / _PRIOR_WIDTH**2)
    inverse = ridge_inverse(G, rounding + prior)
    values = centre + _times(inverse, b - G @ centre)
    mean_score = values @ errors.noise_gramian[:, :-1].T - errors.noise_gramian[:, -1]
    bias_factor = errors.bias_factor(noise.regressor_weight[:, None], noise_share)
    tested_variance = tested_variance_of(noise)
    of_faults = without_offsets(gramians, errors.offset_count)
    fault_energy = (fitted_values(of_faults) * of_faults[:, :-1, -1]).sum(1)
    statistic = fault_energy / (tested_variance * (len(centre) - errors.offset_count))
    return Salvaged(
        values=values,
        inverse=inverse,
        bias=_times(inverse, mean_score) * bias_factor,
        variance=noise.variance,
        tested_variance=tested_variance,
        dof=noise.dof,
        statistic=np.where(determined.all(1), statistic, np.nan),
        determined=determined,
    )


def ridge_inverse(G: Array, ridge: Array | float = 0.0) -> Array:
    """``(G + diag(ridge))⁻¹`` for a stack of Gramians, finite even where they are singular."""
    identity = np.eye(G.shape[-1])
    diagonal = G.diagonal(axis1=1, axis2=2) * (1 + 1 / COLLINEAR) + ridge + TINY
    norms = np.sqrt(diagonal)
    units = norms[:, :, None] * norms[:, None, :]
    correlation = G / units
    correlation = np.where(np.isfinite(correlation) & (identity == 0), correlation, identity)
    return np.linalg.inv(correlation) / units


def without_offsets(gramian: Array, offsets: int) -> Array:
    """Gramians ``(..., columns, columns)`` of the other columns, less what the first explain."""
    if not offsets:
        return gramian
    own, cross = gramian[..., :offsets, :offsets], gramian[..., :offsets, offsets:]
    explained = cross.swapaxes(-1, -2) @ np.linalg.solve(
        own + (_OFFSET_RIDGE * own + TINY) * np.eye(offsets), cross
    )
    return gramian[..., offsets:, offsets:] - explained


def fitted_values(gramians: Array) -> Array:
    """A least-squares solution for each of ``(time, columns, columns)``, unique or not."""
    return _times(ridge_inverse(gramians[:, :-1, :-1]), gramians[:, :-1, -1])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
