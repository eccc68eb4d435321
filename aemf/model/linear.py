"""The linear model: a family of plants, and the point in it that counts as healthy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aemf.base.types import Array
from aemf.model.experiment import Experiment
from aemf.model.families import Family, Sampled, joined_inputs
from aemf.model.identifiability import Identifiability, analyse
from aemf.model.interface import LinearModel, PhysicalValues
from aemf.model.noise import NoiseSource, unlabelled_sources
from aemf.model.simulation import simulate
from aemf.numerics.lti import LTI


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

    def respond(self, experiment: Experiment) -> Array:
        return simulate(self.plants, experiment)

    def identifiability(self, faults: Sequence[int]) -> Identifiability:
        if not faults:
            return Identifiability(names=())
        plant, slopes = self.plant_and_slopes()
        return analyse(
            plant,
            slopes.pick(list(faults)),
            self.ports.sizes,
            dt=self.ports.dt,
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
        if self.ports.dt:
            return self
        joined = joined_inputs(self.ports.sizes, self.noise_sources, input_hold)
        family = Sampled(self.family, self.ports.sizes, dt, joined)
        ports = replace(self.ports, dt=dt)
        return replace(self, ports=ports, family=family, sources=self.noise_sources)

    def _relative_faults(self) -> Array:
        """Which faults f multiply something by ``1 + f``, as far as the model shows."""
        if self.nominal is not None:
            return np.ones(len(self.origin), bool)
        family = self.family.continuous if isinstance(self.family, Sampled) else self.family
        equations, slopes = family.equations(np.zeros(len(self.origin)))
        return np.array([np.allclose(s[s != 0], equations[s != 0], atol=0) for s in slopes])

    @cached_property
    def _plant(self) -> LTI:
        return self.plants(np.zeros((1, len(self.origin)))).pick(0)
