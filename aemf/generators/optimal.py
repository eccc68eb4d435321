"""The optimal method: remove the disturbances, then whiten what remains with a Kalman filter."""

from typing import NamedTuple

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.generators.check import Errors, check_filter
from aemf.model.families import Sizes
from aemf.numerics.kalman import innovations
from aemf.numerics.lti import (
    LTI,
    STEP,
    blocks,
    radius,
    response,
    response_slopes,
    stein,
    transposed,
    unpack,
    visibility,
)
from aemf.numerics.staircase import remove_hidden_modes, remove_unknown_inputs

#: Horizons for scaling the states, and rank tolerances, tried in turn until the check passes.
_ATTEMPTS = [(h, t) for h in (16, 256, 2) for t in (1e-9, 1e-7, 1e-6, 1e-5, 1e-12)]
#: Process noise supposed on scaled states where poles are on the unit circle, so that a Kalman
#: filter exists and its derivative stands clear of rounding.
_JITTER = 3e-7
#: The noise assumed on an exact output, relative to what comparable outputs have.
_NOISE_FLOOR = 1e-5


class StructureChange(AemfError):
    """The filter is sound but has no derivative here: a fault alters the plant's structure."""


class OptimalFilter(NamedTuple):
    """The residual filter from [y; u], minus its derivatives, and their statistics."""

    base: LTI
    terms: LTI
    expected: float
    spread: Array | None
    idle_noise: Array | None  # from sensor noise to [y; u]
    attempt: int = 0


def design_optimal(
    plant: LTI, slopes: LTI, sizes: Sizes, memory: float, first: int = 0
) -> OptimalFilter:
    """Design for a discrete plant from [u; d; w], with no time constant above `memory` samples.

    `first` is the attempt to begin with: the one that served a plant nearby.
    """
    if not np.isfinite(plant.packed()).all():
        raise AemfError("The sampled plant overflows: it is too unstable for this sample time.")
    floor = _noise_floor(plant, sizes)
    extra = np.diag(floor)[:, floor > 0]
    width = plant.B.shape[1]
    grow = np.eye(width, width + extra.shape[1])
    floored, slopes = plant.after(grow), slopes.after(grow)
    floored.D[:, width:] = extra
    outputs = 1 / np.linalg.norm(floored.D[:, sizes.u + sizes.d :], axis=1)
    best: tuple[Errors, OptimalFilter] | None = None
    for attempt in dict.fromkeys([first, *range(len(_ATTEMPTS))]):
        horizon, tolerance = _ATTEMPTS[attempt]
        states = _state_scales(floored, slopes, outputs, horizon)
        scaled = floored.rescaled(states, outputs), slopes.rescaled(states, outputs)
        try:
            with np.errstate(all="ignore"):
                errors, result = _attempt(*scaled, sizes, extra.shape[1], memory, tolerance)
        except np.linalg.LinAlgError:
            continue
        if best is None or errors.score < best[0].score:
            units = np.diag(np.r_[outputs, np.ones(sizes.u)])
            noise = None if result.idle_noise is None else np.linalg.solve(units, result.idle_noise)
            moved = result.base.after(units), result.terms.after(units)
            best = errors, OptimalFilter(*moved, result.expected, result.spread, noise, attempt)
        if errors.good:
            break
    if best is None or not best[0].score <= 1:
        found = "no stable filter was found" if best is None else str(best[0])
        kind = StructureChange if best is not None and best[0].sound else AemfError
        raise kind(
            f"The designed filter failed its check ({found}), so it is refused. The plant is too "
            "ill-conditioned at this sample time: try another dt, a model of lower order, or a "
            "sensor nearer to the disturbance."
        )
    return best[1]


