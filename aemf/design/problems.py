"""A criterion and limits for one plant; and, if that is linear, their certificate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from aemf.base.errors import IdentifiabilityError, quoted
from aemf.base.progress import progress_bar
from aemf.base.types import Array
from aemf.design import criteria, published, search
from aemf.design.certificate import by_frequency, certify
from aemf.design.constraints import Constraints
from aemf.design.steady_state import Information, Pooling, matrix
from aemf.models.identifiability import dependent
from aemf.numerics.lti import root_of

DESIGNING = "Designing the input"
#: Faults whose regressors are dependent to this share, under every input, cannot be told apart.
_DEPENDENT = 1e-7


class DesignProblem(ABC):
    """Its inputs are one period of those that are in use, and its faults are weighted."""

    criterion: str
    constraints: Constraints
    #: No input within the limits has a higher score.
    bound = np.inf

    @abstractmethod
    def score(self, inputs: Array) -> float:
        """The criterion."""

    @abstractmethod
    def by_search(self, rng: np.random.Generator, *, progress: bool, quick: bool = False) -> Array:
        """The best input that the default method finds."""

    @abstractmethod
    def best_of(self, signals: Sequence[Array]) -> Array:
        """Of some that meet the `constraints`. It meets all limits."""


class CertifiedProblem(DesignProblem):
    def __init__(
        self,
        criterion: str,
        information: Information,
        pooling: Pooling,
        constraints: Constraints,
        names: tuple[str, ...],
    ) -> None:
        self.criterion, self.information, self.constraints = criterion, information, constraints
        self._pooling, self._blocks = pooling, by_frequency(information, constraints)
        # Each fault's gains at all allowed frequencies, real and imaginary parts side by side.
        by_fault = np.ascontiguousarray(self._blocks.T.swapaxes(0, 1))
        rows = by_fault.reshape(len(by_fault), -1).view(float)
        lost = dependent(np.hstack([rows[: len(names)], root_of(pooling.known)]), names, _DEPENDENT)
        if lost:
            raise IdentifiabilityError(
                f"No input of period {constraints.period} within these limits can excite "
                f"{quoted(lost)} and tell them apart. Use a longer period, a wider band or more "
                "inputs.",
                lost,
            )
        bounding = "A" if criterion == criteria.WORST_FAULT else criterion
        self.certificate = certify(self._blocks, bounding, pooling.total(rows @ rows.T), pooling)
        self.bound = self.certificate.bound

    def score(self, inputs: Array) -> float:
        return criteria.value(self.criterion, self._pooling.total(matrix(self.information, inputs)))

    def best_of(self, signals: Sequence[Array]) -> Array:
        return max(signals, key=self.score)

    def by_search(self, rng: np.random.Generator, *, progress: bool, quick: bool = False) -> Array:
        with progress_bar(search.rounds(self.constraints), DESIGNING, shown=progress) as bar:
            return search.search(
                self.information,
                self._pooling,
                self._blocks,
                self.certificate,
                self.criterion,
                rng=rng,
                bar=bar,
                quick=quick,
            )

    def by_subgradient(
        self, rng: np.random.Generator, *, step: float | None, progress: bool
    ) -> Array:
        """The best input that Algorithm 1 finds."""
        with progress_bar(published.MAX_ITERATIONS, DESIGNING, shown=progress) as bar:
            return published.subgradient_ascent(
                self.information, self.constraints, bound=self.bound, step=step, rng=rng, bar=bar
            )
