"""The linear model: a family of plants, and the point in it that counts as healthy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from aemf.base.types import Array
from aemf.models.families import Amplified, Extended, Family, Sampled
from aemf.models.identifiability import Identifiability, analyse
from aemf.models.interface import LinearModel
from aemf.models.noise import NoiseSource, unlabelled_sources
from aemf.models.ports import Delays
from aemf.models.sampler import Sampler
from aemf.models.shifted import Recipe, ShiftedModel
from aemf.models.simulation import Experiment, Plants, Schedule, simulate
from aemf.numerics.lti import LTI

#: Delays that are faults are analysed on samples, with this many in the longest.
_SAMPLES_IN_A_DELAY = 2.718


def sampled_run(
    plants: Plants, delays: Delays, sampler: Sampler, experiment: Experiment
) -> tuple[Plants, Experiment]:
    """Before the run, the inputs were zero and the plant was held in its initial state.

    A fault that is a function of time keeps its mid-sample value over each sample, and such a
    disturbance follows straight lines between samples.
    """
    dt, indices, now = experiment.dt, np.arange(experiment.inputs.shape[1]), np.zeros(1)
    faults = experiment.faults
    if faults.functions:
        middle = np.array([0.5 if experiment.continuous else 0.0])
        faults = Schedule(faults.at(indices, middle, dt, linear=False)[:, 0].T)
    disturbances = experiment.disturbances.at(indices, now, dt, linear=True)[:, 0].T
    registers = sampler.registers(delays.at(faults.samples.T))

    def sampled_plants(values: Array) -> LTI:
        return sampler.plants(plants(values), delays.at(values), registers)

    first = faults.samples[:, 0]
    start = sampler.delayed(plants(first[None]).pick(0), delays.at(first), registers).start
    first_noise = experiment.noise_at(indices[:1], now)[0, 0]
    first_inputs = np.r_[experiment.inputs[:, 0], disturbances[:, 0], first_noise]
    return sampled_plants, replace(
        experiment,
        continuous=False,
        linear_inputs=False,
        faults=faults,
        disturbances=Schedule(disturbances),
        initial_state=start @ np.r_[experiment.initial_state, first_inputs],
    )


@dataclass(frozen=True, eq=False)
class FamilyModel(ShiftedModel, LinearModel):
    """The plants of `family`."""

    family: Family

    @property
    def order(self) -> int:
        return self.plant().order

    @property
    def noise_sources(self) -> tuple[NoiseSource, ...]:
        if self.sources is not None:
            return self.sources
        noise = self.plant().inputs(self.ports.sizes.noise_columns)
        return unlabelled_sources(noise, self.ports.outputs)

    def respond(self, experiment: Experiment) -> Array:
        return simulate(*self.driven(experiment))

    def driven(self, experiment: Experiment) -> tuple[Plants, Experiment]:
        if not self.delays.present:
            return self.plants, experiment
        sampler = self._sampler(experiment.dt, experiment.input_hold or "zoh")
        return sampled_run(self.plants, self.delays, sampler, experiment)

    def identifiability(
        self, faults: Sequence[int], *, trust_noise: bool = True
    ) -> Identifiability:
        if not faults:
            return Identifiability(names=())
        plant, derivatives = self.plant_and_derivatives()
        dt, delays = self.ports.dt, self.delays
        if delays.estimated[list(faults)].any():
            dt = delays.per_fault.max() / _SAMPLES_IN_A_DELAY
            plant, derivatives = self._sampler(dt, "foh").plant_and_derivatives(
                plant, derivatives, *delays
            )
        return analyse(
            plant,
            derivatives.pick(list(faults)),
            self.ports.sizes,
            dt=dt,
            names=[self.ports.faults[i] for i in faults],
            states=self.state_names,
            trust_noise=trust_noise,
        )

    def plant(self) -> LTI:
        return self._plant

    def plants(self, faults: Array) -> LTI:
        return self.family.plants(self.origin + self.unit * faults)

    def plant_and_derivatives(self) -> tuple[LTI, LTI]:
        plant, derivatives = self.family.linearise(self.origin)
        return plant, LTI(*(matrix * np.reshape(self.unit, (-1, 1, 1)) for matrix in derivatives))

    def equations_and_derivatives(self) -> tuple[Array, Array]:
        equations, derivatives = self.family.equations(self.origin)
        return equations, derivatives * np.reshape(self.unit, (-1, 1, 1, 1))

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
            recipe=self.recipe and _SampledRecipe(self.recipe, dt, input_hold),
        )

    def _with_family_extended(self, speed_power: int) -> Self:
        return replace(self, family=Extended(self.family, self.ports.sizes, speed_power))

    def _with_family_amplified(self) -> Self:
        return replace(self, family=Amplified(self.family, self.ports.sizes))

    def _sampler(self, dt: float, input_hold: str) -> Sampler:
        return Sampler.of(self.ports, self.noise_sources, dt, input_hold)

    @property
    def is_relative(self) -> Array:
        if self.at_zero is not None:
            return super().is_relative
        family = self.family.original if isinstance(self.family, Sampled) else self.family
        equations, derivatives = family.equations(np.zeros(len(self.origin)))
        return np.array([np.allclose(s[s != 0], equations[s != 0], atol=0) for s in derivatives])

    @cached_property
    def _plant(self) -> LTI:
        return self.plants(np.zeros((1, len(self.origin)))).pick(0)


@dataclass(frozen=True)
class _SampledRecipe:
    continuous: Recipe
    dt: float
    input_hold: str

    @property
    def nominal(self) -> Mapping[str, Any]:
        return self.continuous.nominal

    def with_nominal(self, values: Mapping[str, float]) -> Recipe:
        return replace(self, continuous=self.continuous.with_nominal(values))

    def unlisted(self, faults: Sequence[str]) -> list[str]:
        return self.continuous.unlisted(faults)

    def model(self, faults: Sequence[str]) -> FamilyModel:
        return self.continuous.model(faults).sampled(self.dt, self.input_hold)
