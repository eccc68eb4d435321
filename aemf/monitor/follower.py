"""Follow the faults one sample at a time: what `Sweep` does for a whole record."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.likelihood.run import Samples
from aemf.monitor.horizon import Horizon
from aemf.monitor.looks import Windows
from aemf.monitor.relinearise import Trust, linearised_at, probe, supervise
from aemf.monitor.setup import Setup
from aemf.monitor.solver import Linearisation, Solutions, report, windows_to_test
from aemf.monitor.sums import RunningSums
from aemf.monitor.window import (
    COLLINEAR,
    Noise,
    WindowTotals,
    fitted_values,
    salvage,
    tested_variance_of,
)


class _Plain(NamedTuple):
    """A window that determines every unknown."""

    values: Array
    inverse: Array
    bias: Array
    noise: Noise
    fault_energy: float


class Follower:
    """The running window, its point of linearisation, and the last window's signals.

    Most samples take a short path on plain numbers. Looks, checks, signatures, and windows that are
    undetermined or beyond first order, take the path of a track, on arrays of one sample.

    Attributes
    ----------
    samples : those taken or skipped so far
    """

    _sums: RunningSums
    _error: Array | None  # of the linearisation, at the last check

    def __init__(self, setup: Setup, *, looks_wanted: bool, fold: bool = True) -> None:
        scheme = setup.scheme
        self._setup, self._window, self._looks_wanted = setup, setup.memory.length, looks_wanted
        self._unknowns, self._offset_count = len(scheme.parameters), len(scheme.problem.offsets)
        self._fold = fold and not scheme.parameters.varying
        self._long_path_every = setup.hop if looks_wanted else setup.check_every
        if scheme.parameters.varying:
            self._long_path_every = 1
        # Work space: [I b] to solve for the inverse and the values, and [values; −1].
        self._right_sides = np.eye(self._unknowns, self._unknowns + 1, order="F")
        self._combination = np.full(self._unknowns + 1, -1.0)
        self._no_bias = np.zeros(self._unknowns)
        self._signals = np.zeros((self._window, scheme.sizes.y + scheme.sizes.u + 1))
        self._missing = np.zeros((self._window, scheme.sizes.y + scheme.sizes.u), bool)
        self._last_loss = -self._window
        self._trust = Trust.initial(self._unknowns)
        self._linearise(Linearisation.healthy(setup), sample=0)
        self.samples = 0
        self.skip(0)

    def skip(self, samples: int) -> None:
        """Let time pass, and fill the window anew."""
        self.samples += samples
        self._first_full = self.samples + self._window - 1
        self._missing[:] = False
        #: Kept up beside the present filters' sums, for the spans, once the two have parted.
        self._healthy_sums: RunningSums | None = None

    def take(
        self, z: Array, missing: Array | None = None
    ) -> tuple[Array, Array, bool, Windows | None]:
        """The faults and their standard errors, whether all are determined, and any look."""
        sample = self.samples
        self.samples += 1
        self._signals[sample % self._window] = z
        if missing is not None:
            self._missing[sample % self._window], self._last_loss = missing, sample
        elif sample - self._last_loss <= self._window:
            self._missing[sample % self._window] = False
        if sample > self._first_full:
            self._sums.take(z, missing)
            if self._healthy_sums is not None:
                self._healthy_sums.take(z, missing)
        elif sample == self._first_full:
            self._sums = self._started(self._linearisation.filters)
            if self._looks_wanted and self._linearisation.centre.any():
                self._healthy_sums = self._started(self._setup.linear.nominal())
        else:
            faults, stderr = np.full((2, len(self._setup.scheme.ports.faults)), np.nan)
            return faults, stderr, False, None
        plain = self._solve()
        scheduled = not (sample - self._first_full) % self._long_path_every
        if plain is None or scheduled or self._error is not None:
            with np.errstate(all="ignore"):
                return self._take_as_a_track_does(sample, plain)
        values, inverse, bias, noise, _ = plain
        variances = bias * bias
        variances += noise.variance * inverse.diagonal()
        if self._offset_count:
            values, variances = values[self._offset_count :], variances[self._offset_count :]
        if self._setup.spread is not None:
            variances = self._setup.with_spread(variances)
        return values, np.sqrt(variances), True, None

    def healthy_columns(self, samples: int) -> Array:
        """`RunningSums.latest` of the healthy plant's filters, wherever the point has moved."""
        return (self._healthy_sums or self._sums).latest(samples)

    def _take_as_a_track_does(
        self, sample: int, plain: _Plain | None
    ) -> tuple[Array, Array, bool, Windows | None]:
        solutions, age = self._solutions(plain), sample - self._first_full
        if self._setup.scheme.optimal and not age % self._setup.check_every:
            solutions = self._supervised(sample, solutions)
        found = report(self._setup, range(sample, sample + 1), solutions, self._error)
        look = None
        if self._looks_wanted and not age % self._setup.hop:
            look = windows_to_test(solutions, found, self._error)
        stderr = np.sqrt(self._setup.with_spread(found.own_variances[:, 0]))
        return found.faults[:, 0], stderr, bool(found.valid[0]), look

    def _supervised(self, sample: int, solutions: Solutions) -> Solutions:
        """The window after any probe that it calls for."""
        samples = np.array([sample])
        self._error, due = supervise(self._linearisation, self._trust, samples, solutions)
        if not due[0]:
            return solutions
        first = sample == self._first_full
        successor, self._trust = probe(
            self._linearisation, self._trust, self._recent, sample, first=first
        )
        if successor is not self._linearisation:
            if self._looks_wanted and self._healthy_sums is None:
                self._healthy_sums = self._sums
            self._linearise(successor, sample)
            self._sums = self._started(successor.filters)
            solutions = self._solutions(self._solve())
        self._error = supervise(self._linearisation, self._trust, samples, solutions).error
        return solutions

    def _linearise(self, linearisation: Linearisation, sample: int) -> None:
        self._linearisation, self._moved_at = linearisation, sample
        self._errors = linearisation.errors
        self._sums = RunningSums(linearisation.filters, self._setup.memory, 0, fold=False)
        self._inflation = self._errors.least_inflation
        self._error = None

    def _started(self, filters: Filters) -> RunningSums:
        """The filters, run over the window that has just ended."""
        begin = self.samples - self._window
        sums = RunningSums(filters, self._setup.memory, begin, fold=self._fold)
        sums.begin(*self._recent(begin, self.samples))
        return sums

    def _recent(self, start: int, stop: int) -> Samples:
        slots = np.arange(start, stop) % self._window
        missing = self._missing[slots].T
        return Samples(
            np.ascontiguousarray(self._signals[slots].T), missing if missing.any() else None
        )

    def _solve(self) -> _Plain | None:
        """The normal equations ``G f = b``, by Cholesky; None unless they determine all."""
        n, errors, elapsed = self._unknowns, self._errors, self._sums.elapsed
        gramian = self._sums.gramian()
        if not elapsed % self._window:
            self._combination[:n] = fitted_values(gramian[None, :-2, :-2])[0]
            residual = (self._sums.latest(self._window) @ self._combination).T
            self._inflation = errors.inflation(residual[None]).item()
        G, b = gramian[:n, :n], gramian[n, :n]
        self._right_sides[:, n] = b
        factor, solved, failed = dposv(G, self._right_sides)
        inverse, values = solved[:, :n].T, solved[:, n]
        vif_sum = float(inverse.diagonal().dot(G.diagonal()))
        if failed or not 0 < vif_sum < COLLINEAR:
            return None
        fault_energy = explained = float(values.dot(b))
        sums = WindowTotals(gramian.item(-2, -2), gramian.item(-1, -1), elapsed)
        noise = errors.noise(sums, gramian.item(n, n), explained, self._inflation)
        relative_variance, noise_trace = errors.trace_weights.dot(inverse.ravel()).tolist()
        if not errors.is_plain(sums, noise, vif_sum, relative_variance, noise_trace):
            return None
        if self._offset_count:
            fault_energy = float(np.sum((np.triu(factor) @ values)[self._offset_count :] ** 2))
        self._combination[:n] = values
        bias = self._no_bias
        if noise_trace:
            bias = inverse.dot(errors.noise_gramian.dot(self._combination))
            bias *= errors.bias_factor(noise.regressor_weight, noise.regressor_weight * noise_trace)
        return _Plain(values, inverse, bias, noise, fault_energy)

    def _solutions(self, plain: _Plain | None) -> Solutions:
        """This window as the only one of a track."""
        if plain is None:
            return self._salvaged()
        noise, faults = plain.noise, self._unknowns - self._offset_count
        tested = tested_variance_of(noise)
        statistic = plain.fault_energy / (tested * faults)
        numbers = [noise.variance, tested, self._inflation, noise.dof, statistic]
        variance, tested_variance, inflation, dof, statistics = np.array(numbers)[:, None]
        return Solutions(
            values=plain.values[:, None],
            inverse=plain.inverse[..., None],
            bias=plain.bias[:, None],
            variance=variance,
            tested_variance=tested_variance,
            inflation=inflation,
            dof=dof,
            statistic=statistics,
            determined=np.ones((self._unknowns, 1), bool),
        )

    def _salvaged(self) -> Solutions:
        gramian, inflation = self._sums.gramian()[None], np.array([self._inflation])
        sums = WindowTotals(gramian[:, -2, -2], gramian[:, -1, -1], np.array([self._sums.elapsed]))
        centre = self._linearisation.centre
        found = salvage(self._errors, gramian[:, :-2, :-2], sums, inflation, centre)
        return Solutions.of(found, inflation)

    # A python-control block keeps all of its state in one vector.

    def packed(self) -> Array:
        """All that changes in a follower that neither folds, skips, looks nor lacks a value."""
        return np.concatenate(self._state_parts())

    def unpacked(self, state: Array) -> "Follower":
        """A copy in the state that `packed` gave. It designs its filters again if they differ."""
        edges = np.cumsum([len(part) for part in self._state_parts()[:-1]])
        (samples, moved_at, inflation), centre, error, trust, signals, sums = np.split(
            state.copy(), edges
        )
        other = copy.copy(self)
        if not np.array_equal(centre, self._linearisation.centre):
            linearisation = Linearisation.healthy(self._setup)
            if centre.any():
                linearisation = linearised_at(self._setup, centre, round(moved_at))
            other._linearise(linearisation, round(moved_at))
        other.samples, other._moved_at, other._inflation = (
            round(samples),
            round(moved_at),
            inflation,
        )
        other._trust = self._trust.unpacked(trust)
        other._error = error[:, None] if error.any() else None
        other._signals = signals.reshape(self._signals.shape)
        other._sums = other._sums.unpacked(sums)
        return other

    def _state_parts(self) -> list[Array]:
        return [
            np.array([self.samples, self._moved_at, self._inflation]),
            self._linearisation.centre,
            np.zeros(self._unknowns) if self._error is None else self._error[:, 0],
            self._trust.packed(),
            self._signals.ravel(),
            self._sums.packed(),
        ]


