"""The conditions that the healthy runs were taken under, and how the parameters follow them.

Under the conditions c, the healthy rig has the faults ``δ(c) = B φ(c)`` from the one at the centre.
φ holds products of powers of the conditions, each scaled to its range and counted from the centre.
`regression.py` chooses those terms, and finds B.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.numerics.lti import root_of

#: However far the conditions are extrapolated, a parameter keeps this share of its value.
_LEAST_SHARE = 0.05
#: A condition is familiar as far beyond its range as the healthy runs were apart; but no further
#: than this share of the range.
_MOST_REACH = 0.25
#: Within a run it may move so many times as far as it did in any healthy run.
_MORE_MOVEMENT = 2.0
#: Several are familiar together up to this many times the largest leverage of a healthy run.
_MORE_LEVERAGE = 4.0
#: Values that agree to this share are the same.
_SAME = 1e-6

#: By name, as `Record.conditions` has them.
Given = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class ConditionRange:
    """What the healthy runs covered. Each array has an entry for each name."""

    names: tuple[str, ...]
    #: The mean over the rig's own runs.
    centre: Array
    lowest: Array
    highest: Array
    #: The most that each moved within one run.
    movement: Array

    @classmethod
    def of(cls, runs: Sequence[Given]) -> "ConditionRange":
        """Every run must have the same ones."""
        names = tuple(runs[0])
        lowest, mean, highest = (
            np.reshape([[statistic(run[name]) for name in names] for run in runs], (len(runs), -1))
            for statistic in (np.min, np.mean, np.max)
        )
        return cls(names, mean.mean(0), lowest.min(0), highest.max(0), (highest - lowest).max(0))

    def joined(self, other: "ConditionRange", names: Sequence[str]) -> "ConditionRange":
        """Widened by a sister's range of some conditions, which both have."""
        lowest, highest, movement = self.lowest.copy(), self.highest.copy(), self.movement.copy()
        own, theirs = ([each.names.index(name) for name in names] for each in (self, other))
        lowest[own] = np.minimum(lowest[own], other.lowest[theirs])
        highest[own] = np.maximum(highest[own], other.highest[theirs])
        movement[own] = np.maximum(movement[own], other.movement[theirs])
        return replace(self, lowest=lowest, highest=highest, movement=movement)

    def holds(self, values: Mapping[str, float]) -> bool:
        """Whether each that is given is within its range."""
        ranges = zip(self.names, self.lowest, self.highest)
        return all(
            lowest <= values.get(name, lowest) <= highest for name, lowest, highest in ranges
        )

    @cached_property
    def varies(self) -> Array:
        return np.asarray(self.highest - self.lowest > _SAME * np.abs(self.centre))

    @cached_property
    def scales(self) -> Array:
        return np.where(self.varies, (self.highest - self.lowest) / 2, 1.0)

    def terms(self, values: Array, powers: Array) -> Array:
        """φ, for values whose last axis is the conditions. `powers` is ``(terms, conditions)``."""
        return np.prod(((values - self.centre) / self.scales)[..., None, :] ** powers, axis=-1)


