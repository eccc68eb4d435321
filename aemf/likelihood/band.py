"""The likelihood of a linear model that varies in time, from one banded system of equations.

A linear plant along a timeline is such a model, and so is a nonlinear one about a trajectory::

    x[k + 1] = A x + B v + G w + a(θ)          0 = C x + D v + H w + c(θ)

Here w is noise of unit variance, v is what is free, and a and c hold the log. `numerics.banded`
finds the least w that explains the record, which is the residual. The same solve, with the
derivatives of ``[a; c]`` by θ as its right side, gives the regressors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from aemf.base.types import TINY, Array
from aemf.generators.scheme import Scheme
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Innovations, Predictions, RunLinearization
from aemf.likelihood.run import Run
from aemf.likelihood.timeline import AT_A_SWITCH, Segment, Timeline
from aemf.numerics.banded import CERTAIN, Chain, Smoothed, Smoother, innovations, times
from aemf.numerics.lti import r_factor
from aemf.numerics.unknown_state import STATE_SIGNIFICANCE

#: Samples over which the states' visibility is measured, to scale them.
SCALING_HORIZON = 16
#: The smoother's response to noise is measured on this many simulated values, in so many runs at
#: most: Hutchinson's estimate of a trace, here to about 3 %.
_PROBE_VALUES, _MOST_PROBES = 2048, 16
#: The relative change of a variance by which the determinant is differentiated.
_DIFFERENCE = 1e-4
#: A source's share is measured where it is this much of the covariance at one sample.
_FAINT = 1e-6
#: At its best frequency, a source's share is taken to be this many times its mean share.
_PEAK_OVER_MEAN = 10


class TimeVaryingModel(ABC):
    """One segment's equations, about some values of all its signals.

    Arrays are ``(nodes, equations, ...)``, with the states' equations first. They are in units in
    which each output's noise is 1, and a unit of any state shows about as much.
    """

    scheme: Scheme
    timeline: Timeline
    #: The logged values less the offsets, and with the lost ones as they were found.
    inputs: Array
    #: ``[a; c]``, with a first axis of length 1.
    right_side: Array

    @property
    @abstractmethod
    def output_scales(self) -> Array:
        """From each output's own units to these."""

    @property
    @abstractmethod
    def has_exact_outputs(self) -> bool:
        """If so, a faint noise is supposed on them. Those sources come last in the chain."""

    @abstractmethod
    def chain(self, gains: Array | None = None) -> Chain:
        """The matrices, for the scheme's noise unless other `gains` are given."""

    @abstractmethod
    def about(self, solution: Smoothed) -> Self:
        """The same equations, about the signals that solve them."""

    @abstractmethod
    def log_det_gradient(self, smoother: Smoother) -> Array:
        """By each fault. Without it, a fit would gain by any fault that makes the noise cheaper."""

    @abstractmethod
    def _by_faults(self) -> Array:
        """The derivatives of the equations, ``(faults, nodes, equations)``, delays aside."""

    @abstractmethod
    def _by_inputs(self) -> Array:
        """Their Jacobian by the known inputs."""

    @abstractmethod
    def _rate_changes(self, jumps: Array, weights: Array) -> Array:
        """What each input's jump at each node does to the plant's rates, summed with weights."""

    @abstractmethod
    def _output_rates(self) -> Array:
        """In each second, ``(nodes, outputs)``."""

    @abstractmethod
    def _first_state_at_rest(self) -> Array:
        """In the chain's terms."""

    def sensitivities(self) -> Array:
        """The derivatives of ``[a; c]`` by each parameter, while the other signals stay."""
        parameters, outputs = self.scheme.parameters, self.scheme.sizes.y
        by_faults = self._by_faults()
        for derivative, seconds in zip(by_faults, self.scheme.model.delays.per_fault):
            if seconds[:outputs].any():
                derivative[:, -outputs:] -= seconds[:outputs] * self._output_rates()
            if seconds[outputs:].any():
                derivative += self._by_later_inputs(seconds[outputs:])
        by_offsets = np.zeros((parameters.offsets.stop, *by_faults.shape[1:]))
        for derivative, offset in zip(by_offsets, parameters):
            if offset.index < outputs:
                derivative[:, offset.index - outputs] = self.output_scales[offset.index]
            else:
                derivative -= self._by_inputs()[..., offset.index - outputs]
        return np.concatenate([by_offsets, by_faults])

    def by_errors(self, errors: Array) -> Array:
        """The derivatives of ``[a; c]`` along errors of the log, ``(count, signals, rows)``."""
        timeline, outputs = self.timeline, self.scheme.sizes.y
        delays = self.scheme.model.delays.seconds[:, None] / self.scheme.dt
        logged_at = timeline.times[timeline.nodes[0]] + delays[0]
        acting = np.searchsorted(logged_at, timeline.times - delays[outputs:] + AT_A_SWITCH) - 1
        of_inputs = np.take_along_axis(errors[:, outputs:], np.maximum(acting, 0)[None], axis=2)
        derivatives = -times(self._by_inputs(), of_inputs.swapaxes(1, 2))
        for j, nodes in enumerate(timeline.nodes):
            derivatives[:, nodes, j - outputs] += self.output_scales[j] * errors[:, j]
        return derivatives

    def known_start(self, scales: Array) -> tuple[Array, Array]:
        """The first states, NaN where they are not known; and `Chain.prior` for these scales."""
        state, std = np.full((2, len(scales)), np.nan)
        if self.timeline.known_start:
            order = self.scheme.model.order
            state[:order], std[:order] = self.timeline.known_start
        return state, np.where(np.isnan(state), 0, 1 / ((std * scales) ** 2 + 1 / CERTAIN))

    def at_rest_if_likely(self, cost: float) -> Self:
        """About a start at rest, unless that raises the least `cost` by more than chance would."""
        if self.timeline.known_start:
            return self
        chain, at_rest, right_side = (
            self.chain(),
            self._first_state_at_rest(),
            self.right_side.copy(),
        )
        right_side[0, 0] += chain.on_states[0] @ at_rest
        solution = Smoother(chain, from_rest=True).solve(right_side)
        variance = cost / max(chain.measured.sum(), 1)
        by_chance = chdtri(max(chain.order, 1), STATE_SIGNIFICANCE) * variance
        if solution.cost - cost > by_chance:
            return self
        solution.states[0, 0] = at_rest
        return self.about(solution)

    def _by_later_inputs(self, seconds: Array) -> Array:
        """A later input lags by its slope, and each of its jumps is missed for that long."""
        timeline, order = self.timeline, self.scheme.model.order
        derivative = times(self._by_inputs(), -seconds * timeline.input_slopes / self.scheme.dt)
        ends = self.inputs + timeline.input_slopes * timeline.durations[:, None]
        jumps = np.pad(self.inputs[1:] - ends[:-1], ((1, 0), (0, 0)))
        transitions = self.chain().on_states[:, :order, :order]
        derivative[:, :order] -= times(transitions, self._rate_changes(jumps, seconds))
        return derivative


