"""How far to trust one window's least squares, equation (9).

The same code serves a stream, where each quantity is one number, and a track, where it is an array
over time. So the two cannot disagree.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.diagnosis.alarms import FTest
from aemf.estimation.online.memory import Memory
from aemf.estimation.thresholds import HOPELESS, MOST_NOISE_RATIO, RESOLUTION, is_noiseless
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme

#: A float for one window, or an array with an entry for each.
PerWindow: TypeAlias = Any

#: A sum of variance inflation factors beyond which the regressors count as dependent.
COLLINEAR = 1e12
#: What is left of a sum of squares after a subtraction is uncertain by this share of it.
_CANCELLATION = 1e-14
#: If noise makes up more than this share of the regressors' energy, the window is not excited.
_MOST_NOISE_SHARE = 0.5
#: The correction for that noise grows as 1 / (1 − share), and is followed this far.
_LEAST_SIGNAL_SHARE = 0.1
#: Samples over which the regressors' response to noise is summed, at most.
_NOISE_HORIZON = 4096
#: Batches in a window, to measure slow noise by, and the chance of finding some in white noise.
_BATCHES, _COLOUR_SIGNIFICANCE = 20, 1e-6


class WindowFit(NamedTuple):
    """One window's least squares in a few numbers. G is the regressors' Gramian ``EᵀE``."""

    target_energy: PerWindow
    explained_energy: PerWindow  # by all unknowns
    fault_energy: PerWindow  # by the faults, beyond what the offsets explain
    inflation: PerWindow  # the sum of the variance inflation factors, Σ Gᵢᵢ (G⁻¹)ᵢᵢ
    relative_variance: PerWindow  # Σ scaleᵢ² (G⁻¹)ᵢᵢ, with the scales of `Scheme`
    noise_trace: PerWindow  # tr(G⁻¹ N), where N is what noise adds to G in each sample
    signal_energy: PerWindow
    dof: PerWindow  # before the unknowns take theirs
    elapsed: PerWindow  # samples since the filters started


class Assessment(NamedTuple):
    """On one window, or on each. Nothing else means anything where it is not `valid`."""

    variance: PerWindow  # times G⁻¹, the covariance
    bias_factor: PerWindow  # times ``G⁻¹ noise_gramian [values; −1]``, the bias
    statistic: PerWindow  # F, for all faults being zero
    coloured: PerWindow
    valid: PerWindow


class ErrorModel:
    """Turns a window's sums of squares into errors and validity.

    Attributes
    ----------
    noise_gramian : what sensor noise adds, per sample, to each regressor's product with each column
    trace_weights : times the flattened G⁻¹, these rows give `relative_variance` and `noise_trace`
    """

    def __init__(self, scheme: Scheme, filters: Filters, memory: Memory) -> None:
        unknowns, self._memory = len(scheme.unknowns), memory
        self._unknowns = unknowns
        self._identifiable = bool(scheme.identifiability)
        self.test = FTest(
            faults=unknowns - scheme.unknowns.offset_count,
            dof=max(1.0, memory.length * filters.channels - unknowns),
            window=memory.length,
        )
        self._stated_per_dof = filters.noise.mean_square / filters.channels
        self._stated_variance = filters.stated_variance
        self._spectral_peak = filters.noise.spectral_peak
        # The paper's method is followed however noisy its regressors; only its errors widen.
        self._most_noise_share = _MOST_NOISE_SHARE if filters.white else np.inf
        # The filters forget within a window, or 100 samples if that is longer.
        gramian = filters.noise_gramian(min(4 * memory.length + 256, _NOISE_HORIZON))
        self.noise_gramian = np.zeros((unknowns, unknowns + 1)) if gramian is None else gramian
        self.trace_weights: Array = np.array(
            [np.diag(scheme.scales**2).ravel(), self.noise_gramian[:, :-1].ravel()]
        )
        self._batch_length = max(1, memory.length // _BATCHES)
        batches = memory.length // self._batch_length * filters.channels
        by_chance = special.chdtri(batches, _COLOUR_SIGNIFICANCE) / batches
        self._colour_threshold = float(by_chance) * self._spectral_peak

    def widening(self, residuals: Array, inflation: PerWindow) -> Array:
        """The factor on the variance, from the residuals ``(windows, channels, time)`` of fits.

        It is the residual's power at low frequencies over that of white noise, by the method of
        batch means, where that is beyond chance. Each window's factor serves until the next
        window, which does not overlap it, is whole.
        """
        windows, channels, length = residuals.shape
        batches = length // self._batch_length
        used = residuals[..., : batches * self._batch_length]
        batch_sums = used.reshape(windows, channels, batches, self._batch_length).sum(3)
        energy = np.maximum(np.einsum("wpt,wpt->w", used, used), TINY)
        ratio = (batch_sums**2).sum((1, 2)) / energy
        coloured = (ratio > self._colour_threshold) & (inflation < COLLINEAR)
        return np.where(coloured, ratio, self._spectral_peak)

    def assess(self, fit: WindowFit, widening: PerWindow) -> Assessment:
        """The noise variance, ``‖r − E f‖² / dof``, and all that follows from it."""
        larger, smaller, where = _ARRAYS if isinstance(fit.dof, np.ndarray) else _FLOATS
        signal_rounding = RESOLUTION**2 * fit.signal_energy
        rounding = _CANCELLATION * fit.target_energy + signal_rounding + TINY
        residual_energy = larger(fit.target_energy - fit.explained_energy, rounding)
        variance_factor = self._memory.variance_factor(fit.elapsed)
        dof = fit.dof - variance_factor * self._unknowns
        noise_ratio = residual_energy / (larger(dof, 0.5) * self._stated_per_dof)
        variance = noise_ratio * widening * (self._stated_variance * variance_factor)

        # Each of these reaches 1 where a regressor is a mix of the others, rounding, or too weak.
        collinearity = fit.inflation * (1 / COLLINEAR)
        weakness = fit.relative_variance * (signal_rounding + variance / HOPELESS**2)
        # Noise in the regressors shrinks the values toward the point of linearisation.
        noise_weight = smaller(noise_ratio, MOST_NOISE_RATIO) * self._memory.total_weight(
            fit.elapsed
        )
        noise_share = noise_weight * fit.noise_trace
        excited = (collinearity + weakness < 1) & (noise_share < self._most_noise_share)

        # Without noise, what is left is an error of method. It never averages out, and must not
        # raise an alarm.
        noiseless = is_noiseless(
            noise_ratio=noise_ratio,
            residual_energy=residual_energy,
            signal_energy=fit.signal_energy,
        )
        tested_variance = where(noiseless, variance * (1 + dof), variance)
        return Assessment(
            variance=variance,
            bias_factor=noise_weight / larger(1 - noise_share, _LEAST_SIGNAL_SHARE),
            statistic=fit.fault_energy / (tested_variance * self.test.faults),
            coloured=widening > self._spectral_peak,
            valid=excited & (dof >= 1) & self._identifiable,
        )


def _choose(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


#: Maximum, minimum and choice. On one number, Python's own are ten times as fast as NumPy's.
_ARRAYS: tuple[Any, ...] = (np.maximum, np.minimum, np.where)
_FLOATS: tuple[Any, ...] = (max, min, _choose)


def faults_and_stderr(
    values: Array, inverse: Array, *, bias: Array, variance: PerWindow, shapes: Array | None
) -> tuple[Array, Array]:
    """Of the unknowns; or, with the `shapes` of signatures, of the faults that they make."""
    if shapes is None:
        return values, np.sqrt(variance * inverse.diagonal().T + bias * bias)
    unit_variance = np.einsum("ij...,jk...,ik...->i...", shapes, inverse, shapes)
    fault_bias = (shapes * bias).sum(1)
    return (shapes * values).sum(1), np.sqrt(variance * unit_variance + fault_bias**2)
