"""Rival explanations, and what each leaves of another's response.

For a *pair*, the rig behaves as one explanation says, and its log is judged by the other. With the
rival's sizes b, and the healthy rig's own departures z from its mean, the residual is::

    r = t − E b − N z

The *target* t is what the true causes do. The pair's *separation* is the least ``‖r‖² + ‖z‖²``:
twice the evidence, as a logarithm, that a run is expected to give against the rival. The classes
here give the Gramian of ``[t E N]``, for a linear plant and for a nonlinear one.

A. C. Atkinson and V. V. Fedorov, *The design of experiments for discriminating between two rival
models*, 1975.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.design.constraints import Constraints, filtered, usual_signals
from aemf.design.criteria import SEPARATION
from aemf.design.limits import Limits
from aemf.design.nonlinear import LocalProblem, input_constraints
from aemf.design.problems import CertifiedProblem, DesignProblem
from aemf.design.steady_state import Pooling, Spectral, require_room, settled_loop, side_by_side
from aemf.design.trajectories import PlannedRuns
from aemf.design.whole_run import WholeRun
from aemf.fit.causes.candidates import CandidateTable
from aemf.fit.causes.ranking import label_of
from aemf.fit.causes.start import Expectations
from aemf.generators.scheme import with_filters
from aemf.numerics.lti import LTI, response, response_derivatives, transposed

#: A rival is linearised again if its best size has moved by this share of its natural size...
_GRID = 0.004
#: ...but never further out than this share, unless an explanation itself is.
_FARTHEST = 0.5
#: A state that moves by this share of what the true causes do to it tells a pair apart.
_MOVES = 1e-3
#: So many times fewer of the usual signals probe a nonlinear plant than there are in a comparison.
_THINNING = 4

#: From a number of periods to the Gramians of so long a run.
Growth = Callable[[float], Array]


class Hypothesis(NamedTuple):
    """An explanation, as far as an input matters to it."""

    causes: tuple[str, ...]
    #: As in `CandidateTable`; and the places of its own among those.
    values: Array
    places: tuple[int, ...]
    #: What earlier data says for it: twice the logarithm of its probability.
    evidence: float = 0.0

    @classmethod
    def of(cls, sizes: Mapping[str, float], table: CandidateTable, seconds: float) -> "Hypothesis":
        """A drift counts as the bias that it reaches in so many `seconds`.

        Time tells those two apart, and any input that moves shows what is stuck or noisy.
        """
        values, places = np.zeros(len(table.constants)), set[int]()
        found = checks.positions(sizes, [x.name for x in table.all], "An explanation")
        for candidate, size in zip((table.all[i] for i in found), sizes.values()):
            size = float(checks.shaped(size, f"The size of {candidate.name!r}", ()))
            place = candidate.signal if candidate.kind == "drift" else candidate.place
            if place is not None and not (candidate.kind == "delay" and table.scheme.nonlinear):
                values[place] += size * seconds if candidate.kind == "drift" else size
                places.add(place)
        return cls(tuple(sorted(sizes)), values, tuple(sorted(places)))

    @property
    def label(self) -> str:
        return label_of(self.causes)


class Pair(NamedTuple):
    truth: Hypothesis
    rival: Hypothesis
    #: From ``[b; z]`` to values. Columns of zeros give all pairs the same number.
    directions: Array


class Relaxation(NamedTuple):
    """Fewer pairs, whose rivals have less freedom. Its bound holds for the whole problem too."""

    pairs: Array
    #: For each, from its new columns to all.
    mixes: Array


class PairGramians(ABC):
    """Some pairs, on one kind of plant. Inputs are one period of those that are in use."""

    constraints: Constraints

    def __init__(self, expected: Expectations, pairs: Sequence[Pair]) -> None:
        self._table, self._pairs = expected.table, pairs
        self._noise_std = np.sqrt(expected.variance)
        self._spread_columns = expected.spread_root.shape[1]

    @abstractmethod
    def gramians(self, inputs: Array) -> Array:
        """Of each pair, for one period."""

    def probes(self) -> list[Array]:
        """Inputs that together show all that any could. Noise holds every allowed frequency."""
        constraints = self.constraints
        noise = np.random.default_rng(0).standard_normal(
            (len(constraints.scale), constraints.period)
        )
        return [constraints.stretched(filtered(constraints.shaping(1), noise))]

    def growth(self, inputs: Array) -> Growth:
        """For these inputs, again and again."""
        return partial(np.multiply, self.gramians(inputs))

    @abstractmethod
    def problem(self, chosen: Array, known: Array, relaxation: Relaxation) -> DesignProblem:
        """For the `chosen` pairs. What is `known` adds to each one's Gramian, chosen or not."""

    def follow(self, best_sizes: Mapping[int, Array]) -> bool:
        """Linearise the rivals of some pairs at these values. Says whether any has moved."""
        return False

    @abstractmethod
    def telling_states(self, pair: Pair, best_sizes: Array, inputs: Array) -> Sequence[str] | None:
        """Those that differ between the two. None if the outputs would, under other inputs."""


