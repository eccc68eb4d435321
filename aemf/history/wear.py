"""How one fault has moved through a history, and how it may go on: an average over many models.

In each, the estimate of run i is a level, wear, and errors::

    y[i] = a + b g(t[i]) + x[i] + e[i]

The shape g is one of `shapes.py`, and b is the wear so far; with b = 0 there is none. e is white.
x is either a slow scatter that comes and goes (Ornstein–Uhlenbeck), or the wear's own roughness,
which stays (a random walk).

A Kalman filter for x whitens y and every g at once. The marginal likelihood of each model then has
a closed form. Paths are drawn from the models in proportion to their probabilities, so a forecast
allows for not knowing the shape.

J. A. Hoeting, D. Madigan, A. E. Raftery and C. T. Volinsky, *Bayesian model averaging*, 1999.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.history.shapes import ShapeGrid

#: A longer history is averaged down to so many points.
_MOST_POINTS = 300
#: A lone point counts as no further than this from its neighbours, in usual steps between points.
_FURTHEST = 3.0
#: Wear must show in so many points. The grid of its shapes is refined so many times.
_LEAST_POINTS_OF_WEAR, _REFINEMENTS = 2, 3
#: The prior of b is a mix of normal ones, with these multiples of e's standard deviation.
_SIZES = 3.0 * 5.0 ** np.arange(7)
#: The variance of e is learnt from the points. The stated one may be mostly an error that all
#: share, so only this share of it counts, as one more point.
_OF_THE_STATED = 0.1
#: A share of a sum of squares that is rounding; and a size of wear that is none.
_ROUNDING = 1e-14
#: The paths that are drawn. They are seeded, so a history always gives the same answer.
_PATHS = 2000
#: The future is looked at after these multiples of the history's own length.
_AHEAD = np.geomspace(1e-3, 1e3, 280)


class _Errors(NamedTuple):
    """A model of x. Each entry is a number, or an array of them for several models."""

    prior: Array
    #: Its variance, in units of e's; a random walk's after one usual step.
    variance: Array
    #: Its time constant, in usual steps; infinite for a random walk.
    memory: Array

    @classmethod
    def all_for(cls, points: int) -> "_Errors":
        """Scatter that is slower than a small part of the history could not be told from wear."""
        memories = np.unique(np.minimum([1, 3, 9], max(points / 12, 1)))
        scatters = list(product([0.3, 1.5, 8], memories))
        models = [(0.56, 0, 1), *((0.1 / len(scatters), *each) for each in scatters)]
        models += [(0.005, variance, np.inf) for variance in 4.0 ** np.arange(-3, 0)]
        models += [(0.065, variance, np.inf) for variance in 4.0 ** np.arange(5)]
        return cls(*np.transpose(models))

    @property
    def is_a_walk(self) -> Array:
        return np.isinf(self.memory)

    def chosen(self, places: Array) -> "_Errors":
        return _Errors(*(array[places] for array in self))

    def over(self, steps: float) -> tuple[Array, Array]:
        """The share of x that is kept after so many usual steps, and the variance that is added."""
        kept = np.exp(-steps / self.memory)
        return kept, self.variance * np.where(self.is_a_walk, steps, 1 - kept**2)


class WearPoints(NamedTuple):
    """In the order of time. At least two times differ."""

    times: Array
    values: Array
    variances: Array

    def thinned(self) -> "WearPoints":
        """With any lone outlier's variance raised; and no more than `_MOST_POINTS`."""
        times, values, variances = self
        neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, "edge"), 3)
        usual = max(np.median(np.abs(np.diff(values))), np.sqrt(np.median(variances)))
        distances = np.abs(values - np.median(neighbours, axis=1)) / (_FURTHEST * usual)
        weights = 1 / variances / np.maximum(distances, 1) ** 4
        starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))
        total, *sums = np.add.reduceat([weights, weights * times, weights * values], starts, axis=1)
        return WearPoints(sums[0] / total, sums[1] / total, 1 / total)


class Paths(NamedTuple):
    """Of the fault itself, a row for each draw."""

    times: Array
    values: Array

    def reach(self, limit: float) -> Array:
        """When each is first as far from 0 as the limit, on its side; infinite if never."""
        excess = np.sign(limit) * (self.values - limit)
        each, first = np.arange(len(excess)), (excess >= 0).argmax(1)
        last = np.maximum(first - 1, 0)
        below, above = excess[each, last], excess[each, first]
        share = np.divide(below, below - above, out=np.zeros(len(each)), where=first > 0)
        times = self.times[last] + share * (self.times[first] - self.times[last])
        return np.where(above >= 0, times, np.inf)

    def band(self, until: float, confidence: float) -> Array:
        """The times up to then; and below them the lower limit, the median and the upper."""
        count = self.times.searchsorted(until) + 1
        shares = 0.5 + np.array([-0.5, 0, 0.5]) * confidence
        return np.vstack([self.times[:count], np.quantile(self.values[:, :count], shares, axis=0)])


