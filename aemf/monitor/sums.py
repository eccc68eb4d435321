"""The rows of the moving regression, and their sums over the window."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.monitor.setup import Memory
from aemf.numerics.unknown_state import Projection, Transient

#: The first window is cut short at this many lost values, which are solved for in a dense matrix.
_MOST_LOST = 256

#: Up to this many states, a sample's whole filtering is one product with a dense matrix.
_DENSE_ORDER = 250
#: Every so many samples, states that have died out to this are zeroed: subnormal numbers are slow.
_FLUSH_EVERY, _DIED_OUT = 1024, 1e-100
#: Samples without a lost value after which the filters are folded again.
_LOSSLESS_SAMPLES = 4


class RegressionRows(NamedTuple):
    """What some samples add to the regression."""

    columns: Array  # the regressors and then the target, (unknowns + 1, channels, time)
    signal_energy: Array  # of each sample, as the residual would see it if nothing cancelled
    dof: Array  # of each sample: its channels, less what the state and lost values use up


class RunningFilters:
    """Runs the filters from sample `start` on, free of the plant's unknown initial state."""

    def __init__(self, filters: Filters, horizon: int, start: int = 0) -> None:
        self.filters, self.start, self.elapsed = filters, start, 0
        self.state = filters.zero_state()
        self.transient = Transient(filters.base, len(filters.mix), horizon)

    def fit_initial_state(self, z: Array, missing: Array | None = None) -> None:
        """Start from the state that fits the first window, so that the regressors start right."""
        if missing is not None and missing.sum() > _MOST_LOST:
            stop = np.cumsum(missing.sum(0)).searchsorted(_MOST_LOST) + 1
            z, missing = z[:, :stop], missing[:, :stop]
        projection = Projection(self.filters.base, z.shape[1], missing)
        residual = self.filters.residual(z, self.state[-1])
        if projection.stands_out(residual):  # a state fitted to noise would pass for excitation
            self.state[-1] = projection.explain(residual, z).initial_state

    def advance(self, z: Array, missing: Array | None = None) -> RegressionRows:
        """The rows of the next samples."""
        dof = self._degrees_of_freedom(z.shape[1], missing)
        if missing is not None:
            z = self.filters.filling.filled(z, missing, self.state[-1])
        columns, self.state = self.filters.run(z, self.state, self.start + self.elapsed)
        self._remove_transients(columns, missing)
        signal_energy = self.filters.signal_gains**2 @ (z * z)
        dof[signal_energy == 0] = 0  # a log that is exactly zero, at rest, tells nothing of noise
        return RegressionRows(columns, signal_energy, dof)

    def _degrees_of_freedom(self, length: int, missing: Array | None) -> Array:
        order, channels = self.filters.base.order, self.filters.channels
        dof = np.full(length, float(channels))
        if self.elapsed * channels < order:  # the first values go to the initial state
            states_left = order - channels * (self.elapsed + np.arange(length))
            dof -= np.clip(states_left, 0, channels)
        return dof if missing is None else dof - missing.sum(0)

    def _remove_transients(self, columns: Array, missing: Array | None) -> None:
        """Run the Kalman filter of `Transient` at the start, and again after each lost value."""
        transient, length, done = self.transient, columns.shape[2], 0
        lost = np.zeros(0, int) if missing is None else np.flatnonzero(missing.any(0))
        while done < length:
            upcoming = lost[np.searchsorted(lost, done) :]
            next_loss = int(upcoming[0]) if len(upcoming) else length
            if transient.active or next_loss == done:
                # Blocks end at fixed samples, so the result does not depend on the chunks.
                block_end = done + transient.block - self.elapsed % transient.block
                stop = min(length, block_end)
                part_missing = None if missing is None else missing[:, done:stop]
                transient.remove(columns[..., done:stop], part_missing)
                if stop == block_end:
                    transient.stop_if_known()
            else:
                stop = next_loss
                transient.fade(columns[..., done:stop])
            self.elapsed += stop - done
            done = stop


