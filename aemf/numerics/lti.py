"""State-space matrices as plain arrays: connection, scaling and frequency response."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, schur

from aemf.base.types import TINY, Array

#: Imaginary step of complex-step differentiation: its square vanishes beside any real part.
STEP = 1e-40
#: A pole this near to the unit circle is on it.
MARGINAL = 1e-9
#: The rounding of the eigenvalues of a matrix with a unit diagonal.
_SINGULAR = 1e-14
#: An input's share in a mode that is this small is rounding.
_UNDRIVEN = 1e-11
#: Doubling ends when the powers of A have died out to this, or grown past all hope.
_DIED_OUT, _DIVERGED, _MAX_DOUBLINGS = 1e-10, 1e100, 60
#: Matrix entries that are solved for at once: 16 MB of complex numbers.
_CHUNK_ENTRIES = 2**20


class LTI(NamedTuple):
    """``(A, B, C, D)``. Leading axes, where present, stack several systems of one size."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.A.shape[-1])

    def packed(self) -> Array:
        """``[[A, B], [C, D]]``."""
        return np.concatenate([np.concatenate(row, -1) for row in (self[:2], self[2:])], -2)

    def pick(self, index: int | slice | list[int] | Array) -> "LTI":
        """Part of a stack."""
        return LTI(*(matrix[index] for matrix in self))

    def inputs(self, columns: slice | Array) -> "LTI":
        """The system from some of its inputs."""
        return LTI(self.A, self.B[..., columns], self.C, self.D[..., columns])

    def after(self, gain: Array) -> "LTI":
        """The system behind a static gain."""
        return LTI(self.A, self.B @ gain, self.C, self.D @ gain)

    def rescaled(self, states: Array, outputs: Array | None = None) -> "LTI":
        """The same system with each state and output multiplied by its factor."""
        x = states[:, None]
        y = 1.0 if outputs is None else outputs[:, None]
        return LTI(x * self.A / states, x * self.B, y * self.C / states, y * self.D)


def unpack(matrix: Array, n: int) -> LTI:
    """The inverse of `LTI.packed`, for `n` states."""
    return LTI(matrix[..., :n, :n], matrix[..., :n, n:], matrix[..., n:, :n], matrix[..., n:, n:])


def static(gain: Array) -> LTI:
    """A system without states."""
    return LTI(np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain)


def concatenated(*stacks: LTI) -> LTI:
    """Stacks of systems, one after the other."""
    return LTI(*(np.concatenate(matrices) for matrices in zip(*stacks)))


def stack(systems: list[LTI]) -> LTI:
    """Several systems of one size along a new first axis."""
    return LTI(*(np.stack(matrices) for matrices in zip(*systems)))


def transposed(matrix: Array) -> Array:
    """The transpose of each matrix in a stack, never conjugated."""
    return matrix.swapaxes(-1, -2)


