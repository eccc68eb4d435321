"""The stretches in which a disturbance moves far faster than usual, as at a push or a step of load.

One rate for the whole record would be set by them. So the rate is multiplied there, by MacKay's
rule: scale each variance by the energy that the smoother finds, over the energy that it expects.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.band_part import Equations
from aemf.estimation.batch.solvers.nonlinear.part import NonlinearPart
from aemf.estimation.batch.solvers.runs import Run
from aemf.numerics.banded import Smoother, times

#: A burst begins with this many times the expected energy. Chance gives that to about one stretch
#: in several thousand, when what is expected is measured on so many simulated runs.
_BURST, _PROBES = 16.0, 8
#: It must also hold this many noise variances: a drift that is all but still has large ratios too.
_LEAST_ENERGY = 8.0
#: A burst's rate is between these multiples of the usual one.
NOTABLE_BURST, _WILDEST = 2.0, 1e6
#: Energies are averaged over this many samples at least, and this share of a segment at most.
_LEAST_WIDTH, _MOST_WIDTH = 5, 0.05


def bursts_of(run: Run) -> Array:
    return np.ones(len(run)) if run.bursts is None else run.bursts


def with_bursts(run: Run, part: NonlinearPart, gains: Array, fitted: Array) -> Run:
    """After one more step of the rule, for the noises that are `fitted`, at these `gains`."""
    bursts = bursts_of(run).copy()
    for segment in part.segments:
        ratios, energies, width = _energies(part.equations(segment, gains, bursts), fitted)
        begins = (ratios > _BURST) & (energies > _LEAST_ENERGY)
        before = bursts[segment.rows]
        bursting = (before > 1) | ndimage.maximum_filter1d(begins, width)
        bursts[segment.rows] = np.where(bursting, np.clip(before * np.sqrt(ratios), 1, _WILDEST), 1)
    return replace(run, bursts=bursts if bursts.max() > NOTABLE_BURST else None)


def _energies(equations: Equations, fitted: Array) -> tuple[Array, Array, int]:
    """About each row: found over expected, and found. Then the samples that are summed."""
    line, chain, known = equations
    nodes, _, sources = chain.on_noise.shape
    draws = np.random.default_rng(0).standard_normal((_PROBES, nodes, sources))
    squares = Smoother(chain).solve(np.r_[known, times(chain.on_noise, draws)]).noise ** 2
    energies = squares[..., np.flatnonzero(fitted)].sum(2)
    found = energies[0] * squares[1:].mean() / (squares[0].mean() + TINY)
    expected = energies[1:].mean(0)
    # The smoother resolves one value of a drift in about ``1 / expected`` samples.
    width = int(max(_LEAST_WIDTH, min(2 / (np.median(expected) + TINY), _MOST_WIDTH * nodes)))
    found, expected = np.maximum(ndimage.uniform_filter1d([found, expected], width), TINY)
    ratios = (found / expected)[line.nodes[0]]
    ratios /= max(1.0, float(np.median(ratios)))  # a model's error raises them all
    return ratios, width * found[line.nodes[0]], width
