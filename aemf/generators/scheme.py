"""A problem, as every method and every plant has it. `FilterScheme` adds a linear plant's filters.

A *point* holds the offsets, and then a value of each of the model's faults.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.types import Array
from aemf.data.record import Record
from aemf.generators.filters import Filters, Modulation, ResidualNoise
from aemf.generators.public import Generators
from aemf.models.boundary import same_time
from aemf.models.identifiability import Identifiability, explanation, lost_faults
from aemf.models.interface import LinearModel, Model, NonlinearModel
from aemf.models.noise import NoiseModel
from aemf.models.parameters import Parameters, Signature
from aemf.models.sampler import Sampler
from aemf.models.simulation import Experiment, Plants, simulate
from aemf.numerics.lti import LTI, close_loop, concatenated, stack, with_inputs_shown

#: In samples: as good as no limit on how long a filter remembers.
LONG_MEMORY = 1e7


@dataclass(frozen=True)
class Problem:
    """What is to be estimated, and from what kind of samples."""

    model: Model
    dt: float
    input_hold: str
    #: The labels of the signals that have an offset, and the signatures of the faults that vary.
    offsets: tuple[str, ...]
    signatures: Mapping[str, Sequence[Signature]]
    #: The longest time constant, in samples, that a filter should have.
    memory: float
    noise: NoiseModel
    #: Whether that noise is a baseline's.
    calibrated: bool = False


class Scheme:
    """A problem to be solved by maximum likelihood. A nonlinear plant needs no more than this."""

    #: Whether the filters, left to themselves, run ahead of the sampler.
    analog = False
    #: Whether the method is the best for the noise at any faults, sample time and hold. Then a
    #: track moves its point of linearisation by itself, and a fit may try other problems.
    optimal = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model, self.dt = problem.model, problem.dt
        self.ports, self.sizes = problem.model.ports, problem.model.ports.sizes
        self.noise = problem.noise
        #: The point of the healthy plant.
        self.origin = np.zeros(len(problem.offsets) + len(self.ports.faults))
        self.nonlinear = isinstance(self.model, NonlinearModel)
        self._for_other_samples: dict[tuple[float, str], Self] = {}
        self._about_other_rigs: dict[tuple[float, ...], Self] = {}

    @cached_property
    def parameters(self) -> Parameters:
        """Those of one record."""
        return Parameters.of(self.model, self.dt, self.problem.offsets, self.problem.signatures)

    @cached_property
    def identifiability(self) -> Identifiability:
        """Of the faults that are constant: a signature can set its fault apart from the rest."""
        faults = self.parameters.rows[self.parameters.faults]
        return self.model.identifiability([row.index for row in faults if not row.signature])

    def require_identifiable(self) -> None:
        """Refuse faults that no data could determine."""
        report = self.identifiability
        if not report:
            sentences = [*explanation(report), "List fewer faults, or measure more."]
            raise IdentifiabilityError(" ".join(sentences), lost_faults(report))

    @property
    def fitted_drifts(self) -> range:
        """The sources of noise that stand for disturbances, and whose rates every fit finds."""
        return range(self.sizes.d)

    @property
    def sensor_noise_std(self) -> Array:
        """Of each output: the noise that is added to its readings directly."""
        return np.asarray(np.linalg.norm(self.model.noise_on_outputs * self.noise.factors, axis=1))

    def simulate(self, experiment: Experiment) -> Record:
        """Run the plant."""
        return self.ports.record(self.model.respond(experiment), self.dt, experiment.input_hold)

    def at(self, faults: Array) -> Self:
        """The same method for the model with these faults built in."""
        return self.with_problem(self._problem_at(faults))

    def with_noise(self, noise: NoiseModel) -> Self:
        """The same method, for other noise."""
        return self.with_problem(replace(self.problem, noise=noise))

    def with_problem(self, problem: Problem) -> Self:
        """The same method, for another problem. Only the optimal one needs no settings for it."""
        assert self.optimal
        return type(self)(problem)

    def for_samples(self, dt: float, input_hold: str) -> Self:
        """The same continuous plant at another sample time, or under another hold."""
        if (dt, input_hold) == (self.dt, self.problem.input_hold):
            return self
        if (dt, input_hold) not in self._for_other_samples:
            noise = self.noise.held_for(dt / self.dt)
            problem = replace(self.problem, dt=dt, input_hold=input_hold, noise=noise)
            self._for_other_samples[dt, input_hold] = self.with_problem(problem)
        return self._for_other_samples[dt, input_hold]

    def for_record(self, record: Record) -> Self:
        """At a record's own sample time and hold, as far as the method and the model allow."""
        if not self.optimal or self.ports.dt:
            return self
        dt = self.dt if same_time(record.dt, self.dt) else record.dt
        return self.for_samples(dt, record.input_hold or self.problem.input_hold)

    def about(self, healthy: tuple[float, ...]) -> Self:
        """For a rig that is healthy where its first faults have these values."""
        if not any(healthy):
            return self
        if healthy not in self._about_other_rigs:
            model = self.model.rebased(np.pad(healthy, (0, len(self.ports.faults) - len(healthy))))
            self._about_other_rigs[healthy] = self.with_problem(replace(self.problem, model=model))
        return self._about_other_rigs[healthy]

    def _problem_at(self, faults: Array) -> Problem:
        return replace(self.problem, model=self.model.at(faults))

    # The next two are written for samples as they were logged. The analog scheme replaces them.

    def analog_signals(
        self, record: Record, outputs: Sequence[int], inputs: Sequence[int]
    ) -> Array | None:
        """The record's analog signals if these filters made them; None to filter its samples."""
        return None

    def check_sampling(self, inputs: list[Array] | None) -> None:
        """Refuse samples too slow for the filters. `inputs` is None if they are not known yet."""
        return None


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

    def plant_and_derivatives(self, faults: Array) -> tuple[LTI, LTI]:
        """In the model's time base, with an input for each noisy state."""
        return self.noise.with_state_inputs_and_derivatives(
            *self.model.at(faults).plant_and_derivatives()
        )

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
