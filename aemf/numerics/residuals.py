"""A residual as a time series: tests of whether it is mere noise, and models of its spectrum.

Residuals come as a list of segments ``(channels, time)``. Each channel is treated on its own, after
a rotation to principal axes. Where a channel has no value it is NaN, and its other values are taken
as if they followed one another.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special
from scipy.signal import lfilter

from aemf.base.types import TINY, Array

#: A residual counts as white, and its channels as equally noisy, down to this p-value.
SIGNIFICANCE = 1e-3
#: The share of a whitened residual that the inputs may explain, if it is to count as noise.
FOLLOWS_INPUTS = 0.1

#: Lags of the autocorrelation that are tested.
_LAGS = 20
#: Each lag or regressor of a test needs this many samples, for its distribution to hold.
_SAMPLES_PER_TERM = 5
#: A channel with this share of the largest energy holds no noise, and such a regressor nothing new.
_NEGLIGIBLE = 1e-8
#: The test for following the inputs takes at most so many segments, samples and regressors.
_MOST_SEGMENTS, _MOST_SAMPLES, _MOST_REGRESSORS = 64, 2**16, 200
#: It tries each input at these delays, and smoothed by lags with these poles.
_DELAYS, _SMOOTHING_POLES = range(4), (0.8, 0.95, 0.99, 0.998)

#: Samples enough to fit any colour.
_ENOUGH_SAMPLES = 2**17
#: Each coefficient needs this many samples in each segment.
_SAMPLES_PER_COEFFICIENT = 10
#: A prediction error this small beside the last order's is rounding.
_EXACT = 1e-10

#: Bands spaced evenly in the logarithm of the frequency, and as many spaced evenly in it.
_BANDS = 96


class Evidence(NamedTuple):
    """What a fit leaves for a later diagnosis."""

    residuals: list[Array]
    inputs: list[Array]  # in the same segments
    feedthrough: bool  # whether inputs reach the outputs within the same sample
    spectral_peak: float  # of the residual where the model is right: 1 if that is white
    whiteness: float  # a p-value
    dof: float
    noiseless: bool
    noise_ratio: float  # the residual's variance over that for which the filters were designed
    unexplained: float  # see `Diagnosis`
    covariance: Array  # of the faults, from this data alone
    inflation: float  # the typical variance of a fault, over what white noise would give

    @property
    def samples(self) -> int:
        return sum(segment.shape[1] for segment in self.residuals)


def by_channel(segments: list[Array]) -> list[list[Array]]:
    """For each channel that holds noise, its part of each segment, without the NaN.

    A segment may be ``(columns, channels, time)``, with the residual last: all are treated alike.
    """
    residuals = [segment.reshape(-1, *segment.shape[-2:])[-1] for segment in segments]
    if not _has_gaps(residuals):
        energy, axes = np.linalg.eigh(sum(segment @ segment.T for segment in residuals))
        noisy = axes.T[energy > _NEGLIGIBLE * energy[-1]]
        return [[axis @ segment for segment in segments] for axis in noisy]
    energy = np.sum([np.nansum(segment**2, axis=1) for segment in residuals], axis=0)
    channels = []
    for j in np.flatnonzero(energy > _NEGLIGIBLE * np.max(energy)):
        parts = [segment[..., j, ~np.isnan(r[j])] for segment, r in zip(segments, residuals)]
        channels.append([part for part in parts if part.shape[-1]])
    return channels


def autocorrelation(segments: list[Array], lags: int) -> Array:
    """Of one channel, from lag 1 on."""
    sums = np.zeros(lags + 1)
    for segment in segments:
        for lag in range(min(lags + 1, len(segment))):
            sums[lag] += segment[lag:] @ segment[: len(segment) - lag]
    return sums[1:] / max(sums[0], TINY)


def whiteness(residuals: list[Array]) -> float:
    """The p-value of the Ljung–Box test over all channels."""
    statistic, terms = 0.0, 0
    for segments in by_channel(residuals):
        samples = sum(map(len, segments))
        lags = min(_LAGS, samples // (_SAMPLES_PER_TERM * len(segments)))
        pairs = samples - len(segments) * np.arange(1, lags + 1)
        statistic += samples * (samples + 2) * (autocorrelation(segments, lags) ** 2 / pairs).sum()
        terms += lags
    return float(special.chdtrc(terms, statistic)) if terms else 1.0


def tonelessness(residuals: list[Array]) -> float:
    """The p-value of the periodogram's highest line, for a white residual: Fisher's test."""
    highest, lines = 0.0, 0
    for segments in by_channel(residuals):
        values = np.concatenate(segments)
        power = np.abs(fft.rfft(values, 2 * len(values))) ** 2
        highest, lines = max(highest, power.max() / (power.mean() + TINY)), lines + len(power)
    return float(min(max(lines, 1) * np.exp(-highest), 1))


def slowness(residuals: list[Array]) -> float:
    """The residual's variance over that of the white noise that would change as much each sample.

    It is 1 for white noise, and large where a model's smooth error stands above the noise. It is
    2 / d for Durbin and Watson's statistic d, but never below 1.
    """
    segments = [segment for channel in by_channel(residuals) for segment in channel]
    changes = sum(float(np.sum(np.diff(segment) ** 2)) for segment in segments)
    return max(1.0, 2 * sum(float(segment @ segment) for segment in segments) / max(changes, TINY))


def evenness(residuals: list[Array]) -> float:
    """The p-value for the channels being uncorrelated and equally noisy (Mauchly's test)."""
    if _has_gaps(residuals):
        channels = [np.concatenate(segments) for segments in by_channel(residuals)]
        return equal_variances([row @ row for row in channels], [len(row) for row in channels])
    energy = np.linalg.eigvalsh(sum(segment @ segment.T for segment in residuals))
    count, samples = len(energy), sum(segment.shape[1] for segment in residuals)
    if count == 1 or not energy[-1] > 0:
        return 1.0
    statistic = -samples * np.log(np.maximum(energy / energy.mean(), TINY)).sum()
    return float(special.chdtrc(count * (count + 1) / 2 - 1, max(statistic, 0)))


def equal_variances(sums_of_squares: ArrayLike, dof: ArrayLike) -> float:
    """The p-value of Bartlett's test."""
    energy, dof = np.maximum(sums_of_squares, TINY), np.maximum(dof, 1)
    if len(dof) < 2:
        return 1.0
    statistic = dof @ np.log(energy.sum() / dof.sum() * dof / energy)
    correction = 1 + ((1 / dof).sum() - 1 / dof.sum()) / (3 * (len(dof) - 1))
    return float(special.chdtrc(len(dof) - 1, max(statistic / correction, 0)))


def _has_gaps(residuals: list[Array]) -> bool:
    return any(np.isnan(segment).any() for segment in residuals)


class InputDependence(NamedTuple):
    """How far a residual follows the recent and the smoothed inputs."""

    p_value: float  # of an F-test that it does not
    share: float  # of its energy, beyond what chance would explain


def input_dependence(
    residuals: list[Array], inputs: list[Array], *, feedthrough: bool, spectral_peak: float = 1.0
) -> InputDependence:
    """Regress the residual on filtered inputs. The arguments are as in `Evidence`."""
    residual, none = np.hstack(residuals[:_MOST_SEGMENTS])[:, :_MOST_SAMPLES], InputDependence(1, 0)
    count = len(inputs[0])
    needed = _SAMPLES_PER_TERM * len(_DELAYS) * count
    rows = [row for row in residual if (~np.isnan(row)).sum() >= needed and np.nansum(row**2)]
    if not count or not rows:
        return none
    values = [int((~np.isnan(row)).sum()) for row in rows]
    filtered = _filtered_inputs(inputs, min(values), feedthrough)[: residual.shape[1]]
    bases: dict[bytes, Array] = {}  # channels without gaps share one
    ratios, shares, ranks = [], [], []
    for row, length in zip(rows, values):
        kept = ~np.isnan(row)
        if kept.tobytes() not in bases:
            bases[kept.tobytes()] = _orthonormal(filtered[kept])
        basis, energy = bases[kept.tobytes()], row[kept] @ row[kept]
        explained, rank = np.sum((row[kept] @ basis) ** 2), basis.shape[1]
        ratios.append(explained / max(energy - explained, TINY) * (length - rank))
        shares.append(explained / energy - rank / length)
        ranks.append(rank)
    if not sum(ranks):
        return none
    statistic = sum(ratios) / sum(ranks) / spectral_peak
    p_value = special.fdtrc(sum(ranks), sum(values) - sum(ranks), statistic)
    return InputDependence(float(p_value), float(max(shares)))


def _filtered_inputs(segments: list[Array], values: int, feedthrough: bool) -> Array:
    """The delayed and the smoothed inputs as columns: as many as so many values can bear."""
    # In closed loop the present input holds the present noise, so it is left out if it can be.
    least_delay = 0 if feedthrough else 1
    filters = [([0.0] * (least_delay + delay) + [1.0], [1.0]) for delay in _DELAYS]
    filters += [([0.0] * least_delay + [1 - pole], [1.0, -pole]) for pole in _SMOOTHING_POLES]
    inputs = len(segments[0])
    affordable = min(values // (_SAMPLES_PER_TERM * inputs), max(2, _MOST_REGRESSORS // inputs))
    filtered = [
        np.vstack([lfilter(b, a, segment[:, :_MOST_SAMPLES]) for b, a in filters[:affordable]])
        for segment in segments[:_MOST_SEGMENTS]
    ]
    return np.hstack(filtered).T


def _orthonormal(columns: Array) -> Array:
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), TINY)
    U, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return U[:, singular_values > _NEGLIGIBLE]