@dataclass(frozen=True, eq=False)
class Conditions:
    """With no names, it is that of a rig whose conditions nobody gave."""

    covered: ConditionRange
    powers: Array  # (terms, conditions)
    slopes: Array  # B, (terms, faults)
    #: Of the rig's own runs; and ``(Σ φ φᵀ)⁻¹`` of all runs, each about its own rig's mean.
    mean_terms: Array
    inverse_gramian: Array
    #: The most that the uncertainty of B added to a healthy run's leverage.
    most_leverage: float
    #: The runs behind it, with any sisters'.
    runs: int
    #: Which faults f multiply their parameter by ``1 + f``; and a unit of each, in the model's.
    relative: Array
    units: Array

    @classmethod
    def none(cls, faults: int) -> "Conditions":
        nothing, empty = ConditionRange.of([{}]), np.zeros((0, 0))
        relative, units = np.zeros(faults, bool), np.ones(faults)
        return cls(nothing, empty, np.zeros((0, faults)), np.zeros(0), empty, 0, 1, relative, units)

    @property
    def names(self) -> tuple[str, ...]:
        return self.covered.names

    @cached_property
    def needed(self) -> tuple[str, ...]:
        """Those that the parameters follow."""
        return tuple(name for name, powers in zip(self.names, self.powers.T) if powers.any())

    @property
    def centre(self) -> dict[str, float]:
        """Of those."""
        pairs = zip(self.names, self.covered.centre.tolist())
        return {name: value for name, value in pairs if name in self.needed}

    def require_needed(self, given: Given, what: str, remedy: str = "") -> None:
        if lacking := [name for name in self.needed if name not in given]:
            has = f" It has only {quoted(given)}." if given else ""
            remedy = remedy or (
                f"Give record.under({lacking[0]}=...), or read_log(..., conditions={lacking})."
            )
            raise AemfError(
                f"{what} lacks the condition {quoted(lacking)}, which the healthy rig's parameters "
                f"follow.{has} {remedy}"
            )

    def mean_values(self, given: Given) -> Array:
        """Of one run. One that is not given is at the centre."""
        pairs = zip(self.names, self.covered.centre)
        return np.array([np.mean(given.get(name, centre)) for name, centre in pairs], float)

    def values_over_time(self, given: Given) -> Array:
        """A row for each sample; or one row, if each is one number."""
        pairs = zip(self.names, self.covered.centre)
        columns = np.broadcast_arrays(0.0, *(given.get(name, centre) for name, centre in pairs))
        return np.column_stack(columns)[:, 1:]

    def moves(self, values: Array) -> Array:
        """δ over some rows of values, ``(faults, rows)``, as changes from its mean."""
        shifts = self.shifts(values)
        return self.counted_from(shifts, shifts.mean(0)).T

    def terms(self, values: Array) -> Array:
        return self.covered.terms(values, self.powers)

    def shifts(self, values: Array) -> Array:
        """δ. The last axis of `values` is the conditions, and that of the result the faults."""
        shifts = self.terms(values) @ self.slopes
        return np.where(self.relative, np.maximum(shifts, _LEAST_SHARE - 1), shifts)

    def factors(self, shifts: Array) -> Array:
        """A unit of each fault about those values, in units at the centre."""
        return np.where(self.relative, 1 + shifts, 1.0)

    def counted_from(self, faults: Array, shifts: Array) -> Array:
        """Faults that were counted from the centre, as changes from the rig at those values."""
        return (faults - shifts) / self.factors(shifts)

    def leverage(self, terms: Array) -> Array:
        """The variance of δ at these terms, over that of one run."""
        distances = terms - self.mean_terms
        return np.asarray(np.sum(distances @ self.inverse_gramian * distances, axis=-1))

    def positions(self, values: Array) -> Array:
        """Their distance is the error of the change in δ between them, over one run's spread."""
        return self.terms(values) @ self.to_positions

    @cached_property
    def to_positions(self) -> Array:
        return root_of(self.inverse_gramian)

    def fixed_at(self, values: Array) -> "Conditions":
        """Of a baseline that serves these conditions alone."""
        is_needed, covered = self.powers.any(0), self.covered
        lowest = np.where(is_needed, values, covered.lowest)
        highest = np.where(is_needed, values, covered.highest)
        return replace(
            Conditions.none(len(self.units)),
            covered=replace(covered, centre=values, lowest=lowest, highest=highest),
            powers=self.powers[:0],
            runs=self.runs,
        )

    def outside(self, given: Given) -> list[str]:
        """For each condition that is beyond what the healthy runs covered, a clause on it."""
        clauses, covered = [], self.covered
        ranges = zip(self.names, covered.lowest, covered.highest, self._reach)
        for name, lowest, highest, reach in (each for each in ranges if each[0] in given):
            least, most = float(np.min(given[name])), float(np.max(given[name]))
            if least < lowest - reach or most > highest + reach:
                clauses.append(
                    f"its {name!r} is {in_a_range(least, most)}, where theirs was "
                    f"{in_a_range(lowest, highest)}"
                )
        leverage = self.leverage(self.terms(self.mean_values(given)))
        is_far = len(self.needed) > 1 and leverage > _MORE_LEVERAGE * self.most_leverage
        if is_far and not clauses:
            clauses.append(f"its {quoted(self.needed)} never came together so in them")
        return clauses

    def moving(self, given: Given) -> list[str]:
        """The same for each that moves too far within a run, which is judged by its mean."""
        clauses = []
        for name, most, reach in zip(self.names, self.covered.movement, self._reach):
            if name in self.needed and np.ptp(given[name]) > _MORE_MOVEMENT * most + reach:
                clauses.append(
                    f"its {name!r} moves by {np.ptp(given[name]):.3g} within the run, where theirs "
                    f"moved by {most:.3g} at most"
                )
        return clauses

    @property
    def familiar_ranges(self) -> Array:
        """The least and the most of each that is not `outside`."""
        return np.c_[self.covered.lowest - self._reach, self.covered.highest + self._reach]

    @cached_property
    def _reach(self) -> Array:
        covered, share = self.covered, min(1 / max(self.runs - 1, 1), _MOST_REACH)
        return share * (covered.highest - covered.lowest) + _SAME * np.abs(covered.centre)


def in_a_range(lowest: float, highest: float) -> str:
    low, high = f"{lowest:.4g}", f"{highest:.4g}"
    return low if low == high else f"{low} to {high}"
