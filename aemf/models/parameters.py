"""The unknowns of the regression: offsets, then a coefficient for each fault and signature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.functions import Portable, over_time
from aemf.base.types import Array, FunctionOfTime, Signatures
from aemf.models.ports import MAX_FAULTS, Ports

#: Samples enough to average a signature over a record.
_AVERAGED_SAMPLES = 4096


@dataclass(frozen=True)
class Signature:
    """A known function of time, possibly shifted or differentiated."""

    function: FunctionOfTime | float
    name: str
    shift: float = 0.0
    derivative: int = 0
    step: float = 0.0  # of the differences that give a derivative

    def __call__(self, times: Array) -> Array:
        if not self.derivative:
            return self._values(times + self.shift)
        # A central difference that is exact for polynomials of degree `derivative + 5`.
        reach = self.derivative // 2 + 3
        nodes = np.arange(-reach, reach + 1.0)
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


class Coefficient(NamedTuple):
    """The unknown weight of one signature."""

    unknown: int  # its place among the unknowns
    fault: int
    signature: Signature


@dataclass(frozen=True)
class Unknowns:
    """What an estimator solves for, in order."""

    faults: tuple[str, ...]
    offsets: tuple[str, ...]
    offset_rows: tuple[int, ...]  # in [y; u]
    owners: tuple[int, ...]  # the fault of each coefficient
    signatures: tuple[Signature | None, ...]  # of each coefficient; None for a constant

    @classmethod
    def of(cls, ports: Ports, signatures: Signatures | None, offsets: Sequence[str]) -> "Unknowns":
        if not ports.faults:
            raise AemfError("system has no faults to estimate. List some when you build it.")
        signatures = {} if signatures is None else signatures
        checks.instance(signatures, "signatures", Mapping, "Use {fault: [function of time, ...]}.")
        checks.positions(signatures, ports.faults, "signatures")
        pairs: list[tuple[int, Signature | None]] = []
        for i, fault in enumerate(ports.faults):
            if fault not in signatures:
                pairs.append((i, None))
                continue
            given, name = signatures[fault], f"signatures[{fault!r}]"
            functions: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
            if not functions or not all(callable(f) or isinstance(f, Real) for f in functions):
                raise AemfError(f"{name} must be a list of functions of time; got {given!r}.")
            pairs += [(i, Signature(Portable(f) if callable(f) else f, name)) for f in functions]
        checks.count(len(pairs), "The number of signatures", 1, MAX_FAULTS)
        offsets = checks.labels(offsets, "offsets")
        rows = checks.positions(offsets, ports.outputs + ports.inputs, "offsets")
        return cls(
            faults=ports.faults,
            offsets=offsets,
            offset_rows=tuple(rows),
            owners=tuple(fault for fault, _ in pairs),
            signatures=tuple(signature for _, signature in pairs),
        )

    def with_offsets(self, offsets: Sequence[str], ports: Ports) -> "Unknowns":
        """The same faults beside other offsets."""
        rows = checks.positions(offsets, ports.outputs + ports.inputs, "offsets")
        return replace(self, offsets=tuple(offsets), offset_rows=tuple(rows))

    def __len__(self) -> int:
        return len(self.offsets) + len(self.owners)

    @property
    def offset_count(self) -> int:
        """The number of offsets, which is the place of the first fault."""
        return len(self.offsets)

    @property
    def varying(self) -> list[Coefficient]:
        """The unknowns that have a signature."""
        return [
            Coefficient(self.offset_count + j, owner, signature)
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

    def by_fault(self) -> dict[str, list[FunctionOfTime | float]]:
        """The signatures as `FaultEstimator` takes them."""
        given: dict[str, list[FunctionOfTime | float]] = {}
        for _, owner, signature in self.varying:
            given.setdefault(self.faults[owner], []).append(signature.function)
        return given

    def shapes(self, times: Array) -> Array:
        """``(faults, unknowns, time)``: the faults at these times are this times the unknowns."""
        result = np.zeros((len(self.faults), len(self), len(times)))
        for j, (i, signature) in enumerate(zip(self.owners, self.signatures), len(self.offsets)):
            result[i, j] = 1 if signature is None else signature(times)
        return result

    def point(self, values: Array, samples: range, dt: float) -> Array:
        """The offsets, then the mean of each fault over these samples: where to linearise."""
        if not self.varying:
            return values.copy()
        times = np.array(samples[:: max(1, len(samples) // _AVERAGED_SAMPLES)]) * dt
        return np.r_[values[: self.offset_count], self.shapes(times).mean(2) @ values]
