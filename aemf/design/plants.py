"""The plants that one input must suit: a single one, or those that a prior leaves possible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY_ROOT, Array
from aemf.design import criteria
from aemf.design.constraints import Constraints
from aemf.design.limits import Limits
from aemf.design.nonlinear import LocalProblem
from aemf.design.problems import CertifiedProblem, DesignProblem
from aemf.design.steady_state import Pooling, SteadyState, side_by_side, steady_state
from aemf.design.trajectories import PlannedRuns
from aemf.fit.estimate import Estimate, evidence_of, minimum_behind
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.numerics.lti import LTI

#: No plant is tried further than this from the estimate, relative to its parameters.
_FARTHEST = 0.5
#: A plant that is nearer than this is as good as the estimate's own.
_NEAREST = 0.01
#: A plant that does not work is moved halfway back, so many times at most.
_RETREATS = 4
#: Errors that need more periods than this are out of reach.
_ENDLESS = 1e30

Built = TypeVar("Built")

#: The other plants lie so many standard errors from the estimate.
_SIGMAS = 2.0
#: On so many axes. Each nonlinear plant costs as much as a design of its own.
_MOST_AXES, _MOST_NONLINEAR_AXES = 3, 1

Plant = SteadyState | PlannedRuns


@dataclass(frozen=True, eq=False)
class Prior:
    """The faults as far as they are known."""

    #: The problem, with the noise that was found.
    scheme: Scheme
    faults: Array
    #: NaN for a fault of which nothing is known. A baseline's spread is no part of it.
    covariance: Array
    #: The variance of the errors, over that which the scheme's noise would give.
    noise_ratio: float = 1.0
    #: How long the records behind it lasted.
    duration: float = 0.0

    @classmethod
    def of(cls, estimate: Estimate, scheme: Scheme) -> "Prior":
        checks.instance(estimate, "prior", Estimate, "For known faults, use faults=.")
        if estimate.names != scheme.ports.faults:
            raise AemfError(
                f"prior is an estimate of {quoted(estimate.names)}, but this estimator's faults "
                f"are {quoted(scheme.ports.faults)}. Make the prior with the same estimator."
            )
        likelihood, evidence = minimum_behind(estimate).likelihood, evidence_of(estimate)
        if likelihood.scheme.model is scheme.model and likelihood.scheme.dt == scheme.dt:
            scheme = scheme.with_noise(likelihood.scheme.noise)
        is_open = np.isnan(estimate.faults)
        return cls(
            scheme=scheme,
            faults=np.nan_to_num(estimate.faults),
            covariance=np.where(is_open | is_open[:, None], np.nan, evidence.covariance),
            noise_ratio=max(evidence.noise_ratio * evidence.inflation, TINY_ROOT),
            duration=sum(len(run) * run.dt for run in likelihood.runs),
        )

    @classmethod
    def before_any_data(cls, scheme: Scheme) -> "Prior":
        count = len(scheme.ports.faults)
        return cls(scheme, faults=np.zeros(count), covariance=np.full((count, count), np.nan))

    @property
    def information(self) -> Array:
        """On the scale of the designer's, which is that of the scheme's noise."""
        known = np.flatnonzero(~np.isnan(self.covariance.diagonal()))
        found, part = np.zeros(self.covariance.shape), np.ix_(known, known)
        if len(known):
            found[part] = self.noise_ratio * criteria.inverse(self.covariance[part])
        return found

    def stderr_after(self, periods: float, per_period: Array) -> Array:
        """With so many periods more, each of which brings the information `per_period`."""
        covariance = criteria.inverse(self.information + periods * per_period)
        return np.sqrt(self.noise_ratio * covariance.diagonal())

    def periods_until(self, stderr: Array, per_period: Array) -> float:
        """The inverse of `stderr_after`: 0 if the errors are that small now, inf if never."""

        def excess(log_periods: float) -> float:
            return float((self.stderr_after(np.exp(log_periods), per_period) / stderr).max() - 1)

        most = np.log(_ENDLESS)
        if excess(-most) <= 0:
            return 0.0
        return float(np.exp(brentq(excess, -most, most))) if excess(most) < 0 else np.inf

    def around(
        self, build: Callable[[Array], Built], *, sigmas: float, most_axes: int | None = None
    ) -> list[list[Built]]:
        """What `build` makes of the faults on both sides of the estimate, for each axis.

        The axes are those of the confidence ellipsoid, the longest first, and the points lie so
        many standard errors out. Where `build` raises an `AemfError`, a nearer point is tried.
        """
        lower, upper, _ = self.scheme.model.ranges

        def toward(step: Array) -> list[Built]:
            for retreat in range(_RETREATS):
                try:
                    return [build(np.clip(self.faults + step / 2**retreat, lower, upper))]
                except AemfError:
                    continue
            return []

        return [toward(step) + toward(-step) for step in self._half_axes(sigmas)[:most_axes]]

    def _half_axes(self, sigmas: float) -> Array:
        zero = self.scheme.model.ranges.zero
        sizes = np.where(
            np.isnan(zero), 1 / self.scheme.model.fault_scales, np.abs(self.faults - zero)
        )
        sizes = np.maximum(sizes, _NEAREST)
        relative = np.nan_to_num(self.covariance / np.outer(sizes, sizes))
        relative += np.diag(np.isnan(self.covariance.diagonal()).astype(float))
        variances, axes = np.linalg.eigh(relative)
        lengths = np.minimum(sigmas * np.sqrt(np.maximum(variances, 0)), _FARTHEST)
        return (sizes[:, None] * axes * lengths).T[lengths > _NEAREST][::-1]


def plant_of(scheme: Scheme, period: int, feedback: LTI | None) -> Plant:
    """How a scheme's information depends on a periodic input."""
    if isinstance(scheme, FilterScheme):
        return steady_state(scheme, period, feedback)
    return PlannedRuns(scheme, period)


