"""The linear model: a family of plants, and the point in it that counts as healthy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aemf.base.types import Array
from aemf.model.delayed_run import sampled_run
from aemf.model.delays import Delays
from aemf.model.experiment import Experiment
from aemf.model.families import Extended, Family, Sampled
from aemf.model.identifiability import Identifiability, analyse
from aemf.model.interface import LinearModel, PhysicalValues
from aemf.model.noise import NoiseSource, unlabelled_sources
from aemf.model.ranges import Ranges
from aemf.model.sampler import Sampler
from aemf.model.simulation import Plants, simulate
from aemf.numerics.lti import LTI

#: Delays that are faults are analysed on samples, with this many in the longest.
_SAMPLES_IN_A_DELAY = 2.718
#: The name of a fault that is added to try an explanation.
_TRIAL = "(trial)"


@dataclass(frozen=True, eq=False)
class FamilyModel(LinearModel):
    """The plants of `family`, with faults counted from `origin`."""

    family: Family
    origin: Array
    #: The labels of the states, where the user's own were kept.
    states: tuple[str, ...] = ()
    #: The physical values at the family's zero, if the faults are their relative changes.
    nominal: Array | None = None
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
        if self.nominal is None:
            return None
        healthy = self.nominal * (1 + self.origin)
        return PhysicalValues(healthy, per_fault=self.nominal * self.unit)

    @property
    def order(self) -> int:
        return self.plant().order

    @property
    def noise_sources(self) -> tuple[NoiseSource, ...]:
        if self.sources is not None:
            return self.sources
        noise = self.plant().inputs(self.ports.sizes.noise_columns)
        return unlabelled_sources(noise, self.ports.outputs)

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

    def respond(self, experiment: Experiment) -> Array:
        return simulate(*self.driven(experiment))

    def driven(self, experiment: Experiment) -> tuple[Plants, Experiment]:
        if not self.delays.present:
            return self.plants, experiment
        sampler = self._sampler(experiment.dt, experiment.input_hold or "zoh")
        return sampled_run(self.plants, self.delays, sampler, experiment)

    def identifiability(self, faults: Sequence[int]) -> Identifiability:
        if not faults:
            return Identifiability(names=())
        plant, slopes = self.plant_and_slopes()
        dt, delays = self.ports.dt, self.delays
        if delays.estimated[list(faults)].any():
            dt = delays.slopes.max() / _SAMPLES_IN_A_DELAY
            plant, slopes = self._sampler(dt, "foh").plant_and_slopes(plant, slopes, *delays)
        return analyse(
            plant,
            slopes.pick(list(faults)),
            self.ports.sizes,
            dt=dt,
            names=[self.ports.faults[i] for i in faults],
            states=self.state_names,
        )

    def plant(self) -> LTI:
        return self._plant

    def plants(self, faults: Array) -> LTI:
        return self.family.plants(self.origin + self.unit * faults)

    def plant_and_slopes(self) -> tuple[LTI, LTI]:
        plant, slopes = self.family.linearise(self.origin)
        return plant, LTI(*(matrix * np.reshape(self.unit, (-1, 1, 1)) for matrix in slopes))

    def equations_and_slopes(self) -> tuple[Array, Array]:
        equations, slopes = self.family.equations(self.origin)
        return equations, slopes * np.reshape(self.unit, (-1, 1, 1, 1))

    def sampled(self, dt: float, input_hold: str) -> Self:
        if self.ports.dt and not self.delays.present:
            return self
        sampler, delays = self._sampler(dt, input_hold), self.delays.seconds
        return replace(
            self,
            ports=replace(self.ports, dt=dt),
            family=Sampled(self.family, self.ports.sizes, sampler, delays),
            states=() if delays.any() else self.states,
            sources=self.noise_sources,
            family_delays=None,
        )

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
            self,
            ports=replace(self.ports, faults=(*self.ports.faults, _TRIAL)),
            family=Extended(self.family, self.ports.sizes, speed_power),
            origin=np.r_[self.origin, 0.0],
            unit=np.r_[self.unit * np.ones(len(self.origin)), 1.0],
            nominal=None if self.nominal is None else np.r_[self.nominal, 1.0],
            sources=self.noise_sources,
            family_ranges=ranges.followed_by(positive),
            family_delays=Delays(
                delays.seconds + added_delay, np.vstack([delays.slopes, added_delay])
            ),
        )

    def _sampler(self, dt: float, input_hold: str) -> Sampler:
        return Sampler.of(self.ports, self.noise_sources, dt, input_hold)

    def _relative_faults(self) -> Array:
        """Which faults f multiply something by ``1 + f``, as far as the model shows."""
        if self.nominal is not None:
            return np.ones(len(self.origin), bool)
        family = self.family.original if isinstance(self.family, Sampled) else self.family
        equations, slopes = family.equations(np.zeros(len(self.origin)))
        return np.array([np.allclose(s[s != 0], equations[s != 0], atol=0) for s in slopes])

    @cached_property
    def _plant(self) -> LTI:
        return self.plants(np.zeros((1, len(self.origin)))).pick(0)
