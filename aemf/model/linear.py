"""The linear model: a family of plants, and the point in it that counts as healthy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aemf.base.types import Array
from aemf.model.experiment import Experiment
from aemf.model.families import Family, Sampled
from aemf.model.identifiability import Identifiability, analyse
from aemf.model.interface import LinearModel, PhysicalValues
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

    def at(self, faults: Array) -> Self:
        return replace(self, origin=self.origin + faults)

    def physical_values(self) -> PhysicalValues | None:
        if self.nominal is None:
            return None
        return PhysicalValues(healthy=self.nominal * (1 + self.origin), per_fault=self.nominal)

    @property
    def order(self) -> int:
        return self.plant().order

    @property
    def noise_count(self) -> int:
        return self.plant().inputs(self.ports.sizes.noise_columns).B.shape[1]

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
            states=self.states or tuple(f"x[{i}]" for i in range(plant.order)),
        )

    def plant(self) -> LTI:
        return self._plant

    def plants(self, faults: Array) -> LTI:
        return self.family.plants(self.origin + faults)

    def plant_and_slopes(self) -> tuple[LTI, LTI]:
        return self.family.linearise(self.origin)

    def equations_and_slopes(self) -> tuple[Array, Array]:
        return self.family.equations(self.origin)

    def sampled(self, dt: float, input_hold: str) -> Self:
        if self.ports.dt:
            return self
        family = Sampled(self.family, self.ports.sizes, dt, input_hold)
        return replace(self, ports=replace(self.ports, dt=dt), family=family)

    @cached_property
    def _plant(self) -> LTI:
        return self.plants(np.zeros((1, len(self.origin)))).pick(0)
