"""How the past is weighed, and how far to trust one window's least squares, equation (9)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.estimation.alarms import Test
from aemf.estimation.fit import HOPELESS, MOST_LEVEL, RESOLUTION, is_negligible
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme

#: Window times unknowns squared: about 1 GB of sums.
MAX_WINDOW_NUMBERS = 50_000_000
#: A variance inflation beyond which regressors count as dependent.
COLLINEAR = 1e12
_BATCHES = 20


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


class Verdict(NamedTuple):
    """On one window, or on each. Nothing else means anything where it is not `valid`."""

    variance: Any  # times the inverse Gramian, the covariance
    pull: Any  # times the inverse Gramian and ``noise @ [values; −1]``, the bias
    statistic: Any  # F, for all faults being zero
    coloured: Any
    valid: Any


class Judge:
    """Turns a window's sums of squares into errors and validity.

    It works alike on numbers and on arrays over time, so a stream and a track share it.

    Attributes
    ----------
    probes : the matrices whose inner products with the inverse Gramian it needs, flattened
    noise : what noise in the regressors adds to their products with each column, per sample
    """

    def __init__(self, scheme: Scheme, filters: Filters, memory: Memory) -> None:
        n, self.first = len(scheme.unknowns), len(scheme.unknowns.offsets)
        self._memory, self._unknowns = memory, n
        self._identifiable = bool(scheme.identifiability)
        dof = max(1.0, memory.length * filters.channels - n)
        self.test = Test(n - self.first, dof, memory.length)
        self._per_dof = filters.expected / filters.channels
        self._colour, self._unit = filters.colour, filters.unit
        # The paper's method is followed however noisy its regressors; only its errors widen.
        self._most_noise = 0.5 if filters.white else np.inf
        products = filters.noise_products(min(4 * memory.length + 256, 4096))
        self.noise = np.zeros((n, n + 1)) if products is None else products
        self.probes: Array = np.array(
            [np.diag(scheme.scales**2).ravel(), self.noise[:, :-1].ravel()]
        )
        self._batch = max(1, memory.length // _BATCHES)
        batches = memory.length // self._batch * filters.channels
        self._gate = float(special.chdtri(batches, 1e-6) / batches) * filters.colour

    def widening(self, residuals: Array, inflation: Any) -> Array:
        """The factor on the variance, from the residuals ``(blocks, channels, window)`` of a fit.

        It is the residual's power at low frequencies over that of white noise, by batch means,
        where that is beyond chance. Each block's factor serves until the next block is whole.
        """
        whole = residuals[..., : residuals.shape[2] // self._batch * self._batch]
        sums = whole.reshape(*whole.shape[:2], whole.shape[2] // self._batch, self._batch).sum(3)
        ratio = (sums**2).sum((1, 2)) / np.maximum(np.einsum("bpt,bpt->b", whole, whole), 1e-300)
        return np.where((ratio > self._gate) & (inflation < COLLINEAR), ratio, self._colour)

    def __call__(
        self,
        squares: Any,
        inflation: Any,
        probed: Any,
        widening: Any,
        size: Any,
        dof: Any,
        count: Any,
    ) -> Verdict:
        """`squares` holds the energy of the residual, of what the unknowns explain, and of what
        the faults alone explain. `inflation` sums the regressors' variance inflation factors.
        """
        (total, explained, tested), (weakness, noisiness) = squares, probed
        larger: Any = np.maximum if isinstance(total, np.ndarray) else max
        left = larger(total - explained, 1e-14 * total + RESOLUTION**2 * size + 1e-300)
        samples, shrink = self._memory.weights(count)
        free = dof - shrink * self._unknowns
        level = left / (larger(free, 0.5) * self._per_dof)  # over the stated noise
        variance = level * widening * (self._unit * shrink)
        # Each term reaches 1 where a regressor is a mix of the others, rounding, or too weak.
        doubt = inflation * (1 / COLLINEAR) + weakness * (
            RESOLUTION**2 * size + variance / HOPELESS**2
        )
        # Noise in the regressors pulls the values toward the point of linearisation.
        noise = larger(-level, -MOST_LEVEL) * -samples
        share = noise * noisiness
        valid = (doubt < 1) & (share < self._most_noise) & (free >= 1) & self._identifiable
        # An error of method never averages out, and must not raise an alarm.
        doubted = variance * (1 + is_negligible(level, left, size) * free)
        statistic = tested / (doubted * self.test.unknowns)
        return Verdict(
            variance, noise / larger(1 - share, 0.1), statistic, widening > self._colour, valid
        )


def faults_of(
    values: Array, inverse: Array, bias: Array, variance: Any, shapes: Array | None
) -> tuple[Array, Array]:
    """Values and standard errors: of the unknowns, or with `shapes` of the faults they make."""
    if shapes is None:
        return values, np.sqrt(variance * inverse.diagonal().T + bias * bias)
    spread = np.einsum("ij...,jk...,ik...->i...", shapes, inverse, shapes)
    return (shapes * values).sum(1), np.sqrt(variance * spread + (shapes * bias).sum(1) ** 2)
