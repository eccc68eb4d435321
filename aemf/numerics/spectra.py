"""The spectrum of a signal that comes in several pieces: as an autoregression, or a periodogram."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import TINY, Array

#: Samples enough to fit any colour.
_MOST_SAMPLES = 2**17
#: Each coefficient needs this many samples in each piece.
_SAMPLES_PER_COEFFICIENT = 10
#: A prediction error this small beside the last order's is rounding.
_EXACT = 1e-10

#: Bands spaced evenly in the logarithm of the frequency, and as many spaced evenly in it.
_BANDS = 96


class Autoregression(NamedTuple):
    """``a₀ x[k] + a₁ x[k − 1] + ... = e[k]`` with ``a₀ = 1``, and the variance of the white e."""

    polynomial: Array
    variance: float


def burg(pieces: list[Array], most_order: int, *, penalty: float = 2.0) -> Autoregression:
    """Fit by Burg's method, and choose the order by a `penalty` on each coefficient.

    The default makes that Akaike's criterion.
    """
    variance = float(sum(piece @ piece for piece in pieces) / sum(map(len, pieces)))
    kept = pieces[: np.searchsorted(np.cumsum([*map(len, pieces)]), _MOST_SAMPLES) + 1]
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


def periodogram(pieces: list[Array]) -> Periodogram:
    """Of pieces ``(channels, time)``, half a step off the usual frequencies: never at 0."""
    channels, longest = len(pieces[0]), max(piece.shape[1] for piece in pieces)
    edges = np.union1d(np.geomspace(np.pi / longest, np.pi, _BANDS), np.linspace(0, np.pi, _BANDS))
    counts, angle_sums = np.zeros((2, len(edges)))
    power = np.zeros((len(edges), channels, channels), complex)
    for piece in pieces:
        length = piece.shape[1]
        half_step = np.exp(-1j * np.pi * np.arange(length) / length)
        spectrum = fft.fft(piece * half_step)[:, : length // 2] / np.sqrt(length)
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