class BandRun(RunLinearization):
    """A subclass solves each segment and `_add`s it, and then calls `_finish`."""

    def __init__(self, scheme: Scheme, run: Run, segments: list[Segment], values: Array) -> None:
        super().__init__(run, segments, len(values))
        self.scheme, self.output_gains = scheme, np.ones(scheme.sizes.y)
        #: That of each of ``[y; u]``.
        self._offsets, parameters = np.zeros(scheme.sizes.y + scheme.sizes.u), scheme.parameters
        self._offsets[[x.index for x in parameters.rows[parameters.offsets]]] = values[
            parameters.offsets
        ]
        #: Whether the outputs' covariance depends on the faults, so that its determinant counts.
        self._covariance_moves = False
        self._noises: list[Array] = []  # [E r] of each segment, (parameters + 1, nodes, sources)
        self._only_model: TimeVaryingModel | None = None

    @abstractmethod
    def _rebuilt(self, segment: Segment) -> TimeVaryingModel:
        """That with which the segment was added."""

    def model(self, segment: Segment) -> TimeVaryingModel:
        """Only a short run's is kept: all of a long one's would fill the memory."""
        return self._only_model or self._rebuilt(segment)

    @cached_property
    def innovations(self) -> list[Innovations]:
        pairs = zip(self._all_columns, self.segments)
        return [Innovations(x[:, self._used], segment.inputs_of(self.run)) for x, segment in pairs]

    def responses(self, errors: Array) -> list[Array]:
        found = []
        for segment in self.segments:
            model = self.model(segment)
            moves = Smoother(model.chain()).solve(model.by_errors(errors[..., segment.rows]))
            found.append(self._in_order_of_time(model, -moves.noise)[:, self._used])
        return found

    def varying_regressors(self, places: Sequence[int], profiles: Array) -> list[Array]:
        model = self._only_model
        if model is None:
            return super().varying_regressors(places, profiles)
        at_nodes = np.array(
            [model.timeline.at_nodes(profile) for profile in profiles[:, self.segments[0].rows]]
        )
        moves = Smoother(model.chain()).solve(
            self._sensitivities[list(places)] * at_nodes[..., None]
        )
        return [self._in_order_of_time(model, -moves.noise)[:, self._used]]

    @cached_property
    def _sensitivities(self) -> Array:
        return self.model(self.segments[0]).sensitivities()

    @cached_property
    def _all_columns(self) -> list[Array]:
        found = []
        for segment, noise in zip(self.segments, self._noises):
            found.append(columns := self._in_order_of_time(self.model(segment), noise))
            columns[:-1] -= self.log_det_gradient[:, None, None] / 2 * columns[-1]
        return found

    @cached_property
    def _used(self) -> Array | slice:
        """Which channels. A disturbance uses one up; but a segment needs one, even if empty."""
        used = ~np.all([np.isnan(columns[-1]).all(1) for columns in self._all_columns], axis=0)
        return slice(None) if used.all() else used if used.any() else slice(1)

    def _in_order_of_time(self, model: TimeVaryingModel, noise: Array) -> Array:
        white, nodes = self._whitened(model.chain(), noise), model.timeline.nodes
        return white[:, nodes, np.arange(len(nodes))[:, None]]

    def predictions(self) -> Predictions:
        outputs = self.scheme.sizes.y
        scales, offsets = self.output_gains[:, None], self._offsets[:outputs, None]
        from_all, from_the_others = np.full((2, outputs, len(self.run)), np.nan)
        for segment in self.segments:
            model = self.model(segment)
            timeline, chain = model.timeline, model.chain()
            smoother = Smoother(chain)
            smoothed = smoother.solve(model.right_side)
            solved = smoothed.states, smoothed.free, smoothed.noise * ~of_sensors(chain)
            errors = model.right_side + sum(map(times, chain.matrices, solved))
            readings = (timeline.readings - offsets.T) * scales.T
            fitted = readings + errors[0, :, -outputs:]
            probed = smoother.solve(simulated(chain, True)).weighted_errors
            weights = (probed**2).mean(0).sum(0) / np.maximum(timeline.measured.sum(0), 1)
            others = readings - smoothed.weighted_errors[0] / (weights + TINY)
            at_rows = timeline.nodes, np.arange(outputs)[:, None]
            from_all[:, segment.rows] = fitted[at_rows]
            from_the_others[:, segment.rows] = np.where(timeline.measured, others, fitted)[at_rows]
        return Predictions(from_all / scales + offsets, from_the_others / scales + offsets)

    def _add(
        self, model: TimeVaryingModel, smoother: Smoother, solution: Smoothed, at_rest: bool
    ) -> Smoothed:
        """Gives how the solution moves with each parameter."""
        excited = model.at_rest_if_likely(solution.cost) if at_rest else model
        right_sides, timeline = excited.sensitivities(), model.timeline
        moves = smoother.solve(right_sides)
        self.output_gains, self.unit_variance = model.output_scales, not model.has_exact_outputs
        self.unprojected_energy += np.einsum("ikj,ikj->i", right_sides, right_sides)
        self.signal_energy += np.sum(
            (timeline.readings * timeline.measured * self.output_gains) ** 2
        )
        self._noises.append(np.concatenate([-moves.noise, solution.noise]))
        self._add_rows(self._noises[-1])
        if np.any(smoother.chain.prior):
            self._add_rows(np.concatenate([-moves.surprise, solution.surprise]))
        if len(self.segments) == 1:
            self._only_model = model
        return moves

    def _finish(self) -> None:
        """The likelihood is least squares on ``r exp(log det / 2)``: take that one's regressors."""
        self.log_det_gradient /= max(self.dof, 1)
        self.factor[:, :-1] -= np.outer(self.factor[:, -1], self.log_det_gradient / 2)
        self.factor = r_factor(self.factor)

    def _degrees_of_freedom(self, model: TimeVaryingModel, smoother: Smoother) -> float:
        """Scaling the stated noise's variance by c adds ``dof × log c`` to the log-determinant."""
        chain = smoother.chain
        if not chain.on_free.size and self.unit_variance:
            unknown = np.isnan(model.known_start(np.ones(chain.order))[0])
            return max(chain.measured.sum() - unknown.sum(), 0)
        stated = np.arange(chain.on_noise.shape[2]) < len(self.scheme.noise.gains)
        for scaled in (stated, ~stated):  # the floor counts only where every output is exact
            doubled = chain._replace(on_noise=chain.on_noise * np.where(scaled, np.sqrt(2), 1))
            dof = round((Smoother(doubled).log_det - smoother.log_det) / np.log(2))
            if dof > 0:
                return dof
        return 0

    def _whitened(self, chain: Chain, noise: Array) -> Array:
        """Where each output has one noise and there is no other, that noise is white already."""
        on_outputs = chain.on_noise[0, chain.order :]
        alone = of_sensors(chain).all() and (np.count_nonzero(on_outputs, axis=1) == 1).all()
        if not alone or chain.on_free.size or self._covariance_moves:
            return innovations(chain, noise)
        return np.where(chain.measured, noise @ np.sign(on_outputs).T, np.nan)