class _Draws(NamedTuple):
    errors: _Errors
    shapes: ShapeGrid
    levels: Array  # a
    sizes: Array  # b
    stds: Array  # of e


class _WhiteSums(NamedTuple):
    """Of the whitened regression of y on 1 and g: a row for each x, and a column for each g."""

    log_dets: Array
    #: ``Σ 1²``, and the mean of y and of g.
    of_ones: Array
    mean_value: Array
    mean_curves: Array
    #: About those: ``Σ y²``, with the prior's part; ``Σ g y``; and ``Σ g²``.
    of_values: Array
    scores: Array
    of_curves: Array

    def posterior(self, size: Array | float) -> tuple[Array, Array]:
        """The precision of b under a prior of that size, and the squares that give e's variance."""
        precisions = self.of_curves + size**-2.0
        left = self.of_values - self.scores**2 / precisions
        return precisions, np.maximum(left, _ROUNDING * self.of_values)

    def log_likelihoods(self, size: Array | float, points: int) -> Array:
        """With a, b and e's variance integrated out."""
        precisions, squares = self.posterior(size)
        log_dets = self.log_dets + np.log(self.of_ones * precisions * size**2)
        return np.asarray(-(log_dets + points * np.log(squares)) / 2)


class WearPosterior:
    """What some points say.

    Attributes
    ----------
    probability : that there is wear, if that was as likely as not beforehand
    """

    def __init__(self, points: WearPoints) -> None:
        self._times, self._values, variances = points.thinned()
        self._prior_variance = _OF_THE_STATED * float(np.median(variances))
        self._variances, count = variances / np.median(variances), len(variances)
        self._span = float(self._times[-1] - self._times[0])
        #: The times as shares of the history, and the steps to them in usual steps.
        self._shares = (self._times - self._times[0]) / self._span
        self._steps = np.diff(self._shares, prepend=0) * (count - 1)
        self._errors = errors = _Errors.all_for(count)

        earlier = self._shares[self._shares < 1][: count - _LEAST_POINTS_OF_WEAR + 1]
        self._grid = ShapeGrid.first(latest=earlier[-1])
        of_wear = self._weigh()
        for _ in range(_REFINEMENTS):
            self._grid = self._grid.refined(special.logsumexp(of_wear, axis=0))
            of_wear = self._weigh()
        calm = np.where(errors.is_a_walk, 0, errors.prior)
        of_none = self._sums.log_likelihoods(_ROUNDING, count)[:, 0]
        odds = special.logsumexp(of_wear) - special.logsumexp(of_none, b=calm / calm.sum())
        self.probability, self._weights = float(special.expit(odds)), special.softmax(of_wear)

    def straight_line(self) -> tuple[float, float]:
        """The slope of the plain regression line, and its standard error."""
        weights = 1 / self._variances
        t, y = (x - np.average(x, weights=weights) for x in (self._times, self._values))
        energy = weights @ t**2
        slope = weights @ (t * y) / energy
        squares = weights @ (y - slope * t) ** 2 + self._prior_variance
        return float(slope), float(np.sqrt(squares / (len(t) - 1) / energy))

    # The rest supposes that there is wear.

    @property
    def onsets(self) -> Array:
        """Of each draw."""
        return np.asarray(self._times[0] + self._span * self._draws.shapes.onsets)

    @property
    def rates(self) -> Array:
        """Of each draw, at the last time."""
        now, soon = self._draws.shapes.curves(np.array([1, 1 + 1e-6])).T
        return np.asarray(self._draws.sizes * (soon - now) / (self._span * 1e-6))

    @cached_property
    def paths(self) -> Paths:
        """Through the history, and far beyond it."""
        draws, rng, count = self._draws, np.random.default_rng(1), len(self._times)
        shares = np.r_[self._shares, 1 + _AHEAD]
        values = draws.levels[:, None] + draws.sizes[:, None] * draws.shapes.curves(shares)
        (walks,) = np.nonzero(draws.errors.is_a_walk)
        errors, stds = draws.errors.chosen(walks), draws.stds[walks, None]
        so_far = self._walks(errors, (self._values - values[walks, :count]) / stds, rng)
        variances = np.outer(errors.variance, np.diff(shares[count - 1 :]) * (count - 1))
        later = np.cumsum(np.sqrt(variances) * rng.standard_normal(variances.shape), axis=1)
        values[walks] += stds * np.hstack([so_far, so_far[:, -1:] + later])
        return Paths(self._times[0] + self._span * shares, values)

    def _weigh(self) -> Array:
        """The logarithm of each model's probability, ``(errors, shapes)``, up to a constant."""
        grid, errors = self._grid, self._errors
        self._sums = self._whitened(grid.curves(self._shares))
        for_each_size = self._sums.log_likelihoods(_SIZES[:, None, None], len(self._times))
        # Rough wear drifts steadily from the start. Else any one of its jumps would pass for all.
        priors = np.where(errors.is_a_walk[:, None], grid.is_a_line_throughout, grid.priors)
        with np.errstate(divide="ignore"):
            log_priors = np.log(errors.prior[:, None] * priors / len(_SIZES))
        return np.asarray(np.logaddexp.reduce(for_each_size) + log_priors)

    def _whitened(self, curves: Array) -> _WhiteSums:
        errors, centre = self._errors, self._values.mean()
        columns = np.vstack([np.ones(len(self._times)), self._values - centre, curves])
        variance = np.where(errors.is_a_walk, 0, errors.variance)[:, None]
        means, by_one, by_values, squares = np.zeros((4, len(variance), len(columns)))
        log_dets = np.zeros(variance.shape)
        for row, steps, own_variance in zip(columns.T, self._steps, self._variances):
            kept, added = (each[:, None] for each in errors.over(steps))
            means, variance = kept * means, kept**2 * variance + added
            innovations, total = row - means, variance + own_variance
            weighted = innovations / total
            by_one += weighted * innovations[:, :1]
            by_values += weighted * innovations[:, 1:2]
            squares += weighted * innovations
            log_dets += np.log(total)
            means, variance = means + variance * weighted, variance * own_variance / total
        mean_of = by_one / by_one[:, :1]
        about_the_mean = np.maximum(squares - by_one * mean_of, 0)
        return _WhiteSums(
            log_dets=log_dets,
            of_ones=by_one[:, :1],
            mean_value=centre + mean_of[:, 1:2],
            mean_curves=mean_of[:, 2:],
            of_values=about_the_mean[:, 1:2] + self._prior_variance,
            scores=(by_values - by_one[:, 1:2] * mean_of)[:, 2:],
            of_curves=about_the_mean[:, 2:],
        )

    @cached_property
    def _draws(self) -> _Draws:
        rng, sums = np.random.default_rng(0), self._sums
        places = self._weights.cumsum().searchsorted((np.arange(_PATHS) + 0.5) / _PATHS)
        errors, shapes = cells = np.unravel_index(places, self._weights.shape)
        # Wear that is there is not shrunk towards none, which would put its end too late.
        precisions, squares = (each[cells] for each in sums.posterior(_SIZES[-1]))
        stds = np.sqrt(squares / rng.chisquare(len(self._times), _PATHS))
        of_size, of_level = stds * rng.standard_normal((2, _PATHS))
        sizes = sums.scores[cells] / precisions + of_size / np.sqrt(precisions)
        levels = sums.mean_value[errors, 0] - sizes * sums.mean_curves[cells]
        levels += of_level / np.sqrt(sums.of_ones[errors, 0])
        return _Draws(self._errors.chosen(errors), self._grid.chosen(shapes), levels, sizes, stds)

    def _walks(self, errors: _Errors, left: Array, rng: np.random.Generator) -> Array:
        """A draw of x from each row of ``x + e``: filter forward, and sample backward."""
        means, variances = np.zeros((2, *left.T.shape))
        mean, variance = np.zeros((2, len(left)))
        for i, (steps, own_variance) in enumerate(zip(self._steps, self._variances)):
            variance = variance + errors.variance * steps
            gain = variance / (variance + own_variance)
            means[i] = mean = mean + gain * (left[:, i] - mean)
            variances[i] = variance = gain * own_variance
        walks = means + np.sqrt(variances) * rng.standard_normal(means.shape)
        for i in reversed(range(len(walks) - 1)):
            added = errors.variance * self._steps[i + 1]
            gain = variances[i] / (variances[i] + added + TINY)
            scatter = np.sqrt(gain * added) * rng.standard_normal(len(left))
            walks[i] = means[i] + gain * (walks[i + 1] - means[i]) + scatter
        return np.asarray(walks.T)