class Autoregression(NamedTuple):
    """``a₀ x[k] + a₁ x[k − 1] + ... = e[k]`` with ``a₀ = 1``, and the variance of the white e."""

    polynomial: Array
    variance: float


def burg(segments: list[Array], most_order: int, *, penalty: float = 2.0) -> Autoregression:
    """Fit by Burg's method, and choose the order by a `penalty` on each coefficient.

    The default makes that Akaike's criterion.
    """
    variance = float(sum(segment @ segment for segment in segments) / sum(map(len, segments)))
    kept = segments[: np.searchsorted(np.cumsum([*map(len, segments)]), _ENOUGH_SAMPLES) + 1]
    samples = sum(map(len, kept))
    most_order = min(most_order, samples // (_SAMPLES_PER_COEFFICIENT * len(kept)))
    forward, backward, polynomial = kept, kept, np.ones(1)  # the errors of prediction, both ways
    best, best_criterion = Autoregression(polynomial, variance), np.log(variance)
    for order in range(1, most_order + 1):
        pairs = [(f[1:], b[:-1]) for f, b in zip(forward, backward)]
        energy = sum(f @ f + b @ b for f, b in pairs)
        reflection = -2 * sum(f @ b for f, b in pairs) / max(energy, TINY)
        if 1 - reflection**2 < _EXACT:
            break
        forward = [f + reflection * b for f, b in pairs]
        backward = [b + reflection * f for f, b in pairs]
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]  # Levinson
        variance *= 1 - reflection**2
        criterion = np.log(variance) + penalty * order / samples
        if criterion < best_criterion:
            best, best_criterion = Autoregression(polynomial, variance), criterion
    return best


