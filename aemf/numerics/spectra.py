"""Periodograms, averaged over bands that are narrow at low frequencies."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import Array

#: Bands spaced evenly in the logarithm of the frequency, and as many spaced evenly in it.
_BANDS = 96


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
