"""Run a linear plant's filters on samples as they come, from an unknown state and over losses."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.numerics.unknown_state import Projection, Transient

#: The first samples are cut short at this many lost values, which are solved for in a dense matrix.
_MOST_LOST = 256
#: Up to this many states, the filtering of a few samples is one product with a dense matrix.
_DENSE_ORDER = 300
#: Every so many products, states that have died out to this are zeroed: subnormal numbers are slow.
_FLUSH_EVERY, _DIED_OUT = 64, 1e-100


class RegressionRows(NamedTuple):
    """What some samples add to the regression."""

    columns: Array  # the regressors and then the target, (unknowns + 1, channels, time)
    signal_energy: Array  # of each sample, as the residual would see it if nothing cancelled
    dof: Array  # of each sample: its channels, less what the state and lost values use up
    used_up: Array  # which residuals those were, (channels, time)


class RunningFilters:
    """Runs the filters from sample `start` on, free of the plant's unknown initial state.

    `stride` is the number of samples that `advance_quickly` takes.
    """

    def __init__(self, filters: Filters, horizon: int, start: int = 0, stride: int = 1) -> None:
        self.filters, self.start, self.elapsed, self._stride = filters, start, 0, stride
        self.state = filters.zero_state()
        self.transient = Transient(filters.base, len(filters.mix), horizon)
        self._is_small = self.state.size <= _DENSE_ORDER and not filters.modulations
        #: ``[errors of state; state; z]``, while it stands in for `state` and the transient's mean.
        self._vector: Array | None = None

    def fit_initial_state(self, z: Array, missing: Array | None = None) -> None:
        """Start from the state that fits the first samples, so that the regressors start right."""
        if missing is not None and missing.sum() > _MOST_LOST:
            stop = np.cumsum(missing.sum(0)).searchsorted(_MOST_LOST) + 1
            z, missing = z[:, :stop], missing[:, :stop]
        projection = Projection(self.filters.base, z.shape[1], missing)
        residual = self.filters.residual(z, self.state[-1])
        if projection.stands_out(residual):  # a state fitted to noise would pass for excitation
            self.state[-1] = projection.explain(residual, z).initial_state

    def advance(self, z: Array, missing: Array | None = None) -> RegressionRows:
        """The rows of the next samples."""
        self.unfold()
        dof = self._degrees_of_freedom(z.shape[1], missing)
        if missing is not None:
            z = self.filters.filling.filled(z, missing, self.state[-1])
        columns, self.state = self.filters.run(z, self.state, self.start + self.elapsed)
        used_up = self._remove_transients(columns, missing)
        signal_energy = self.filters.signal_gains**2 @ (z * z)
        dof[signal_energy == 0] = 0  # a log that is exactly zero, at rest, tells nothing of noise
        return RegressionRows(columns, signal_energy, dof, used_up)

    def advance_quickly(self, z: Array) -> Array | None:
        """The columns of `stride` samples that lack nothing; both are flat, sample after sample.

        Each sample has its channels, and each of those its columns. None if `advance` must do it.
        """
        vector = self._vector
        if vector is None:
            if not self._is_small or self.transient.active:
                return None
            vector = np.concatenate([self.transient.mean.T.ravel(), self.state.ravel(), z])
        states = len(vector) - len(z)
        vector[states:] = z
        product = self._folded.dot(vector)
        vector[:states] = product[:states]
        self._vector, self.elapsed = vector, self.elapsed + self._stride
        if self.elapsed // self._stride % _FLUSH_EVERY == 0:
            vector[np.abs(vector) < _DIED_OUT] = 0
        return product[states:]

    def unfold(self) -> None:
        """Bring `state` and the transient's mean up to date."""
        if self._vector is not None:
            mean, state = self.transient.mean, self.state
            self.transient.mean = self._vector[: mean.size].reshape(mean.shape[::-1]).T
            self.state = self._vector[mean.size : mean.size + state.size].reshape(state.shape)
            self._vector = None

    @cached_property
    def _folded(self) -> Array:
        """From the vector to the next errors and state, and below them the columns."""
        filters, channels, columns = self.filters, self.filters.channels, len(self.filters.mix)
        A, B, C, D = filters.joint
        mix, each = np.kron(filters.mix, np.eye(channels)), np.eye(columns)
        by_channel = np.arange(columns * channels).reshape(columns, channels).T.ravel()
        A = block_diag(np.kron(each, filters.base.A), A)
        B = np.pad(B, ((len(A) - len(B), 0), (0, 0)))
        C, D = np.hstack([-np.kron(each, filters.base.C), mix @ C]), mix @ D
        identity = np.eye(len(A) + self._stride * B.shape[1])
        state, outputs = identity[: len(A)], []
        for z in np.split(identity[len(A) :], self._stride):
            outputs.append((C @ state + D @ z)[by_channel])
            state = A @ state + B @ z
        return np.vstack([state, *outputs])

    def _degrees_of_freedom(self, length: int, missing: Array | None) -> Array:
        order, channels = self.filters.base.order, self.filters.channels
        dof = np.full(length, float(channels))
        if self.elapsed * channels < order:  # the first values go to the initial state
            states_left = order - channels * (self.elapsed + np.arange(length))
            dof -= np.clip(states_left, 0, channels)
        return dof if missing is None else dof - missing.sum(0)

    def _remove_transients(self, columns: Array, missing: Array | None) -> Array:
        """Run the Kalman filter of `Transient` at the start, and again after each lost value."""
        transient, length, done = self.transient, columns.shape[2], 0
        lost = np.zeros(0, int) if missing is None else np.flatnonzero(missing.any(0))
        used_up = np.zeros(columns.shape[1:], bool)
        while done < length:
            upcoming = lost[np.searchsorted(lost, done) :]
            next_loss = int(upcoming[0]) if len(upcoming) else length
            if transient.active or next_loss == done:
                # Blocks end at fixed samples, so the result does not depend on the chunks.
                block_end = done + transient.block - self.elapsed % transient.block
                stop = min(length, block_end)
                part_missing = None if missing is None else missing[:, done:stop]
                used_up[:, done:stop] = transient.remove(columns[..., done:stop], part_missing)
                if stop == block_end:
                    transient.stop_if_known()
            else:
                stop = next_loss
                transient.fade(columns[..., done:stop])
            self.elapsed += stop - done
            done = stop
        return used_up
