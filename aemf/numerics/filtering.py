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
    """A system and a stack of terms, which take a block of samples in one product::

        ξ⁺ = A ξ + B z                  r = C ξ + D z
        η⁺ = A η + A′ ξ + B′ z          e = C η + C′ ξ + D′ z

    Only the states at the start of each block are worked out. Signals must fill whole blocks.
    """

    BLOCK = _BLOCK

    def __init__(self, system: LTI, terms: LTI) -> None:
        (A, B, C, D), inputs, n = system, system.B.shape[1], system.order
        # The responses to a unit of each first input, and of each entry of the first ξ.
        z, xi = np.eye(inputs, inputs + n), np.eye(n, inputs + n, inputs)
        eta, outputs, states = np.zeros((len(terms.A), *xi.shape)), [], []
        for _ in range(_BLOCK):
            of_terms = C @ eta + terms.C @ xi + terms.D @ z
            outputs.append(np.concatenate([of_terms, (C @ xi + D @ z)[None]]))
            eta, xi, z = A @ eta + terms.A @ xi + terms.B @ z, A @ xi + B @ z, 0 * z
            states.append(np.concatenate([eta, xi[None]]))
        self._to_outputs = _block_outputs(np.array(outputs), inputs)
        self._to_states = _block_states(np.array(states), inputs)
        self._outer = Recursion(xi[:, inputs:])

    def __call__(self, z: Array, state: Array) -> tuple[Array, Array]:
        """The outputs ``(rows, outputs, time)``, and the final state.

        Both have a row for each term, and a last one for the system; or that one alone.
        """
        count, split = z.shape[1] // _BLOCK, len(z) * _BLOCK
        known = np.empty((count, self._to_states.shape[1]))
        known[:, :split] = z.reshape(len(z), count, _BLOCK).swapaxes(0, 1).reshape(count, split)
        drive = known[:, :split] @ self._to_states[-1:, :split]
        (known[:, split:],), last = self._outer(drive, state[-1:])
        outputs = known @ self._to_outputs[-len(state) :]
        if len(state) > 1:
            eta, last_eta = self._outer(known @ self._to_states[:-1], state[:-1])
            outputs[:-1] += eta @ self._to_outputs[-1, split:]
            last = np.concatenate([last_eta, last])
        by_output = outputs.reshape(len(state), count, -1, _BLOCK).swapaxes(1, 2)
        return by_output.reshape(len(state), -1, z.shape[1]), last


def _block_outputs(responses: Array, inputs: int) -> Array:
    """For each row: from a block's inputs and its first ξ to its outputs, Toeplitz in time."""
    by_source = responses.transpose(1, 3, 2, 0)  # (rows, sources, outputs, time)
    rows, sources, outputs, _ = by_source.shape
    matrix = np.zeros((rows, inputs * _BLOCK + sources - inputs, outputs, _BLOCK))
    for k in range(_BLOCK):
        matrix[:, k : inputs * _BLOCK : _BLOCK, :, k:] = by_source[:, :inputs, :, : _BLOCK - k]
    matrix[:, inputs * _BLOCK :] = by_source[:, inputs:]
    return matrix.reshape(rows, -1, outputs * _BLOCK)


def _block_states(responses: Array, inputs: int) -> Array:
    """The same to the state after it."""
    responses[np.abs(responses) < TINY_ROOT] = 0  # subnormal numbers are very slow
    _, rows, n, _ = responses.shape
    of_inputs = (
        responses[::-1, :, :, :inputs].transpose(1, 3, 0, 2).reshape(rows, inputs * _BLOCK, n)
    )
    return np.concatenate([of_inputs, responses[-1, :, :, inputs:].swapaxes(1, 2)], axis=1)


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
