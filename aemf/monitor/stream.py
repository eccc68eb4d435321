"""The moving window, one sample at a time: as an object, and as a python-control block."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import control
import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, TINY_ROOT, Array, PerSignal
from aemf.data.outliers import Outlier
from aemf.models.boundary import signal_names
from aemf.monitor.alarms import Alarm
from aemf.monitor.follower import Follower, HorizonFollower
from aemf.monitor.looks import Windows
from aemf.monitor.screening import StreamScreen, listed
from aemf.monitor.setup import Setup
from aemf.monitor.sweep import LONGEST_BRIDGE

_PLAIN_SEQUENCES = (np.ndarray, list, tuple)

MAX_BLOCK_STATES = 500_000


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

    It agrees with `FaultEstimator.track` to rounding. In both, a reading that jumps or repeats is
    held back to see whether it is wrong, and the last estimate stands for up to four readings.
    A nonlinear plant is fitted about ten times in a window, and the last estimate stands between.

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
        self.names = setup.scheme.ports.faults
        self.reset()

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._tests is None:
            raise AemfError("This stream raises no alarms. Use stream(false_alarm_rate=...).")
        return self._log.alarms

    @property
    def outliers(self) -> tuple[Outlier, ...]:
        """Every reading that was left out so far."""
        return listed(self._setup.scheme, self._screen.watches)

    def reset(self) -> None:
        """Forget everything, alarms too. Time starts at 0 again."""
        setup, self._samples, self._unbridged = self._setup, 0, 0
        self._log, self._alarm = setup.alarm_log(), False
        self._screen = StreamScreen(setup.scheme, setup.memory.length, watching=setup.skip_outliers)
        kind = HorizonFollower if setup.nonlinear else Follower
        self._follower = kind(setup, looks_wanted=self._tests is not None)
        self._restart_tests()

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window is full again."""
        samples = checks.count(samples, "samples")
        for sample in self._screen.skip(samples):
            self._take(*sample)
        self._samples += samples
        self._follower.skip(samples)
        self._restart_tests()

    def update(self, y: PerSignal, u: PerSignal) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order or by name.

        An output that is NaN, or that a mapping leaves out, has no reading this time.

        Returns
        -------
        Update
            The present estimate, and any alarm.
        """
        z, time = self._signals(y, u), self._samples * self._setup.scheme.dt
        self._samples += 1
        if self._screen.passes(z):
            self._take(z, None)
            return Update(time, *self._latest, self._alarm)
        for sample in self._screen.take(z):
            self._take(*sample)
        faults, stderr, valid = self._latest
        return Update(time, faults.copy(), stderr.copy(), valid, self._alarm)

    def _take(self, z: Array, missing: Array | None) -> None:
        bridged = missing is None or self._setup.bridges(missing)
        self._unbridged = 0 if bridged else self._unbridged + 1
        if self._unbridged > LONGEST_BRIDGE:
            self._follower.skip(1)
            self._restart_tests()
            return
        faults, stderr, valid, look = self._follower.take(z, missing)
        self._latest = faults, stderr, valid
        if look is not None:
            self._test((self._follower.samples - 1) * self._setup.scheme.dt, look)

    def _restart_tests(self) -> None:
        unknown = np.full(len(self.names), np.nan)
        self._latest = unknown, unknown.copy(), False
        self._span_sums = self._setup.span_sums()
        #: The samples that the spans lack at the next look.
        self._new_samples = self._setup.longest_span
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
        return np.r_[
            _checked(y, "y", ports.outputs, may_lack=True),
            _checked(u, "u", ports.inputs, may_lack=False),
            1.0,
        ]

    def __repr__(self) -> str:
        return f"Stream of {quoted(self.names)} after {self._samples} samples"


def _checked(value: Any, name: str, labels: tuple[str, ...], *, may_lack: bool) -> Array:
    named = checks.by_name(value)
    array = checks.real_array(list(dict(value).values()) if named else value, name, finite=False)
    lost = np.isnan(array) & may_lack
    if not (lost | (np.abs(array) < 1 / TINY_ROOT)).all():
        raise AemfError(
            f"{name} holds a non-finite value: {array}. The stream is unchanged; give NaN for a "
            "lost output, and call skip() for a lost sample."
        )

    def in_order(numbers: Array, default: float) -> Array:
        if named:
            by_label = dict(zip(dict(value), numbers))
            return checks.per_signal(by_label, name, labels, default if may_lack else None)
        is_vector = numbers.size == max(numbers.shape, default=1)
        return checks.per_signal(numbers.ravel() if is_vector else numbers, name, labels)

    # `per_signal` takes finite numbers alone, so the readings and their absence are ordered apart.
    readings = in_order(np.where(lost, 0.0, array), default=0)
    absent = in_order(lost.astype(float), default=1) > 0
    return np.where(absent, np.nan, readings)


class _BlockStep(NamedTuple):
    state_and_signals: Array
    next_state: Array
    outputs: Array


class Block:
    """Steps a copy of a follower from the state that python-control hands in. Zero is its start."""

    def __init__(self, setup: Setup) -> None:
        setup.scheme.check_sampling(None)
        if setup.scheme.model.delays.estimated.any():
            raise AemfError(
                "A block has a fixed number of states, and filters for a delay that is a fault do "
                "not. Leave the delay out of faults, or use stream()."
            )
        self._scheme = setup.scheme
        #: The last follower. Only its filters are used again, if the state names the same point.
        self._follower = Follower(setup, looks_wanted=False, fold=False)
        self._first_state = self._follower.packed()
        self._last: _BlockStep | None = None
        if len(self._first_state) > MAX_BLOCK_STATES:
            raise AemfError(
                f"The block would have {len(self._first_state):,} states, past the limit of "
                f"{MAX_BLOCK_STATES:,}. Use a shorter window, or stream()."
            )

    def system(self, name: str | None) -> control.NonlinearIOSystem:
        """The block, with the signals' labels."""
        ports = self._scheme.ports
        # `control.interconnect` joins equal labels, and would feed an estimate into the plant.
        signals = signal_names(ports.outputs + ports.inputs + ports.disturbances)
        wanted = [*ports.faults, *(f"{fault}_stderr" for fault in ports.faults), "valid"]
        labels = [
            f"{label}_estimate" if label in signals else label for label in signal_names(wanted)
        ]
        return control.NonlinearIOSystem(
            self.advance,
            self.output,
            inputs=signal_names(ports.outputs + ports.inputs),
            outputs=signal_names([*signals, *labels])[len(signals) :],
            states=len(self._first_state),
            dt=self._scheme.dt,
            name=name,
        )

    def advance(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """The next state."""
        return self._step(state, signals).next_state.copy()

    def output(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """Faults, standard errors and validity; 0 if undetermined, since NaN breaks loops."""
        return self._step(state, signals).outputs.copy()

    def _step(self, state: Array, signals: Array) -> _BlockStep:
        """python-control asks for each sample repeatedly, so the last answer is kept."""
        state, signals, last = np.ravel(state), np.ravel(signals), self._last
        asked = np.concatenate([state, signals])
        if last is None or not np.array_equal(last.state_and_signals, asked):
            if not np.isfinite(signals).all():
                raise AemfError(f"The block's inputs hold a non-finite value: {signals}.")
            self._follower = self._follower.unpacked(state if state.any() else self._first_state)
            faults, stderr, valid, _ = self._follower.take(np.r_[signals, 1.0])
            outputs = np.nan_to_num(np.r_[faults, stderr, valid])
            self._last = last = _BlockStep(asked, self._follower.packed(), outputs)
        return last
