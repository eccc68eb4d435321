"""The rows of the moving regression, sample by sample or chunk by chunk."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.numerics.unknown_state import Projection, Transient

#: The first window is cut short at this many lost values, which are solved for in a dense matrix.
_MOST_LOST = 256


class Rows(NamedTuple):
    """What some samples add to the regression."""

    columns: Array  # the regressors and then the target, (unknowns + 1, channels, time)
    signal_energy: Array  # of each sample, as the residual would see it if nothing cancelled
    dof: Array  # of each sample: its channels, less what the state and lost values use up


class FilterRun:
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

    def advance(self, z: Array, missing: Array | None = None) -> Rows:
        """The rows of the next samples."""
        dof = self._degrees_of_freedom(z.shape[1], missing)
        if missing is not None:
            z = self.filters.filling.filled(z, missing, self.state[-1])
        columns, self.state = self.filters.run(z, self.state, self.start + self.elapsed)
        self._remove_transients(columns, missing)
        signal_energy = self.filters.signal_gains**2 @ (z * z)
        dof[signal_energy == 0] = 0  # a log that is exactly zero, at rest, tells nothing of noise
        return Rows(columns, signal_energy, dof)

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
