"""The monitor for live data: screen the samples, detect any change, and size the faults."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError, quoted, warn
from aemf.base.types import OVERRANGE, Array, PerSignal
from aemf.baseline.conditions import Given
from aemf.baseline.reference import unfamiliar_in_words
from aemf.data.outliers import Outlier
from aemf.likelihood.run import Samples
from aemf.monitor.alarms import LONGEST_INQUIRY, Alarm, AlarmLog, Windows
from aemf.monitor.conditions import ConditionLog
from aemf.monitor.kernel import Switch
from aemf.monitor.screening import SampleScreen, SamplesOrGap
from aemf.monitor.setup import Setup
from aemf.monitor.sizing import LatestWindow, SolvedWindows, last_estimate, sizer_of

_PLAIN_SEQUENCES = (np.ndarray, list, tuple)
#: A stream lists this many outliers at most, so that its memory stays bounded.
_MOST_LISTED = 100_000


class _Unsolved:
    """Holds a window that is solved when its estimate is first read: most loops read the alarm."""

    __slots__ = ("_window",)
    _window: LatestWindow

    def __getattr__(self, name: str) -> Any:
        if name not in ("faults", "stderr", "valid"):
            raise AttributeError(name)
        self.faults, self.stderr, self.valid = self._window.estimate()  # type: ignore[misc]
        return getattr(self, name)


@dataclass(slots=True, eq=False)
class Update(_Unsolved):
    """What `Stream.update` gives for one sample.

    Attributes
    ----------
    time : float
    faults, stderr : ndarray, shape (faults,)
        NaN for a fault that the window does not determine.
    valid : bool
        Whether it determines every fault.
    alarm : bool
        Whether an alarm is up; always false for a stream that raises none.
    """

    time: float
    faults: Array
    stderr: Array
    valid: bool
    alarm: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return Update, astuple(self)


@dataclass(slots=True, eq=False)
class Updates:
    """What `Stream.feed` gives: all that an `Update` holds, for each sample of a block.

    Attributes
    ----------
    time, valid, alarm : ndarray, shape (time,)
    faults, stderr : ndarray, shape (faults, time)
    """

    time: Array
    faults: Array
    stderr: Array
    valid: Array
    alarm: Array


class Stream:
    """The running state of an estimator, for live data. Get it from `FaultEstimator.stream`.

    It agrees with `FaultEstimator.track` to rounding, however the samples are split among `update`
    and `feed`. A nonlinear plant is fitted about ten times in a window, and the last estimate
    stands between.

    Attributes
    ----------
    names : tuple of str
    """

    def __init__(
        self, setup: Setup, rate: float | None, every: float | None, tolerance: PerSignal | None
    ) -> None:
        setup.scheme.check_sampling(None)
        if rate is None and every is None and tolerance is not None:
            raise AemfError(
                "tolerance belongs to alarms. Give false_alarm_rate too, or false_alarm_every."
            )
        if rate is not None and every is not None:
            raise AemfError("Give false_alarm_every or false_alarm_rate: each sets the same thing.")
        self._setup, self._sizes, self._dt = setup, setup.scheme.sizes, setup.scheme.dt
        self._alarm_settings = None if rate is None and every is None else (rate, every, tolerance)
        self._work_space = np.ones(self._sizes.y + self._sizes.u + 1)
        self.names = setup.scheme.ports.faults
        self.reset()

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        if self._log is None:
            raise AemfError(
                "This stream raises no alarms. Use stream(false_alarm_every=...) or "
                "stream(false_alarm_rate=...)."
            )
        return self._log.alarms

    @property
    def blind(self) -> list[tuple[float, float | None]]:
        """When no fault could have been seen, as in `Track.blind`."""
        return self._screen.blind()

    @property
    def outliers(self) -> tuple[Outlier, ...]:
        """The readings that were left out so far: the last 100,000 at most."""
        return self._screen.outliers

    def reset(self) -> None:
        """Forget everything, alarms too. Time starts at 0 again."""
        setup, settings = self._setup, self._alarm_settings
        self._screen = SampleScreen(
            setup.scheme,
            setup.memory.length,
            watching=setup.skip_outliers,
            most_listed=_MOST_LISTED,
        )
        self._sizer, self._samples = sizer_of(setup), 0
        self._log = None if settings is None else AlarmLog(setup, *settings)
        #: Ordinary samples that the detector has not been given, since its next look needs more.
        self._unseen: list[list[float]] = []
        self._wanted = 1
        self._conditions = ConditionLog(setup.healthy, 2 * setup.memory.length + LONGEST_INQUIRY)
        self._lacks_conditions, self._is_unfamiliar = self._conditions.is_lacking, False
        self._last_doubt = ""

    def skip(self, samples: int = 1) -> None:
        """Let time pass over lost samples. Updates are invalid until the window is full again."""
        samples = checks.count(samples, "samples")
        self._samples += samples
        self._take(self._screen.skip(samples))

    def update(self, y: PerSignal, u: PerSignal, *, conditions: Given | None = None) -> Update:
        """Take one sample of the outputs and of the inputs, in the model's order or by name.

        A value that is NaN, or an output that a mapping leaves out, is lost. The first sample
        must bring the `conditions` that a baseline needs, by name. Each then stands until it is
        given again.

        Returns
        -------
        Update
            The present estimate, and any alarm.
        """
        (z, is_whole), time, log = self._signals(y, u), self._samples * self._dt, self._log
        if conditions is not None or self._lacks_conditions:
            self._take_conditions(conditions, 1)
        self._samples += 1
        values = z.tolist()
        if not (is_whole and self._screen.passes(values)):
            sizes, _ = self._take(self._screen.take(z[:, None].copy()))
            return Update(time, *last_estimate(self._setup, sizes), log is not None and log.raised)
        found = self._sizer.take_quickly(z)
        if (trace := self._conditions.trace) is not None:
            found = self._under(found) if isinstance(found, list) else found._replace(trace=trace)
        if log is not None:
            self._unseen.append(values)
            sizes = found if isinstance(found, list) else []
            if sizes or len(self._unseen) == self._wanted:
                self._watch([], sizes)
        alarm = log is not None and log.raised
        if isinstance(found, list):
            return Update(time, *last_estimate(self._setup, found), alarm)
        update = Update.__new__(Update)
        update.time, update._window, update.alarm = time, found, alarm  # type: ignore[misc]
        return update

    def feed(
        self, outputs: ArrayLike, inputs: ArrayLike | None, *, conditions: Given | None = None
    ) -> Updates:
        """Take a block of samples. That is far faster than giving each to `update`.

        Parameters
        ----------
        outputs : array_like, shape (outputs, time)
        inputs : array_like, shape (inputs, time), or None if the plant has none
            Both in the model's order. A value that is NaN is lost.
        conditions : mapping of name to float, or to array_like of shape (time,)
            As in `update`.

        Returns
        -------
        Updates
            What `update` would have given for each sample.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> record = estimator.simulate(np.tile(np.repeat([60, 0], 150), 6), rng=0)
        >>> estimator.stream().feed(record.outputs, record.inputs).faults.shape
        (3, 1800)
        """
        z, first = self._block(outputs, inputs), self._samples
        count, was_up = z.shape[1], self._log is not None and self._log.raised
        if count:
            self._take_conditions(conditions, count)
        self._samples += count
        all_sizes, switches = self._take(self._screen.take(z) if count else [])
        faults, stderr = np.full((2, len(self.names), count), np.nan)
        valid, alarm = np.zeros(count, bool), np.full(count, was_up)
        for sizes in all_sizes:
            ends, found = (
                slice(sizes.samples.start - first, sizes.samples.stop - first),
                sizes.report,
            )
            faults[:, ends], valid[ends] = found.faults, found.valid
            stderr[:, ends] = np.sqrt(self._setup.with_spread(found.own_variances.T).T)
        for sample, is_up in switches:
            alarm[max(sample - first, 0) :] = is_up
        return Updates(np.arange(first, self._samples) * self._dt, faults, stderr, valid, alarm)

    def _take_conditions(self, given: Given | None, count: int) -> None:
        """It warns each time that they leave the healthy runs' range."""
        known = self._conditions.add(given, self._samples, count, "The stream's first sample")
        self._lacks_conditions, healthy = False, self._setup.healthy
        if not known or healthy is None:
            return
        clauses = healthy.conditions.outside(self._conditions.latest | known)
        if clauses and not self._is_unfamiliar:
            self._is_unfamiliar = True
            subject = f"Near t = {self._samples * self._dt:g} the stream"
            self._last_doubt = unfamiliar_in_words(clauses, subject)
            warn(self._last_doubt)
        elif not clauses and healthy.conditions.covered.holds(self._conditions.latest):
            self._is_unfamiliar = False

    def _take(self, pieces: list[SamplesOrGap]) -> tuple[list[SolvedWindows], list[Switch]]:
        sizes = self._under([each for piece in pieces for each in self._sizer.take(piece)])
        return sizes, self._watch(pieces, sizes)

    def _under(self, sizes: list[SolvedWindows]) -> list[SolvedWindows]:
        return [each.under(self._conditions.trace, self._setup.memory.length) for each in sizes]

    def _watch(self, pieces: list[SamplesOrGap], sizes: list[SolvedWindows]) -> list[Switch]:
        log, switches = self._log, list[Switch]()
        if log is None:
            return switches
        if self._unseen and (pieces or len(self._unseen) == self._wanted):
            pieces, self._unseen = [Samples(np.array(self._unseen).T, None), *pieces], []
        for piece in pieces:
            switches += log.detect(piece, self._conditions.trace)
            self._wanted = log.detector.residuals.wanted
        if switches or log.needs_windows:
            switches = log.extend(switches, Windows.of(sizes) if sizes else None)
        log.forget()
        return switches

    def _signals(self, y: Any, u: Any) -> tuple[Array, bool]:
        """``z = [y; u; 1]``, and whether it is known to lack nothing."""
        z, (outputs, inputs, _) = self._work_space, self._sizes
        try:  # plain, finite sequences of the right length need no more checks
            plain = type(y) in _PLAIN_SEQUENCES and type(u) in _PLAIN_SEQUENCES
            if plain and len(y) == outputs and len(u) == inputs:
                z[:outputs] = y
                z[outputs:-1] = u
                if z.dot(z) < OVERRANGE**2:
                    return z, True
        except (TypeError, ValueError):
            pass
        ports = self._setup.scheme.ports
        z = np.r_[
            _checked(y, "y", ports.outputs, may_lack=True),
            _checked(u, "u", ports.inputs, may_lack=False),
            1.0,
        ]
        return z, bool(np.abs(z).max() < OVERRANGE)

    def _block(self, outputs: ArrayLike, inputs: ArrayLike | None) -> Array:
        ports = self._setup.scheme.ports
        y = checks.signals(outputs, "outputs", ports.outputs, finite=False)
        u = y[:0] if inputs is None else inputs
        u = checks.signals(u, "inputs", ports.inputs, finite=False)
        if y.shape[1] != u.shape[1]:
            raise AemfError(
                f"outputs and inputs must have the same length; got shapes {y.shape} and "
                f"{u.shape}. Signals are (signals, time). The stream is unchanged."
            )
        return np.concatenate([y, u, np.ones((1, y.shape[1]))])

    def __repr__(self) -> str:
        return f"Stream of {quoted(self.names)} after {self._samples} samples"


def unfamiliar_in_stream(stream: Stream) -> str:
    """What it said when its conditions last left the healthy runs' range; or nothing."""
    return stream._last_doubt


def silences_of(stream: Stream) -> dict[str, list[tuple[float, float | None]]]:
    """For each output, when it gave no reading that counts."""
    return stream._screen.silences()


def _checked(value: Any, name: str, labels: tuple[str, ...], *, may_lack: bool) -> Array:
    named = checks.by_name(value)
    array = checks.real_array(list(dict(value).values()) if named else value, name, finite=False)
    lost = np.isnan(array)
    if not (lost | np.isfinite(array)).all():
        raise AemfError(
            f"{name} holds a non-finite value: {array}. The stream is unchanged; give NaN for a "
            "lost value, and call skip() for a long gap."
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
