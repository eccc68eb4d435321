"""Autoregressive models of a signal that comes in several pieces."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: Samples enough to fit any colour.
_MOST_SAMPLES = 2**17
#: Each coefficient needs this many samples in each piece.
_SAMPLES_PER_COEFFICIENT = 10
#: A prediction error this small beside the last order's is rounding.
_EXACT = 1e-10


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
