"""The moving window, one sample at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, TINY_ROOT, Array, PerSignal
from aemf.diagnosis.alarms import Alarm
from aemf.diagnosis.window_test import Windows
from aemf.estimation.online.follower import Follower
from aemf.estimation.online.setup import Setup

_PLAIN_SEQUENCES = (np.ndarray, list, tuple)


@dataclass(slots=True, eq=False)
class Update:
    """What `Stream.update` gives for one sample.

    Attributes
    ----------
    time : float
    faults, stderr : ndarray, shape (faults,)
        NaN for a fault that the window does not determine.
    valid : bool
        Whether it determines every fault.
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
        self, setup: Setup, false_alarm_rate: float | None, tolerance: PerSignal | None
    ) -> None:
        setup.scheme.check_sampling(None)
        if false_alarm_rate is None and tolerance is not None:
            raise AemfError("tolerance belongs to alarms. Give false_alarm_rate too.")
        self._setup, self._sizes = setup, setup.scheme.sizes
        self._work_space = np.ones(self._sizes.y + self._sizes.u + 1)
        self._tests = None
        if false_alarm_rate is not None:
            self._tests = setup.look_tests(false_alarm_rate, tolerance)
        self.names = setup.scheme.unknowns.faults
        self.reset()

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._tests is None:
            raise AemfError("This stream raises no alarms. Use stream(false_alarm_rate=...).")
        return self._log.alarms

    def reset(self) -> None:
        """Forget everything, alarms too. Time starts at 0 again."""
        self._log, self._alarm = self._setup.alarm_log(), False
        self._follower = Follower(self._setup, looks_wanted=self._tests is not None)
        self._restart_tests()

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window is full again."""
        self._follower.skip(checks.count(samples, "samples"))
        self._restart_tests()

    def update(self, y: PerSignal, u: PerSignal) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order or by name."""
        z = self._signals(y, u)
        time = self._follower.samples * self._setup.scheme.dt
        faults, stderr, valid, look = self._follower.take(z)
        if look is not None:
            self._test(time, look)
        return Update(time, faults, stderr, valid, self._alarm)

    def _restart_tests(self) -> None:
        self._span_sums = self._setup.span_sums()
        #: The samples that the spans lack at the next look.
        self._new_samples = max(self._setup.span_lengths, default=0)
        if self._tests is not None:
            self._tests.restart()

    def _test(self, time: float, window: Windows) -> None:
        assert self._tests is not None
        spans = None
        with np.errstate(all="ignore"):  # what is not determined is NaN
            if self._span_sums is not None:
                spans = self._span_sums.extend(self._follower.healthy_columns(self._new_samples))
                self._new_samples = self._setup.hop
            findings = self._tests(window, spans)
        if self._alarm or findings.exceeded[0]:
            self._log.extend(np.array([time]), findings)
            self._alarm = self._log.raised

    def _signals(self, y: Any, u: Any) -> Array:
        """``z = [y; u; 1]``."""
        z, (outputs, inputs, _) = self._work_space, self._sizes
        try:  # plain, finite sequences of the right length need no more checks
            plain = type(y) in _PLAIN_SEQUENCES and type(u) in _PLAIN_SEQUENCES
            if plain and len(y) == outputs and len(u) == inputs:
                z[:outputs] = y
                z[outputs:-1] = u
                if z.dot(z) < 1 / TINY:
                    return z
        except (TypeError, ValueError):
            pass
        ports = self._setup.scheme.ports
        return np.r_[_checked(y, "y", ports.outputs), _checked(u, "u", ports.inputs), 1.0]

    def __repr__(self) -> str:
        return f"Stream of {quoted(self.names)} after {self._follower.samples} samples"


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
