"""The table of what an estimator solves for: the offsets of signals, and then the faults."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.functions import Portable, over_time
from aemf.base.types import Array, FunctionOfTime, Signatures
from aemf.models.interface import Model
from aemf.models.ports import MAX_FAULTS
from aemf.numerics.least_squares import NEAREST_TO_ZERO, Domain

#: Samples enough to average a signature over a record.
_AVERAGED_SAMPLES = 4096
#: No delay is sought beyond both this many samples and this many times its healthy value.
_LONGEST_DELAY, _LONGEST_DELAY_FACTOR = 64, 25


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


def checked_signatures(model: Model, given: Signatures | None) -> dict[str, list[Signature]]:
    """A user's, by the name of their fault."""
    faults, signatures = model.ports.faults, {}
    given = {} if given is None else given
    checks.instance(given, "signatures", Mapping, "Use {fault: [function of time, ...]}.")
    for position, (fault, listed) in zip(
        checks.positions(given, faults, "signatures"), given.items()
    ):
        name = f"signatures[{fault!r}]"
        functions: list[Any] = list(listed) if isinstance(listed, list | tuple) else [listed]
        if not functions or not all(callable(f) or isinstance(f, Real) for f in functions):
            raise AemfError(f"{name} must be a list of functions of time; got {listed!r}.")
        if model.delays.estimated[position]:
            raise AemfError("A delay cannot have a signature. Leave it out of signatures.")
        signatures[fault] = [Signature(Portable(f) if callable(f) else f, name) for f in functions]
    count = len(faults) - len(signatures) + sum(map(len, signatures.values()))
    checks.count(count, "The number of signatures", 1, MAX_FAULTS)
    return signatures


@dataclass(frozen=True)
class Parameter:
    """One row of the table. Its value is 0 for the healthy plant."""

    name: str
    role: Literal["offset", "fault"]
    #: An offset's signal in ``[y; u]``, or the fault's place among the model's.
    index: int
    #: These four are explained in `Domain`.
    scale: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    zero: float = np.nan
    #: If it has one, the parameter is its weight in the fault.
    signature: Signature | None = None
    #: The one record that it belongs to, unless all share it.
    record: int | None = None
    #: Whether a descent leaves it where it is.
    held: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """A vector of *values* has an entry for each row."""

    rows: tuple[Parameter, ...]
    #: See `Domain`.
    prior_weight: float = 0.0

    @classmethod
    def of(
        cls,
        model: Model,
        dt: float,
        offsets: Sequence[str],
        signatures: Mapping[str, Sequence[Signature]],
    ) -> "Parameters":
        """The bounds are the user's, within those beyond which no result would mean anything."""
        ports = model.ports
        signals = checks.positions(offsets, ports.outputs + ports.inputs, "offsets")
        rows = [Parameter(label, "offset", signal) for label, signal in zip(offsets, signals)]
        delays = model.delays.per_fault.max(1) / dt
        columns = zip(ports.faults, model.fault_scales, delays, *model.ranges)
        for index, (name, scale, delay, lower, upper, zero) in enumerate(columns):
            widest = 1 / NEAREST_TO_ZERO / scale
            if delay > 0:
                upper = min(upper, max(_LONGEST_DELAY / delay, _LONGEST_DELAY_FACTOR))
            fault = Parameter(name, "fault", index, scale, -widest, widest)
            if name not in signatures:
                rows.append(
                    replace(fault, lower=max(lower, -widest), upper=min(upper, widest), zero=zero)
                )
            for j, signature in enumerate(signatures.get(name, ())):
                own_name = type(name)(f"{name}[{j}]") if len(signatures[name]) > 1 else name
                rows.append(replace(fault, name=own_name, signature=signature))
        return cls(tuple(rows))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.rows)

    @cached_property
    def offsets(self) -> slice:
        """Their places in a vector of values."""
        return slice(0, sum(row.role == "offset" for row in self))

    @cached_property
    def faults(self) -> slice:
        """Theirs, which follow the offsets'."""
        return slice(self.offsets.stop, None)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """As messages give them."""
        return tuple(row.name if row.role == "fault" else f"offset of {row.name}" for row in self)

    @property
    def fault_names(self) -> tuple[str, ...]:
        return self.names[self.faults]

    @cached_property
    def varying(self) -> list[tuple[int, int, Signature]]:
        """For each row with a signature: its place, its fault's, and the signature."""
        return [(i, row.index, row.signature) for i, row in enumerate(self) if row.signature]

    @cached_property
    def domain(self) -> Domain:
        """The table as the optimiser takes it."""
        scales, lower, upper, zeros = np.transpose(
            [(x.scale, x.lower, x.upper, x.zero) for x in self]
        )
        free = np.array([not row.held for row in self])
        return Domain(scales, lower, upper, zeros, free, self.prior_weight)

    @property
    def held(self) -> list[int]:
        return [i for i, row in enumerate(self) if row.held]

    def holding(self, places: Iterable[int]) -> "Parameters":
        """With these held too."""
        chosen = set(places)
        rows = (replace(row, held=True) if i in chosen else row for i, row in enumerate(self))
        return replace(self, rows=tuple(rows))

    def with_prior(self, weight: float) -> "Parameters":
        return replace(self, prior_weight=weight)

    def with_own_offsets(self, records: int) -> "Parameters":
        """Each record gets its own, under the name ``label[i]``."""
        offsets = [
            replace(row, name=f"{row.name}[{i}]", record=i)
            for i in range(records)
            for row in self.rows[self.offsets]
        ]
        return replace(self, rows=(*offsets, *self.rows[self.faults]))

    def of_record(self, record: int) -> Array:
        """The places of the values that act on one record."""
        return np.flatnonzero([row.record in (None, record) for row in self])

    def embedding_in(self, wider: "Parameters") -> Array:
        """The matrix from these values to those of a table with more rows, where new ones are 0."""

        def acts_as(row: Parameter, own: Parameter) -> bool:
            is_same = (row.role, row.index, row.signature) == (own.role, own.index, own.signature)
            return is_same and own.record in (None, row.record)

        return np.array([[acts_as(row, own) for own in self] for row in wider], float)

    def factors(self, values: Array) -> Array:
        """Each physical parameter over its healthy value; NaN where there is none."""
        return 1 - values / self.domain.zeros

    def shapes(self, times: Array) -> Array:
        """``(faults, values, time)``: the faults at these times are this times the values."""
        shapes = np.zeros((self.rows[-1].index + 1, len(self), len(times)))
        for i, row in enumerate(self):
            if row.role == "fault":
                shapes[row.index, i] = row.signature(times) if row.signature else 1
        return shapes

    def mean_faults(self, values: Array, samples: range, dt: float) -> Array:
        """The model's faults, averaged over these samples: where to linearise."""
        if not self.varying:
            return values[self.faults]
        times = np.array(samples[:: max(1, len(samples) // _AVERAGED_SAMPLES)]) * dt
        return self.shapes(times).mean(2) @ values
