"""A fit: where a descent on a likelihood ended, and how good that is."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aemf.base.types import Array
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.models.parameters import Parameters
from aemf.numerics.least_squares import Coordinates, Options, Step, Stop, best_step, least_squares

_log = logging.getLogger(__name__)

#: A tolerance is the fall of the cost in variances: these are 0.003, 0.1 and 0.3 standard errors.
PRECISE, AGAIN, BRIEF = Options(), Options(tolerance=0.01), Options(tolerance=0.1, most_trials=8)
#: A fall of so many variances is no chance: four standard errors.
DECISIVE = 16.0
#: A parameter has run off at this many times its healthy value, or this share of it.
FAR_OFF = 5.0
#: A fit is close if it leaves under this share of the outputs' variation.
CLOSE = 0.03
#: Or poor, if it leaves over the first share; or over the second, and far more than noise.
LARGE_SHARE, _TINY_SHARE = 0.2, 1e-3
#: Far more is this many times the expected variance, or a `slowness` of this.
MISFIT, _SLOW = 4.0, 10.0
#: At a kink, as a table has at each entry and a delay at each whole sample, the slope promises a
#: fall that no step gives. A descent that stalls has converged if that is three standard errors.
_FALL_AT_A_KINK = 9.0


@dataclass(frozen=True)
class Fit:
    likelihood: Likelihood
    #: The likelihood's, of which some may be held.
    parameters: Parameters
    linearization: Linearization
    #: The values that it passed through, up to those of `linearization`.
    path: list[Array]
    converged: bool = False

    @classmethod
    def starting_at(cls, likelihood: Likelihood, linearization: Linearization) -> "Fit":
        return cls(likelihood, likelihood.parameters, linearization, [linearization.values])

    @property
    def values(self) -> Array:
        """After a last step, which is too small to need checking."""
        step = self.next_step()
        return step.values if self.converged and not step.limited else self.linearization.values

    def next_step(self, radius: float = PRECISE.first_radius) -> Step:
        return best_step(self.linearization, self.parameters.domain, radius)

    @property
    def promised_cost(self) -> float:
        """What a step of any length would leave, if the regression were exact."""
        domain = self.parameters.domain
        straight = replace(domain, zeros=np.nan * domain.zeros)
        return self.linearization.cost - best_step(self.linearization, straight, np.inf).fall

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.parameters.domain, self.linearization.values)

    def descended(
        self, options: Options = AGAIN, *, coarse: bool = False, keep_signs: bool = True
    ) -> "Fit":
        """Go on from here. With `coarse`, a nonlinear plant's trajectories are only rough."""

        def linearize(values: Array, near: Linearization) -> Linearization | None:
            return self.likelihood.try_linearize(values, near.warm_start, coarse=coarse)

        domain = self.parameters.domain if keep_signs else self.parameters.domain.with_signs_free()
        found = least_squares(linearize, self.linearization, domain, options)
        last, converged = found.last, found.stop is Stop.CONVERGED
        if found.stop is Stop.STALLED:
            fall = best_step(last, domain, options.first_radius).fall
            converged = last.is_negligible(fall, _FALL_AT_A_KINK)
        _log.debug(
            "After %d trials the cost is %.6g: %s.", found.trials, last.cost, found.stop.value
        )
        path = [*self.path[:-1], *found.path]
        return replace(self, linearization=last, path=path, converged=converged and last.feasible)

    def under(self, likelihood: Likelihood, *, coarse: bool = False) -> "Fit":
        """The same values, for other noise or other readings."""
        values, warm = self.linearization.values, self.linearization.warm_start
        linearization = likelihood.linearize(values, warm, coarse=coarse)
        return replace(self, likelihood=likelihood, linearization=linearization, converged=False)

    def moved(
        self,
        values: Array | None = None,
        likelihood: Likelihood | None = None,
        *,
        coarse: bool = False,
        at_rest: bool = False,
    ) -> "Fit | None":
        """To other values, or another likelihood; None if the model fails there."""
        values = self.linearization.values if values is None else values
        likelihood, warm = likelihood or self.likelihood, self.linearization.warm_start
        there = likelihood.try_linearize(values, warm, coarse=coarse, at_rest=at_rest)
        if there is None:
            return None
        same_table = likelihood.parameters.names == self.parameters.names
        parameters = self.parameters if same_table else likelihood.parameters
        path = self.path if values is self.linearization.values else [values]
        return Fit(likelihood, parameters, there, path)

    def with_offsets_on(self, labels: Sequence[str], values: Array | None = None) -> "Fit | None":
        """With more offsets, which start at 0. Each run gets its own."""
        scheme = self.likelihood.scheme
        problem = replace(scheme.problem, offsets=(*scheme.problem.offsets, *labels))
        wider = replace(self.likelihood, scheme=scheme.with_problem(problem), share_offsets=False)
        return self.widened(wider, values)

    def widened(self, wider: Likelihood, values: Array | None = None) -> "Fit | None":
        """For a likelihood with more parameters, which start at 0."""
        values = self.linearization.values if values is None else values
        return self.moved(self.parameters.embedding_in(wider.parameters) @ values, wider)

    def holding(self, *places: int) -> "Fit":
        return replace(self, parameters=self.parameters.holding(places))

    @property
    def is_unusual(self) -> bool:
        """Whether the residual is more than noise, and more than a baseline's runs left."""
        calibrated = self.likelihood.scheme.problem.calibrated
        as_usual = calibrated and self.linearization.noise_ratio < MISFIT
        return not as_usual and self.linearization.is_coloured

    @property
    def is_poor(self) -> bool:
        """Whether it failed, or leaves so much that a better one may lie elsewhere."""
        if not self.converged:
            return True
        if not self.is_unusual:
            return False
        last = self.linearization
        beyond_noise = last.noise_ratio > MISFIT or last.slowness > _SLOW
        return last.unexplained > (_TINY_SHARE if beyond_noise else LARGE_SHARE)

    @property
    def is_close(self) -> bool:
        """Whether it all but lies on the readings. It is poor only beside very precise sensors."""
        return self.converged and self.linearization.unexplained < CLOSE

    @property
    def has_run_off(self) -> bool:
        """Whether it is far from the healthy model, as it is where it makes up for a mistake."""
        values = self.linearization.values
        factors = self.parameters.factors(values)
        factors = np.where(
            np.isnan(factors), 1 + np.abs(values) * self.parameters.domain.scales, factors
        )
        return bool(((factors > FAR_OFF) | (factors < 1 / FAR_OFF)).any())

    @property
    def changed_signs(self) -> Array:
        """Which parameters have another sign than in the healthy model."""
        return self.parameters.factors(self.linearization.values) < 0
