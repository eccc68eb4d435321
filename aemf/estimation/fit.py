"""Damped Gauss–Newton over whole records, each with its unknown initial state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.estimation import colour
from aemf.estimation.signals import Signals, runs
from aemf.generators.filters import Filters
from aemf.generators.scheme import LONG_MEMORY, Scheme
from aemf.numerics.lti import triangle
from aemf.numerics.unknown_state import Projection

#: Differences below this share of the signals' size are rounding.
RESOLUTION = 1e-9
#: A standard error this many times a fault's natural size means that nothing excited it.
HOPELESS = 100.0
#: A wrong model inflates the noise level, so no more than this counts as noise in the regressors.
MOST_LEVEL = 9.0
_MAX_ITERATIONS = 60


def is_negligible(level: Any, cost: Any, size: Any) -> Any:
    """Whether a residual is down to the error of the arithmetic and the sampling."""
    return (level < 1e-4) & (cost <= 1e-11 * size)


class Segment(NamedTuple):
    """A stretch of a record that gets an initial state of its own."""

    signals: Signals
    start: int
    stop: int


def split(signals: Signals, filters: Filters, outputs: int, longest: int = 2**16) -> list[Segment]:
    """Cut a record at its long gaps, and into pieces whose unknowns fit a dense solve."""
    n, lost = filters.base.order, np.zeros(len(signals), int)
    edges = np.array([0, len(signals)])
    if signals.missing is not None:
        gaps = runs(signals.missing[:outputs].min(0), 8)
        edges, lost = np.r_[0, gaps.ravel(), len(signals)], signals.missing.sum(0)
    allowed = (128 + 2 * n) * bool(lost.any())
    longest = min(longest, max(1024, 2**24 // (filters.channels * (n + allowed + 1))))
    segments = []
    for start, stop in edges.reshape(-1, 2):
        load = np.cumsum(1 / longest + lost[start:stop] / max(allowed, 1))
        if len(load):
            marks = np.linspace(0, load[-1], int(np.ceil(load[-1] - 1e-9)) + 1)[1:-1]
            cuts = np.unique(np.r_[start, start + np.searchsorted(load, marks), stop])
            segments += [Segment(signals, int(a), int(b)) for a, b in zip(cuts, cuts[1:])]
    return segments


@dataclass(frozen=True)
class Fit:
    """The linearised problem at one value of the unknowns."""

    values: Array
    filters: Filters
    pieces: list[Array]  # regressors and then the residual, (columns, channels, time)
    factor: Array  # their triangular factor
    raw_energy: Array  # of each regressor, before initial states took their share
    size: float  # the signals' energy, as the residual would see it if nothing cancelled
    samples: float  # less what initial states and lost values use up

    @property
    def cost(self) -> float:
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @property
    def dof(self) -> float:
        return self.samples * self.filters.channels - len(self.values)

    @property
    def level(self) -> float:
        """The noise variance after the next step, over the stated one."""
        energy = max(self.factor[-1, -1] ** 2, RESOLUTION**2 * self.size, 1e-300)
        return float(energy / max(self.dof, 1) * self.filters.channels / self.filters.expected)

    @property
    def variance(self) -> float:
        """The variance of one noisy residual."""
        return self.level * self.filters.unit

    @cached_property
    def whiteness(self) -> float:
        """The p-value of the residual being white."""
        return colour.whiteness([piece[-1] for piece in self.pieces])

    @property
    def negligible(self) -> bool:
        return bool(is_negligible(self.level, self.cost, self.size))

    @cached_property
    def system(self) -> Array:
        """``[R b]`` of the step's least squares, with what the residual's covariance adds."""
        rows, spread, p = self.factor[:-1], self.filters.spread, self.filters.channels
        if spread is None or p == 1 or not self.cost:
            return rows
        # The likelihood's log-determinant, with the overall level left free, as extra rows.
        shape = spread - np.trace(spread, axis1=1, axis2=2)[:, None, None] * np.eye(p) / p
        scatter = sum(piece[-1] @ piece[-1].T for piece in self.pieces)
        weight = np.sqrt(2 * self.cost / p)
        target = (scatter - np.eye(p) * self.cost / p) / weight
        extra = np.column_stack([weight * shape.reshape(len(shape), -1).T, target.ravel()])
        return triangle(np.vstack([rows, extra]))[: len(rows)]

    @property
    def white_errors(self) -> Array:
        """The standard errors if the residual is white and the regressors are free of noise."""
        spread = np.linalg.norm(np.linalg.inv(self.system[:, :-1]), axis=1)
        return spread * np.sqrt(self.variance)

    @property
    def decrement(self) -> float:
        """How much of the cost the next step would remove."""
        return float(self.system[:, -1] @ self.system[:, -1])

    def step(self, damping: float) -> Array:
        norms = np.maximum(np.linalg.norm(self.system[:, :-1], axis=0), 1e-150)
        U, values, Vt = np.linalg.svd(self.system[:, :-1] / norms)
        gains = values / (values**2 + damping + 1e-20)
        return Vt.T @ (gains * (U.T @ self.system[:, -1])) / norms

    def cost_beside(self, other: "Fit") -> float:
        """The cost, counting the change of the log-determinant since `other`."""
        ends = [fit.filters.spread for fit in (self, other) if fit.filters.spread is not None]
        change = sum(np.trace(s, axis1=1, axis2=2) @ (self.values - other.values) for s in ends)
        return self.cost * float(np.exp(np.clip(change / self.filters.channels, -50, 50)))


def evaluate(
    scheme: Scheme, segments: list[Segment], values: Array, *, sceptical: bool = False
) -> Fit:
    """Design the filters at `values`, and run them from the states that fit best.

    If `sceptical`, a state that is within the noise counts as zero: it is no excitation.
    """
    longest = max(len(segment.signals) for segment in segments)
    point = scheme.unknowns.point(values, longest, scheme.dt)
    filters = scheme.filters(point, analog=segments[0].signals.analog, memory=LONG_MEMORY)
    projections: dict[int, Projection] = {}
    pieces, factor = [], np.zeros((len(values) + 1,) * 2)
    raw_energy, size, samples = np.zeros(len(values)), 0.0, 0.0
    for signals, start, stop in segments:
        z, missing = signals.part(start, stop)
        if missing is not None:
            projection = Projection(filters.base, stop - start, missing)
        elif stop - start in projections:
            projection = projections[stop - start]
        else:
            projection = Projection(filters.base, stop - start)
            projections = {stop - start: projection}
        state = filters.rest()
        residual = filters.residual(z, state[-1])
        if not sceptical or projection.stands_out(residual):
            state[-1], z = projection.explain(residual, z)
        if filters.smooths and not filters.modulations and not sceptical:
            residual = filters.residual(z, state[-1])
            projection.remove(residual[None])
            z = filters.denoised(z, residual)
            state[-1], z = projection.explain(filters.residual(z, 0 * state[-1]), z)
            columns = filters.run(z, state, start)[0]
            columns[-1] = residual + np.tensordot(filters.mix[-1, :-1] - values, columns[:-1], 1)
        else:
            columns = filters.run(z, state, start)[0]
            columns[-1] -= np.tensordot(values, columns[:-1], 1)
        raw_energy += np.einsum("ipt,ipt->i", columns[:-1], columns[:-1])
        projection.remove(columns)
        factor = triangle(np.vstack([factor, columns.reshape(len(columns), -1).T]))
        size += filters.signal_weights**2 @ np.einsum("it,it->i", z, z)
        samples += stop - start - projection.rank / filters.channels
        pieces.append(columns)
    if not np.isfinite(factor).all() or not np.isfinite(size):
        raise AemfError("The signals are so large that the filters overflow. Check their units.")
    return Fit(values, filters, pieces, factor, raw_energy, size, samples)


def descend(
    scheme: Scheme, segments: list[Segment], fit: Fit, tolerance: float = 1e-5
) -> tuple[Fit, list[Array], bool]:
    """Iterate until a step is worth under `tolerance` noise variances; give the path too."""
    path, damping, length = [fit.values], 0.0, 1.0
    for _ in range(_MAX_ITERATIONS):
        variance = fit.variance
        # Without noise the step never gets small beside the residual, only beside the faults.
        step, size = (np.abs(x * scheme.scales).max() for x in (fit.step(0.0), fit.values))
        tiny = step < 1e-9 + 1e-6 * size and fit.negligible
        if tiny or fit.decrement <= max(tolerance * variance, 1e-26 * fit.size):
            return fit, path, True
        for _ in range(14):
            trial = _try(scheme, segments, fit.values + length * fit.step(damping))
            if trial is not None and _better(trial, fit):
                break
            if fit.decrement <= 0.01 * variance or (fit.negligible and step < 1e-4 * size):
                return fit, path, True  # what is left to gain is lost in the filters' rounding
            if length > 0.3:
                length /= 2
            else:
                damping = max(10 * damping, 1e-6)
        else:
            return fit, path, False
        assert trial is not None
        fit, length, damping = trial, min(1.0, 2 * length), damping / 30 * (damping > 1e-7)
        path.append(fit.values)
    return fit, path, False


def shoot(scheme: Scheme, records: list[Signals], first: Fit) -> Array:
    """A start nearer the global minimum, from short segments that grow.

    Over a long record a lightly damped model drifts out of phase, which makes local minima.
    Short segments, each with its own initial state, leave it no time to.
    """
    filters, values = first.filters, first.values
    length = max(16, 3 * filters.base.order // filters.channels)
    while length < max(map(len, records)) / 2 and length < 2**14:
        outputs = scheme.system._sizes.y
        pieces = [part for signals in records for part in split(signals, filters, outputs, length)]
        pieces = pieces[:: max(1, len(pieces) // 200)]
        start = _try(scheme, pieces, values)
        if start is not None and start.dof > 0:
            values = descend(scheme, pieces, start, tolerance=1.0)[0].values
        length *= 4
    return values


def _try(scheme: Scheme, segments: list[Segment], values: Array) -> Fit | None:
    """The fit, or None where the model has no sound filter, as at a negative mass."""
    try:
        with np.errstate(all="ignore"):
            return evaluate(scheme, segments, values)
    except ValueError:
        return None


def _better(trial: Fit, fit: Fit) -> bool:
    # Near the end, changes of cost drown in its rounding; the shrinking step still tells.
    if trial.filters.channels != fit.filters.channels:
        return trial.level < fit.level
    cost = trial.cost_beside(fit)
    slack = 1 + 3 / max(fit.dof, 3) if fit.filters.white else 2.0
    return cost < fit.cost or (cost < slack * fit.cost and trial.decrement < 0.9 * fit.decrement)