class Periodogram(NamedTuple):
    """Unit white noise has the identity as its mean `power`."""

    angles: Array  # each band's mean frequency, in radians per sample
    power: Array  # (bands, channels, channels)
    counts: Array  # the real numbers behind each band, for each channel


def periodogram(segments: list[Array]) -> Periodogram:
    """Of segments ``(channels, time)``, half a step off the usual frequencies: never at 0."""
    channels, longest = len(segments[0]), max(segment.shape[1] for segment in segments)
    edges = np.union1d(np.geomspace(np.pi / longest, np.pi, _BANDS), np.linspace(0, np.pi, _BANDS))
    counts, angle_sums = np.zeros((2, len(edges)))
    power = np.zeros((len(edges), channels, channels), complex)
    for segment in segments:
        length = segment.shape[1]
        half_step = np.exp(-1j * np.pi * np.arange(length) / length)
        spectrum = fft.fft(segment * half_step)[:, : length // 2] / np.sqrt(length)
        angles = 2 * np.pi * (np.arange(length // 2) + 0.5) / length
        bands = np.searchsorted(edges, angles)
        for band, first, count in zip(*np.unique(bands, return_index=True, return_counts=True)):
            lines = spectrum[:, first : first + count]
            power[band] += lines @ lines.conj().T
            angle_sums[band] += angles[first : first + count].sum()
            counts[band] += count
    used = counts > 0
    return Periodogram(
        angles=angle_sums[used] / counts[used],
        power=power[used] / counts[used, None, None],
        counts=2 * counts[used],
    )
