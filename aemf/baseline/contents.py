"""What a baseline holds, as plain data."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.conditions import Conditions
from aemf.baseline.coverage import Coverage
from aemf.baseline.fingerprint import Fingerprint
from aemf.baseline.regression import RigRuns
from aemf.baseline.spread import Spread
from aemf.generators.scheme import Problem
from aemf.models.boundary import same_time
from aemf.models.noise import Colour, NoiseModel, Realisation

# These three are part of the baseline's file format, and must stay as they are.
#: What the monitor's tests look for: effects with these root mean squares, in standard deviations
#: of the noise; and a variance that has grown so many times.
SHIFTS = 2.0 ** np.arange(1, -7, -1)
VARIANCE_RATIOS = np.array([25.0, 4.0])
#: The order of the tests for a pattern in a residual.
NOT_WHITE, FOLLOWS, TONE = PATTERNS = ("is not white", "follows the inputs", "has a tone in it")

#: How far the logarithm of the noise variance is supposed to scatter between runs, at least.
LEAST_NOISE_SCATTER = 0.1


class Peaks(NamedTuple):
    """The highest sums of the monitor's tests in the healthy runs: a column for each size."""

    means: Array  # a row for each channel of the residual
    faults: Array
    variances: Array
    samples: int  # of those runs
    #: For each channel, the autoregression that whitened the residual first: as in `Colour`.
    whitening: Array


class NoiseLevels(NamedTuple):
    """A rig's noise. Levels do not depend on those that the model states."""

    of_sources: dict[str, float]  # a standard deviation, or a drift's rate
    absent_drifts: tuple[str, ...]
    of_states: dict[str, float]  # empty if no noise was found on any
    colours: tuple[Colour, ...]
    #: The sample time at which they were learnt.
    dt: float

    @classmethod
    def of(cls, problem: Problem) -> "NoiseLevels":
        noise = problem.noise
        of_states = dict(zip(problem.model.state_names, noise.on_states.tolist()))
        return cls(
            of_sources={s.name: float(s.level * f) for s, f in zip(noise.sources, noise.factors)},
            absent_drifts=tuple(noise.sources[j].name for j in sorted(noise.absent)),
            of_states=of_states if noise.on_states.any() else {},
            colours=noise.colours,
            dt=problem.dt,
        )

    def given_to(self, problem: Problem) -> Problem:
        """One whose fingerprint has proved to match."""
        sources = problem.model.noise_sources
        factors = [self.of_sources[s.name] / s.level if s.level else 1.0 for s in sources]
        noise = NoiseModel(
            sources,
            factors=np.array(factors),
            on_states=np.array(list(self.of_states.values())),
            absent=frozenset(j for j, s in enumerate(sources) if s.name in self.absent_drifts),
            colours=self.colours,
            realisation=problem.noise.realisation,
        )
        samples = 1 if same_time(problem.dt, self.dt) else problem.dt / self.dt
        return replace(problem, noise=noise.held_for(samples))

    def by_name(self) -> dict[str, float]:
        on_states = {f"state {name}": level for name, level in self.of_states.items() if level}
        return self.of_sources | on_states


class HealthyCandidates(NamedTuple):
    """The healthy rig in all that `explain` may blame: see `fit.causes.candidates`."""

    names: tuple[str, ...]
    #: ``(1 + terms, names)``: their values, and their slopes by each term of the conditions. They
    #: count from the model with the baseline's faults, under the same conditions.
    coefficients: Array
    #: Of those, row after row.
    uncertainty: Array
    #: The standard deviation of each between runs; and a factor on its square, for few runs.
    wander: Array
    widening: float
    #: What is left of the noise once all of them are fitted.
    noise: NoiseLevels
    #: Of some runs under that noise: the residual's variance, and −log p of each of `PATTERNS`.
    noise_ratios: Array
    patterns: Array
    #: By how much the model's error made the evidence for a cause seem stronger than it was.
    inflation: float
    #: As in `Healthy`.
    noise_doubt: float = 1.0

    @property
    def values(self) -> Array:
        """At the centre of the conditions."""
        return self.coefficients[0]

    @property
    def covariance(self) -> Array:
        """Of a new run's values there, less those."""
        count = len(self.names)
        return np.diag(self.widening * self.wander**2) + self.uncertainty[:count, :count]

    def under(self, terms: Array) -> "HealthyCandidates":
        """For runs with these terms, a row for each. How they differ counts as uncertainty."""
        rows = np.c_[np.ones(len(terms)), terms]
        to_mean = np.kron(rows.mean(0), np.eye(len(self.names)))
        deviations = (rows - rows.mean(0)) @ self.coefficients
        return self._replace(
            coefficients=rows.mean(0, keepdims=True) @ self.coefficients,
            uncertainty=to_mean @ self.uncertainty @ to_mean.T
            + deviations.T @ deviations / len(rows),
        )


