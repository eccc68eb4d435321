"""A problem, as every method and every plant has it. `FilterScheme` adds a linear plant's filters.

A *point* holds the offsets, and then a value of each of the model's faults.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.types import Array
from aemf.data.record import Record
from aemf.models.boundary import same_time
from aemf.models.experiment import Experiment
from aemf.models.identifiability import Identifiability, explanation, lost_faults
from aemf.models.interface import Model, NonlinearModel
from aemf.models.noise import NoiseModel
from aemf.models.parameters import Parameters, Signature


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
    #: Whether that noise is a baseline's, which holds at this sample time alone.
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
        own_time = same_time(record.dt, self.dt) or self.problem.calibrated
        hold = record.input_hold or self.problem.input_hold
        return self.for_samples(self.dt if own_time else record.dt, hold)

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
