"""The moving window, one sample at a time."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, TINY_ROOT, Array, PerSignal
from aemf.diagnosis.alarms import Alarm, AlarmLog
from aemf.estimation.online.memory import Memory
from aemf.estimation.online.running import RunningSums
from aemf.estimation.online.window import COLLINEAR, ErrorModel, WindowFit, faults_and_stderr
from aemf.generators.scheme import Scheme

_PLAIN_SEQUENCES = (np.ndarray, list, tuple)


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

    def __init__(
        self, scheme: Scheme, memory: Memory, false_alarm_rate: float | None, *, fold: bool = True
    ) -> None:
        scheme.check_sampling(None)
        self._scheme, self._memory, self._rate = scheme, memory, false_alarm_rate
        self._filters, self._varying = scheme.nominal(), bool(scheme.unknowns.varying)
        self._fold = fold and not self._varying
        self._errors = ErrorModel(scheme, self._filters, memory)
        self._unknowns, self._offset_count = len(scheme.unknowns), scheme.unknowns.offset_count
        # Work space: [I b] to solve for the inverse and the values, and [values; −1].
        self._right_sides = np.eye(self._unknowns, self._unknowns + 1, order="F")
        self._combination = np.full(self._unknowns + 1, -1.0)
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
        test = self._errors.test
        self._log = None if self._rate is None else AlarmLog(self.names, test, self._rate)
        self._restart(0)

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window is full again."""
        self._restart(self._start + self._taken + checks.count(samples, "samples"))

    def update(self, y: PerSignal, u: PerSignal) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order or by name."""
        z = self._signals(y, u)
        time = (self._start + self._taken) * self._scheme.dt
        self._taken += 1
        if self._taken > self._memory.length:
            self._sums.take(z)
            return self._solve(time)
        self._first_window[self._taken - 1] = z
        if self._taken < self._memory.length:
            return self._invalid(time)
        self._sums.begin(self._first_window.T)
        return self._solve(time)

    def _restart(self, start: int) -> None:
        self._start, self._taken = start, 0  # the samples before this start, and since
        self._first_window = np.zeros((self._memory.length, self._filters.base.B.shape[1]))
        self._sums = RunningSums(self._filters, self._memory, start, fold=self._fold)
        self._widening = self._filters.noise.spectral_peak

    def _signals(self, y: PerSignal, u: PerSignal) -> Array:
        """``z = [y; u; 1]``."""
        sizes = self._scheme.sizes
        z = np.empty(sizes.y + sizes.u + 1)
        # Plain, finite sequences of the right length need no more checks.
        if isinstance(y, _PLAIN_SEQUENCES) and isinstance(u, _PLAIN_SEQUENCES):
            try:
                plain = type(y) in _PLAIN_SEQUENCES and type(u) in _PLAIN_SEQUENCES  # not masked
                if plain and len(y) == sizes.y and len(u) == sizes.u:
                    z[: sizes.y], z[sizes.y : -1], z[-1] = y, u, 1.0
                    if z.dot(z) < 1 / TINY:
                        return z
            except (TypeError, ValueError):
                pass
        ports = self._scheme.ports
        return np.r_[_checked(y, "y", ports.outputs), _checked(u, "u", ports.inputs), 1.0]

    def _solve(self, time: float) -> Update:
        """The window's normal equations ``G f = b``, by Cholesky."""
        n, errors, sums = self._unknowns, self._errors, self._sums.gramian()
        window_is_whole = not self._sums.elapsed % self._memory.length
        G, b = sums[:n, :n], sums[n, :n]
        self._right_sides[:, n] = b
        factor, solved, failed = dposv(G, self._right_sides)
        inverse, values = solved[:, :n].T, solved[:, n]
        inflation = float(inverse.diagonal().dot(G.diagonal()))
        if failed or not 0 < inflation < COLLINEAR:
            if window_is_whole:
                self._widening = self._filters.noise.spectral_peak
            return self._invalid(time)
        self._combination[:n] = values
        if window_is_whole:
            residual = (self._sums.rows[..., : n + 1] @ self._combination).T
            self._widening = errors.widening(residual[None], inflation).item()
        fault_energy = explained = float(values.dot(b))
        if self._offset_count:
            fault_energy = float(np.sum((np.triu(factor) @ values)[self._offset_count :] ** 2))
        relative_variance, noise_trace = errors.trace_weights.dot(inverse.ravel()).tolist()
        fit = WindowFit(
            target_energy=sums.item(n, n),
            explained_energy=explained,
            fault_energy=fault_energy,
            inflation=inflation,
            relative_variance=relative_variance,
            noise_trace=noise_trace,
            signal_energy=sums.item(-2, -2),
            dof=sums.item(-1, -1),
            elapsed=self._sums.elapsed,
        )
        assessment = errors.assess(fit, self._widening)
        if not assessment.valid:
            return self._invalid(time)
        shapes = self._scheme.unknowns.shapes(np.array([time]))[..., 0] if self._varying else None
        bias = inverse.dot(errors.noise_gramian.dot(self._combination)) * assessment.bias_factor
        faults, stderr = faults_and_stderr(
            values, inverse, bias=bias, variance=assessment.variance, shapes=shapes
        )
        if self._offset_count and shapes is None:
            faults, stderr = faults[self._offset_count :], stderr[self._offset_count :]
        log, statistic = self._log, assessment.statistic
        if log is not None and (log.raised or statistic > log.raise_at):
            log.extend(np.array([time]), np.array([statistic]), faults[:, None], stderr[:, None])
        return Update(time, faults, stderr, valid=True, alarm=log is not None and log.raised)

    def _invalid(self, time: float) -> Update:
        faults, stderr = np.full((2, len(self.names)), np.nan)
        alarm = self._log is not None and self._log.raised
        return Update(time, faults, stderr, valid=False, alarm=alarm)

    def __repr__(self) -> str:
        return f"Stream of {quoted(self.names)} after {self._start + self._taken} samples"


def packed_state(stream: Stream) -> Array:
    """All that changes in a stream that neither folds nor raises alarms, as one vector."""
    own = [stream._taken, stream._widening]
    return np.concatenate([own, stream._first_window.ravel(), stream._sums.packed()])


def with_state(stream: Stream, state: Array) -> Stream:
    """A copy of `stream` in the state that `packed_state` gave."""
    other, blank = copy.copy(stream), stream._first_window
    (taken, widening), first_window, sums = np.split(state, [2, 2 + blank.size])
    other._taken, other._widening = round(taken), float(widening)
    other._first_window = first_window.reshape(blank.shape).copy()
    other._sums = stream._sums.unpacked(sums)
    return other


def _checked(value: Any, name: str, labels: tuple[str, ...]) -> Array:
    named = checks.by_name(value)
    numbers = list(dict(value).values()) if named else value
    array = checks.real_array(numbers, name, finite=False)
    if not (np.abs(array) < 1 / TINY_ROOT).all():
        raise AemfError(
            f"{name} holds a non-finite value: {array}. The stream is unchanged; call skip() for "
            "a lost sample."
        )
    is_vector = array.size == max(array.shape, default=1)
    if named:
        return checks.per_signal(value, name, labels)
    return checks.per_signal(array.ravel() if is_vector else array, name, labels)
