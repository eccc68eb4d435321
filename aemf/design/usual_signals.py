"""The usual test signals, each over its one free choice, and scaled to the same limits."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from aemf.base.types import Array
from aemf.design.constraints import Constraints

#: How many frequencies are tried for the sine, and how many bandwidths for the others.
_FREQUENCIES, _BANDWIDTHS = 48, 12
#: A signal of unit size that its band cuts down to this was all outside it.
_ROUNDING = 1e-9


def usual_signals(
    constraints: Constraints, rng: np.random.Generator, thinning: int = 1
) -> dict[str, list[Array]]:
    """Some sines, multisines, chirps and random binary signals, ``(used inputs, period)``.

    With `thinning`, there are that many times fewer.
    """
    period, inputs = constraints.period, len(constraints.scale)
    bins = np.flatnonzero(constraints.allowed[1:]) + 1
    bins = bins if len(bins) else np.zeros(1, int)
    time, channel = np.arange(period) / period, np.arange(inputs)[:, None] / inputs

    def choices(most: int) -> Array:
        return bins[np.unique(np.geomspace(1, len(bins), most // thinning).round().astype(int)) - 1]

    def delayed(signal: Array) -> Array:
        return np.array([np.roll(signal, int(share * period)) for share in channel[:, 0]])

    def sines() -> Iterator[Array]:
        return (np.cos(2 * np.pi * k * time + np.pi * channel) for k in choices(_FREQUENCIES))

    def multisines() -> Iterator[Array]:  # flat up to a top frequency, with Schroeder's phases
        for top in choices(_BANDWIDTHS):
            spectrum, lines = np.zeros(period // 2 + 1, complex), bins[bins <= top]
            spectrum[lines] = np.exp(-1j * np.pi * np.arange(len(lines)) ** 2 / len(lines))
            yield delayed(fft.irfft(spectrum, period))

    def chirps() -> Iterator[Array]:  # a whole number of cycles, so that the period joins up
        for top in choices(_BANDWIDTHS):
            sweep = (top - bins[0] + 1) // 2
            yield delayed(np.sin(2 * np.pi * (bins[0] * time + sweep * time**2)))

    def binaries() -> Iterator[Array]:
        for hold in np.unique(
            np.geomspace(1, max(1, period // 4), _BANDWIDTHS // thinning).round().astype(int)
        ):
            yield np.repeat(rng.choice([-1.0, 1.0], (inputs, period)), hold, 1)[:, :period]

    def fitted(signal: Array) -> Array:
        signal, centre = constraints.project(signal), constraints.centre[:, None]
        signal = np.where(np.abs(signal).max(1, keepdims=True) > _ROUNDING, signal, 0.0)
        alone = [constraints.stretched(signal * row[:, None]) - centre for row in np.eye(inputs)]
        return constraints.stretched(np.sum(alone, 0))

    families = {"sine": sines, "multisine": multisines, "chirp": chirps, "binary": binaries}
    return {name: list(map(fitted, family())) for name, family in families.items()}
