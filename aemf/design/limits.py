"""What a rig allows. Every level is one number, one per signal, or a mapping by label."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array, PerSignal


@dataclass(frozen=True)
class Limit:
    """Base of the limits."""

    def __post_init__(self) -> None:
        for field in fields(self):  # the caller's arrays may change later
            object.__setattr__(self, field.name, copy.deepcopy(getattr(self, field.name)))
        self._check()

    def _check(self) -> None:
        for field in fields(self):
            value, name = getattr(self, field.name), f"{type(self).__name__}'s {field.name}"
            if value is not None and (_numbers(value, name) < 0).any():
                raise AemfError(f"{name} must not be negative; got {value!r}.")


def _numbers(value: Any, name: str) -> Array:
    return checks.real_array(list(value.values()) if hasattr(value, "keys") else value, name)


@dataclass(frozen=True)
class EnergyLimit(Limit):
    """Each input's sum of squares over one period is at most `energy`; 0 leaves an input unused."""

    energy: PerSignal


@dataclass(frozen=True)
class TotalEnergyLimit(Limit):
    """The sum of squares of all inputs over one period is at most `energy`."""

    energy: float

    def _check(self) -> None:
        checks.positive(self.energy, "TotalEnergyLimit's energy")


@dataclass(frozen=True)
class AmplitudeLimit(Limit):
    """Every sample of each input lies from `lower` to `upper`; both 0 leave an input unused."""

    lower: PerSignal
    upper: PerSignal

    def _check(self) -> None:
        lower, upper = (_numbers(v, "AmplitudeLimit's bounds") for v in (self.lower, self.upper))
        if not lower.ndim and not upper.ndim and not lower < upper:
            raise AemfError(f"{self}: lower must be below upper.")


@dataclass(frozen=True)
class SlewLimit(Limit):
    """Each input changes by at most ``rate * dt`` from sample to sample, across periods too."""

    rate: PerSignal


@dataclass(frozen=True)
class ZeroMean(Limit):
    """Each input sums to zero over a period."""


@dataclass(frozen=True)
class BandLimit(Limit):
    """The inputs hold only frequencies from `low` to `high`, in rad/s.

    A constant level is frequency 0, so ``low > 0`` forbids it unless `allow_mean` is set.
    """

    low: float
    high: float
    _: KW_ONLY
    allow_mean: bool = False

    def _check(self) -> None:
        low = checks.shaped(self.low, "BandLimit's low", ())
        if not 0 <= low <= checks.shaped(self.high, "BandLimit's high", (), finite=False):
            raise AemfError(f"{self}: the band needs 0 <= low <= high, in rad/s.")


@dataclass(frozen=True, kw_only=True)
class OutputLimit(Limit):
    """Each output stays within ``±amplitude``, or its sum of squares over a period within `energy`.

    This holds for the plant as designed for, at its samples, in steady state, and without noise
    or disturbances. Leave a margin for those. For a nonlinear plant, it holds for the first ten
    periods from the plant's `initial_state`.
    """

    amplitude: PerSignal | None = None
    energy: PerSignal | None = None

    def _check(self) -> None:
        given = [value for value in (self.amplitude, self.energy) if value is not None]
        if not given or any((_numbers(value, "OutputLimit") <= 0).any() for value in given):
            raise AemfError(f"{self}: give a positive amplitude, energy or both.")


Limits: TypeAlias = Limit | Sequence[Limit]


def as_list(limits: Any) -> list[Limit]:
    """One limit or several, as a list."""
    found = list(limits) if isinstance(limits, list | tuple) else [limits]
    if not found or not all(isinstance(limit, Limit) for limit in found):
        raise AemfError(
            f"limits must be one limit or a list of them, such as EnergyLimit(40); got {limits!r}."
        )
    return found


def levels(
    value: PerSignal, limit: Limit, labels: tuple[str, ...], default: float | None = np.inf
) -> Array:
    """A limit's level for each signal; those that a mapping leaves out get `default`."""
    return checks.per_signal(value, type(limit).__name__, labels, default)
