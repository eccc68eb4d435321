"""One window's least squares, equation (9), and how far to trust it.

`Solver` works alike on one window and on arrays with time as a last axis, so that a stream and
a track share every formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.estimation.alarms import Test
from aemf.estimation.fit import HOPELESS, RESOLUTION
from aemf.estimation.rows import smoothing
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme

#: Window times unknowns squared: about 2 GB of sums.
MAX_WINDOW_NUMBERS = 50_000_000


@dataclass(frozen=True)
class Memory:
    """How the past is weighed: a window of `length` samples, or exponential forgetting."""

    length: int  # with forgetting, the window of equal variance; no estimate comes sooner
    forgetting: float | None = None

    @classmethod
    def of(cls, window: Any, forgetting: Any, unknowns: int) -> "Memory | None":
        if window is not None and forgetting is not None:
            raise AemfError(
                "Give window or forgetting, not both: each sets how the past is weighed."
            )
        most = MAX_WINDOW_NUMBERS // (unknowns + 1) ** 2
        if forgetting is None:
            return (
                None if window is None else cls(checks.count(window, "window", unknowns + 2, most))
            )
        factor = checks.probability(forgetting, "forgetting")
        length = round((1 + factor) / (1 - factor))
        name = "The memory that forgetting gives, (1 + forgetting) / (1 - forgetting),"
        return cls(checks.count(length, name, unknowns + 2, most), factor)

    def weights(self, count: Any) -> tuple[Any, Any]:
        """The sum of the weights after `count` samples, and their mean square over their mean."""
        if self.forgetting is None:
            return self.length, 1.0
        oldest = self.forgetting ** (count * 1.0)
        return (1 - oldest) / (1 - self.forgetting), (1 + oldest) / (1 + self.forgetting)


class Solution(NamedTuple):
    """The answer for one window, or for each. Only `valid` ones mean anything."""

    values: Any
    variance: Any  # times the inverse Gramian, the covariance
    inverse_diagonal: Any
    bias: Any
    statistic: Any  # F, for all faults being zero
    coloured: Any
    valid: Any


class Solver:
    """Solves windows of the columns that `filters` make."""

    def __init__(self, scheme: Scheme, filters: Filters, memory: Memory, *, single: bool) -> None:
        self.memory, self.unknowns = memory, len(scheme.unknowns)
        self.first, self.filters = len(scheme.unknowns.offsets), filters
        self.identifiable = bool(scheme.identifiability)
        dof = max(1.0, memory.length * filters.channels - self.unknowns)
        self.test = Test(self.unknowns - self.first, dof, memory.length)
        scales = scheme.scales if single else scheme.scales[:, None]
        self._rounding, self._hopeless = (RESOLUTION * scales) ** 2, (scales / HOPELESS) ** 2
        self._per_dof = filters.expected / filters.channels
        self._colour, self._unit = filters.colour, filters.unit
        self._noise = filters.noise_products(min(4 * memory.length + 256, 4096))
        if self._noise is not None:
            self._noise_gramian = np.ascontiguousarray(self._noise[:, :-1])
            self._noise_target = self._noise[:, -1] if single else self._noise[:, -1:]
        pole = smoothing(memory.length)
        slow_dof = dof * (1 - pole**2) / (1 + pole**2)
        self._gate = float(special.chdtri(slow_dof, 1e-6) / slow_dof) * filters.colour
        self._times: Callable[..., Any] = np.dot if single else _times
        self._inner: Callable[..., Any] = _plain_inner if single else _inner
        self._trace: Callable[..., Any] = _plain_trace if single else _trace

    def __call__(
        self, gramian: Array, slow: Array, inverse: Array, size: Any, dof: Any, count: Any
    ) -> Solution:
        """From the sums over a window, with `inverse` the regressors' inverse Cholesky factor."""
        times, inner, n = self._times, self._inner, self.unknowns
        back = inverse.swapaxes(0, 1)
        scores = times(inverse, gramian[n, :n])
        values = times(back, scores)
        total, explained = gramian[n, n], inner(scores, scores)
        left = _larger(total - explained, 1e-14 * total + RESOLUTION**2 * size + 1e-300)
        samples, shrink = self.memory.weights(count)
        free = dof - shrink * n
        level = left / (_larger(free, 0.5) * self._per_dof)  # over the stated noise
        # The share of the residual at low frequencies, over that of white noise.
        ratio = (slow[n, n] + inner(values, times(slow[:n, :n], values) - 2 * slow[n, :n])) / left
        coloured = ratio > self._gate
        variance = level * self._unit * shrink * (self._colour + coloured * (ratio - self._colour))

        diagonal = (inverse * inverse).sum(0)
        energy = gramian.diagonal().T[:n]
        # Each of these reaches 1 where a regressor is a mix of the others, rounding, or too weak.
        doubt = inner(diagonal, 1e-12 * energy + self._rounding * size + self._hopeless * variance)
        valid = (doubt < 1) & (free >= 1) & self.identifiable
        bias: Any = 0.0
        if self._noise is not None:
            # Noise in the regressors pulls the values toward the point of linearisation. A wrong
            # model inflates the level, so no more than three times the stated noise counts.
            noise = -_larger(-level, -9.0) * samples
            share = noise * self._trace(inverse, self._noise_gramian)
            pull = self._noise_target - self._noise_gramian @ values
            bias = times(back, times(inverse, pull)) * (noise / _larger(1 - share, 0.1))
            valid = valid & ((share < 0.5) | (not self.filters.white))
        if self.first:
            explained = inner(scores[self.first :], scores[self.first :])
        statistic = explained / (variance * (n - self.first))
        return Solution(values, variance, diagonal, bias, statistic, coloured, valid)


def faults_of(
    solution: Solution, inverse: Array, shapes: Array | None, first: int
) -> tuple[Array, Array]:
    """The faults and their standard errors. `shapes` applies the signatures, if there are any."""
    if shapes is None:
        errors = np.sqrt(
            solution.variance * solution.inverse_diagonal + solution.bias * solution.bias
        )
        return solution.values[first:], errors[first:]
    spread = (np.einsum("kj...,ij...->ki...", inverse, shapes) ** 2).sum(0)
    bias = (shapes * solution.bias).sum(1)
    return (shapes * solution.values).sum(1), np.sqrt(solution.variance * spread + bias * bias)


def _larger(a: Any, b: Any) -> Any:
    return np.maximum(a, b) if isinstance(a, np.ndarray) else a if a > b else b


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijt,jt->it", matrices, vectors)


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("it,it->t", a, b)


def _plain_inner(a: Array, b: Array) -> float:
    return float(a.dot(b))


def _trace(inverse: Array, matrix: Array) -> Array:
    return np.einsum("ijt,ijt->t", matrix @ inverse, inverse)


def _plain_trace(inverse: Array, matrix: Array) -> float:
    return float(np.vdot(inverse.dot(matrix), inverse))
