"""Take out of a filter's output what its unknown initial state and lost inputs put there.

Both classes serve a filter whose output should be white. `Projection` does it for a whole
stretch, and `Transient` causally, as samples arrive. Columns are ``(columns, channels, time)``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from aemf.base.types import TINY_ROOT, Array
from aemf.numerics.filtering import free_response
from aemf.numerics.lti import LTI, r_factor

#: A state that shows less than this, beside the most visible one, is not scaled up any further.
_FAINTEST_STATE = 1e-6
#: Scaled responses with a smaller singular value are dependent.
_RANK_TOLERANCE = 1e-11
#: Tikhonov's term. Directions that barely show would otherwise be solved for from noise, and feed
#: the regressors.
_REGULARISATION = 1e-14
#: Samples of a free response that are factored as they stand.
_FREE_BLOCK = 256
#: The chance that noise alone passes for an initial state.
STATE_SIGNIFICANCE = 1e-4
#: The prior's size beside the noise: large enough to be diffuse, small enough for rounding.
DIFFUSE = 1e4
#: A residual is used up if its error is this many times the noise.
_USED_UP = 100.0
#: The state is known once its error weighs a tenth of one noisy sample, over all time to come.
_KNOWN = 0.35
#: Rows of one Kalman update, at least: fewer would leave the time to Python.
_BLOCK_ROWS = 48
#: Numbers of the free response that are kept ready.
_RESPONSE_ENTRIES = 2**13
#: A smaller error of state is set to zero, before it becomes a slow, subnormal number.
_DIED_OUT = 1e-40


class StateAndSignals(NamedTuple):
    """What best accounts for a filter's output."""

    initial_state: Array
    inputs: Array  # with the lost values filled in


def _responses(system: LTI, free: Array, length: int, lost: Array) -> Array:
    """The output ``(length × channels, lost)`` for a unit error at each lost (input, sample)."""
    result = np.zeros((length, len(system.C), len(lost)))
    for column, (row, sample) in enumerate(lost):
        later = free[: length - sample - 1] @ system.B[:, row]
        result[sample, :, column] = system.D[:, row]
        result[sample + 1 : sample + 1 + len(later), :, column] = later
    return result.reshape(length * len(system.C), len(lost))


def _root_of_free_response(A: Array, free: Array) -> Array:
    """Its R factor. Each block of it is the first times a power of A, and so is that block's R."""
    blocks, rest = divmod(len(free), _FREE_BLOCK)
    parts = [free[len(free) - rest :].reshape(rest * free.shape[1], len(A))]
    if blocks:
        power = np.linalg.matrix_power(A, _FREE_BLOCK)
        parts.append(r_factor(free[:_FREE_BLOCK].reshape(-1, len(A))))
        for _ in range(blocks - 1):
            parts.append(parts[-1] @ power)
    return r_factor(np.vstack(parts))


def _by_time(columns: Array) -> Array:
    """The columns as those of a matrix, whose rows run through the channels of each sample."""
    return columns.transpose(2, 1, 0).reshape(-1, len(columns))


def _inverse_norms(matrix: Array, floor: float = 0.0) -> Array:
    """Factors that scale each column to unit norm; `floor` is relative to the largest norm."""
    norms = np.linalg.norm(matrix, axis=0)
    return 1 / np.maximum(norms, max(floor * norms.max(initial=0), TINY_ROOT))


def state_scales(system: LTI, length: int) -> Array:
    """An error of each state that shows, over so many samples, as much as one noisy sample."""
    free = free_response(system.A, system.C, length)
    return _inverse_norms(free.reshape(len(free) * len(system.C), system.order), _FAINTEST_STATE)