class RunningSums:
    """Filters the samples from `start` on, and sums their rows over the window.

    A sample's rows are a matrix with a row for each channel. Its columns are the regression's, then
    the roots of the signals' energy and of the degrees of freedom. So one Gramian holds all sums.

    Attributes
    ----------
    elapsed : the samples taken so far
    rows : those of the last window, ``(window, channels, columns + 2)``, by ``elapsed % window``
    """

    def __init__(self, filters: Filters, memory: Memory, start: int, *, fold: bool) -> None:
        """With `fold`, the filters become one dense matrix once their transient is over."""
        self._filters, self._memory, self.elapsed = filters, memory, 0
        self._run = RunningFilters(filters, memory.length, start)
        width = len(filters.mix) + 2
        self.rows: Array = np.zeros((memory.length, filters.channels, width))
        # As in `numerics.moving.WindowSums`: the head of this block and the tails of the last.
        self._head: Array = np.zeros((width, width))
        self._tails = np.zeros((memory.length, width, width))
        self._may_fold = fold and filters.zero_state().size <= _DENSE_ORDER
        self._folded: _FoldedRun | None = None
        self._since_a_loss = _LOSSLESS_SAMPLES

    def begin(self, z: Array, missing: Array | None) -> None:
        """Take the first window, ``(signals, window)``, all at once."""
        self._run.fit_initial_state(z, missing)
        self._take_unfolded(z, missing)

    def take(self, z: Array, missing: Array | None) -> None:
        """Take one more sample."""
        if missing is not None and self._folded is not None:
            self._folded.unfold(self._run)
            self._folded, self._run.elapsed = None, self.elapsed
        if self._folded is None:
            self._take_unfolded(z[:, None], None if missing is None else missing[:, None])
            return
        if not self.elapsed % _FLUSH_EVERY:
            self._folded.flush()
        self._add(self._folded.advance(z))

    def gramian(self) -> Array:
        """Of the rows in the window."""
        return self._head + self._tails[self.elapsed % len(self.rows) - 1]

    def latest(self, samples: int) -> Array:
        """The regression's columns over the last samples, ``(samples, channels, columns)``."""
        stop = self.elapsed % len(self.rows) or len(self.rows)
        if samples <= stop:
            return self.rows[stop - samples : stop, :, :-2]
        return np.concatenate([self.rows[stop - samples :], self.rows[:stop]])[..., :-2]

    def packed(self) -> Array:
        """All that changes, as one vector. It is for sums that do not fold."""
        return np.concatenate(
            [[self._run.start, self.elapsed], *(array.ravel() for array in self._arrays())]
        )

    def unpacked(self, vector: Array) -> "RunningSums":
        """A copy of these sums in the state that `packed` gave."""
        other = copy.copy(self)
        run = other._run = copy.copy(self._run)
        run.transient = copy.copy(run.transient)
        run.start = round(vector[0])
        other.elapsed = run.elapsed = round(vector[1])
        blanks = self._arrays()
        pieces = np.split(vector[2:].copy(), np.cumsum([blank.size for blank in blanks[:-1]]))
        other.rows, other._head, run.state, run.transient.factor, run.transient.mean = (
            np.asarray(piece.reshape(blank.shape)) for piece, blank in zip(pieces, blanks)
        )
        other._tails = np.zeros(self._tails.shape)
        if other.elapsed and not self._memory.forgetting:
            other._sum_tails()
        return other

    def _arrays(self) -> list[Array]:
        run = self._run
        return [self.rows, self._head, run.state, run.transient.factor, run.transient.mean]

    def _take_unfolded(self, z: Array, missing: Array | None) -> None:
        columns, signal_energy, dof = self._run.advance(z, missing)
        samples = np.zeros((z.shape[1], *self.rows.shape[1:]))
        samples[:, :, :-2] = columns.T
        samples[:, 0, -2], samples[:, 0, -1] = np.sqrt(signal_energy), np.sqrt(np.maximum(dof, 0))
        if self.elapsed or self._memory.forgetting:
            for rows in samples:
                self._add(rows)
        else:  # the first window
            flat = samples.reshape(-1, samples.shape[2])
            self.rows, self._head, self.elapsed = samples, flat.T @ flat, len(samples)
        past_the_state = self.elapsed * self._filters.channels > self._filters.base.order
        # Folding takes as long as several samples, so it waits for a stretch without losses.
        self._since_a_loss = self._since_a_loss + z.shape[1] if missing is None else 0
        settled = self._since_a_loss >= _LOSSLESS_SAMPLES and not self._run.transient.active
        if self._may_fold and past_the_state and settled:
            self._folded = _FoldedRun(self._run)

    def _add(self, rows: Array) -> None:
        slot = self.elapsed % len(self.rows)
        if self._memory.forgetting:
            self._head *= self._memory.forgetting
        elif not slot and self.elapsed:
            self._head[:] = 0
            self._sum_tails()
        self.rows[slot] = rows
        self._head += rows.T.dot(rows)
        self.elapsed += 1

    def _sum_tails(self) -> None:
        last_to_second = self.rows[:0:-1]
        products = last_to_second.swapaxes(1, 2) @ last_to_second
        np.cumsum(products, axis=0, out=self._tails[-2::-1])


class _FoldedRun:
    """A `RunningFilters` whose transient is over, as one matrix on ``[errors of state; state; z]``.

    The product holds the next errors and state, then z times its gains, then the sample's rows.
    """

    def __init__(self, run: RunningFilters) -> None:
        filters = run.filters
        channels, columns = filters.channels, len(filters.mix)
        A, B, C, D = filters.joint
        mix = np.kron(filters.mix, np.eye(channels))
        advance = block_diag(np.kron(np.eye(columns), filters.base.A), np.hstack([A, B]))
        fading = -np.kron(np.eye(columns), filters.base.C)
        to_columns = np.hstack([fading, mix @ C, mix @ D]).reshape(columns, channels, -1)
        to_rows = np.zeros((channels, columns + 2, advance.shape[1]))
        to_rows[:, :columns] = to_columns.swapaxes(0, 1)
        to_rows[0, -1, -1] = np.sqrt(channels)  # from the constant 1 that ends z
        to_weighted = np.pad(np.diag(filters.signal_gains), ((0, 0), (len(advance), 0)))
        self._matrix = np.vstack([advance, to_weighted, *to_rows])
        self._shape = channels, columns + 2
        self._vector = np.r_[
            run.transient.mean.T.ravel(), run.state.ravel(), np.zeros(len(to_weighted))
        ]

    def advance(self, z: Array) -> Array:
        """The rows of one sample."""
        size, signals = len(self._vector), len(z)
        self._vector[-signals:] = z
        product = self._matrix.dot(self._vector)
        self._vector, rows = product[:size], product[size:].reshape(self._shape)
        weighted = self._vector[-signals:]
        rows[0, -2] = size_of_signals = weighted.dot(weighted) ** 0.5
        if not size_of_signals:  # as in `RunningFilters.advance`
            rows[0, -1] = 0
        return rows

    def unfold(self, run: RunningFilters) -> None:
        """Hand the states back to the run that this was made from."""
        mean, state = run.transient.mean, run.state
        run.transient.mean = self._vector[: mean.size].reshape(mean.shape[::-1]).T.copy()
        run.state = self._vector[mean.size : mean.size + state.size].reshape(state.shape).copy()

    def flush(self) -> None:
        self._vector[np.abs(self._vector) < _DIED_OUT] = 0
