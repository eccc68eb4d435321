"""The unknowns of the regression: offsets, then a coefficient for each fault and signature."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from aemf.base import checks
from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.base.functions import Portable, over_time
from aemf.model.system import MAX_FAULTS, DAESystem


@dataclass(frozen=True)
class Signature:
    """A known function of time, possibly shifted or differentiated."""

    function: Callable[..., Any] | float
    name: str
    shift: float = 0.0
    derivative: int = 0
    step: float = 0.0

    def __call__(self, times: Array) -> Array:
        if not self.derivative:
            return self._values(times + self.shift)
        # A central difference that is exact for polynomials of degree `derivative + 5`.
        nodes = np.arange(-(half := self.derivative // 2 + 3), half + 1.0)
        weights = np.linalg.inv(np.vander(nodes, increasing=True))[self.derivative]
        weights = weights * np.prod(np.arange(1, self.derivative + 1) / self.step)
        centres = times + self.shift
        return weights @ np.array([self._values(centres + x * self.step) for x in nodes])

    def _values(self, times: Array) -> Array:
        if not callable(self.function):
            return np.full(len(times), self.function)
        # Filters look a few samples before the record starts, where √t or log t are undefined.
        try:
            with np.errstate(all="ignore"):
                return over_time(self.function, times, 1, self.name)[0]
        except ValueError:
            return over_time(self.function, np.maximum(times, 0), 1, self.name)[0]


@dataclass(frozen=True)
class Unknowns:
    """What an estimator solves for, in order."""

    faults: tuple[str, ...]
    offsets: tuple[str, ...]
    offset_rows: tuple[int, ...]  # in [y; u]
    owners: tuple[int, ...]  # the fault of each coefficient
    signatures: tuple[Signature | None, ...]  # of each coefficient; None for a constant

    @classmethod
    def of(cls, system: DAESystem, signatures: Any, offsets: Any) -> "Unknowns":
        if not system.names:
            raise AemfError("system has no faults to estimate. List some when you build it.")
        signatures = {} if signatures is None else signatures
        checks.instance(signatures, "signatures", Mapping, "Use {fault: [function of time, ...]}.")
        checks.positions(signatures, system.names, "signatures")
        pairs: list[tuple[int, Signature | None]] = []
        for i, fault in enumerate(system.names):
            if fault not in signatures:
                pairs.append((i, None))
                continue
            given, name = signatures[fault], f"signatures[{fault!r}]"
            functions = list(given) if isinstance(given, list | tuple) else [given]
            if not functions or not all(callable(f) or isinstance(f, Real) for f in functions):
                raise AemfError(f"{name} must be a list of functions of time; got {given!r}.")
            pairs += [(i, Signature(Portable(f) if callable(f) else f, name)) for f in functions]
        checks.count(len(pairs), "The number of signatures", 1, MAX_FAULTS)
        offsets = checks.labels(offsets, "offsets")
        rows = checks.positions(offsets, system.outputs + system.inputs, "offsets")
        owners, shapes = zip(*pairs)
        return cls(system.names, offsets, tuple(rows), owners, shapes)

    def __len__(self) -> int:
        return len(self.offsets) + len(self.owners)

    @property
    def varying(self) -> list[tuple[int, int, Signature]]:
        """For each signature: its place among the unknowns, its fault, and itself."""
        return [
            (len(self.offsets) + j, owner, signature)
            for j, (owner, signature) in enumerate(zip(self.owners, self.signatures))
            if signature is not None
        ]

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """A fault's own name, or ``name[j]`` where it has several signatures."""
        return tuple(
            self.faults[i] + (f"[{j - self.owners.index(i)}]" if self.owners.count(i) > 1 else "")
            for j, i in enumerate(self.owners)
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Every unknown."""
        return (*(f"offset of {name}" for name in self.offsets), *self.coefficient_names)

    def by_fault(self) -> dict[str, list[Any]]:
        """The signatures as `FaultEstimator` takes them."""
        given: dict[str, list[Any]] = {}
        for _, owner, signature in self.varying:
            given.setdefault(self.faults[owner], []).append(signature.function)
        return given

    def shapes(self, times: Array) -> Array:
        """``(faults, unknowns, time)``: the faults at these times are this times the unknowns."""
        result = np.zeros((len(self.faults), len(self), len(times)))
        for j, (i, signature) in enumerate(zip(self.owners, self.signatures), len(self.offsets)):
            result[i, j] = 1 if signature is None else signature(times)
        return result

    def point(self, values: Array, stop: int, dt: float, start: int = 0) -> Array:
        """The offsets, then the mean of each fault over these samples: where to linearise."""
        samples = np.arange(start, stop, max(1, (stop - start) // 4096)) if self.varying else [0]
        mean = self.shapes(np.multiply(samples, dt)).mean(2)
        return np.r_[values[: len(self.offsets)], mean @ values]
