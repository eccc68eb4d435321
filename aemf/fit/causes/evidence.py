"""How probable an explanation is: its prior times its marginal likelihood, as a logarithm.

With the sizes a ~ N(0, Λ), their least-squares values â, and the covariance C of those::

    −2 log p = deviance(cost) + âᵀ (Λ + C)⁻¹ â + log det(Λ + C) − log det C − 2 log prior

The middle terms are Occam's factor: a cause must pay for its freedom to have had another size.

D. J. C. MacKay, *Bayesian interpolation*, 1992.
R. E. Kass and A. E. Raftery, *Bayes factors*, 1995.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.fit.causes.candidates import Candidate, Cause

#: A size's prior is a mix of normal ones: of these widths in natural sizes, and in these shares.
_WIDTHS, _SHARES = np.array([0.02, 0.2, 2.0, 20.0]), np.array([0.3, 0.5, 0.18, 0.02])
WIDEST = float(_WIDTHS[-1])
#: Beyond two causes, all have the same one of those widths.
_MOST_MIXED = 2
#: The prior odds of one cause against none, and of each further cause.
_ODDS_OF_ONE, _ODDS_OF_ANOTHER = 0.8, 0.2
#: A fault that the user listed is this many times as likely as another candidate.
_LISTED = 2.0
#: One time is chosen among about so many that the data tells apart.
_TIMES = 100
#: Occam's factor for the level of a noisy sensor.
_FOR_A_LEVEL = 1 / 30


@dataclass(frozen=True)
class NoiseLevel:
    """Student's t, for the logarithm of the residual's variance in a healthy run."""

    mean: float
    variance: float
    dof: float


@dataclass(frozen=True)
class Scoring:
    """All that is the same for every explanation of some records."""

    natural_sizes: dict[Candidate, float]
    #: The candidates that may be named.
    allowed: frozenset[Candidate]
    #: The residual's degrees of freedom, and a cost that is mere rounding.
    dof: float
    least_cost: float
    #: By how much a model's error makes any evidence seem stronger than it is.
    inflation: float
    #: Without one, any level of noise is as likely as any other.
    noise: NoiseLevel | None

    def variance(self, cost: Array | float) -> Array:
        """Of a white residual that would give as sure sizes."""
        return np.asarray(self.inflation * (np.maximum(cost, 0) + self.least_cost) / self.dof)

    def deviance(self, cost: Array | float, log_det: Array | float = 0.0) -> Array:
        """−2 log L, at the best level of noise."""
        level = np.log(self.variance(cost) / self.inflation + TINY)
        deviance = (self.dof * level + log_det) / self.inflation
        if self.noise is None:
            return np.asarray(deviance)
        mean, dof, variance = self.noise.mean, self.noise.dof, self.noise.variance + 2 / self.dof
        return np.asarray(deviance + (dof + 1) * np.log1p((level - mean) ** 2 / variance / dof))

    def log_prior(self, cause: Cause) -> float:
        """Of its being the one, with its times."""
        candidate = cause.candidate
        total = sum(_LISTED if x.is_listed else 1 for x in self.allowed)
        times = bool(cause.start) + (cause.stop is not None)
        chance = (_LISTED if candidate.is_listed else 1) / total / _TIMES**times
        if cause.gradual:
            chance /= _TIMES**0.5
        return math.log(chance * (_FOR_A_LEVEL if candidate.kind == "noise" else 1))

    @staticmethod
    def log_prior_of_count(count: int) -> float:
        """So many causes can be drawn in any order."""
        odds = _ODDS_OF_ONE * _ODDS_OF_ANOTHER ** (count - 1) if count else 1
        return math.log(odds * math.factorial(count))


@dataclass(frozen=True)
class SizeFits:
    """Least squares for several sets of as many causes, which are the first axis."""

    sizes: Array
    covariances: Array
    costs: Array
    #: Occam's factor.
    log_factors: Array

    @classmethod
    def of(
        cls,
        scoring: Scoring,
        causes: Sequence[Cause],
        gramian: Array,
        sets: Array,
        *,
        noise_variance: float,
    ) -> "SizeFits":
        """`gramian` is that of the causes' regressors and then the target. `sets` picks from those.

        The widest prior, beside `noise_variance`, settles any size that the data leaves open.
        """
        units = np.array([scoring.natural_sizes[cause.candidate] for cause in causes])[sets]
        identity, outer = np.eye(sets.shape[1]), units[:, :, None] * units[:, None, :]
        information = gramian[sets[:, :, None], sets[:, None, :]] * outer
        information = information * (1 + 1e-13 * identity) + noise_variance / WIDEST**2 * identity
        scores, inverse = gramian[sets, -1] * units, np.linalg.inv(information)
        sizes = np.linalg.solve(information, scores[..., None])[..., 0]
        costs = np.maximum(gramian[-1, -1] - (sizes * scores).sum(1), 0)
        covariances = scoring.variance(costs)[:, None, None] * inverse
        log_factors = log_occam_factors(sizes, covariances)
        return cls(sizes * units, covariances * outer, costs, log_factors)


def log_occam_factors(sizes: Array, covariances: Array) -> Array:
    """Of some least-squares fits, which are the first axis, in units of the natural sizes."""
    count, each = sizes.shape[1], range(len(_WIDTHS))
    mixes = (
        list(product(each, repeat=count)) if count <= _MOST_MIXED else [[i] * count for i in each]
    )
    chosen = np.array(mixes, int).reshape(len(mixes), count)
    shares = _SHARES[chosen].prod(1)
    totals = covariances + np.eye(count) * _WIDTHS[chosen][:, None, None, :] ** 2
    distances = (sizes * np.linalg.solve(totals, sizes[None, ..., None])[..., 0]).sum(-1)
    log_ratios = np.linalg.slogdet(totals)[1] - np.linalg.slogdet(covariances)[1]
    terms = np.log(shares / shares.sum())[:, None] - (distances + log_ratios) / 2
    return np.asarray(special.logsumexp(terms, axis=0))