class Healthy(NamedTuple):
    """A healthy rig, at the centre of its conditions."""

    model: Fingerprint
    runs: int  # its own
    faults: Array  # of the model
    parameters: dict[str, float]
    #: The parameters that were learnt once, and are no faults.
    held: dict[str, float]
    conditions: Conditions
    noise: NoiseLevels
    spread: Spread
    #: Each run's residual variance, where 1 is that of all; and then those of any sisters' runs.
    noise_ratios: tuple[float, ...]
    unexplained: tuple[float, ...]  # of each run
    notes: tuple[str, ...]
    #: How the healthy logs were taken, so that the command takes later ones alike. The first is
    #: None unless all had the same one of `OPERATING_POINTS`.
    operating_point: str | None
    offsets: tuple[str, ...]

    # Files of version 1 lack all of these.

    #: Each run's estimate, from `faults`, with its conditions.
    table: RigRuns | None = None
    offset_values: Array | None = None  # (runs, offsets)
    coverage: Coverage | None = None
    #: The states that any noise on states is for.
    realisation: Realisation | None = None
    peaks: Peaks | None = None
    candidates: HealthyCandidates | None = None

    #: The factor by which the residual's variance is in doubt, at a sample time not its own.
    noise_doubt: float = 1.0

    @property
    def identity(self) -> str:
        """A short name that stays the same in a file, at any step and under any conditions."""
        learnt = np.array([self.spread.between_runs, self.spread.within_runs], "<f8") + 0.0
        return "b" + hashlib.sha256(learnt.tobytes()).hexdigest()[:8]

    def most_noise_ratio(self, rate: float) -> float:
        """The residual variance that another healthy run exceeds at `rate`, on a log scale."""
        logs = np.log(np.maximum(self.noise_ratios, TINY))
        margin = -special.ndtri(rate) * LEAST_NOISE_SCATTER
        if len(logs) > 1:
            scatter = logs.std(ddof=1) * np.sqrt(1 + 1 / self.runs)
            margin = max(margin, -special.stdtrit(len(logs) - 1, rate) * scatter)
        with np.errstate(over="ignore"):  # at a tiny rate there is no limit
            return float(self.noise_doubt * np.exp(logs.mean() + margin))

    def under(self, values: Array) -> "Healthy":
        """At the mean of what it is under some conditions: a row of them for each run."""
        conditions = self.conditions
        if not conditions.needed:
            return self
        terms, shift = conditions.terms(values), conditions.shifts(values).mean(0)
        leverage = self.spread.leverage + float(conditions.leverage(terms.mean(0)))
        healthy = np.array(list(self.parameters.values()) or 0 * shift)
        physical = np.where(conditions.relative, healthy * (1 + shift), healthy + shift)
        return self._replace(
            faults=self.faults + conditions.units * shift,
            parameters=dict(zip(self.parameters, physical.tolist())),
            conditions=conditions.fixed_at(values.mean(0)),
            spread=replace(self.spread, leverage=leverage),
            table=None,
            candidates=self.candidates and self.candidates.under(terms),
        )

    def anywhere(self) -> "Healthy":
        """For a monitor, which must hold under all the conditions that the healthy runs had."""
        leverage = self.spread.leverage + self.conditions.most_leverage
        return self._replace(spread=replace(self.spread, leverage=leverage))

    def for_samples(self, samples: float) -> "Healthy":
        """For a sample time so many times as long.

        A logger may average over its step, and a shorter step shows colour that a longer one hid.
        So the level and the colour of the residual are in doubt, and a monitor learns its own.
        """
        candidates, doubt = self.candidates, max(samples, 1 / samples)
        if candidates is not None:
            patterns = np.where(np.array(PATTERNS) == NOT_WHITE, np.inf, candidates.patterns)
            inflation = 1 + (candidates.inflation - 1) / min(samples, 1)
            candidates = candidates._replace(
                patterns=patterns, inflation=inflation, noise_doubt=doubt
            )
        return self._replace(
            spread=self.spread.for_samples(samples),
            peaks=None,
            candidates=candidates,
            noise_doubt=doubt,
        )
