"""Where the two methods meet: a scheme that gives `Filters` at any point of linearisation."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.data.record import Record
from aemf.generators.filters import Filters, Modulation, ResidualNoise
from aemf.generators.public import Generators
from aemf.generators.scheme import Problem, Scheme
from aemf.models.experiment import Experiment
from aemf.models.interface import LinearModel
from aemf.models.sampler import Sampler
from aemf.models.simulation import Plants, simulate
from aemf.numerics.lti import LTI, close_loop, concatenated, stack, with_inputs_shown

#: In samples: as good as no limit on how long a filter remembers.
LONG_MEMORY = 1e7


class VaryingTerm(NamedTuple):
    """A regressor term that belongs to a signature."""

    parameter: int
    matrices: LTI
    modulation: Modulation | None  # None if the signals arrive modulated


class FilterScheme(Scheme, ABC):
    """A linear plant's problem, and one method of designing filters for it."""

    optimal = False
    model: LinearModel

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._nominal: dict[bool, Filters] = {}
        self._last_for_whole_records: tuple[tuple[bytes, bool], Filters] | None = None

    @abstractmethod
    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        """The filters at `point`. With `analog`, they take the samples of the analog filters."""

    @abstractmethod
    def generators(self) -> Generators:
        """The healthy plant's filters, as users inspect them."""

    def nominal(self, analog: bool = False) -> Filters:
        """The healthy plant's filters."""
        if analog not in self._nominal:
            self._nominal[analog] = self.filters(self.origin, analog=analog)
        return self._nominal[analog]

    def for_whole_records(self, point: Array, analog: bool) -> Filters:
        """Filters that may remember for ever. A fit often asks for its last ones again."""
        key, last = (point.tobytes(), analog), self._last_for_whole_records
        if last is None or last[0] != key:
            last = key, self.filters(point, analog=analog, memory=LONG_MEMORY)
            self._last_for_whole_records = last
        return last[1]

    @cached_property
    def sampler(self) -> Sampler:
        """For the plant with an input for each noisy state."""
        sources, hold = self.noise.sources, self.problem.input_hold
        return Sampler.of(
            self.ports, sources, self.dt, hold, noisy_states=len(self.noise.on_states)
        )

    @property
    def fitted_drifts(self) -> range:
        """None: a linear plant's disturbances are removed, whatever they do."""
        return range(0)

    def simulate(self, experiment: Experiment) -> Record:
        """Run the plant, with any analog filters."""
        return self.ports.record(simulate(*self.driven(experiment)), self.dt, experiment.input_hold)

    def loop(self, faults: Array, controller: LTI | None) -> LTI:
        """The discrete system from [u; d; w] to y, any analog signals, and the u received.

        Its noise inputs are as the plant feels them: `noise_spectra` leads there from white noise.
        """
        plant = self.with_analog_filters(
            self.noise.with_state_inputs(self.model.at(faults).plant())
        )
        plant = self.sampler.plant(plant, self.model.delays.at(faults))
        plant = with_inputs_shown(plant, self.sizes.u)
        return plant if controller is None else close_loop(plant, controller)

    def noise_spectra(self, points: Array) -> Array:
        """From unit white noise to the noise inputs of `loop`, ``(points, 1, inputs)``."""
        return (self.noise.shaping(points, self.dt) * self.noise.gains)[:, None]

    def plant_and_slopes(self, faults: Array) -> tuple[LTI, LTI]:
        """In the model's time base, with an input for each noisy state."""
        plant, slopes = self.model.at(faults).plant_and_slopes()
        noise = self.noise
        return noise.with_state_inputs(plant), noise.with_state_inputs(slopes, derivative=True)

    def undelayed_plant(self, faults: Array | None = None) -> LTI:
        """At its samples, with an input for each noisy state. By default, the healthy plant."""
        model = self.model if faults is None else self.model.at(faults)
        no_delays = np.zeros(self.sizes.y + self.sizes.u)
        return self.sampler.plant(self.noise.with_state_inputs(model.plant()), no_delays)

    def reading_noise_std(self, sampled_plant: LTI) -> Array:
        """Of each output: the noise that reaches it within the same sample."""
        direct = sampled_plant.D[:, self.sizes.noise_columns] * self.noise.gains
        return np.asarray(np.linalg.norm(direct, axis=1))

    # The next three are written for filters that run on samples. The analog scheme replaces them.

    def with_analog_filters(self, plants: LTI, modulations: Array | None = None) -> LTI:
        """The plants, with the outputs of any analog filters after their own."""
        return plants

    def driven(self, experiment: Experiment) -> tuple[Plants, Experiment]:
        """The arguments with which `models.simulation` runs the plant and any analog filters."""
        return self.model.driven(experiment)

    def signal_rows(self, rows: int) -> slice:
        """Which of a simulation's `rows` the filters take."""
        return slice(rows)

    def _assemble(
        self,
        base: LTI,
        terms: LTI,
        varying: list[VaryingTerm],
        *,
        point: Array,
        noise: ResidualNoise,
    ) -> Filters:
        """Complete a method's filters, which have a term for each fault, to the whole regression.

        The terms end up in the order: offsets, faults, signatures.
        """
        offsets, signals = self.parameters.offsets, base.B.shape[1]
        per_offset = np.eye(signals)[:, [row.index for row in self.parameters.rows[offsets]]]
        # From [signals; 1] to the signals less their offsets.
        centred = np.hstack([np.eye(signals), -per_offset @ point[offsets, None]])
        stacks = [terms.after(centred), *(stack([t.matrices]).after(centred) for t in varying)]
        if self.problem.offsets:
            # An offset's regressor is the residual filter's response to a constant.
            through_base = base._replace(A=np.zeros_like(base.A), C=np.zeros_like(base.C))
            constant = np.eye(1, signals + 1, signals)
            gains = [column[:, None] * constant for column in per_offset.T]
            stacks.insert(0, stack([through_base.after(gain) for gain in gains]))
        return Filters(
            base=base.after(centred),
            terms=concatenated(*stacks),
            mix=self._mix(varying, point),
            point=point,
            dt=self.dt,
            noise=noise,
            outputs=self.sizes.y,
            modulations={
                position: term.modulation
                for position, term in enumerate(varying, len(point))
                if term.modulation is not None
            },
        )

    def _mix(self, varying: list[VaryingTerm], point: Array) -> Array:
        """See `Filters`."""
        mix = np.zeros((len(self.parameters) + 1, len(point) + len(varying) + 1))
        for i, row in enumerate(self.parameters):
            if row.role == "offset":
                mix[i, i] = 1
            elif not row.signature:
                mix[i, len(self.problem.offsets) + row.index] = 1
        for position, term in enumerate(varying, len(point)):
            mix[term.parameter, position] = 1
        mix[-1, : len(point)] = point
        mix[-1, -1] = 1
        return mix


def with_filters(scheme: Scheme, purpose: str = "This") -> FilterScheme:
    """The same scheme, which `purpose` needs to be that of a linear plant."""
    scheme.model.linear(purpose)
    assert isinstance(scheme, FilterScheme)
    return scheme