def _attempt(
    plant: LTI, slopes: LTI, sizes: Sizes, floors: int, memory: float, tolerance: float
) -> tuple[Errors, OptimalFilter]:
    n, known = plant.order, sizes.y + sizes.u
    stack = plant.packed() + 1j * STEP * slopes.packed()
    x, u, d, w = np.split(stack, np.cumsum([n, sizes.u, sizes.d]), -1)
    d = d / np.maximum(np.linalg.norm(d[0].real, axis=0), 1e-300)
    matrix = blocks([[x, d, -np.eye(n + sizes.y, sizes.y, k=-n), u, w]])
    matrix, n = remove_unknown_inputs(matrix, n, sizes.d, tolerance)
    if matrix.shape[1] == n:
        raise AemfError(
            f"The {sizes.d} disturbance(s) can explain anything that the {sizes.y} output(s) show, "
            "so no residual is left. Measure more outputs, or declare fewer disturbances: one "
            "that is small and random can be process_noise."
        )
    slow = np.exp(-1 / memory)
    matrix, n = remove_hidden_modes(matrix, n, slow, 10 * tolerance)
    reduced = unpack(matrix, n)
    noise = reduced.inputs(slice(known, None))
    full, spread = _kalman(reduced, noise)
    white = _parts(full.inputs(slice(known)))[0]
    if radius(white.A) > slow + 1e-9:
        # Mirror the slow poles inward. That cuts a narrow notch, and leaves the others alone.
        m, p = full.D.shape[:2]
        exact = LTI(full.A, np.zeros((m, n, p)), full.C, np.tile(np.eye(p), (m, 1, 1)))
        full, rescaling = innovations(full, exact, slow)
        full = full._replace(C=_corrected(full.C, rescaling), D=_corrected(full.D, rescaling))
    turn = _canonical_rotation(full.D[0, :, : sizes.y].real)
    full, spread = full._replace(C=turn @ full.C, D=turn @ full.D), turn @ spread @ turn.T
    base, terms = _parts(full.inputs(slice(known)))
    errors = check_filter(plant, slopes, sizes, base, terms, white)

    # The noise columns hold the response to the noise, since the signals' own parts cancel.
    real = _parts(full.inputs(slice(known, full.B.shape[2] - floors)))[0]
    expected = np.trace(real.C @ stein(real.A, real.B @ real.B.T) @ real.C.T) + np.sum(real.D**2)
    noises = slice(sizes.u + sizes.d, plant.B.shape[1] - floors)
    idle = None
    if sizes.d:
        direct = plant.D[:, noises][:, ~plant.B[:, noises].any(0)]
        idle = np.vstack([direct, np.zeros((sizes.u, direct.shape[1]))])
        spread = _correlation(plant.inputs(slice(noises.start, None)), base, terms, sizes)
    # Take the present residual out of the regressors, or least squares would be biased.
    terms = terms._replace(C=terms.C - spread @ base.C, D=terms.D - spread @ base.D)
    informs = spread.any() and not floors and (not sizes.d or plant.B[:, noises].any())
    informative = (spread + transposed(spread)) / 2 if informs else None
    expected = expected if expected > 1e-6 else float(len(base.C))
    return errors, OptimalFilter(base, terms, float(expected), informative, idle)


def _kalman(reduced: LTI, noise: LTI) -> tuple[LTI, Array]:
    try:
        full, spread = innovations(reduced, noise, 1.0)
        if radius(full.A[0].real) < 1 - 1e-4:
            return full, spread
    except np.linalg.LinAlgError:
        pass
    n, p = noise.order, noise.D.shape[1]
    B, D = blocks([[noise.B, _JITTER * np.eye(n)]]), blocks([[noise.D, np.zeros((p, n))]])
    return innovations(reduced, noise._replace(B=B, D=D), 1.0)


def _parts(stack: LTI) -> tuple[LTI, LTI]:
    """The filter, and the terms that give minus its derivatives."""
    return LTI(*(M[0].real for M in stack)), LTI(*(-M.imag / STEP for M in stack))


def _corrected(matrix: Array, rescaling: Array) -> Array:
    return matrix + 1j * STEP * rescaling @ matrix[0].real


def _canonical_rotation(direct: Array) -> Array:
    """The rotation that makes the residual's direct term triangular, with a positive diagonal."""
    Q, R = np.linalg.qr(direct)
    leading = R[np.arange(len(R)), (np.abs(R) > 1e-9 * np.abs(R).max()).argmax(1)]
    return (Q * np.where(leading < 0, -1, 1)).T


