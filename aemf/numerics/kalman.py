"""Steady-state Kalman filters, with derivatives by the complex-step stacks of `staircase`."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from aemf.base.checks import Array
from aemf.numerics.lti import LTI, STEP, radius, stein, transposed


def innovations(system: LTI, noise: LTI, decay: float) -> tuple[LTI, Array]:
    """The filter that turns known signals v into white innovations of unit variance.

    The model is ``x⁺ = A x + B v + G w`` and ``0 = C x + D v + H w``, with G and H in
    ``noise.B`` and ``noise.D``. Poles are kept inside the circle of radius `decay`. Also gives
    half the derivatives of the innovations' covariance, in the units of the filter's output.
    """
    A, C, G, H = system.A / decay, system.C, noise.B / decay, noise.D
    P, K = _riccati(A[0].real, C[0].real, G[0].real, H[0].real)
    closed, driven = A - K @ C, G - K @ H
    # The gain is optimal, so its own derivative does not move P.
    forcing = (closed @ P @ transposed(closed) + driven @ transposed(driven)).imag
    P = P + 1j * (stein(closed[0].real, forcing / STEP) * STEP if forcing.any() else forcing)
    gain, covariance = _gain(A, C, G, H, P)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[0].real))
    spread = whiten @ (covariance.imag / STEP) @ whiten.T / 2
    whiten = whiten - 1j * STEP * spread @ whiten
    gain = gain * decay
    result = LTI(system.A - gain @ C, system.B - gain @ system.D, whiten @ C, whiten @ system.D)
    return result, spread


def _gain(A: Array, C: Array, G: Array, H: Array, P: Array) -> tuple[Array, Array]:
    covariance = C @ P @ transposed(C) + H @ transposed(H)
    cross = C @ P @ transposed(A) + H @ transposed(G)
    return transposed(np.linalg.solve(covariance, cross)), covariance


def _riccati(A: Array, C: Array, G: Array, H: Array) -> tuple[Array, Array]:
    """The stabilising solution and its gain: any stabilising gain, then Newton's iteration."""
    P = np.zeros(A.shape)
    K = _stabilising_gain(A, C, G, H)
    before = np.inf
    for _ in range(60):
        driven = G - K @ H
        P = stein(A - K @ C, driven @ driven.T)
        gain, covariance = _gain(A, C, G, H, P)
        moved = (gain - K) @ np.linalg.cholesky(covariance)
        change = np.linalg.norm(moved) / max(np.sqrt(np.abs(np.trace(P))), 1e-3)
        K = gain
        if change < 1e-12 or 1e-5 > change >= before:
            break
        before = float(change)
    return P, K


def _stabilising_gain(A: Array, C: Array, G: Array, H: Array) -> Array:
    K = _gain(A, C, G, H, np.zeros(A.shape))[0]
    if radius(A - K @ C) < 1 and np.abs(G - K @ H).max(initial=0) < 1e-9:
        return K
    for extra in (0, 1e-12, 1e-6, 1):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                Q, R = G @ G.T + extra * np.eye(len(A)), H @ H.T
                P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=G @ H.T)
            K = _gain(A, C, G, H, P)[0]
            if radius(A - K @ C) < 1:
                return K
        except ValueError:  # LinAlgError is one
            continue
    raise np.linalg.LinAlgError("no gain stabilises the filter")