class LinearPairGramians(PairGramians):
    """To first order at first. A rival that is followed gets filters of its own, and is exact."""

    def __init__(
        self,
        expected: Expectations,
        pairs: Sequence[Pair],
        *,
        limits: Limits,
        period: int,
        feedback: LTI | None,
    ) -> None:
        super().__init__(expected, pairs)
        table = self._table
        self._scheme, self._period = with_filters(table.scheme), period
        sizes = self._scheme.sizes
        columns = len(pairs) * (1 + pairs[0].directions.shape[1])
        require_room((period // 2 + 1, columns, sizes.y, sizes.u), period)
        #: From the designed input to ``[y; u]``: of the healthy plant, and of each truth.
        self._signals: dict[bytes, Array] = {}
        self._healthy = np.zeros(len(self._scheme.ports.faults))
        of_truths = [pair.truth.values[table.in_model] for pair in pairs]
        for faults in (self._healthy, *of_truths):
            if faults.tobytes() not in self._signals:
                loop, self._points = settled_loop(self._scheme, faults, period, feedback)
                known = loop.inputs(sizes.known_columns)
                self._signals[faults.tobytes()] = response(known, self._points)
        keys = dict.fromkeys(faults.tobytes() for faults in of_truths)
        outputs = [self._signals[key][:, : sizes.y] for key in keys]
        self.constraints = Constraints(
            limits, self._scheme.ports, period=period, dt=self._scheme.dt, outputs=outputs
        )
        matters = np.any([x.directions.any(1) | (x.truth.values != 0) for x in pairs], axis=0)
        self._places = [x.place for x in table.of_kind("parameter", "gain") if matters[x.place]]
        self._responses: dict[bytes, tuple[Array, Array]] = {}
        self._columns = [self._columns_at(pair, None) for pair in pairs]
        self._followed: dict[int, Array] = {}

    def gramians(self, inputs: Array) -> Array:
        features = np.array([columns.features(inputs) for columns in self._columns])
        return features @ transposed(features)

    def problem(self, chosen: Array, known: Array, relaxation: Relaxation) -> DesignProblem:
        whole = side_by_side([self._columns[i] for i in chosen])
        fewer = side_by_side([self._columns[i].mixed(mix) for i, mix in zip(*relaxation)])
        pairs, mixes = relaxation
        relaxed = fewer, Pooling(transposed(mixes) @ known[pairs] @ mixes)
        return CertifiedProblem(
            SEPARATION, whole, Pooling(known[chosen]), self.constraints, relaxed
        )

    def follow(self, best_sizes: Mapping[int, Array]) -> bool:
        """Sizes are rounded, so that pairs share their filters."""
        model, in_model, has_moved = self._scheme.model, self._table.in_model, False
        grid = _GRID / model.fault_scales
        for i, values in best_sizes.items():
            truth, rival, _ = pair = self._pairs[i]
            stated = np.maximum(np.abs(truth.values), np.abs(rival.values))[in_model]
            farthest = np.maximum(_FARTHEST / model.fault_scales, stated)
            faults = np.clip(values[in_model], -farthest, farthest)
            faults = np.clip(faults, model.ranges.lower, model.ranges.upper)
            if (np.abs(faults - self._followed.get(i, np.inf)) > 2 * grid).any():
                faults = np.trunc(faults / grid).astype(int) * grid
                with suppress(AemfError):  # the model has no sound filter there
                    self._columns[i] = self._columns_at(pair, faults)
                    self._followed[i], has_moved = faults, True
        return has_moved

    def telling_states(self, pair: Pair, best_sizes: Array, inputs: Array) -> Sequence[str] | None:
        in_model, places = self._table.in_model, {*pair.truth.places, *pair.rival.places}
        if not all(in_model.start <= place < in_model.stop for place in places):
            return ()
        faults = [place - in_model.start for place in sorted(places)]
        report = self._scheme.model.identifiability(faults, trust_noise=False)
        return None if report else report.helpful_states

    def _columns_at(self, pair: Pair, faults: Array | None) -> Spectral:
        """``[t E N]``, by the filters of the plant with these faults; or else to first order."""
        table, of_truth = self._table, pair.truth.values.copy()
        plant = self._healthy if faults is None else of_truth[table.in_model]
        signals = self._signals[plant.tobytes()][..., self.constraints.used]
        residual, derivatives = self._response_at(self._healthy if faults is None else faults)
        if faults is not None:
            of_truth[table.in_model] = faults
        mix = np.c_[of_truth, pair.directions]
        gain = np.tensordot(mix[self._places].T, derivatives, 1) @ signals
        if faults is not None:  # what the truth leaves beyond those faults
            gain[0] += residual @ signals

        # A delay and a bias are errors of the log, which pass through the residual's filter.
        lateness = (1 - 1 / self._points)[:, None, None] / self._scheme.dt
        for late in (x for x in table.of_kind("delay") if mix[x.place].any()):
            regressor = lateness * residual[..., [late.signal]] * signals[:, [late.signal]]
            gain += np.multiply.outer(mix[late.place], regressor)
        biases = slice(table.in_model.start)
        constant = mix[biases].T @ (residual[0].real * table.signs[biases]).T
        # The rival's own biases may have any size, and so take all that they can of the mean.
        of_rival = slice(1, mix.shape[1] - self._spread_columns)  # E, within [t E N]
        own = constant[of_rival].T
        imitated = orth(own) if own.size else own  # SciPy 1.11 refuses an empty matrix
        rest = np.eye(len(imitated)) - imitated @ imitated.T
        gain[:, 0], constant = rest @ gain[:, 0], constant @ rest
        constant[of_rival] = 0
        return Spectral(
            gain.swapaxes(0, 1) / self._noise_std, self._period, constant / self._noise_std
        )

    def _response_at(self, faults: Array) -> tuple[Array, Array]:
        """From ``[y; u]`` to the residual, and to the regressors that matter."""
        if faults.tobytes() not in self._responses:
            filters, without_constant = self._scheme.at(faults).nominal(), slice(-1)
            base, terms = filters.base, filters.terms.pick(np.array(self._places, int))
            base, terms = base.inputs(without_constant), terms.inputs(without_constant)
            found = response(base, self._points), response_derivatives(base, terms, self._points)
            if self._responses and found[0].shape != next(iter(self._responses.values()))[0].shape:
                raise AemfError("These faults change the number of residuals. Give smaller ones.")
            self._responses[faults.tobytes()] = found
        return self._responses[faults.tobytes()]


class NonlinearPairGramians(PairGramians):
    """To first order about the first explanation, along its trajectory."""

    def __init__(
        self,
        expected: Expectations,
        pairs: Sequence[Pair],
        *,
        limits: Limits,
        period: int,
    ) -> None:
        super().__init__(expected, pairs)
        table = self._table
        scheme = table.scheme.at(pairs[0].truth.values[table.in_model])
        self._plant, self._limits = PlannedRuns(scheme, period, with_offsets=True), limits
        self.constraints = input_constraints(limits, self._plant)
        mixes = np.array([np.c_[pair.truth.values, pair.directions] for pair in pairs])
        self._maps = table.signs[:, None] * mixes[:, table.in_likelihood] / self._noise_std

    def gramians(self, inputs: Array) -> Array:
        information = self._plant.matrix(self.constraints.expand(inputs))
        return transposed(self._maps) @ information @ self._maps

    def probes(self) -> list[Array]:
        """Noise hardly moves a slow plant, and so leaves it as good as linear."""
        usual = usual_signals(self.constraints, np.random.default_rng(0), _THINNING)
        return [*super().probes(), *usual["binary"], *usual["chirp"]]

    def growth(self, inputs: Array) -> Growth:
        whole_run = WholeRun(self._plant.scheme, self.constraints.expand(inputs), with_offsets=True)
        return partial(_simulated_gramians, whole_run, self._maps)

    def problem(self, chosen: Array, known: Array, relaxation: Relaxation) -> DesignProblem:
        maps = self._maps[chosen]
        return LocalProblem([self._plant], self._limits, SEPARATION, maps, known[chosen])

    def telling_states(self, pair: Pair, best_sizes: Array, inputs: Array) -> Sequence[str] | None:
        run, table = self._plant.under(self.constraints.expand(inputs)), self._table
        of_truth, of_rival, of_difference = (
            run.state_changes(table.signs * values[table.in_likelihood])
            for values in (pair.truth.values, best_sizes, pair.truth.values - best_sizes)
        )
        of_either = np.maximum(of_truth, of_rival)
        differ = (of_difference > _MOVES * of_either) & (of_either > _MOVES**2 * of_either.max())
        return [name for name, is_so in zip(table.scheme.model.state_names, differ) if is_so]


def _simulated_gramians(whole_run: WholeRun, maps: Array, periods: float) -> Array:
    information = whole_run.information(periods * whole_run.inputs.shape[1])
    return transposed(maps) @ information @ maps