class HorizonFollower:
    """It serves a stream as `Follower` does."""

    def __init__(self, setup: Setup, *, looks_wanted: bool) -> None:
        self._setup, self._window, self._looks_wanted = setup, setup.memory.length, looks_wanted
        signals = setup.scheme.sizes.y + setup.scheme.sizes.u
        self._signals = np.zeros((self._window, signals + 1))
        self._missing = np.zeros((self._window, signals), bool)
        self._horizon, self.samples = Horizon(setup), 0
        self.skip(0)

    def skip(self, samples: int) -> None:
        """Let time pass, and fill the window anew."""
        self.samples += samples
        self._next_look = self.samples + self._window
        self._faults, self._stderr = np.full((2, len(self._setup.scheme.ports.faults)), np.nan)
        self._valid = False

    def take(
        self, z: Array, missing: Array | None = None
    ) -> tuple[Array, Array, bool, Windows | None]:
        """The faults and their standard errors, whether all are determined, and any look."""
        slot, look = self.samples % self._window, None
        self._signals[slot], self._missing[slot] = z, False if missing is None else missing
        self.samples += 1
        if self.samples == self._next_look:
            self._next_look += self._setup.hop
            look = self._look()
        return self._faults.copy(), self._stderr.copy(), self._valid, look

    def healthy_columns(self, samples: int) -> Array:
        """The latest of `WindowFit.healthy_columns`."""
        return self._fit.healthy_columns[-samples:]

    def _look(self) -> Windows | None:
        first = self.samples - self._window
        slots = np.arange(first, self.samples) % self._window
        missing = self._missing[slots].T
        samples = Samples(self._signals[slots].T.copy(), missing if missing.any() else None)
        self._fit = self._horizon.fit(first, samples)
        solutions = self._fit.solutions
        with np.errstate(all="ignore"):  # what is not determined is NaN
            found = report(self._setup, range(self.samples - 1, self.samples), solutions, None)
            self._faults, self._valid = found.faults[:, 0], bool(found.valid[0])
            self._stderr = np.sqrt(self._setup.with_spread(found.own_variances[:, 0]))
            return windows_to_test(solutions, found, None) if self._looks_wanted else None