@dataclass(frozen=True)
class PossiblePlants:
    scheme: Scheme
    period: int
    #: The likeliest comes first.
    plants: list[Plant]
    #: The information that is there already, shared out over the periods to come.
    known: Array

    @classmethod
    def single(cls, scheme: Scheme, period: int, feedback: LTI | None) -> "PossiblePlants":
        count = len(scheme.parameters.fault_names)
        return cls(scheme, period, [plant_of(scheme, period, feedback)], np.zeros((count, count)))

    @classmethod
    def around(
        cls, prior: Prior, period: int, feedback: LTI | None, *, periods: float
    ) -> "PossiblePlants":
        """For an input that will run for so many `periods`."""
        scheme = prior.scheme

        def plant_at(faults: Array) -> Plant:
            return plant_of(scheme.at(faults), period, feedback)

        likeliest = plant_at(prior.faults)
        most_axes = _MOST_AXES if isinstance(scheme, FilterScheme) else _MOST_NONLINEAR_AXES
        pairs = prior.around(plant_at, sigmas=_SIGMAS, most_axes=most_axes)
        others = [plant for pair in pairs for plant in pair]
        return cls(scheme, period, [likeliest, *others], prior.information / periods)

    def matrix(self, inputs: Array, weights: Array) -> Array:
        """The information that a criterion judges, for one period of all inputs."""
        scale = np.outer(weights, weights)
        return np.array([(plant.matrix(inputs) + self.known) / scale for plant in self.plants])

    def problem(self, limits: Limits, criterion: str, weights: Array) -> DesignProblem:
        nonlinear = [plant for plant in self.plants if isinstance(plant, PlannedRuns)]
        if not nonlinear:
            return self.certified(limits, criterion, weights)
        weighting, known = np.diag(1 / weights)[None], self.known / np.outer(weights, weights)
        names = self.scheme.ports.faults
        return LocalProblem(nonlinear, limits, criterion, weighting, known[None], names)

    def certified(self, limits: Limits, criterion: str, weights: Array) -> CertifiedProblem:
        """The `problem` of linear plants."""
        states = [plant for plant in self.plants if isinstance(plant, SteadyState)]
        constraints = Constraints(
            limits,
            self.scheme.ports,
            period=self.period,
            dt=self.scheme.dt,
            outputs=[state.outputs for state in states],
        )
        each = [state.information.restricted(constraints.used, weights) for state in states]
        pooling = Pooling(np.array([self.known / np.outer(weights, weights)] * len(states)))
        problem = CertifiedProblem(criterion, side_by_side(each), pooling, constraints)
        problem.require_excitation(self.scheme.parameters.fault_names)
        return problem
