"""From logged samples to those that filters can take: what is wrong or lost, and what blinds."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aemf.base.types import OVERRANGE, Array
from aemf.data.outliers import LONGEST_SPIKE, Outlier
from aemf.data.record import held
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.likelihood.run import Run, Samples, intervals
from aemf.likelihood.shooting import guessed_tangent
from aemf.monitor.watch import Watch
from aemf.numerics.filtering import free_response
from aemf.numerics.lti import LTI

#: The samples that are gathered before any is handed on, unless a window needs them sooner.
FIRST_SAMPLES = 32
#: A look comes each second, but after so many samples at most. A nonlinear plant's costs as much as
#: a fit's step, and comes after so many at least.
_LOOK_SECONDS, MOST_HOP, _LEAST_NONLINEAR_HOP = 1.0, 20, 10
#: A longer run of samples that the filters cannot fill in spoils the regressors, and is a gap.
LONGEST_BRIDGE = 3
#: The monitor is blind after this many samples without a reading, or this many of the usual waits.
_LEAST_PATIENCE, _USUAL_WAITS = 16, 4
#: Samples of a record that are taken at once.
_AT_ONCE = 2**16

#: A faulty plant may answer its inputs this many times as strongly as the healthy one.
_STRONGEST_FAULT = 4.0
#: Samples of the inputs that may explain a jump, the present one included, if nothing is delayed.
_RECENT_INPUTS = 3

#: Samples to filter, with a stand-in for each value that is missing; or the length of a gap.
SamplesOrGap = Samples | int
#: From one time to another, or to the end; in seconds.
TimeSpan = tuple[float, float | None]


class Sensors(NamedTuple):
    """What the healthy model says of its outputs' readings."""

    noise_std: Array
    #: The most that a change of each input does to each output within a spike's time.
    gains: Array

    @classmethod
    def of(cls, scheme: Scheme, first_samples: Samples) -> "Sensors":
        """A nonlinear plant's gains are those along its first samples."""
        if isinstance(scheme, FilterScheme):
            return cls.of_a_linear_plant(scheme)
        tangent = guessed_tangent(scheme, Run.of_samples(scheme, first_samples), by_inputs=True)
        return cls._of(scheme.sensor_noise_std, tangent.from_inputs())

    @classmethod
    def of_a_linear_plant(cls, scheme: FilterScheme) -> "Sensors":
        plant = scheme.undelayed_plant()
        return cls._of(scheme.reading_noise_std(plant), plant.inputs(scheme.sizes.known_columns))

    @classmethod
    def _of(cls, noise_std: Array, from_inputs: LTI) -> "Sensors":
        A, B, C, D = from_inputs
        gains = np.abs(D) + np.abs(free_response(A, C, LONGEST_SPIKE // 2) @ B).sum(0)
        return cls(noise_std, _STRONGEST_FAULT * gains)


def hop_of(scheme: Scheme) -> int:
    """The samples from one look of the tests to the next."""
    least = _LEAST_NONLINEAR_HOP if scheme.nonlinear else 1
    return int(np.clip(round(_LOOK_SECONDS / scheme.dt), least, MOST_HOP))


def samples_to_begin(scheme: Scheme) -> int:
    """Those that show the plant's state, at the start and after each gap: whole looks."""
    hop = hop_of(scheme)
    return -(-max(FIRST_SAMPLES, 2 * scheme.model.order) // hop) * hop


class Blindness:
    """The stretches without a reading that counts. A slow sensor's usual wait is none.

    Readings after a gap count only once `to_begin` samples have passed without another.
    """

    def __init__(self, to_begin: int = 0) -> None:
        self._to_begin, self._ended = to_begin, list[tuple[int, int]]()
        #: The sample after the last reading, and the last two waits for one.
        self._since, self._waits = 0, (0, 0)
        #: The sample after the last gap, and the readings since then that do not count yet.
        self._gap_end, self._pending = -to_begin, list[tuple[int, int]]()

    def read_throughout(self, start: int, stop: int) -> None:
        """Take in a reading at each of these samples."""
        self._pending.append((start, stop))
        self._count_pending(stop)

    def read_during(self, first: int, seen: Array) -> None:
        """Take in samples from `first` on, and which of them have a reading."""
        for start, stop in (first + intervals(seen)).tolist():
            self.read_throughout(start, stop)

    def gap(self, start: int, stop: int) -> None:
        """Take in samples after which the tests must begin anew."""
        self._count_pending(start)
        self._gap_end, self._pending = stop, []

    def stretches(self, samples: int) -> list[tuple[int, int | None]]:
        """When so many have passed."""
        self._count_pending(samples)
        known_until = self._pending[0][0] if self._pending else samples
        is_blind = known_until - self._since > self._patience
        return [*self._ended, *([(self._since, None)] if is_blind else [])]

    def _count_pending(self, now: int) -> None:
        if now < self._gap_end + self._to_begin:
            return
        for start, stop in self._pending:
            wait = start - self._since
            if wait > self._patience:
                self._ended.append((self._since, start))
            self._since, self._waits = stop, (self._waits[1], wait)
            if stop > start + 1:
                self._waits = (wait if stop == start + 2 else 0), 0
        self._pending = []

    @property
    def _patience(self) -> int:
        return max(_LEAST_PATIENCE, _USUAL_WAITS * min(self._waits))


class SampleScreen:
    """Takes blocks of ``[y; u; 1]`` with NaN for what is lost, and hands on samples and gaps.

    Without `watching`, it looks for no outliers. It lists the `most_listed` latest of them.
    """

    def __init__(
        self, scheme: Scheme, window: int, *, watching: bool, most_listed: int | None = None
    ) -> None:
        self._scheme, self._watching, self._outputs = scheme, watching, scheme.sizes.y
        self._first_count, self.samples = min(window, FIRST_SAMPLES), 0
        self._first: Array | None = np.zeros((scheme.sizes.y + scheme.sizes.u + 1, 0))
        self._watches: list[Watch] = []
        self._outliers = deque[Outlier](maxlen=most_listed)
        self._lookback = lookback_of(scheme)
        #: The last samples, with their stand-ins. Before the first, the inputs may have been zero.
        self._recent = deque([[0.0] * len(self._first)], maxlen=self._lookback)
        self._unbridged = 0  # the samples in a row, up to now
        self._blindness = Blindness(samples_to_begin(scheme))
        #: The same for each sensor on its own.
        self._silences = [Blindness() for _ in range(self._outputs)]
        self._unnoted = 0  # samples that `passes` took, and those two have not been told of

    @property
    def outliers(self) -> tuple[Outlier, ...]:
        """In the order of time."""
        return tuple(sorted(self._outliers, key=lambda outlier: outlier.sample))

    def blind(self) -> list[TimeSpan]:
        """When no reading counted."""
        return self._in_seconds(self._blindness)

    def silences(self) -> dict[str, list[TimeSpan]]:
        """The same for each output on its own."""
        return dict(zip(self._scheme.ports.outputs, map(self._in_seconds, self._silences)))

    def passes(self, values: list[float]) -> bool:
        """The short way, for one finite sample: take it if all is ordinary, and say if it was."""
        if self._first is not None or not all(map(Watch.is_ordinary, self._watches, values)):
            return False
        for watch, value in zip(self._watches, values):
            watch.pass_over(value)
        self._recent.append(values)
        self.samples, self._unnoted, self._unbridged = self.samples + 1, self._unnoted + 1, 0
        return True

    def take(self, z: Array) -> list[SamplesOrGap]:
        """It may write over `z`."""
        if self._first is None:
            return self._pieces(z)
        self._first = np.concatenate([self._first, z], axis=1)
        return self._start() if self._first.shape[1] >= self._first_count else []

    def skip(self, samples: int) -> list[SamplesOrGap]:
        """Hand on any samples that were gathered, and then a gap."""
        pieces = self._start() if self._first is not None and self._first.size else []
        self._note_passed()
        self._blindness.gap(self.samples, self.samples + samples)
        self.samples += samples
        return [*pieces, samples]

    def through(self, run: Run) -> Iterator[SamplesOrGap]:
        """All of a record's samples."""
        for start in range(0, len(run), _AT_ONCE):
            z, missing = run.samples(start, min(start + _AT_ONCE, len(run)))
            if run.analog:
                yield Samples(z, None)
                continue
            if missing is not None:
                z[:-1][missing] = np.nan
            yield from self.take(z)

    def _start(self) -> list[SamplesOrGap]:
        assert self._first is not None
        z, self._first = self._first, None
        first = np.where(np.abs(z) < OVERRANGE, z, np.nan)[:, : self._first_count]
        known = np.isfinite(first)
        self._stand_ins = np.nan_to_num(first[np.arange(len(z)), known.argmax(1)])
        if self._watching:
            samples = Samples(np.where(known, first, self._stand_ins[:, None]), ~known[:-1])
            self._sensors = Sensors.of(self._scheme, samples)
            each = zip(first, known, self._sensors.noise_std)
            self._watches = [Watch(row[kept], noise_std) for row, kept, noise_std in each]
        return self._pieces(z)

    def _pieces(self, z: Array) -> list[SamplesOrGap]:
        self._note_passed()
        missing = None if z.max() < OVERRANGE and z.min() > -OVERRANGE else self._filled(z)
        for j, watch in enumerate(self._watches):
            samples: range | Array = range(self.samples, self.samples + z.shape[1])
            readings, before = z[j], watch.last
            if missing is not None:
                samples, readings = (
                    self.samples + np.flatnonzero(~missing[j]),
                    readings[~missing[j]],
                )
            left_out = watch.take(samples, readings, partial(self._reach, z, j))
            if left_out:
                missing = np.zeros(z[:-1].shape, bool) if missing is None else missing
                missing[j, np.array(left_out) - self.samples] = True
            if missing is not None and missing[j].any():
                z[j] = _held(z[j], ~missing[j], before)
            self._list(j, watch)
        first, self.samples = self.samples, self.samples + z.shape[1]
        self._recent.extend(z[:, -self._lookback :].T.tolist())
        return self._cut_at_gaps(Samples(z, missing), first)

    def _cut_at_gaps(self, samples: Samples, first: int) -> list[SamplesOrGap]:
        if samples.missing is None:
            self._unnoted, self._unbridged = samples.length, 0
            return [samples]
        in_a_gap, places = np.zeros(samples.length, bool), np.arange(samples.length)
        if isinstance(self._scheme, FilterScheme):
            unbridged = self._scheme.nominal().filling.unbridged(samples.missing)
            last_bridged = np.maximum.accumulate(np.where(unbridged, -1 - self._unbridged, places))
            in_a_gap = places - last_bridged > LONGEST_BRIDGE
            self._unbridged = int(places[-1] - last_bridged[-1])
        read = ~samples.missing[: self._outputs]
        for silence, own in zip(self._silences, read):
            silence.read_during(first, own)
        pieces, done, any_read = list[SamplesOrGap](), 0, np.asarray(read.any(0))
        for start, stop in intervals(in_a_gap).tolist():
            self._blindness.read_during(first + done, any_read[done:start])
            self._blindness.gap(first + start, first + stop)
            pieces += [samples.part(done, start)] * (start > done) + [stop - start]
            done = stop
        self._blindness.read_during(first + done, any_read[done:])
        return pieces + [samples.part(done)] * (samples.length > done)

    def _in_seconds(self, blindness: Blindness) -> list[TimeSpan]:
        self._note_passed()
        stretches, dt = blindness.stretches(self.samples), self._scheme.dt
        return [(start * dt, None if stop is None else stop * dt) for start, stop in stretches]

    def _note_passed(self) -> None:
        if self._unnoted:
            for blindness in (self._blindness, *self._silences):
                blindness.read_throughout(self.samples - self._unnoted, self.samples)
            self._unnoted = 0

    def _filled(self, z: Array) -> Array:
        """Hold each signal over its lost values, in place. Gives which they were."""
        missing = ~(np.abs(z[:-1]) < OVERRANGE)
        before = self._recent[-1] if self.samples else self._stand_ins
        for i in np.flatnonzero(missing.any(1)):
            z[i] = _held(z[i], ~missing[i], before[i])
        return missing

    def _reach(self, z: Array, output: int, sample: int) -> float:
        """How far the recent inputs could have moved an output."""
        stop, lookback = sample + 1 - self.samples, self._lookback
        recent = z[:, max(stop - lookback, 0) : stop]
        if stop < lookback:
            recent = np.hstack([np.transpose(self._recent)[:, stop - lookback :], recent])
        return float(self._sensors.gains[output] @ np.ptp(recent[self._outputs : -1], axis=1))

    def _list(self, output: int, watch: Watch) -> None:
        label, dt = self._scheme.ports.outputs[output], self._scheme.dt
        self._outliers += (
            Outlier(label, sample, sample * dt, value, stuck)
            for sample, value, stuck in watch.wrong_readings
        )
        watch.wrong_readings.clear()


def on_blindness(
    blind: Sequence[TimeSpan], silences: Mapping[str, Sequence[TimeSpan]]
) -> list[str]:
    """A sentence on the blind stretches, and one on each sensor that was silent on its own."""
    sentences = []
    if blind:
        sentences.append(
            f"Blind {_in_words(blind)}: the readings were lost, stuck or absurd, so no fault could "
            "have been seen."
        )
    for label, stretches in silences.items():
        if own := [stretch for stretch in stretches if stretch not in blind]:
            sentences.append(f"{label!r} gave no reading that counts {_in_words(own)}.")
    return sentences


def _in_words(stretches: Sequence[TimeSpan]) -> str:
    start, stop = stretches[0]
    first = f"from t = {start:.7g} " + ("on" if stop is None else f"to {stop:.7g}")
    return first if len(stretches) == 1 else f"{first}, and {len(stretches) - 1} time(s) more"


def _held(values: Array, known: Array, before: float) -> Array:
    """Each that is not known becomes the last that was."""
    return held(np.r_[before, np.where(known, values, np.nan)])[1:]


def lookback_of(scheme: Scheme) -> int:
    """The samples over which a change of an input may explain a jump, delays included."""
    of_outputs, of_inputs = np.split(scheme.model.delays.seconds, [scheme.sizes.y])
    latest = (of_outputs.max() + of_inputs.max(initial=0)) / scheme.dt
    return int(np.ceil(latest)) + _RECENT_INPUTS