class BandLikelihood(Likelihood):
    """Its runs are `BandRun`s."""

    long_run = 2**14

    @staticmethod
    def variance_components(runs: Sequence[tuple[RunLinearization, Array]]) -> "BandVariances":
        systems = []
        for run, gains in runs:
            assert isinstance(run, BandRun)
            models = map(run.model, run.segments)
            systems += [BandSystem(model.chain(gains), model.right_side) for model in models]
        sources = np.eye(len(runs[0][1]), systems[0].chain.on_noise.shape[2], dtype=bool)
        return BandVariances(systems, sources, dof=sum(run.dof for run, _ in runs))


class BandSystem(NamedTuple):
    chain: Chain
    right_side: Array


@dataclass(frozen=True)
class BandVariances:
    """``−2 log L = log det + Σ ‖w‖²``, with the curvature of Gilmour's average information."""

    systems: list[BandSystem]  # at λ = 1
    #: Which of the chains' sources of noise belong to each component. The rest stay as they are.
    sources: Array
    dof: float

    def only(self, used: Array) -> "BandVariances":
        kept = ~self.sources[~used].any(0)
        systems = [
            BandSystem(chain._replace(on_noise=chain.on_noise[:, :, kept]), right_side)
            for chain, right_side in self.systems
        ]
        return replace(self, systems=systems, sources=self.sources[used][:, kept])

    def deviance(self, weights: Array) -> float:
        try:
            return sum(self._log_det_and_cost(weights))
        except np.linalg.LinAlgError:
            return np.inf

    def best_common_factor(self, weights: Array) -> float:
        return self._log_det_and_cost(weights)[1] / self.dof

    def shares(self, weights: Array) -> Array:
        sizes = np.max([np.abs(chain.on_noise).max((0, 1)) for chain, _ in self.systems], axis=0)
        sizes, each = (self.sources * sizes).max(1), np.eye(len(weights))
        added = _FAINT * (weights * sizes**2).max() / (sizes**2 + TINY)
        log_det, shares = self._log_det(weights), np.zeros(len(weights))
        for j in np.flatnonzero(sizes):
            rise = self._log_det(weights + added[j] * each[j]) - log_det
            shares[j] = _PEAK_OVER_MEAN * max(rise, 0) / added[j] / self.dof
        return shares

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        each = np.eye(len(weights))
        gradient = np.array([self._log_det(weights * np.exp(_DIFFERENCE * x)) for x in each])
        gradient, hessian = gradient / _DIFFERENCE, np.zeros(each.shape)
        for chain, right_side in self._weighted(weights):
            smoother = Smoother(chain)
            of_each = self.sources[:, None] * smoother.solve(right_side).noise
            gradient -= smoother.log_det / _DIFFERENCE + (of_each**2).sum((1, 2))
            columns = smoother.solve(times(chain.on_noise, of_each)).noise.reshape(len(each), -1)
            hessian += columns @ columns.T
        return gradient, hessian

    def _log_det(self, weights: Array) -> float:
        return sum(Smoother(chain).log_det for chain, _ in self._weighted(weights))

    def _log_det_and_cost(self, weights: Array) -> tuple[float, float]:
        log_det, cost = 0.0, 0.0
        for chain, right_side in self._weighted(weights):
            smoother = Smoother(chain)
            log_det += smoother.log_det
            cost += smoother.solve(right_side).cost
        return log_det, cost

    def _weighted(self, weights: Array) -> Iterator[BandSystem]:
        gains = np.where(self.sources.any(0), np.sqrt(weights) @ self.sources, 1)
        for chain, right_side in self.systems:
            yield BandSystem(chain._replace(on_noise=chain.on_noise * gains), right_side)


def of_sensors(chain: Chain) -> Array:
    """Which sources of noise reach no state."""
    return np.asarray(~chain.on_noise[:, : chain.order].any((0, 1)))


def simulated(chain: Chain, sources: Array | bool) -> Array:
    """Right sides for a few runs of noise alone, from these sources. They are always the same."""
    count = min(_MOST_PROBES, -(-_PROBE_VALUES // max(int(chain.measured.sum()), 1)))
    shape = count, len(chain.measured), chain.on_noise.shape[2]
    return times(chain.on_noise, np.random.default_rng(0).choice([-1.0, 1.0], shape) * sources)