def block_length(system: LTI) -> int:
    """The samples from one check of a `Transient` to the next."""
    return max(1, max(_BLOCK_ROWS, system.order) // len(system.C))


class Projection:
    """Least squares for the initial state and the inputs that `missing` marks."""

    def __init__(self, system: LTI, length: int, missing: Array | None = None) -> None:
        self._lost = np.zeros((0, 2), int) if missing is None else np.argwhere(missing)
        self._order, free = system.order, free_response(system.A, system.C, length)
        self._span = min(length, len(free) + self._lost[:, 1].max(initial=-1) + 1)
        responses = free.reshape(len(free) * len(system.C), system.order)
        if len(self._lost):
            states = np.pad(responses, ((0, self._span * len(system.C) - len(responses)), (0, 0)))
            responses = np.hstack([states, _responses(system, free, self._span, self._lost)])
        root = r_factor(responses) if len(self._lost) else _root_of_free_response(system.A, free)
        of_states, of_inputs = np.split(root, [system.order], axis=1)
        scale = np.r_[_inverse_norms(of_states, _FAINTEST_STATE), _inverse_norms(of_inputs)]
        # The SVD of a tall matrix is slow. So U comes from its R factor, and is then made
        # orthonormal again, by ``U = Q Lᵀ``.
        _, values, Vt = np.linalg.svd(root * scale, full_matrices=False)
        self.rank = int((values > _RANK_TOLERANCE).sum())
        V, values = scale[:, None] * Vt[: self.rank].T, values[: self.rank]
        U = responses @ (V / values)
        to_Q = np.linalg.inv(np.linalg.cholesky(U.T @ U)).T
        self._basis = U @ to_Q
        self._solution = (V * values / (values**2 + _REGULARISATION)) @ to_Q

    def explain(self, output: Array, inputs: Array) -> StateAndSignals:
        """The initial state, and the inputs mended, that best cancel `output`."""
        values = -self._solution @ (self._basis.T @ output[:, : self._span].T.ravel())
        if len(self._lost):
            inputs = inputs.copy()
            inputs[tuple(self._lost.T)] += values[self._order :]
        return StateAndSignals(values[: self._order], inputs)

    def stands_out(self, output: Array) -> bool:
        """Whether `output` holds more of these responses than its noise would by chance."""
        explained = np.sum((self._basis.T @ output[:, : self._span].T.ravel()) ** 2)
        noise_variance = (np.sum(output**2) - explained) / max(output.size - self.rank, 1)
        return bool(explained > noise_variance * chdtri(max(self.rank, 1), STATE_SIGNIFICANCE))

    def remove(self, columns: Array) -> None:
        """Project every column, in place."""
        head = columns[:, :, : self._span]
        explained = self._basis @ (self._basis.T @ _by_time(head))
        head -= explained.reshape(head.shape[::-1]).T


class Transient:
    """Recursive residuals: a square-root Kalman filter on the error of the filter's state.

    The result does not depend on how the samples are grouped into calls.

    Attributes
    ----------
    mean : the estimated error of state, a column for each of the columns
    factor : a square root of its covariance; zero once the state is known
    block : the most samples that `remove` takes at once
    observability : the triangular root of that Gramian over the horizon
    state_scales, input_scales : an error of each that shows as much as one noisy sample
    """

    def __init__(self, system: LTI, columns: int, horizon: int) -> None:
        n, p = system.order, len(system.C)
        self._system, self.block = system, block_length(system)
        longest = max(horizon, self.block, _RESPONSE_ENTRIES // (1 + n * p))
        self._long_response = free_response(system.A, system.C, longest)
        free = self._long_response[: max(horizon, self.block)]
        self._block_response = np.zeros((self.block, p, n))
        self._block_response[: len(free)] = free[: self.block]
        self.observability = r_factor(free.reshape(len(free) * p, n))
        self.input_scales = _inverse_norms(np.vstack([system.D, self.observability @ system.B]))
        self._powers = [np.eye(n)]
        for _ in range(self.block):
            self._powers.append(system.A @ self._powers[-1])
        self.state_scales = _inverse_norms(self.observability, _FAINTEST_STATE)
        self.factor = np.diag(DIFFUSE * self.state_scales)
        self.mean = np.zeros((n, columns))

    @property
    def active(self) -> bool:
        """Whether there is anything left to learn."""
        return bool(self.factor.any())

    def remove(self, columns: Array, missing: Array | None = None) -> Array:
        """Whiten up to `block` samples, in place, by one update of the array algorithm.

        Gives which residuals ``(channels, time)`` went to finding the state or a lost value.

        With O the free response, P the covariance, and V and W the effects of the lost inputs on
        outputs and state, a QR factorisation makes the left side lower triangular::

            [O  P½   V   I]         [S½     0  ]
            [Aᵏ P½   W   0]   →     [K S½   P⁺½]
        """
        n, length = self._system.order, columns.shape[2]
        lost = np.zeros((0, 2), int) if missing is None else np.argwhere(missing)
        rows = length * columns.shape[1]
        free, power = self._block_response[:length].reshape(rows, n), self._powers[length]
        array = np.zeros((rows + n, n + len(lost) + rows))
        array[:, :n] = np.vstack([free, power]) @ self.factor
        array[:rows, n + len(lost) :] = np.eye(rows)
        if len(lost):
            on_outputs = _responses(self._system, self._block_response, length, lost)
            on_state = [self._powers[length - 1 - k] @ self._system.B[:, row] for row, k in lost]
            effect = np.vstack([on_outputs, np.array(on_state).T])
            array[:, n : n + len(lost)] = effect * DIFFUSE * self.input_scales[lost[:, 0]]
        lower = r_factor(array.T).T
        lower = lower * np.where(np.diag(lower) < 0, -1, 1)
        innovation = _by_time(columns) - free @ self.mean
        # Not SciPy's triangular solver: waking its own pool of threads costs milliseconds.
        # Reversed, the matrix is upper triangular, so nothing is pivoted.
        white = np.linalg.solve(lower[rows - 1 :: -1, rows - 1 :: -1], innovation[::-1])[::-1]
        self.mean = power @ self.mean + lower[rows:, :rows] @ white
        self.factor = lower[rows:, rows:]
        columns[:] = white.reshape(columns.shape[::-1]).T
        return np.asarray(lower.diagonal()[:rows] > _USED_UP).reshape(length, -1).T

    def stop_if_known(self) -> None:
        """Stop learning if the state is now known."""
        if np.linalg.norm(self.observability @ self.factor) <= _KNOWN:
            self.factor = np.zeros_like(self.factor)

    def fade(self, columns: Array) -> None:
        """When not `active`, subtract the dying response to the last error of state, in place."""
        for start in range(0, columns.shape[2], len(self._long_response)):
            if not self.mean.any():
                break
            part = columns[:, :, start : start + len(self._long_response)]
            length = part.shape[2]
            response = self._long_response[:length].reshape(-1, len(self.mean)) @ self.mean
            part -= response.reshape(part.shape[::-1]).T
            self.mean = np.linalg.matrix_power(self._system.A, length) @ self.mean
            self.mean[np.abs(self.mean) <= _DIED_OUT] = 0
