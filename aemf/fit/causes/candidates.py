"""All that could have gone wrong with a plant, its sensors and its actuators.

Most candidates have a constant *value*, which even a healthy rig has. A vector of values holds::

    biases of [y; u]   parameters   gains of [y; u]   drifts of y   delays of u

The first three groups are the parameters of a likelihood. The last two are errors of the log, which
are taken out of it before the likelihood sees it. So is a bias that begins within the record.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from aemf.base.types import AbsoluteFault, Array
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import Problem
from aemf.likelihood.run import Run

Kind = Literal["parameter", "gain", "bias", "drift", "delay", "stuck", "noise"]

#: A delay of this many samples counts as large.
_LARGE_DELAY = 10


class Candidate(NamedTuple):
    #: An `AbsoluteFault` unless its size is a share.
    name: str
    kind: Kind
    #: Its signal in ``[y; u]``, unless it is a parameter.
    signal: int = -1
    is_sensor: bool = False
    #: Its place in a vector of values, if it has one.
    place: int | None = None
    is_listed: bool = False

    @property
    def is_in_the_model(self) -> bool:
        return self.kind in ("parameter", "gain")


class Cause(NamedTuple):
    """A candidate, and the rows in which it acts: from `start` to before `stop`, or to the end."""

    candidate: Candidate
    start: int = 0
    stop: int | None = None
    #: Whether it grows evenly from nothing, and has its size at the end.
    gradual: bool = False
    #: Of a noisy sensor: the variance that it has gained, over its healthy one.
    added_variance: float = 0.0

    @property
    def is_constant(self) -> bool:
        return not self.start and self.stop is None and not self.gradual

    @property
    def is_of_first_order(self) -> bool:
        """A change of the model in time is. A step of an actuator's gain is an error of its log."""
        is_of_an_actuator = self.candidate.kind == "gain" and not self.candidate.is_sensor
        is_exact = self.is_constant or (is_of_an_actuator and not self.gradual)
        return self.candidate.is_in_the_model and not is_exact

    @property
    def has_size(self) -> bool:
        """Whether it has one that least squares finds. A stuck actuator's is where it stands."""
        return self.candidate.place is not None or not self.candidate.is_sensor

    @property
    def changes_the_likelihood(self) -> bool:
        """Whether it does so even at the size 0."""
        return self.candidate.place is None

    def profile(self, rows: int) -> Array:
        """The share of its size that it has at each row."""
        profile = np.zeros(rows)
        acting = profile[self.start : self.stop]
        acting[:] = np.linspace(0, 1, len(acting)) if self.gradual else 1
        return profile


class CandidateTable:
    """Those of a problem. `scheme` is for its model with every parameter, gain and bias."""

    def __init__(
        self, problem: Problem, healthy: Array | None = None, unlisted: Sequence[str] | None = None
    ) -> None:
        """With the `healthy` values, the parameters and gains count from those.

        It has every parameter that is no listed fault, or only those that are named.
        """
        stated, ports = problem.model, problem.model.ports
        model = (
            stated.with_every_parameter() if unlisted is None else stated.with_parameters(unlisted)
        )
        model = model.with_gains()
        signals, outputs = ports.outputs + ports.inputs, len(ports.outputs)
        parameters = model.ports.faults[: -len(signals)]
        self.problem, self.outputs = problem, outputs
        #: The places of the likelihood's parameters, and of the model's faults among them.
        self.in_likelihood = slice(len(signals) + len(model.ports.faults))
        self.in_model = slice(len(signals), self.in_likelihood.stop)

        def of_signals(kind: Kind, chosen: range) -> list[Candidate]:
            text = str if kind in ("gain", "noise") else AbsoluteFault
            return [Candidate(text(f"{signals[j]}.{kind}"), kind, j, j < outputs) for j in chosen]

        each, sensors = range(len(signals)), range(outputs)
        constants = [
            *of_signals("bias", each),
            *(Candidate(x, "parameter", is_listed=x in ports.faults) for x in parameters),
            *of_signals("gain", each),
            *of_signals("drift", sensors),
            *of_signals("delay", each[outputs:]),
        ]
        self.constants = tuple(x._replace(place=i) for i, x in enumerate(constants))
        self.all = (*self.constants, *of_signals("stuck", each), *of_signals("noise", sensors))

        self.healthy = np.zeros(len(constants)) if healthy is None else healthy.copy()
        #: A unit of each value, in the units that it had before `healthy`.
        self.units = np.ones(len(constants))
        if healthy is not None:
            self.units[self.in_model] = model.unit_after_rebasing(healthy[self.in_model])
            model, self.healthy[self.in_model] = model.rebased(healthy[self.in_model]), 0
        self.scheme = optimal_scheme(replace(problem, model=model, offsets=signals, signatures={}))

    @cached_property
    def signs(self) -> Array:
        """From values to the likelihood's parameters. An input's offset is minus its bias."""
        constants = self.constants[self.in_likelihood]
        return np.array([-1.0 if x.kind == "bias" and not x.is_sensor else 1.0 for x in constants])

    def of_kind(self, *kinds: Kind) -> list[Candidate]:
        return [candidate for candidate in self.all if candidate.kind in kinds]

    @cached_property
    def relative(self) -> Array:
        """Which values f multiply something by ``1 + f``."""
        relative = np.array([candidate.kind == "gain" for candidate in self.constants])
        relative[self.in_likelihood] |= np.isclose(self.scheme.parameters.domain.zeros, -1)
        return relative

    def is_relative(self, candidate: Candidate) -> bool:
        return candidate.place is not None and bool(self.relative[candidate.place])

    def natural_sizes(self, runs: Sequence[Run]) -> dict[Candidate, float]:
        """For each, a size that would change the plant or its signals beyond recognition."""
        logged = [np.concatenate(rows) for rows in zip(*(run.signals for run in runs))]
        spreads = [float(row.std() or abs(row.mean()) or 1) for row in logged]
        duration, dt = max(len(run) * run.dt for run in runs), runs[0].dt

        def natural_size(candidate: Candidate) -> float:
            if candidate.is_in_the_model:
                assert candidate.place is not None
                return 1 / self.scheme.parameters.rows[candidate.place].scale
            if candidate.kind == "delay":
                return _LARGE_DELAY * dt
            return spreads[candidate.signal] / (duration if candidate.kind == "drift" else 1)

        return {candidate: natural_size(candidate) for candidate in self.all}


def error_of(cause: Cause, run: Run, size: float) -> Array:
    """By how much its signal's log is above the truth, for a cause that is not in the model."""
    kind, profile = cause.candidate.kind, cause.profile(len(run))
    if kind == "bias":
        return size * profile if cause.candidate.is_sensor else -size * profile
    seconds, logged = run.seconds, run.signals[cause.candidate.signal]
    if kind == "gain":
        return -size * profile * logged
    if kind == "drift":
        return size * profile * (seconds - seconds[cause.start])
    if kind == "stuck":
        return profile * (logged - size)
    if size < 0:  # under feedback, later inputs would give away the noise: so go by earlier ones
        return size / run.dt * error_of(cause, run, run.dt)
    return logged - np.interp(seconds - size, seconds, logged)


def error_derivative(cause: Cause, run: Run, size: float) -> Array:
    """The derivative of `error_of` by the size. A delay's is that up to the next whole sample."""
    start, step = 0.0, 1.0
    if cause.candidate.kind == "delay":
        start, step = max(np.floor(size / run.dt + 1e-9), 0) * run.dt, run.dt
    return (error_of(cause, run, start + step) - error_of(cause, run, start)) / step
