"""The rows of the moving regression, sample by sample or block by block."""

import numpy as np

from aemf.base.checks import Array
from aemf.generators.filters import Filters
from aemf.numerics.unknown_state import Projection, Transient


class Rows:
    """Runs the filters from sample `start` on, free of the plant's unknown initial state."""

    def __init__(self, filters: Filters, horizon: int, start: int = 0) -> None:
        self.filters, self.start, self.count = filters, start, 0
        self.state = filters.rest()
        self.transient = Transient(filters.base, len(filters.mix), horizon)

    def settle(self, z: Array, missing: Array | None = None) -> None:
        """Start from the state that fits the first window, so that the regressors start right."""
        if missing is not None and missing.sum() > 256:
            stop = np.cumsum(missing.sum(0)).searchsorted(256) + 1
            z, missing = z[:, :stop], missing[:, :stop]
        projection = Projection(self.filters.base, z.shape[1], missing)
        residual = self.filters.residual(z, self.state[-1])
        if projection.stands_out(residual):  # a state fitted to noise would pass for excitation
            self.state[-1] = projection.explain(residual, z)[0]

    def __call__(self, z: Array, missing: Array | None = None) -> tuple[Array, Array, Array]:
        """The columns, and each sample's size and degrees of freedom."""
        filters, transient, length = self.filters, self.transient, z.shape[1]
        order, p = filters.base.order, filters.channels
        dof = np.full(length, float(p))
        if self.count * p < order:
            dof -= np.clip(order - p * (self.count + np.arange(length)), 0, p)
        lost = np.zeros(0, int)
        if missing is not None:
            dof, lost = dof - missing.sum(0), np.flatnonzero(missing.any(0))
        columns, self.state = filters.run(z, self.state, self.start + self.count)
        done = 0
        while done < length:
            upcoming = lost[np.searchsorted(lost, done) :]
            stop = int(upcoming[0]) if len(upcoming) else length
            if transient.active or stop == done:
                stop = min(length, done + transient.block - self.count % transient.block)
                transient.remove(
                    columns[..., done:stop], None if missing is None else missing[:, done:stop]
                )
                if not (self.count + stop - done) % transient.block:
                    transient.finish()
            else:
                transient.fade(columns[..., done:stop])
            self.count, done = self.count + stop - done, stop
        return columns, filters.signal_weights**2 @ (z * z), dof
