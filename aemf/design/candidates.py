"""The plants that one input must suit: a single one, or those that a prior leaves possible."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from aemf.base.types import Array
from aemf.design.constraints import Constraints
from aemf.design.limits import Limits
from aemf.design.nonlinear import LocalProblem
from aemf.design.prior import Prior
from aemf.design.problems import CertifiedProblem, Problem
from aemf.design.steady_state import Pooling, SteadyState, side_by_side, steady_state
from aemf.design.trajectories import PlannedRuns
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.scheme import Scheme
from aemf.numerics.lti import LTI

#: The other plants lie so many standard errors from the estimate.
_SIGMAS = 2.0
#: On so many axes. Each nonlinear plant costs as much as a design of its own.
_MOST_AXES, _MOST_NONLINEAR_AXES = 3, 1

Plant = SteadyState | PlannedRuns


def plant_of(scheme: Scheme, period: int, feedback: LTI | None) -> Plant:
    """How a scheme's information depends on a periodic input."""
    if isinstance(scheme, FilterScheme):
        return steady_state(scheme, period, feedback)
    return PlannedRuns(scheme, period)


@dataclass(frozen=True)
class Candidates:
    scheme: Scheme
    period: int
    #: The likeliest comes first.
    plants: list[Plant]
    #: The information that is there already, shared out over the periods to come.
    known: Array

    @classmethod
    def single(cls, scheme: Scheme, period: int, feedback: LTI | None) -> "Candidates":
        count = len(scheme.parameters.fault_names)
        return cls(scheme, period, [plant_of(scheme, period, feedback)], np.zeros((count, count)))

    @classmethod
    def around(
        cls, prior: Prior, period: int, feedback: LTI | None, *, periods: float
    ) -> "Candidates":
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
        return block_diag(*((plant.matrix(inputs) + self.known) / scale for plant in self.plants))

    def problem(self, limits: Limits, criterion: str, weights: Array) -> Problem:
        nonlinear = [plant for plant in self.plants if isinstance(plant, PlannedRuns)]
        if not nonlinear:
            return self.certified(limits, criterion, weights)
        return LocalProblem(nonlinear, limits, criterion, weights, self.known)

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
        pooling = Pooling(len(states), self.known / np.outer(weights, weights))
        names = self.scheme.parameters.fault_names
        return CertifiedProblem(criterion, side_by_side(each), pooling, constraints, names)
