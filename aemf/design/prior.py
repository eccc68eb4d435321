"""What an earlier estimate knows of the faults, and the plants that it leaves possible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY_ROOT, Array
from aemf.design import criteria
from aemf.fit.estimate import Estimate, evidence_of, minimum_behind
from aemf.generators.scheme import Scheme

#: No plant is tried further than this from the estimate, relative to its parameters.
_FARTHEST = 0.5
#: A plant that is nearer than this is as good as the estimate's own.
_NEAREST = 0.01
#: A plant that does not work is moved halfway back, so many times at most.
_RETREATS = 4
#: Errors that need more periods than this are out of reach.
_ENDLESS = 1e30

Built = TypeVar("Built")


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
