"""A criterion and limits for one plant; and, if that is linear, their certificate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from aemf.base.errors import IdentifiabilityError, quoted
from aemf.base.progress import progress_bar
from aemf.base.types import Array
from aemf.design import criteria, published, search
from aemf.design.certificate import Certificate, by_frequency, certify
from aemf.design.constraints import Constraints
from aemf.design.steady_state import Information, Pooling
from aemf.models.identifiability import dependent
from aemf.numerics.lti import root_of

DESIGNING = "Designing the input"
#: Faults whose regressors are dependent to this share, under every input, cannot be told apart.
_DEPENDENT = 1e-7


class DesignProblem(ABC):
    """Its inputs are one period of those that are in use, and its faults are weighted."""

    criterion: str
    constraints: Constraints

    @property
    def bound(self) -> float:
        """No input within the limits has a higher score."""
        return np.inf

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
    """The certificate may be that of a smaller problem, `relaxed`, whose score is never lower."""

    def __init__(
        self,
        criterion: str,
        information: Information,
        pooling: Pooling,
        constraints: Constraints,
        relaxed: tuple[Information, Pooling] | None = None,
    ) -> None:
        self.criterion, self.information, self.constraints = criterion, information, constraints
        for_bound, self._pooling_for_bound = relaxed or (information, pooling)
        self._pooling, self._blocks = pooling, by_frequency(for_bound, constraints)

    def require_excitation(self, names: tuple[str, ...]) -> None:
        """Of the first plant's faults."""
        rows = self._blocks.features()[: len(names)]
        lost = dependent(np.hstack([rows, root_of(self._pooling.known[0])]), names, _DEPENDENT)
        if lost:
            raise IdentifiabilityError(
                f"No input of period {self.constraints.period} within these limits can excite "
                f"{quoted(lost)} and tell them apart. Use a longer period, a wider band or more "
                "inputs.",
                lost,
            )

    @cached_property
    def certificate(self) -> Certificate:
        bounding = "A" if self.criterion == criteria.WORST_FAULT else self.criterion
        return certify(self._blocks, bounding, self._pooling_for_bound)

    @property
    def bound(self) -> float:
        return self.certificate.bound

    def score(self, inputs: Array) -> float:
        information = self._pooling.total(self.information.features(inputs))
        return criteria.value(self.criterion, information)

    def draft(self, rng: np.random.Generator) -> Array:
        """A good input at little cost: one of those from which a search would start."""
        draws, centre = (
            search.drawn(self._blocks, self.certificate, rng, 2),
            self.constraints.centre,
        )
        return self.best_of([self.constraints.stretched(x - centre[:, None]) for x in draws])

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
