"""Norms of discrete-time systems of any shape, minimal or not. Unstable ones give infinity."""

import numpy as np
from scipy.optimize import minimize_scalar

from aemf.numerics.filtering import free_response
from aemf.numerics.lti import LTI, radius, response, stein


def h2_norm(system: LTI) -> float:
    """The root of the impulse response's energy."""
    if radius(system.A) >= 1:
        return np.inf
    gramian = stein(system.A, system.B @ system.B.T)
    return float(np.sqrt(abs(np.trace(system.C @ gramian @ system.C.T)) + np.sum(system.D**2)))


def hinf_frobenius_norm(system: LTI) -> float:
    """The peak over frequency of the Frobenius norm (Definition 3.3).

    A peak is no narrower than the distance of some pole from the unit circle, so the grid is
    refined on that scale around each pole before its best points are polished.
    """
    poles = np.linalg.eigvals(system.A)
    if (np.abs(poles) >= 1).any():
        return np.inf
    offsets = np.sinh(np.linspace(-6, 6, 49))
    near = np.abs(np.angle(poles))[:, None] + (1 - np.abs(poles))[:, None] * offsets
    grid = np.unique(np.clip(np.r_[np.linspace(0, np.pi, 257), near.ravel()], 0, np.pi).round(14))
    gains = np.linalg.norm(response(system, np.exp(1j * grid)), axis=(1, 2))
    edged = np.r_[0, gains, 0]
    peaks = np.flatnonzero((gains >= edged[:-2]) & (gains >= edged[2:]))
    best = gains.max()
    for i in peaks[np.argsort(-gains[peaks])[:8]]:
        low, high = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]

        def loss(share: float, low: float = low, high: float = high) -> float:
            point = np.exp([1j * (low + share * (high - low))])
            return -float(np.linalg.norm(response(system, point)))

        best = max(best, -minimize_scalar(loss, bounds=(0, 1), method="bounded").fun)
    return float(best)


def peak_to_peak_norm(system: LTI) -> float:
    """The largest output amplitude for inputs within ±1: the impulse response's top row sum."""
    if radius(system.A) >= 1:
        return np.inf
    span = 4096
    rows, leap = free_response(system.A, system.C, span), np.linalg.matrix_power(system.A, span)
    sums, B = np.abs(system.D).sum(1), system.B
    while True:
        added = np.abs(rows @ B).sum((0, 2))
        sums, B = sums + added, leap @ B
        if added.max() <= 1e-14 * sums.max():
            return float(sums.max())