def _correlation(noise: LTI, base: LTI, terms: LTI, sizes: Sizes) -> Array:
    """E[e rᵀ] under the noise alone, where there are disturbances.

    Its skew part only turns the residuals, but would fill the regressors with noise.
    """
    base, terms, direct = base.inputs(slice(sizes.y)), terms.inputs(slice(sizes.y)), ~noise.B.any(0)
    (A, B, C, D), (dA, dB, dC, dD) = base.after(noise.D[:, direct]), terms.after(noise.D[:, direct])
    states = stein(A, B @ B.T)
    cross = stein(A, dA @ states @ A.T + dB @ B.T)
    result = (C @ cross + dC @ states) @ C.T + dD @ D.T
    if direct.all():
        return result
    # Process noise passes the plant, which may be unstable, so integrate over frequency.
    edges = np.r_[0, np.geomspace(1e-5, 0.1, 80), np.linspace(0.1, np.pi, 240)[1:]]
    points = np.exp(0.5j * (edges[1:] + edges[:-1]))
    gain = response(noise.inputs(~direct), points)
    residual = transposed(response(base, points) @ gain).conj()
    products = (response_slopes(base, terms, points, gain) @ residual).real
    return result + np.tensordot(products, np.diff(edges) / np.pi, (1, 0))


def _state_scales(plant: LTI, slopes: LTI, outputs: Array, horizon: int) -> Array:
    """Factors that make every state equally visible, whatever its unit."""
    C = outputs[:, None] * plant.C
    scales = visibility(plant.A, C, horizon)
    pattern = np.abs(plant.A) + np.abs(slopes.A).sum(0)
    direct = np.linalg.norm(outputs[:, None] * slopes.C, axis=(0, 1))
    while not scales.all():  # states seen later, or only through a fault
        reached = np.maximum(direct, (scales[:, None] * pattern).max(0)) * (scales == 0)
        if not reached.any():
            break
        scales = scales + reached
    if not scales.all():  # states that nothing sees must not outweigh those that drive them
        drivers = (pattern[:, scales > 0] / scales[scales > 0]).max(initial=0)
        hidden = np.abs(plant.B[scales == 0]).max(initial=0)
        scales[scales == 0] = 1e-30 / max(drivers, hidden, 1e-30)
    return scales


def _noise_floor(plant: LTI, sizes: Sizes) -> Array:
    """Noise to assume on each output, so that no combination of them is exact."""
    noise = plant.inputs(slice(sizes.u + sizes.d, None))
    level = np.linalg.norm(noise.D, axis=1)
    if level.all() and np.linalg.matrix_rank(noise.D / level[:, None], tol=1e-7) == len(level):
        return np.zeros(len(level))
    reach = np.array([_reach(plant, column) for column in range(plant.B.shape[1])])
    reach = reach.reshape(-1, len(level))
    level = np.where(level > 0, level, np.linalg.norm(reach[sizes.u + sizes.d :], axis=0))
    if not level.all():  # give such an output the best signal-to-noise ratio of the others
        signals, units = reach[: sizes.u + sizes.d], np.ones(len(level))
        for _ in range(30):
            shares = signals / np.maximum((signals / units).max(1, keepdims=True), 1e-300)
            units = np.where(shares.any(0), shares.max(0, initial=0), 1)
        ratio = (level / units)[level > 0].min() if level.any() else 1 / _NOISE_FLOOR
        level = np.where(level > 0, level, units * ratio)
    return _NOISE_FLOOR * level


def _reach(plant: LTI, column: int) -> Array:
    """The size of each output's early response to an impulse on one input."""
    state, energy = plant.B[:, column], plant.D[:, column] ** 2
    A = plant.A / max(1.0, radius(plant.A))
    for _ in range(max(16, plant.order)):
        state, energy = A @ state, energy + (plant.C @ state) ** 2
    return np.sqrt(energy)
