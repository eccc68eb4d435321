"""What linear and nonlinear models share: a family of plants, and the point that is healthy."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.models.interface import Model, PhysicalValues
from aemf.models.noise import NoiseSource
from aemf.models.nominal import Ranges
from aemf.models.ports import Delays

#: The name of a fault that is added to try an explanation.
_TRIAL = "(trial)"


class Recipe(Protocol):
    """Builds a plant from the user's parameters, with any of them as its faults."""

    @property
    def nominal(self) -> Mapping[str, Any]:
        """All of them."""

    def with_nominal(self, values: Mapping[str, float]) -> "Recipe":
        """With other values for some."""

    def unlisted(self, faults: Sequence[str]) -> list[str]:
        """Those beside these faults that could change by some share of themselves."""

    def model(self, faults: Sequence[str]) -> Any:
        """A `ShiftedModel`, at its family's zero."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftedModel(Model):
    """Its faults are counted from `origin`, and its family's from zero."""

    origin: Array
    #: The labels of the states, where the user's own were kept.
    states: tuple[str, ...] = ()
    #: The physical values at the family's zero, if there are any; and their changes at its 1.
    at_zero: PhysicalValues | None = None
    #: The sources of noise, where the user named them.
    sources: tuple[NoiseSource, ...] | None = None
    #: How far a unit of each fault moves in the family.
    unit: Array | float = 1.0
    #: Both for faults that are counted from the family's zero.
    family_ranges: Ranges | None = None
    family_delays: Delays | None = None
    #: None unless it was built from parameters, and has no other faults than those.
    recipe: Recipe | None = None

    def at(self, faults: Array) -> Self:
        return replace(self, origin=self.origin + self.unit * faults)

    def rebased(self, healthy: Array) -> Self:
        return replace(self.at(healthy), unit=self.unit * self.unit_after_rebasing(healthy))

    def unit_after_rebasing(self, healthy: Array) -> Array:
        return np.where(self.is_relative, (1 + self.at(healthy).origin) / self.unit, 1.0)

    def physical_values(self) -> PhysicalValues | None:
        if self.at_zero is None:
            return None
        nominal, steps = self.at_zero
        return PhysicalValues(steps * (nominal / steps + self.origin), per_fault=steps * self.unit)

    @cached_property
    def fault_scales(self) -> Array:
        return np.where(self.is_absolute, self.unit, super().fault_scales)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.states or super().state_names

    @cached_property
    def ranges(self) -> Ranges:
        return (self.family_ranges or super().ranges).counted_from(self.origin, self.unit)

    @cached_property
    def delays(self) -> Delays:
        delays = self.family_delays or super().delays
        return Delays(delays.at(self.origin), delays.per_fault * np.reshape(self.unit, (-1, 1)))

    def with_more_delay(self, seconds: float) -> Self:
        added = np.r_[np.zeros(self.ports.sizes.y), np.full(self.ports.sizes.u, seconds)]
        return self._with_trial_fault(speed_power=0, added_delay=added)

    def with_time_scale(self) -> Self:
        return self._with_trial_fault(speed_power=1, added_delay=0 * self.delays.seconds)

    @property
    def constants(self) -> dict[str, Any]:
        nominal = {} if self.recipe is None else self.recipe.nominal
        return {name: value for name, value in nominal.items() if name not in self.ports.faults}

    def with_constants(self, values: Mapping[str, float]) -> Self:
        if not values:
            return self
        if self.recipe is None or not values.keys() <= self.constants.keys():
            raise AemfError(f"The model has no place for {quoted(values)} beside its faults.")
        return self._rebuilt(self.recipe.with_nominal(values), ())

    def with_parameters(self, names: Sequence[str]) -> Self:
        return self._rebuilt(self.recipe, names) if self.recipe is not None and names else self

    def with_every_parameter(self) -> Self:
        return self._with_every_parameter

    @cached_property
    def _with_every_parameter(self) -> Self:
        return self.with_parameters(self.recipe.unlisted(self.ports.faults) if self.recipe else ())

    def _rebuilt(self, recipe: Recipe, more_faults: Sequence[str]) -> Self:
        model, listed = recipe.model([*self.ports.faults, *more_faults]), len(self.origin)
        origin, unit = model.origin.copy(), model.unit * np.ones(len(model.origin))
        origin[:listed], unit[:listed] = self.origin, self.unit
        return replace(model, origin=origin, unit=unit)

    def with_gains(self) -> Self:
        names = [f"{label}.gain" for label in self.ports.outputs + self.ports.inputs]
        return self._followed_by(self._with_family_amplified(), names, Ranges.unlimited(len(names)))

    def _with_trial_fault(self, *, speed_power: int, added_delay: Array) -> Self:
        positive = Ranges(lower=np.array([-1.0]), upper=np.array([np.inf]), zero=np.array([-1.0]))
        extended = self._with_family_extended(speed_power)
        return self._followed_by(extended, [_TRIAL], positive, added_delay)

    def _followed_by(
        self, extended: Self, names: Sequence[str], ranges: Ranges, added_delay: Array | float = 0
    ) -> Self:
        """Describe the new, last faults of the family that `extended` has."""
        delays, ones = self.family_delays or Delays.none(self.ports), np.ones(len(names))
        own_ranges = self.family_ranges or Ranges.unlimited(len(self.origin))
        per_fault = np.outer(ones, added_delay + 0 * delays.seconds)
        return replace(
            extended,
            ports=replace(self.ports, faults=(*self.ports.faults, *names)),
            origin=np.r_[self.origin, 0 * ones],
            unit=np.r_[self.unit * np.ones(len(self.origin)), ones],
            at_zero=self.at_zero and PhysicalValues(*(np.r_[each, ones] for each in self.at_zero)),
            sources=self.noise_sources,
            family_ranges=own_ranges.followed_by(ranges),
            family_delays=Delays(
                delays.seconds + added_delay, np.vstack([delays.per_fault, per_fault])
            ),
            recipe=None,
        )

    @abstractmethod
    def _with_family_extended(self, speed_power: int) -> Self:
        """Its family has a last fault f, and runs ``(1 + f) ** speed_power`` times as fast."""

    @abstractmethod
    def _with_family_amplified(self) -> Self:
        """Its family has the last faults of `with_gains`."""
