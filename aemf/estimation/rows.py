"""The rows of the moving regression, sample by sample or block by block."""

import numpy as np

from aemf.base.checks import Array
from aemf.generators.filters import Filters
from aemf.numerics.filtering import Recursion
from aemf.numerics.moving import Decay
from aemf.numerics.unknown_state import Projection, Transient


class Rows:
    """Runs the filters from sample `start` on, free of the plant's unknown initial state."""

    def __init__(self, filters: Filters, horizon: int, start: int = 0) -> None:
        self.filters, self.start, self.count = filters, start, 0
        self.state = filters.rest()
        # The residual's last error of state. Added to the state itself, it would jolt the regressors.
        self.tail, self._fading = np.zeros((1, filters.base.order)), Recursion(filters.base.A)
        self.transient = Transient(filters.base, len(filters.mix), horizon)
        # A low-pass copy of each column shows whether the residual has slow, coloured noise.
        factor = smoothing(horizon)
        self.slow = Decay(factor, np.sqrt(1 - factor**2))

    def settle(self, z: Array, missing: Array | None = None) -> None:
        """Start from the state that fits the first window, so that the regressors start right."""
        if missing is not None and missing.sum() > 256:
            z, missing = (
                part[:, : np.cumsum(missing.sum(0)).searchsorted(256) + 1] for part in (z, missing)
            )
        projection = Projection(self.filters.base, z.shape[1], missing)
        self.state[-1] = projection.explain(self.filters.residual(z, self.state[-1]), z)[0]

    def __call__(self, z: Array, missing: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """The columns, their low-pass copies, and each sample's size and degrees of freedom."""
        filters, transient, length = self.filters, self.transient, z.shape[1]
        order, p = filters.base.order, filters.channels
        dof = np.full(length, float(p))
        if self.count * p < order:
            dof -= np.clip(order - p * (self.count + np.arange(length)), 0, p)
        lost = np.zeros(0, int)
        if missing is not None:
            dof, lost = dof - missing.sum(0), np.flatnonzero(missing.any(0))
        pieces, done = [], 0
        while done < length:
            upcoming = lost[np.searchsorted(lost, done) :]
            stop = int(upcoming[0]) if len(upcoming) else length
            whiten = transient.active or stop == done
            if whiten:
                stop = min(length, done + transient.block - self.count % transient.block)
            part = slice(done, stop)
            columns, self.state = filters.run(z[:, part], self.state, self.start + self.count)
            self.count, done = self.count + stop - done, stop
            if self.tail.any():
                states, tail = self._fading(np.zeros((1, columns.shape[2], order)), self.tail)
                columns[-1] -= filters.base.C @ states[0].T
                self.tail = tail * (np.abs(tail).max() > 1e-30)
            if whiten:
                transient.remove(columns, None if missing is None else missing[:, part])
                error = None if self.count % transient.block else transient.finish()
                if error is not None:
                    shift = np.linalg.pinv(filters.mix[:-1]) @ error[:-1]
                    self.state = self.state - shift
                    self.tail = self.tail + error[-1] - filters.mix[-1] @ shift
            pieces.append(columns)
        columns = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, 2)
        return columns, self.slow(columns), filters.signal_weights**2 @ (z * z), dof


def smoothing(horizon: int) -> float:
    """The pole of the low-pass copy: a twentieth of the window is its time constant."""
    return float(np.exp(-1 / max(horizon / 20, 1)))
