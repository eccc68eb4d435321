"""The optimal method: remove the disturbances, then whiten what remains with a Kalman filter.

Systems here are complex stacks, as in `numerics.staircase`: one real part, and in each imaginary
part the derivative by one fault.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.generators.check import FilterErrors, check_filter
from aemf.generators.filters import ResidualNoise
from aemf.generators.scaling import noise_floor, state_scales
from aemf.models.ports import Sizes
from aemf.numerics.kalman import WhiteningFilter, innovations
from aemf.numerics.lti import (
    LTI,
    STEP,
    blocks,
    radius,
    response,
    response_derivatives,
    static,
    stein,
    transposed,
    unpack,
)
from aemf.numerics.staircase import remove_hidden_modes, remove_unknown_inputs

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
    covariance_derivatives: Array  # see `WhiteningFilter`
    #: The filter from the known signals before any pole was hurried: its output is exactly white.
    unhurried: LTI


def whiten(equations: LTI, *, outputs: int, known: int, slowest_pole: float) -> Whitened:
    """The inputs of `equations` are `known` signals, the `outputs` first, and then the noise."""
    stack, covariance_derivatives = _kalman_filter(equations, equations.inputs(slice(known, None)))
    unhurried = value_of(stack.inputs(slice(known)))
    if radius(unhurried.A) > slowest_pole + _ROUNDING:
        stack = _hurried(stack, slowest_pole)
    rotation = _canonical_rotation(stack.D[0, :, :outputs].real)
    return Whitened(
        stack=stack._replace(C=rotation @ stack.C, D=rotation @ stack.D),
        covariance_derivatives=rotation @ covariance_derivatives @ rotation.T,
        unhurried=unhurried,
    )


def value_of(stack: LTI) -> LTI:
    """The system that a complex stack holds."""
    return LTI(*(matrix[0].real for matrix in stack))


def regressor_terms(stack: LTI) -> LTI:
    """Minus its derivatives: a fault adds to the residual what redesigning would take away."""
    return LTI(*(-matrix.imag / STEP for matrix in stack))


def _kalman_filter(equations: LTI, noise: LTI) -> WhiteningFilter:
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


class _Settings(NamedTuple):
    horizon: int  # samples over which the states' visibility is measured, to scale them
    rank_tolerance: float


#: Tried in turn until the filter passes its check.
_ATTEMPTS = [
    _Settings(horizon, rank_tolerance)
    for horizon in (16, 256, 2)
    for rank_tolerance in (1e-9, 1e-7, 1e-6, 1e-5, 1e-12)
]
#: A residual with a smaller mean square holds none of the stated noise: every output is exact.
_SILENT = 1e-6


class StructureChange(AemfError):
    """The filter is sound but has no derivative here: a fault alters the plant's structure."""


class OptimalFilter(NamedTuple):
    """The residual filter from [y; u], and a regressor term for each derivative of the plant."""

    base: LTI
    terms: LTI
    noise: ResidualNoise
    errors: FilterErrors
    attempt: int = 0  # which settings gave it


def design_optimal(
    plant: LTI, derivatives: LTI, sizes: Sizes, *, memory: float, first_attempt: int = 0
) -> OptimalFilter:
    """Design for a discrete plant from [u; d; w], with no time constant above `memory` samples."""
    if not np.isfinite(plant.packed()).all():
        raise AemfError("The sampled plant overflows: it is too unstable for this sample time.")
    stated_inputs = plant.B.shape[1]
    plant, derivatives = _with_noise_floor(plant, derivatives, sizes)
    output_scales = 1 / np.linalg.norm(plant.D[:, sizes.noise_columns], axis=1)
    if plant.B.shape[1] == stated_inputs and _is_output_error(plant, derivatives, sizes, memory):
        scales = state_scales(plant, derivatives, output_scales, _ATTEMPTS[0].horizon)
        return _output_error(plant.rescaled(scales), derivatives.rescaled(scales), sizes)
    best: OptimalFilter | None = None
    for attempt in dict.fromkeys([first_attempt, *range(len(_ATTEMPTS))]):
        settings = _ATTEMPTS[attempt]
        scales = state_scales(plant, derivatives, output_scales, settings.horizon)
        try:
            with np.errstate(all="ignore"):
                found = _design_scaled(
                    plant.rescaled(scales, output_scales),
                    derivatives.rescaled(scales, output_scales),
                    sizes,
                    stated_inputs=stated_inputs,
                    slowest_pole=np.exp(-1 / memory),
                    rank_tolerance=settings.rank_tolerance,
                )
        except np.linalg.LinAlgError:
            continue
        if best is None or found.errors.over_limit < best.errors.over_limit:
            best = found._replace(attempt=attempt)
        if found.errors.excellent:
            break
    if best is None or not best.errors.acceptable:
        raise _refusal(best)
    return _in_own_units(best, np.diag(np.r_[output_scales, np.ones(sizes.u)]))


