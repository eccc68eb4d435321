"""The moving window, one sample at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dposv

from aemf.base import checks
from aemf.base.checks import Array
from aemf.base.errors import AemfError, quoted
from aemf.estimation.alarms import Alarm, AlarmLog
from aemf.estimation.rows import Rows
from aemf.estimation.window import COLLINEAR, Judge, Memory, faults_of
from aemf.generators.scheme import Scheme

#: Up to this many states, a sample's whole filtering is one product with a dense matrix.
_DENSE_ORDER = 250
_PLAIN = (np.ndarray, list, tuple)


@dataclass(slots=True, eq=False)
class Update:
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

    _count: int  # samples since the last start
    _first_window: Array

    def __init__(self, scheme: Scheme, memory: Memory, false_alarm_rate: float | None) -> None:
        scheme.check_sampling(None)
        self._scheme, self._memory, self._rate = scheme, memory, false_alarm_rate
        self._filters, self._sizes = scheme.nominal(), scheme.system._sizes
        self._judge = Judge(scheme, self._filters, memory)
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
        test = self._judge.test
        self._log = None if self._rate is None else AlarmLog(self.names, test, self._rate)
        self._restart(0)

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window is full again."""
        self._restart(self._rows.start + self._count + checks.count(samples, "samples"))

    def update(self, y: Any, u: Any) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order or by name."""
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
        length, p, width = self._memory.length, self._filters.channels, self._columns + 2
        self._rows, self._count = Rows(self._filters, length, start), 0
        self._first_window = np.zeros((length, self._filters.base.B.shape[1]))
        # A sample's rows hold its columns, and then the roots of its size and degrees of freedom.
        self._ring = np.zeros((length, p, width))
        self._head, self._tails = np.zeros((width, width)), np.zeros((length, width, width))
        self._widening = self._filters.colour
        self._sides = np.eye(self._columns - 1, self._columns, order="F")  # [I b], to solve for
        self._fit = np.full(self._columns, -1.0)
        self._dense: Array | None = None
        self._may_speed_up = not self._varying and self._filters.rest().size <= _DENSE_ORDER

    def _sample(self, y: Any, u: Any) -> Array:
        z, outputs = np.empty(self._first_window.shape[1]), self._sizes.y
        try:  # plain, finite sequences of the right length need no more checks
            if type(y) in _PLAIN and type(u) in _PLAIN and (len(y), len(u)) == self._sizes[:2]:
                z[:outputs], z[outputs:-1], z[-1] = y, u, 1.0
                if z.dot(z) < 1e300:
                    return z
        except (TypeError, ValueError):
            pass
        system = self._scheme.system
        return np.r_[_checked(y, "y", system.outputs), _checked(u, "u", system.inputs), 1.0]

    def _feed(self, z: Array) -> None:
        columns, size, dof = self._rows(z)
        rows = np.zeros((z.shape[1], *self._ring.shape[1:]))
        rows[:, :, :-2], rows[:, 0, -2], rows[:, 0, -1] = columns.T, np.sqrt(size), np.sqrt(dof)
        for row in rows:
            self._push(row)
        if self._may_speed_up and not self._rows.transient.active and dof[-1] == rows.shape[1]:
            self._go_dense()

    def _go_dense(self) -> None:
        """Fold `Rows` into one matrix on ``[errors of state; state; z]``."""
        filters, p, c = self._filters, self._filters.channels, self._columns
        (A, B, C, D), mix = filters.joint, np.kron(filters.mix, np.eye(p))
        advance = block_diag(np.kron(np.eye(c), filters.base.A), np.hstack([A, B]))
        tail = -np.kron(np.eye(c), filters.base.C)
        rows = np.zeros((p, c + 2, advance.shape[1]))
        rows[:, :c] = np.hstack([tail, mix @ C, mix @ D]).reshape(c, p, -1).swapaxes(0, 1)
        rows[0, -1, -1] = np.sqrt(p)
        weighted = np.pad(np.diag(filters.signal_weights), ((0, 0), (len(advance), 0)))
        self._dense = np.vstack([advance, weighted, *rows])
        self._vector = np.r_[
            self._rows.transient.mean.T.ravel(), self._rows.state.ravel(), np.zeros(len(weighted))
        ]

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
        slot = self._count % len(self._ring)
        if self._memory.forgetting:
            self._head *= self._memory.forgetting
        elif not slot and self._count:
            self._head[:] = 0
            self._sum_tails()
        self._ring[slot] = rows
        self._head += rows.T.dot(rows)
        self._count += 1

    def _sum_tails(self) -> None:
        later = self._ring[:0:-1]
        np.cumsum(later.swapaxes(1, 2) @ later, 0, out=self._tails[-2::-1])

    def _solve(self, time: float) -> Update:
        n, judge, fit = self._columns - 1, self._judge, self._fit
        whole = not self._count % len(self._ring)
        total = self._head + self._tails[self._count % len(self._ring) - 1]
        gramian, self._sides[:, n] = total[:n, :n], total[n, :n]
        factor, solved, failed = dposv(gramian, self._sides)
        inverse, values = solved[:, :n].T, solved[:, n]
        inflation = float(inverse.diagonal().dot(gramian.diagonal()))
        if failed or not 0 < inflation < COLLINEAR:
            self._widening = self._filters.colour if whole else self._widening
            return self._invalid(time)
        fit[:n] = values
        if whole:
            self._widening = judge.widening(
                (self._ring[..., : n + 1] @ fit).T[None], inflation
            ).item()
        tested = explained = float(values.dot(self._sides[:, n]))
        if judge.first:
            tested = float(np.sum((np.triu(factor) @ values)[judge.first :] ** 2))
        verdict = judge(
            (total.item(n, n), explained, tested),
            inflation,
            judge.probes.dot(inverse.ravel()).tolist(),
            self._widening,
            total.item(-2, -2),
            total.item(-1, -1),
            self._count,
        )
        if not verdict.valid:
            return self._invalid(time)
        shapes = self._scheme.unknowns.shapes(np.array([time]))[..., 0] if self._varying else None
        bias = inverse.dot(judge.noise.dot(fit)) * verdict.pull
        faults, stderr = faults_of(values, inverse, bias, verdict.variance, shapes)
        if judge.first and shapes is None:
            faults, stderr = faults[judge.first :], stderr[judge.first :]
        log = self._log
        if log is not None and (log.onset is not None or verdict.statistic > log.raise_at):
            log.extend(
                np.array([time]), np.array([verdict.statistic]), faults[:, None], stderr[:, None]
            )
        return Update(time, faults, stderr, True, log is not None and log.onset is not None)

    def _invalid(self, time: float) -> Update:
        faults, stderr = np.full((2, len(self.names)), np.nan)
        return Update(
            time, faults, stderr, False, self._log is not None and self._log.onset is not None
        )

    def __repr__(self) -> str:
        return f"Stream of {quoted(self.names)} after {self._rows.start + self._count} samples"


def _checked(value: Any, name: str, labels: tuple[str, ...]) -> Array:
    named = checks.by_name(value)
    array = checks.real_array(list(dict(value).values()) if named else value, name, finite=False)
    if not (np.abs(array) < 1e150).all():
        raise AemfError(
            f"{name} holds a non-finite value: {array}. The stream is unchanged; call skip() for "
            "a lost sample."
        )
    flat = array.ravel() if array.size == max(array.shape, default=1) else array
    return checks.per_signal(value if named else flat, name, labels)
