"""The likelihood of the noise's variances λ, from either solver, with the faults held fixed.

Each part comes with the gain on each source at λ = 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.band_part import BandPart
from aemf.estimation.batch.solvers.filtered import FilteredPart
from aemf.numerics.banded import Chain, Smoother, times
from aemf.numerics.lti import response, transposed
from aemf.numerics.spectra import periodogram
from aemf.numerics.variances import Scatter

#: Power added to every residual, as a share of the mean, so that an exact one has a likelihood.
_FLOOR = 1e-9
#: The relative change of a variance by which the determinant is differentiated.
_DIFFERENCE = 1e-4
#: A source's share is measured where it is this much of the covariance at one sample.
_FAINT = 1e-6
#: At its best frequency, a source's share is taken to be this many times its mean share.
_PEAK_OVER_MEAN = 10


def whittle_likelihood(parts: list[tuple[FilteredPart, Array]]) -> Scatter:
    """The residuals' periodograms, and each source's part of ``Φ(ω) = Σ λⱼ Tⱼ(ω) Tⱼ(ω)*``.

    Tⱼ is the response from source j to the residual.
    """
    observed, counts, components = [], [], []
    for part, gains in parts:
        scheme, filters = part.scheme, part.filters
        angles, power, count = periodogram([piece.columns[-1] for piece in part.pieces])
        points = np.exp(1j * angles)
        faults = filters.point[scheme.unknowns.offset_count :]
        noise_to_y = scheme.loop(faults, controller=None).inputs(scheme.sizes.noise_columns)
        y_to_residual = response(filters.base.inputs(slice(scheme.sizes.y)), points)
        paths = y_to_residual @ response(noise_to_y, points)[:, : scheme.sizes.y]
        paths = paths * (gains * scheme.noise.shaping(points, scheme.dt))[:, None]
        columns = np.moveaxis(paths, 2, 0)[..., None]  # (sources, bands, channels, 1)
        components.append(columns @ transposed(columns).conj())
        observed.append(power * count.sum() * filters.channels / max(part.dof, 1))
        counts.append(count)
    power = np.concatenate(observed)
    floor = _FLOOR * np.median(np.einsum("kii->k", power).real) * np.eye(power.shape[1])
    return Scatter(power, np.concatenate(counts), np.concatenate(components, axis=1), known=floor)


class _Stretch(NamedTuple):
    chain: Chain  # at λ = 1, with the sources first and the floor's last
    known: Array


@dataclass(frozen=True)
class BandLikelihood:
    """``−2 log L = log det + Σ ‖w‖²``, with the curvature of Gilmour's average information."""

    stretches: list[_Stretch]
    dof: float

    @classmethod
    def of(cls, parts: list[tuple[BandPart, Array]]) -> "BandLikelihood":
        stretches = []
        for part, gains in parts:
            for segment in part.segments:
                _, chain, known = part.equations(segment, gains)
                stretches.append(_Stretch(chain, known))
        dof = sum(part.dof for part, _ in parts)
        return cls(stretches, dof)

    def only(self, used: Array) -> "BandLikelihood":
        kept = np.ones(self.stretches[0].chain.on_noise.shape[2], bool)
        kept[: len(used)] = used
        stretches = [
            _Stretch(chain._replace(on_noise=chain.on_noise[:, :, kept]), known)
            for chain, known in self.stretches
        ]
        return replace(self, stretches=stretches)

    def deviance(self, weights: Array) -> float:
        log_det, cost = 0.0, 0.0
        for stretch in self.stretches:
            try:
                smoother = self._smoother(stretch, weights)
            except np.linalg.LinAlgError:
                return np.inf
            log_det += smoother.log_det
            cost += _cost(smoother, stretch)
        return log_det + cost

    def best_common_factor(self, weights: Array) -> float:
        costs = (_cost(self._smoother(stretch, weights), stretch) for stretch in self.stretches)
        return sum(costs) / self.dof

    def shares(self, weights: Array) -> Array:
        sizes = np.max([np.abs(chain.on_noise).max((0, 1)) for chain, _ in self.stretches], axis=0)
        sizes, each = sizes[: len(weights)], np.eye(len(weights))
        added = _FAINT * (weights * sizes**2).max() / (sizes**2 + TINY)
        log_det, shares = self._log_det(weights), np.zeros(len(weights))
        for j in np.flatnonzero(sizes):
            rise = self._log_det(weights + added[j] * each[j]) - log_det
            shares[j] = _PEAK_OVER_MEAN * max(rise, 0) / added[j] / self.dof
        return shares

    def slopes(self, weights: Array) -> tuple[Array, Array]:
        each, log_det = np.eye(len(weights)), self._log_det(weights)
        moved = [self._log_det(weights * np.exp(_DIFFERENCE * row)) for row in each]
        gradient, hessian = (np.array(moved) - log_det) / _DIFFERENCE, np.zeros(each.shape)
        for stretch in self.stretches:
            chain = self._weighted(stretch.chain, weights)
            smoother = Smoother(chain)
            noise = smoother.solve(stretch.known).noise[0]
            gradient -= (noise[:, : len(weights)] ** 2).sum(0)
            alone = np.eye(len(weights), noise.shape[1])[:, None] * noise
            columns = smoother.solve(times(chain.on_noise, alone)).noise.reshape(len(each), -1)
            hessian += columns @ columns.T
        return gradient, hessian

    def _smoother(self, stretch: _Stretch, weights: Array) -> Smoother:
        return Smoother(self._weighted(stretch.chain, weights))

    def _log_det(self, weights: Array) -> float:
        return sum(self._smoother(stretch, weights).log_det for stretch in self.stretches)

    @staticmethod
    def _weighted(chain: Chain, weights: Array) -> Chain:
        gains = np.ones(chain.on_noise.shape[2])
        gains[: len(weights)] = np.sqrt(weights)
        return chain._replace(on_noise=chain.on_noise * gains)


def _cost(smoother: Smoother, stretch: _Stretch) -> float:
    return float(np.sum(smoother.solve(stretch.known).noise ** 2))
