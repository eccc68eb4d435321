"""What linear and nonlinear models share: a family of plants, and the point that is healthy."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aemf.base.types import Array
from aemf.models.interface import Model, PhysicalValues
from aemf.models.noise import NoiseSource
from aemf.models.nominal import Ranges
from aemf.models.ports import Delays

#: The name of a fault that is added to try an explanation.
_TRIAL = "(trial)"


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

    def at(self, faults: Array) -> Self:
        return replace(self, origin=self.origin + self.unit * faults)

    def rebased(self, healthy: Array) -> Self:
        return replace(self.at(healthy), unit=self.unit * self.unit_after_rebasing(healthy))

    def unit_after_rebasing(self, healthy: Array) -> Array:
        return np.where(self._relative_faults(), (1 + self.at(healthy).origin) / self.unit, 1.0)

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
        return Delays(delays.at(self.origin), delays.slopes * np.reshape(self.unit, (-1, 1)))

    def with_more_delay(self, seconds: float) -> Self:
        added = np.r_[np.zeros(self.ports.sizes.y), np.full(self.ports.sizes.u, seconds)]
        return self._with_trial_fault(speed_power=0, added_delay=added)

    def with_time_scale(self) -> Self:
        return self._with_trial_fault(speed_power=1, added_delay=0 * self.delays.seconds)

    def _with_trial_fault(self, *, speed_power: int, added_delay: Array) -> Self:
        delays = self.family_delays or Delays.none(self.ports)
        ranges = self.family_ranges or Ranges.unlimited(len(self.origin))
        positive = Ranges(lower=np.array([-1.0]), upper=np.array([np.inf]), zero=np.array([-1.0]))
        return replace(
            self._with_family_extended(speed_power),
            ports=replace(self.ports, faults=(*self.ports.faults, _TRIAL)),
            origin=np.r_[self.origin, 0.0],
            unit=np.r_[self.unit * np.ones(len(self.origin)), 1.0],
            at_zero=self.at_zero and PhysicalValues(*(np.r_[each, 1.0] for each in self.at_zero)),
            sources=self.noise_sources,
            family_ranges=ranges.followed_by(positive),
            family_delays=Delays(
                delays.seconds + added_delay, np.vstack([delays.slopes, added_delay])
            ),
        )

    @abstractmethod
    def _with_family_extended(self, speed_power: int) -> Self:
        """Its family has a last fault f, and runs ``(1 + f) ** speed_power`` times as fast."""

    def _relative_faults(self) -> Array:
        """Which faults f multiply something by ``1 + f``, as far as the model shows."""
        return ~self.is_absolute
