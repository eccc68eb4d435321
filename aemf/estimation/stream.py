"""The moving window, one sample at a time."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dtrtri

from aemf.base import checks
from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.estimation.alarms import Alarm, AlarmLog
from aemf.estimation.rows import Rows
from aemf.estimation.window import Memory, Solver, faults_of
from aemf.generators.scheme import Scheme

#: Up to this many states, a sample's whole filtering is one product with a dense matrix.
_DENSE_ORDER = 400


class Update(NamedTuple):
    """What `Stream.update` gives for one sample. Numbers are NaN unless it is valid.

    Attributes
    ----------
    time : float
    faults, stderr : ndarray, shape (faults,)
    valid : bool
    alarm : bool
        Whether an alarm is up; always false for a stream without a false-alarm rate.
    """

    time: float
    faults: Array
    stderr: Array
    valid: bool
    alarm: bool


class Stream:
    """The running state of an estimator, for live data. Get it from `FaultEstimator.stream`.

    It agrees with `FaultEstimator.track` to rounding.

    Attributes
    ----------
    names : tuple of str
    """

    def __init__(self, scheme: Scheme, memory: Memory, false_alarm_rate: float | None) -> None:
        scheme.check_sampling(None)
        self._scheme, self._memory, self._rate = scheme, memory, false_alarm_rate
        self._filters, self._sizes = scheme.nominal(), scheme.system._sizes
        self._solver = Solver(scheme, self._filters, memory, single=True)
        self._varying, self._columns = bool(scheme.unknowns.varying), len(self._filters.mix)
        self.names = scheme.unknowns.faults
        self.reset()

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._log is None:
            raise AemfError("This stream raises no alarms. Use stream(false_alarm_rate=...).")
        return self._log.alarms

    def reset(self) -> None:
        """Forget everything, alarms too. Time starts at 0 again."""
        test = self._solver.test
        self._log = None if self._rate is None else AlarmLog(self.names, test, self._rate)
        self._restart(0)

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window has filled again."""
        self._restart(self._rows.start + self._count + checks.count(samples, "samples"))

    def update(self, y: Any, u: Any) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order."""
        z = self._sample(y, u)
        length, start = self._memory.length, self._rows.start
        time = (start + self._count) * self._scheme.dt
        if self._dense is not None:
            if not self._count % 1024:  # states that die out would become slow, subnormal numbers
                self._vector[np.abs(self._vector) < 1e-100] = 0
            self._push(self._dense_rows(z))
        elif self._count >= length:
            self._feed(z[:, None])
        else:
            self._first_window[self._count] = z
            self._count += 1
            if self._count < length:
                return self._invalid(time)
            self._count = 0
            self._rows.settle(self._first_window.T)
            self._feed(self._first_window.T)
        return self._solve(time)

    def _restart(self, start: int) -> None:
        length, p, width = self._memory.length, self._filters.channels, 2 * self._columns + 2
        self._rows, self._count = Rows(self._filters, length, start), 0
        self._first_window = np.zeros((length, self._filters.base.B.shape[1]))
        # A sample's rows hold its columns, their low-pass copies, and the roots of size and dof.
        self._ring = np.zeros((0 if self._memory.forgetting else length, p, width))
        self._head, self._tails = (
            np.zeros((width, width)),
            np.zeros((len(self._ring), width, width)),
        )
        self._dense: Array | None = None
        self._may_speed_up = not self._varying and self._filters.rest().size <= _DENSE_ORDER

    def _sample(self, y: Any, u: Any) -> Array:
        z, outputs = np.empty(self._first_window.shape[1]), self._sizes.y
        try:
            if len(y) != outputs or len(u) != self._sizes.u:
                raise ValueError
            z[:outputs], z[outputs:-1], z[-1] = y, u, 1.0
            if z.dot(z) < 1e300:
                return z
        except (TypeError, ValueError):
            pass
        system = self._scheme.system
        parts = []
        for value, name, labels in ((y, "y", system.outputs), (u, "u", system.inputs)):
            if not isinstance(value, dict):
                value = checks.real_array(value, name, finite=False)
                if not (np.abs(value) < 1e150).all():
                    raise AemfError(
                        f"{name} holds a non-finite value: {value}. The stream is unchanged; call "
                        "skip() for a lost sample."
                    )
                value = value.ravel() if value.size == max(value.shape, default=1) else value
            parts.append(checks.per_signal(value, name, labels))
        return np.concatenate([*parts, [1.0]])

    def _feed(self, z: Array) -> None:
        plain, slow, size, dof = self._rows(z)
        rows = np.zeros((z.shape[1], *self._ring.shape[1:]))
        rows[:, :, :-2] = np.concatenate([plain, slow]).T
        rows[:, 0, -2], rows[:, 0, -1] = np.sqrt(size), np.sqrt(dof)
        for row in rows:
            self._push(row)
        if self._may_speed_up and not self._rows.transient.active and dof[-1] == rows.shape[1]:
            self._go_dense()

    def _go_dense(self) -> None:
        """Fold filters, mix and low-pass into one matrix on ``[tail; state; low-pass state; z]``."""
        filters, slow, p = self._filters, self._rows.slow, self._filters.channels
        A, B, C, D = filters.joint
        A, B = block_diag(filters.base.A, A), np.pad(B, ((filters.base.order, 0), (0, 0)))
        n, c, mix = len(A), self._columns * p, np.kron(filters.mix, np.eye(p))
        tail = -np.eye(c, p, k=p - c) @ filters.base.C
        plain = np.hstack([tail, mix @ C, np.zeros((c, c)), mix @ D])
        smooth = slow.gain * plain + slow.factor * np.eye(c, plain.shape[1], k=n)
        rows = np.zeros((2 * self._columns + 2, p, plain.shape[1]))
        rows[:-2] = np.vstack([plain, smooth]).reshape(-1, p, plain.shape[1])
        rows[-1, 0, -1] = np.sqrt(p)
        weighted = np.hstack([np.zeros((B.shape[1], n + c)), np.diag(filters.signal_weights)])
        advance = np.hstack([A, np.zeros((n, c)), B])
        self._dense = np.vstack(
            [advance, smooth, weighted, rows.swapaxes(0, 1).reshape(-1, n + c + B.shape[1])]
        )
        assert slow.last is not None
        states = self._rows.tail, self._rows.state, slow.last, np.zeros(B.shape[1])
        self._vector = np.concatenate([state.ravel() for state in states])

    def _dense_rows(self, z: Array) -> Array:
        assert self._dense is not None
        vector, k = self._vector, len(z)
        vector[-k:] = z
        result = self._dense.dot(vector)
        self._vector, rows = (
            result[: len(vector)],
            result[len(vector) :].reshape(self._ring.shape[1:]),
        )
        weighted = self._vector[-k:]
        rows[0, -2] = weighted.dot(weighted) ** 0.5
        return rows

    def _push(self, rows: Array) -> None:
        """Add a sample to the sums: the scheme of `numerics.moving.WindowSums`, step by step."""
        if self._memory.forgetting:
            self._head *= self._memory.forgetting
        else:
            slot = self._count % len(self._ring)
            if not slot and self._count:
                self._head[:] = 0
                self._sum_tails()
            self._ring[slot] = rows
        self._head += rows.T.dot(rows)
        self._count += 1

    def _sum_tails(self) -> None:
        later = self._ring[:0:-1]
        np.cumsum(later.swapaxes(1, 2) @ later, 0, out=self._tails[-2::-1])

    def _solve(self, time: float) -> Update:
        total, c = self._head, self._columns
        if not self._memory.forgetting:
            total = total + self._tails[(self._count - 1) % len(self._ring)]
        factor, failed = dpotrf(total[: c - 1, : c - 1], 1)
        if failed or factor.diagonal().min() < 1e-75:
            return self._invalid(time)
        inverse, size, dof = dtrtri(factor, 1)[0], total.item(-2, -2), total.item(-1, -1)
        solution = self._solver(total[:c, :c], total[c:-2, c:-2], inverse, size, dof, self._count)
        if not solution.valid:
            return self._invalid(time)
        shapes = self._scheme.unknowns.shapes(np.array([time]))[..., 0] if self._varying else None
        faults, stderr = faults_of(solution, inverse, shapes, self._solver.first)
        log = self._log
        if log is not None and (log.onset is not None or solution.statistic > log.raise_at):
            log.extend(
                np.array([time]), np.array([solution.statistic]), faults[:, None], stderr[:, None]
            )
        return Update(time, faults, stderr, True, log is not None and log.onset is not None)

    def _invalid(self, time: float) -> Update:
        faults, stderr = np.full((2, len(self.names)), np.nan)
        return Update(
            time, faults, stderr, False, self._log is not None and self._log.onset is not None
        )