def _is_output_error(plant: LTI, derivatives: LTI, sizes: Sizes, memory: float) -> bool:
    """Whether nothing but known inputs moves the states, and they forget fast enough."""
    noise = sizes.noise_columns
    if (
        sizes.d
        or plant.B[:, noise].any()
        or derivatives.B[..., noise].any()
        or derivatives.D[..., noise].any()
    ):
        return False
    return radius(plant.A) <= np.exp(-1 / memory)


def _output_error(plant: LTI, derivatives: LTI, sizes: Sizes) -> OptimalFilter:
    """The Kalman gain is then zero: the residual is the outputs less the model's, whitened."""
    direct = plant.D[:, sizes.noise_columns]
    noise_std = np.linalg.norm(direct, axis=1, keepdims=True)
    correlation = (direct / noise_std) @ (direct / noise_std).T
    whitening = np.linalg.cholesky(np.linalg.inv(correlation)).T / noise_std.T
    from_outputs, from_inputs = np.split(np.eye(sizes.y + sizes.u), [sizes.y])
    A, B, C, D = plant.inputs(sizes.known_columns).after(from_inputs)
    dA, dB, dC, dD = derivatives.inputs(sizes.known_columns).after(from_inputs)
    return OptimalFilter(
        base=LTI(A, B, -whitening @ C, whitening @ (from_outputs - D)),
        terms=LTI(-dA, -dB, whitening @ dC, whitening @ dD),
        noise=ResidualNoise(mean_square=float(sizes.y)),
        errors=FilterErrors(leak=0.0, colour=0.0, regressors=0.0),
    )


def _with_noise_floor(plant: LTI, derivatives: LTI, sizes: Sizes) -> tuple[LTI, LTI]:
    """Add a faint noise, as last inputs, where an output is exact: a Kalman filter needs some."""
    floor, stated = noise_floor(plant, sizes), plant.B.shape[1]
    added = np.diag(floor)[:, floor > 0]
    widen = np.eye(stated, stated + added.shape[1])
    plant = plant.after(widen)
    plant.D[:, stated:] = added
    return plant, derivatives.after(widen)


def _design_scaled(
    plant: LTI,
    derivatives: LTI,
    sizes: Sizes,
    *,
    stated_inputs: int,
    slowest_pole: float,
    rank_tolerance: float,
) -> OptimalFilter:
    known = sizes.y + sizes.u
    stated_noises = stated_inputs - sizes.u - sizes.d
    has_floor = plant.B.shape[1] > stated_inputs
    equations = _without_disturbances(plant, derivatives, sizes, slowest_pole, rank_tolerance)
    whitened = whiten(equations, outputs=sizes.y, known=known, slowest_pole=slowest_pole)
    from_signals = whitened.stack.inputs(slice(known))
    base, terms = value_of(from_signals), regressor_terms(from_signals)
    errors = check_filter(plant, derivatives, sizes, base, terms, white=whitened.unhurried)

    # The noise columns hold the response to the noise, since the signals' own parts cancel.
    mean_square = _mean_square(value_of(whitened.stack.inputs(slice(known, known + stated_noises))))
    if not mean_square > _SILENT:
        mean_square = float(len(base.C))

    noise = plant.inputs(sizes.noise_columns)
    stated_noise = noise.inputs(slice(stated_noises))
    is_process_noise = stated_noise.B.any(0)
    correlation, sensor_noise = whitened.covariance_derivatives, None
    if sizes.d:
        sensor_noise = static(np.pad(stated_noise.D[:, ~is_process_noise], ((0, sizes.u), (0, 0))))
        correlation = _regressor_residual_correlation(noise, base, terms, sizes)
    # Take the present residual out of the regressors, or least squares would be biased.
    terms = terms._replace(C=terms.C - correlation @ base.C, D=terms.D - correlation @ base.D)

    covariance_derivatives = None
    if correlation.any() and not has_floor and (not sizes.d or is_process_noise.any()):
        covariance_derivatives = (correlation + transposed(correlation)) / 2
    statistics = ResidualNoise(
        mean_square, covariance_derivatives=covariance_derivatives, sensor_noise=sensor_noise
    )
    return OptimalFilter(base, terms, statistics, errors)


