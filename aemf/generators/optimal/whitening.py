"""Whiten the equations that are free of disturbances, by their steady-state Kalman filter.

Systems here are complex stacks, as in `numerics.staircase`: one real part, and in each imaginary
part the derivative by one fault.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.numerics.kalman import Innovations, innovations
from aemf.numerics.lti import LTI, STEP, blocks, radius

#: A Kalman filter with a pole this near to the unit circle has one on it.
_MARGINAL = 1e-4
#: Process noise supposed on scaled states where poles are on the unit circle, so that a Kalman
#: filter exists and its derivative stands clear of rounding.
_JITTER = 3e-7
#: Relative differences this small are rounding.
_ROUNDING = 1e-9


class Whitened(NamedTuple):
    """The residual filter as a complex stack, and what goes with it."""

    stack: LTI
    covariance_slopes: Array  # see `Innovations`
    #: The filter from the known signals before any pole was hurried: its output is exactly white.
    unhurried: LTI


def whiten(equations: LTI, *, outputs: int, known: int, slowest_pole: float) -> Whitened:
    """The inputs of `equations` are `known` signals, the `outputs` first, and then the noise."""
    stack, covariance_slopes = _kalman_filter(equations, equations.inputs(slice(known, None)))
    unhurried = value_of(stack.inputs(slice(known)))
    if radius(unhurried.A) > slowest_pole + _ROUNDING:
        stack = _hurried(stack, slowest_pole)
    rotation = _canonical_rotation(stack.D[0, :, :outputs].real)
    return Whitened(
        stack=stack._replace(C=rotation @ stack.C, D=rotation @ stack.D),
        covariance_slopes=rotation @ covariance_slopes @ rotation.T,
        unhurried=unhurried,
    )


def value_of(stack: LTI) -> LTI:
    """The system that a complex stack holds."""
    return LTI(*(matrix[0].real for matrix in stack))


def regressor_terms(stack: LTI) -> LTI:
    """Minus its derivatives: a fault adds to the residual what redesigning would take away."""
    return LTI(*(-matrix.imag / STEP for matrix in stack))


def _kalman_filter(equations: LTI, noise: LTI) -> Innovations:
    try:
        found = innovations(equations, noise, slowest_pole=1.0)
        if radius(found.filter.A[0].real) < 1 - _MARGINAL:
            return found
    except np.linalg.LinAlgError:
        pass
    states, channels = noise.order, noise.D.shape[1]
    jittered = noise._replace(
        B=blocks([[noise.B, _JITTER * np.eye(states)]]),
        D=blocks([[noise.D, np.zeros((channels, states))]]),
    )
    return innovations(equations, jittered, slowest_pole=1.0)


def _hurried(stack: LTI, slowest_pole: float) -> LTI:
    """Mirror the slow poles inward. That cuts a narrow notch, and leaves the others alone."""
    faults, channels = stack.D.shape[:2]
    unit_noise_on_output = LTI(
        A=stack.A,
        B=np.zeros((faults, stack.order, channels)),
        C=stack.C,
        D=np.tile(np.eye(channels), (faults, 1, 1)),
    )
    stack, rescaling = innovations(stack, unit_noise_on_output, slowest_pole=slowest_pole)
    # The notch's own gain moves with the faults, which must not pass for a regressor.
    return stack._replace(
        C=stack.C + 1j * STEP * rescaling @ stack.C[0].real,
        D=stack.D + 1j * STEP * rescaling @ stack.D[0].real,
    )


def _canonical_rotation(direct: Array) -> Array:
    """The rotation that makes the residual's direct term triangular, with a positive diagonal.

    Any rotation of white residuals is white. This one keeps them alike between nearby plants.
    """
    Q, R = np.linalg.qr(direct)
    first_nonzero = (np.abs(R) > _ROUNDING * np.abs(R).max()).argmax(1)
    leading = R[np.arange(len(R)), first_nonzero]
    return (Q * np.where(leading < 0, -1, 1)).T
