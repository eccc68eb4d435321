"""Take out of a filter's output what its unknown initial state and lost inputs put there.

Both classes serve a filter whose output should be white. `Projection` does it for a whole
stretch, and `Transient` causally, as samples arrive. Columns are ``(columns, channels, time)``.
"""

import numpy as np
from scipy.special import chdtri

from aemf.base.checks import Array
from aemf.numerics.filtering import free_response
from aemf.numerics.lti import LTI, triangle


def _responses(system: LTI, free: Array, length: int, lost: Array) -> Array:
    """The output ``(length × channels, lost)`` for a unit error at each lost (input, sample)."""
    result = np.zeros((length, len(system.C), len(lost)))
    for column, (row, sample) in enumerate(lost):
        later = free[: length - sample - 1] @ system.B[:, row]
        result[sample, :, column] = system.D[:, row]
        result[sample + 1 : sample + 1 + len(later), :, column] = later
    return result.reshape(length * len(system.C), len(lost))


def _by_time(columns: Array) -> Array:
    return columns.transpose(2, 1, 0).reshape(-1, len(columns))


def _inverse_norms(matrix: Array, floor: float = 0.0) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return 1 / np.maximum(norms, max(floor * norms.max(initial=0), 1e-150))


class Projection:
    """Least squares for the initial state and the inputs that `missing` marks."""

    def __init__(self, system: LTI, length: int, missing: Array | None = None) -> None:
        self._lost = np.zeros((0, 2), int) if missing is None else np.argwhere(missing)
        self._order, free = system.order, free_response(system.A, system.C, length)
        self._span = min(length, len(free) + self._lost[:, 1].max(initial=-1) + 1)
        states = np.zeros((self._span * len(system.C), system.order))
        states[: len(free) * len(system.C)] = free.reshape(len(free) * len(system.C), system.order)
        inputs = _responses(system, free, self._span, self._lost)
        scale = np.r_[_inverse_norms(states, 1e-6), _inverse_norms(inputs)]
        U, values, Vt = np.linalg.svd(np.hstack([states, inputs]) * scale, full_matrices=False)
        self.rank = int((values > 1e-11).sum())
        self._basis = U[:, : self.rank]
        # Directions that barely show would be solved for from noise, and feed the regressors.
        inverse = values / (values**2 + 1e-14)
        self._solution = (scale[:, None] * Vt.T * inverse)[:, : self.rank]

    def explain(self, output: Array, inputs: Array) -> tuple[Array, Array]:
        """The initial state, and the inputs mended, that best cancel `output`."""
        values = -self._solution @ (self._basis.T @ output[:, : self._span].T.ravel())
        if len(self._lost):
            inputs = inputs.copy()
            inputs[tuple(self._lost.T)] += values[self._order :]
        return values[: self._order], inputs

    def stands_out(self, output: Array) -> bool:
        """Whether `output` holds more of these responses than its noise would by chance."""
        explained = np.sum((self._basis.T @ output[:, : self._span].T.ravel()) ** 2)
        level = (np.sum(output**2) - explained) / max(output.size - self.rank, 1)
        return bool(explained > level * chdtri(max(self.rank, 1), 1e-4))

    def remove(self, columns: Array) -> None:
        """Project every column, in place."""
        head = columns[:, :, : self._span]
        explained = self._basis @ (self._basis.T @ _by_time(head))
        head -= explained.reshape(head.shape[::-1]).T


class Transient:
    """Recursive residuals: a square-root Kalman filter on the error of the filter's state.

    The result does not depend on how the samples are grouped into calls.
    """

    #: The prior's size beside the noise: large enough to be diffuse, small enough for rounding.
    DIFFUSE = 1e4

    def __init__(self, system: LTI, columns: int, horizon: int) -> None:
        n, p = system.order, len(system.C)
        self._system, self.block = system, max(1, max(48, n) // p)
        self._long = free_response(
            system.A, system.C, max(horizon, self.block, 2**13 // (1 + n * p))
        )
        free = self._long[: max(horizon, self.block)]
        self._free = np.zeros((self.block, p, n))
        self._free[: len(free)] = free[: self.block]
        self._energy = triangle(free.reshape(len(free) * p, n))
        self._input_scale = _inverse_norms(np.vstack([system.D, self._energy @ system.B]))
        self._powers = [np.eye(n)]
        for _ in range(self.block):
            self._powers.append(system.A @ self._powers[-1])
        self.factor = np.diag(self.DIFFUSE * _inverse_norms(self._energy, 1e-6))
        self.mean = np.zeros((n, columns))

    @property
    def active(self) -> bool:
        """Whether there is anything left to remove."""
        return bool(self.factor.any())

    def remove(self, columns: Array, missing: Array | None = None) -> None:
        """Whiten up to `block` samples, in place."""
        n, length = self._system.order, columns.shape[2]
        lost = np.zeros((0, 2), int) if missing is None else np.argwhere(missing)
        rows = length * columns.shape[1]
        free, leap = self._free[:length].reshape(rows, n), self._powers[length]
        array = np.zeros((rows + n, n + len(lost) + rows))
        array[:, :n] = np.vstack([free, leap]) @ self.factor
        array[:rows, n + len(lost) :] = np.eye(rows)
        if len(lost):
            reach = [self._powers[length - 1 - k] @ self._system.B[:, row] for row, k in lost]
            effect = np.vstack(
                [_responses(self._system, self._free, length, lost), np.array(reach).T]
            )
            array[:, n : n + len(lost)] = effect * self.DIFFUSE * self._input_scale[lost[:, 0]]
        lower = triangle(array.T).T
        lower = lower * np.where(np.diag(lower) < 0, -1, 1)
        error = _by_time(columns) - free @ self.mean
        # Not SciPy's triangular solver: waking its own pool of threads costs milliseconds.
        # Reversed, the matrix is upper triangular, so nothing is pivoted.
        white = np.linalg.solve(lower[rows - 1 :: -1, rows - 1 :: -1], error[::-1])[::-1]
        self.mean = leap @ self.mean + lower[rows:, :rows] @ white
        self.factor = lower[rows:, rows:]
        columns[:] = white.reshape(columns.shape[::-1]).T

    def finish(self) -> None:
        """Stop learning if the state is now known."""
        # What is left then weighs about a tenth of one noisy sample, over all time to come.
        if np.linalg.norm(self._energy @ self.factor) <= 0.35:
            self.factor = 0 * self.factor

    def fade(self, columns: Array) -> None:
        """When not `active`, subtract the dying response to the last error of state, in place."""
        for start in range(0, columns.shape[2], len(self._long)):
            if not self.mean.any():
                break
            part = columns[:, :, start : start + len(self._long)]
            length = part.shape[2]
            part -= (
                (self._long[:length].reshape(-1, len(self.mean)) @ self.mean)
                .reshape(part.shape[::-1])
                .T
            )
            self.mean = np.linalg.matrix_power(self._system.A, length) @ self.mean
            self.mean *= np.abs(self.mean) > 1e-40