def _without_disturbances(
    plant: LTI, derivatives: LTI, sizes: Sizes, slowest_pole: float, rank_tolerance: float
) -> LTI:
    """``x⁺ = A x + B v`` and ``0 = C x + D v`` in ``v = [y; u; w]``, true for any disturbance."""
    order = plant.order
    stack = plant.packed() + 1j * STEP * derivatives.packed()
    x, u, d, w = np.split(stack, np.cumsum([order, sizes.u, sizes.d]), axis=-1)
    d = d / np.maximum(np.linalg.norm(d[0].real, axis=0), TINY)
    y = -np.eye(order + sizes.y, sizes.y, k=-order)
    matrix, order = remove_unknown_inputs(blocks([[x, d, y, u, w]]), order, sizes.d, rank_tolerance)
    if matrix.shape[1] == order:
        raise AemfError(
            f"The {sizes.d} disturbance(s) can explain anything that the {sizes.y} output(s) show, "
            "so no residual is left. Measure more outputs, or declare fewer disturbances: one "
            "that is small and random can be process_noise."
        )
    # Eigenvectors are less accurate than singular vectors, so they get a wider tolerance.
    return unpack(*remove_hidden_modes(matrix, order, slowest_pole, 10 * rank_tolerance))


def _mean_square(system: LTI) -> float:
    """Of the outputs under unit white noise: the squared H₂ norm."""
    state_covariance = stein(system.A, system.B @ system.B.T)
    return float(np.trace(system.C @ state_covariance @ system.C.T) + np.sum(system.D**2))


def _regressor_residual_correlation(noise: LTI, base: LTI, terms: LTI, sizes: Sizes) -> Array:
    """E[e rᵀ] for each regressor e under the noise alone, where there are disturbances.

    Its skew part only turns the residuals, but would fill the regressors with noise.
    """
    base, terms = base.inputs(slice(sizes.y)), terms.inputs(slice(sizes.y))
    is_process_noise = np.asarray(noise.B.any(0))
    sensors = noise.D[:, ~is_process_noise]
    (A, B, C, D), (dA, dB, dC, dD) = base.after(sensors), terms.after(sensors)
    covariance = stein(A, B @ B.T)  # E[ξ ξᵀ], in the notation of `Filters`
    cross_covariance = stein(A, dA @ covariance @ A.T + dB @ B.T)  # E[η ξᵀ]
    correlation = (C @ cross_covariance + dC @ covariance) @ C.T + dD @ D.T
    if not is_process_noise.any():
        return correlation
    # Process noise passes the plant, which may be unstable, so integrate over frequency: by the
    # midpoint rule, on a grid that is fine near zero, where slow modes are.
    edges = np.r_[0, np.geomspace(1e-5, 0.1, 80), np.linspace(0.1, np.pi, 240)[1:]]
    points = np.exp(0.5j * (edges[1:] + edges[:-1]))
    outputs = response(noise.inputs(is_process_noise), points)
    residual = transposed(response(base, points) @ outputs).conj()
    cross_spectrum = (response_derivatives(base, terms, points, outputs) @ residual).real
    return correlation + np.tensordot(cross_spectrum, np.diff(edges) / np.pi, (1, 0))


def _in_own_units(found: OptimalFilter, scaling: Array) -> OptimalFilter:
    """The filter for the signals as they are logged; `scaling` takes those to the scaled ones."""
    noise = found.noise
    if noise.sensor_noise is not None:
        noise = replace(noise, sensor_noise=static(np.linalg.solve(scaling, noise.sensor_noise.D)))
    return found._replace(
        base=found.base.after(scaling), terms=found.terms.after(scaling), noise=noise
    )


def _refusal(best: OptimalFilter | None) -> AemfError:
    cause = "no stable filter was found" if best is None else str(best.errors)
    only_regressors_fail = best is not None and best.errors.residual_acceptable
    kind = StructureChange if only_regressors_fail else AemfError
    return kind(
        f"The designed filter failed its check ({cause}), so it is refused. The plant is too "
        "ill-conditioned at this sample time: try another dt, a model of lower order, or a "
        "sensor nearer to the disturbance."
    )
