"""``x⁺ = A x + B u``, ``y = C x + D u``, in blocks, so that BLAS does the loop over samples."""

import numpy as np

from aemf.base.types import TINY_ROOT, Array
from aemf.numerics.lti import LTI

#: Samples taken in one product.
_BLOCK = 16
#: Samples whose states are held at once.
_CHUNK = 2**14
#: A response has died out at this share of its peak, which is below rounding.
_DIED_OUT = 1e-18
#: Up to this order a block is one product with a Toeplitz matrix; above, a short loop is cheaper.
_TOEPLITZ_ORDER = 12


class Recursion:
    """Solves ``x[k + 1] = A x[k] + drive[k]`` for many signals at once.

    From the start of one block to the next, the states obey the same kind of equation in a power
    of A. So an outer recursion finds those, and the states inside all blocks follow side by side.
    """

    def __init__(self, A: Array) -> None:
        self._step = np.ascontiguousarray(A.T)
        self._outer: Recursion | None = None

    def __call__(self, drive: Array, start: Array) -> tuple[Array, Array]:
        """States ``(signals, time, n)`` from `start` ``(signals, n)``, and the state after them."""
        signals, length, n = drive.shape
        states = np.empty(drive.shape)
        if not n:
            return states, start
        whole = length - length % _BLOCK if length >= 2 * _BLOCK else 0
        if whole:
            if self._outer is None:
                self._prepare()
            assert self._outer is not None
            grouped = drive[:, :whole].reshape(-1, _BLOCK * n)
            block_starts, start = self._outer(
                (grouped @ self._drive_to_next_block).reshape(signals, -1, n), start
            )
            inside = self._inside(grouped, block_starts.reshape(-1, n)).reshape(signals, whole, n)
            if whole == length:
                return inside, start
            states[:, :whole] = inside
        for k in range(whole, length):
            states[:, k] = start
            start = start @ self._step + drive[:, k]
        return states, start

    def _prepare(self) -> None:
        n = len(self._step)
        powers = [np.eye(n)]
        for _ in range(_BLOCK):
            power = powers[-1] @ self._step
            power[np.abs(power) < TINY_ROOT] = 0  # subnormal numbers are very slow
            powers.append(power)
        self._drive_to_next_block = np.vstack(powers[_BLOCK - 1 :: -1])
        if n <= _TOEPLITZ_ORDER:
            self._free = np.hstack(powers[:_BLOCK])
            self._toeplitz = np.zeros((_BLOCK * n, _BLOCK * n))
            for j in range(1, _BLOCK):
                self._toeplitz[(j - 1) * n : j * n, j * n :] = self._free[:, : -j * n]
        self._outer = Recursion(powers[_BLOCK].T)

    def _inside(self, grouped: Array, block_starts: Array) -> Array:
        n = len(self._step)
        if n <= _TOEPLITZ_ORDER:
            inside = grouped @ self._toeplitz
            inside += block_starts @ self._free
            return inside
        inside = np.empty((len(block_starts), _BLOCK, n))
        inside[:, 0] = block_starts
        for j in range(1, _BLOCK):
            inside[:, j] = block_starts = (
                block_starts @ self._step + grouped[:, (j - 1) * n : j * n]
            )
        return inside


class Lifted:
    """A small system that takes a block of samples in one product. Signals fill whole blocks."""

    BLOCK = _BLOCK

    def __init__(self, system: LTI) -> None:
        n, inputs = system.B.shape
        impulses = np.eye(inputs * _BLOCK, inputs * _BLOCK + n).reshape(inputs, _BLOCK, -1)
        state, outputs = np.eye(n, inputs * _BLOCK + n, inputs * _BLOCK), []
        for k in range(_BLOCK):
            outputs.append(system.C @ state + system.D @ impulses[:, k])
            state = system.A @ state + system.B @ impulses[:, k]
        self._outputs, self._split = np.stack(outputs, 2), inputs * _BLOCK
        self._drive_to_next_block = np.ascontiguousarray(state[:, : self._split].T)
        self._outer = Recursion(state[:, self._split :])

    def __call__(self, inputs: Array, state: Array) -> tuple[Array, Array]:
        """The outputs ``(outputs, time)`` and the final state."""
        count, split = inputs.shape[1] // _BLOCK, self._split
        known = np.empty((count, self._outputs.shape[1]))
        for i, row in enumerate(inputs):
            known[:, i * _BLOCK : (i + 1) * _BLOCK] = row.reshape(count, _BLOCK)
        block_starts, last = self._outer(
            (known[:, :split] @ self._drive_to_next_block)[None], state[None]
        )
        known[:, split:] = block_starts[0]
        return (known @ self._outputs).reshape(len(self._outputs), -1), last[0]


def run(system: LTI, inputs: Array, state: Array | None = None) -> tuple[Array, Array]:
    """The outputs ``(outputs, time)`` of a discrete system, and its final state."""
    recursion = Recursion(system.A)
    last = np.zeros((1, system.order)) if state is None else state[None]
    outputs = np.empty((len(system.C), inputs.shape[1]))
    for start in range(0, inputs.shape[1], _CHUNK):
        part = slice(start, start + _CHUNK)
        states, last = recursion((inputs[:, part].T @ system.B.T)[None], last)
        outputs[:, part] = system.C @ states[0].T + system.D @ inputs[:, part]
    return outputs, last[0]


def free_response(A: Array, C: Array, length: int) -> Array:
    """``C Aᵏ`` as ``(time, outputs, n)``, up to `length` or until it has died out."""
    rows, power, scale = C, A, np.abs(C).max(initial=0)
    while len(rows) < length * len(C):
        later = rows[: length * len(C) - len(rows)] @ power
        if np.abs(later).max(initial=0) <= _DIED_OUT * scale and len(rows) >= len(A) * len(C):
            break
        rows, power = np.vstack([rows, later]), power @ power
        scale = max(scale, np.abs(later).max(initial=0))
    return rows.reshape(len(rows) // len(C), len(C), len(A))
