"""Steady-state Kalman filters, with derivatives by the complex-step stacks of `staircase`."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from aemf.base.types import Array
from aemf.numerics.lti import LTI, STEP, radius, stein, transposed

_MAX_NEWTON_STEPS = 60
#: Newton's iteration ends at a relative change this small...
_CONVERGED = 1e-12
#: ...or at one below this that has stopped shrinking, which is rounding.
_STALLED = 1e-5
#: States are scaled to the noise, so an error below this is as good as none.
_LEAST_STATE_ERROR = 1e-3
#: Process noise below this leaves the states exactly known.
_NO_NOISE = 1e-9


class WhiteningFilter(NamedTuple):
    """A whitening filter, as a complex stack."""

    filter: LTI
    #: Half the derivatives of the innovations' covariance, in the units of the filter's output.
    covariance_derivatives: Array


def innovations(system: LTI, noise: LTI, *, slowest_pole: float) -> WhiteningFilter:
    """The filter that turns known signals v into white innovations of unit variance.

    The model is ``x⁺ = A x + B v + G w`` and ``0 = C x + D v + H w``, with G and H in
    ``noise.B`` and ``noise.D``. Dividing A and G by `slowest_pole` keeps the filter's poles
    inside the circle of that radius: the prescribed degree of stability of Anderson and Moore.
    """
    A, C, G, H = system.A / slowest_pole, system.C, noise.B / slowest_pole, noise.D
    P, K = _riccati(A[0].real, C[0].real, G[0].real, H[0].real)
    # Differentiate P = (A − K C) P (A − K C)ᵀ + (G − K H)(G − K H)ᵀ. The gain K is optimal, so its
    # own derivative does not move P.
    closed, driven = A - K @ C, G - K @ H
    forcing = (closed @ P @ transposed(closed) + driven @ transposed(driven)).imag
    P = P + 1j * (stein(closed[0].real, forcing / STEP) * STEP if forcing.any() else forcing)
    gain, covariance = _gain_and_covariance(A, C, G, H, P)
    gain = gain * slowest_pole
    whitening = np.linalg.inv(np.linalg.cholesky(covariance[0].real))
    covariance_derivatives = whitening @ (covariance.imag / STEP) @ whitening.T / 2
    whitening = whitening - 1j * STEP * covariance_derivatives @ whitening
    whitening_filter = LTI(
        A=system.A - gain @ C,
        B=system.B - gain @ system.D,
        C=whitening @ C,
        D=whitening @ system.D,
    )
    return WhiteningFilter(whitening_filter, covariance_derivatives)


def _gain_and_covariance(A: Array, C: Array, G: Array, H: Array, P: Array) -> tuple[Array, Array]:
    """``K = (A P Cᵀ + G Hᵀ) S⁻¹``, and the innovations' covariance ``S = C P Cᵀ + H Hᵀ``."""
    covariance = C @ P @ transposed(C) + H @ transposed(H)
    cross = C @ P @ transposed(A) + H @ transposed(G)
    return transposed(np.linalg.solve(covariance, cross)), covariance


def _riccati(A: Array, C: Array, G: Array, H: Array) -> tuple[Array, Array]:
    """The stabilising solution P and its gain K, by Hewer's Newton iteration."""
    P, K = np.zeros(A.shape), _stabilising_gain(A, C, G, H)
    last_change = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        driven = G - K @ H
        P = stein(A - K @ C, driven @ driven.T)
        gain, covariance = _gain_and_covariance(A, C, G, H, P)
        state_moved = np.linalg.norm((gain - K) @ np.linalg.cholesky(covariance))
        change = float(state_moved / max(np.sqrt(np.abs(np.trace(P))), _LEAST_STATE_ERROR))
        K = gain
        if change < _CONVERGED or last_change <= change < _STALLED:
            break
        last_change = change
    return P, K


def _stabilising_gain(A: Array, C: Array, G: Array, H: Array) -> Array:
    """Any gain that makes ``A − K C`` stable: SciPy's, with as much added noise as it needs."""
    K, _ = _gain_and_covariance(A, C, G, H, np.zeros(A.shape))
    if radius(A - K @ C) < 1 and np.abs(G - K @ H).max(initial=0) < _NO_NOISE:
        return K
    for added_variance in (0, 1e-12, 1e-6, 1):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                Q, R = G @ G.T + added_variance * np.eye(len(A)), H @ H.T
                P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=G @ H.T)
            K, _ = _gain_and_covariance(A, C, G, H, P)
            if radius(A - K @ C) < 1:
                return K
        except ValueError:  # LinAlgError is one
            continue
    raise np.linalg.LinAlgError("no gain stabilises the filter")