def r_factor(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def root_of(gramian: Array) -> Array:
    """Rows that have this Gramian, which may be singular, whatever their units."""
    norms = np.sqrt(np.maximum(gramian.diagonal(), TINY))
    values, vectors = np.linalg.eigh(gramian / norms / norms[:, None])
    return np.sqrt(gramian.diagonal())[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def is_definite(gramian: Array) -> bool:
    """Whether a Gramian's columns are independent beyond rounding, whatever their units."""
    norms = np.sqrt(np.maximum(gramian.diagonal(), TINY))
    return bool(np.linalg.eigvalsh(gramian / norms / norms[:, None])[0] > _SINGULAR)


def blocks(rows: list[list[Array]]) -> Array:
    """`numpy.block` on the last two axes, broadcasting the others."""
    lead = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
    spread = [[np.broadcast_to(part, lead + part.shape[-2:]) for part in row] for row in rows]
    return np.concatenate([np.concatenate(row, -1) for row in spread], -2)


def series(first: LTI, second: LTI) -> LTI:
    """`first`, then `second`."""
    zero = np.zeros((first.order, second.order))
    return LTI(
        blocks([[first.A, zero], [second.B @ first.C, second.A]]),
        blocks([[first.B], [second.B @ first.D]]),
        blocks([[second.D @ first.C, second.C]]),
        second.D @ first.D,
    )


def with_inputs_shown(plant: LTI, known: int) -> LTI:
    """The plant with its first `known` inputs repeated as last outputs: z = [y; u]."""
    C = blocks([[plant.C], [np.zeros((known, plant.order))]])
    return LTI(plant.A, plant.B, C, blocks([[plant.D], [np.eye(known, plant.B.shape[-1])]]))


def close_loop(plant: LTI, controller: LTI) -> LTI:
    """Negative feedback from the plant's first outputs, added to its first inputs."""
    (known, measured), n, k = controller.D.shape, plant.order, controller.order
    width = plant.B.shape[-1]
    C, D = plant.C[..., :measured, :], plant.D[..., :measured, :]
    # Every row below acts on [plant's state; controller's state; plant's inputs].
    free = blocks([[C, np.zeros((measured, k)), D]])
    own = blocks([[np.zeros((known, n)), controller.C, np.zeros((known, width))]])
    added = -np.linalg.solve(
        np.eye(known) + controller.D @ D[..., :known], own + controller.D @ free
    )
    top = blocks([[plant.A, np.zeros((n, k)), plant.B]]) + plant.B[..., :known] @ added
    out = blocks([[plant.C, np.zeros((plant.C.shape[-2], k)), plant.D]])
    out = out + plant.D[..., :known] @ added
    middle = blocks([[np.zeros((k, n)), controller.A, np.zeros((k, width))]])
    return unpack(blocks([[top], [middle + controller.B @ out[..., :measured, :]], [out]]), n + k)


def balancing(A: Array) -> Array:
    """State factors, powers of two, that even out the rows and columns of `A`."""
    if not A.size:
        return np.ones(0)
    off_diagonal = np.abs(A - np.diag(np.diag(A)))
    with np.errstate(invalid="ignore"):  # SciPy casts the factors to integers on the side
        return 1 / matrix_balance(off_diagonal, permute=False, separate=True)[1][0]


def radius(A: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def settles(system: LTI) -> bool:
    """Whether a discrete system is stable, but for modes on the unit circle that nothing drives."""
    if abs(radius(system.A) - 1) > MARGINAL:
        return radius(system.A) < 1
    A, B, _, _ = system.rescaled(balancing(system.A))
    _, Z, stable = schur(A, sort=lambda re, im: np.hypot(re, im) < 1 - MARGINAL)
    return bool((np.abs(Z[:, stable:].T @ B) <= _UNDRIVEN * np.abs(B).max(0, initial=0)).all())


def visibility(A: Array, C: Array, horizon: int) -> Array:
    """How strongly each state shows at the outputs over `horizon` samples, growth discounted."""
    power, gramian = A / max(1.0, radius(A)), C.T @ C
    for _ in range(int(np.ceil(np.log2(horizon)))):
        gramian = gramian + power.T @ gramian @ power
        power = power @ power
    return np.sqrt(np.abs(np.diag(gramian)))


def stein(A: Array, Q: Array) -> Array:
    """Solve ``X = A X Aᵀ + Q`` by doubling, for stable `A` and any stack of `Q`."""
    for _ in range(_MAX_DOUBLINGS):
        if not _DIED_OUT < np.abs(A).max(initial=0) < _DIVERGED:
            break
        Q = Q + A @ Q @ A.T
        A = A @ A
    if not np.abs(A).max(initial=0) <= _DIED_OUT:
        raise np.linalg.LinAlgError("the Stein equation needs a stable matrix")
    return Q


def resolvent(A: Array, B: Array, points: Array) -> Array:
    """``(z I − A)⁻¹ B`` at each point; `B` may differ from point to point."""
    B = np.broadcast_to(B, (len(points), *B.shape[-2:]))
    result = np.empty(B.shape, complex)
    if not result.size:
        return result
    step = max(1, _CHUNK_ENTRIES // max(1, A.size))
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        result[part] = np.linalg.solve(points[part, None, None] * np.eye(len(A)) - A, B[part])
    return result


def response(system: LTI, points: Array) -> Array:
    """The transfer matrix at complex points, ``(points, outputs, inputs)``."""
    return system.C @ resolvent(system.A, system.B, points) + system.D


def response_derivatives(
    system: LTI, derivatives: LTI, points: Array, drive: Array | None = None
) -> Array:
    """Derivatives of the transfer matrix times `drive`, ``(stack, points, outputs, columns)``."""
    if drive is None:
        drive = np.eye(system.B.shape[1])
    state = resolvent(system.A, system.B @ drive, points)
    left = transposed(resolvent(system.A.T, system.C.T, points))
    result = np.empty((len(derivatives.A), len(points), len(system.C), state.shape[-1]), complex)
    for i, (A, B, C, D) in enumerate(zip(*derivatives)):
        result[i] = left @ (A @ state + B @ drive) + C @ state + D @ drive
    return result
