"""Put a `Watch` on each sensor: of a whole record at once, or of a stream as it runs."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.data.outliers import LONGEST_SPIKE, Outlier
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.likelihood.run import Run, Samples
from aemf.likelihood.shooting import guessed_tangent
from aemf.monitor.watch import (
    LEARNT_EVERY,
    LEARNT_FROM,
    LEAST_READINGS,
    LONGEST_DOUBT,
    NoiseStatistics,
    Watch,
    statistics,
)
from aemf.numerics.filtering import free_response

#: A faulty plant may answer its inputs this many times as strongly as the healthy one.
_STRONGEST_FAULT = 4.0
#: Samples of the inputs that may explain a jump, the present one included, if nothing is delayed.
_RECENT_INPUTS = 3


class Sensors(NamedTuple):
    """What the healthy model says of its outputs' readings."""

    noise_std: Array
    #: The most that a change of each input does to each output within a spike's time.
    gains: Array
    #: The samples over which such a change counts, delays included.
    lookback: int

    @classmethod
    def of(cls, scheme: Scheme, first_window: Samples) -> "Sensors":
        """A nonlinear plant's gains are those along its first window."""
        if isinstance(scheme, FilterScheme):
            plant = scheme.undelayed_plant()
            noise_std = scheme.reading_noise_std(plant)
            A, B, C, D = plant.inputs(scheme.sizes.known_columns)
        else:
            noise_std = scheme.sensor_noise_std
            tangent = guessed_tangent(scheme, Run.of_samples(scheme, first_window), by_inputs=True)
            A, B, C, D = tangent.from_inputs()
        gains = np.abs(D) + np.abs(free_response(A, C, LONGEST_SPIKE // 2) @ B).sum(0)
        return cls(noise_std, _STRONGEST_FAULT * gains, _lookback(scheme))

    def reach(self, output: int, inputs: Array) -> float:
        """How far these recent inputs, ``(inputs, time)``, could have moved an output."""
        if inputs.shape[1] < self.lookback:  # before the record they may have been zero
            inputs = np.pad(inputs, ((0, 0), (1, 0)))
        return float(self.gains[output] @ np.ptp(inputs, axis=1))

    def first_watch(self, output: int, readings: Array) -> Watch:
        """From the readings of the first window. No estimate comes before that is full."""
        watch = Watch(readings)
        if len(readings) >= LEAST_READINGS:
            _adopt(watch, statistics(readings[None, :LEARNT_FROM], self.noise_std[output]))
        return watch


def _lookback(scheme: Scheme) -> int:
    of_outputs, of_inputs = np.split(scheme.model.delays.seconds, [scheme.sizes.y])
    latest = (of_outputs.max() + of_inputs.max(initial=0)) / scheme.dt
    return int(np.ceil(latest)) + _RECENT_INPUTS


class Screened(NamedTuple):
    run: Run  # with what was left out marked as missing
    outliers: tuple[Outlier, ...]
    #: For each sample at which a stream would be holding some back, the last that it has handed on.
    handed_on: dict[int, int]


def screened(scheme: Scheme, run: Run, window: int) -> Screened:
    """Leave out what a stream would."""
    if run.analog:
        return Screened(run, (), {})
    sensors = Sensors.of(scheme, run.samples(0, window))
    handed_on: dict[int, int] = {}
    watches = [_watched(sensors, run, j, window, handed_on) for j in range(scheme.sizes.y)]
    return Screened(_marked_missing(run, watches), listed(scheme, watches), handed_on)


def _marked_missing(run: Run, watches: list[Watch]) -> Run:
    """With a stand-in for each reading that was left out."""
    if not any(watch.verdicts for watch in watches):
        return run
    rows, missing = list(run.logged), run.lost.copy()
    for j, watch in enumerate(watches):
        if watch.verdicts:
            samples = [verdict.sample for verdict in watch.verdicts]
            rows[j] = rows[j].copy()
            rows[j][samples] = [verdict.stand_in for verdict in watch.verdicts]
            missing[j, samples] = True
    return replace(run, logged=rows, lost=missing)


def listed(scheme: Scheme, watches: list[Watch]) -> tuple[Outlier, ...]:
    """In the order of time."""
    found = [
        Outlier(label, verdict.sample, verdict.sample * scheme.dt, verdict.value, verdict.stuck)
        for label, watch in zip(scheme.ports.outputs, watches)
        for verdict in watch.verdicts
    ]
    return tuple(sorted(found, key=lambda outlier: outlier.sample))


def _watched(
    sensors: Sensors, run: Run, output: int, window: int, handed_on: dict[int, int]
) -> Watch:
    """The watch is woken only at the readings that are not ordinary. It adds to `handed_on`."""
    samples, readings = np.arange(len(run)), run.outputs[output]
    if run.missing is not None:
        samples, readings = (x[~run.missing[output]] for x in (samples, readings))
    watch = sensors.first_watch(output, readings[: np.searchsorted(samples, window)])
    first = NoiseStatistics(np.array([watch.jump]), np.array([watch.repeats]))
    whole = readings[: len(readings) // LEARNT_EVERY * LEARNT_EVERY].reshape(-1, LEARNT_EVERY)
    later = statistics(whole[:, -LEARNT_FROM:], sensors.noise_std[output])
    jumps, repeats = map(np.concatenate, zip(first, later))
    repeats = repeats[
        np.maximum.accumulate(np.where(np.isnan(repeats), 0, np.arange(len(repeats))))
    ]

    changes = np.abs(np.diff(readings, prepend=np.inf))
    unusual = changes > np.repeat(jumps, LEARNT_EVERY)[: len(changes)]
    if not changes.all():
        unusual |= (changes == 0) & np.repeat(repeats < np.inf, LEARNT_EVERY)[: len(changes)]
    unusual[:1] = True
    i, markers, woken = 0, 0, np.flatnonzero(unusual)
    while i < len(readings):
        watch.jump, watch.repeats = jumps[i // LEARNT_EVERY], repeats[i // LEARNT_EVERY]
        sample = int(samples[i])
        recent = [row[max(sample + 1 - sensors.lookback, 0) : sample + 1] for row in run.inputs]
        reach = sensors.reach(output, np.array(recent)) if recent else 0.0
        watch.take(sample, float(readings[i]), reach)
        i += 1
        if (doubt := watch.oldest_doubt) is not None:
            next_reading = int(samples[i]) if i < len(samples) else len(run)
            for held in range(sample, min(next_reading, doubt + LONGEST_DOUBT + 1)):
                handed_on[held] = min(doubt - 1, handed_on.get(held, held))
        if len(watch.markers) > markers:
            markers, woken = (
                len(watch.markers),
                np.flatnonzero(unusual | np.isin(readings, [*watch.markers])),
            )
        if watch.calm:
            upcoming = woken[np.searchsorted(woken, i) :]
            i = int(upcoming[0]) if len(upcoming) else len(readings)
            watch.pass_over(float(readings[i - 1]))
    watch.give_up_doubts(before=np.inf)
    return watch


def _adopt(watch: Watch, learnt: NoiseStatistics) -> None:
    """The statistics of a single row of readings."""
    watch.jump = learnt.jump.item()
    if not np.isnan(learnt.repeats.item()):
        watch.repeats = learnt.repeats.item()


class Sample(NamedTuple):
    z: Array  # [y; u; 1], with a stand-in for each output that is missing
    missing: Array | None


class StreamScreen:
    """Takes samples, and hands them on in order as soon as none of their readings is in doubt.

    A reading that is NaN is missing. Without `watching`, that is all there is to it.
    """

    def __init__(self, scheme: Scheme, window: int, *, watching: bool) -> None:
        self._scheme, self._sizes, self._window = scheme, scheme.sizes, window
        self._watching = watching
        self._sensors: Sensors | None = None  # until the first window is full
        self.watches: list[Watch] = []
        self._waiting: deque[list[float]] = deque()
        self._handed_on = 0  # the sample of the first that is waiting
        self._stand_ins = [0.0] * scheme.sizes.y
        #: Of each output, since its statistics were last learnt.
        self._readings: list[list[float]] = [[] for _ in self._stand_ins]
        self._verdicts_seen = [0] * scheme.sizes.y
        self._recent: deque[list[float]] = deque(maxlen=_lookback(scheme))

    def passes(self, z: Array) -> bool:
        """The short way: take a sample if all its readings are ordinary, and say if they were."""
        if self._waiting or (self._watching and not self.watches):
            return False
        values = z.tolist()
        if not self.watches and math.isnan(sum(values)):
            return False
        for watch, value in zip(self.watches, values):
            if not watch.is_ordinary(value):
                return False
        for watch, value, readings in zip(self.watches, values, self._readings):
            watch.pass_over(value)
            readings.append(value)
            if len(readings) == LEARNT_EVERY:
                self._learn(self.watches.index(watch))
        self._recent.append(values)
        self._stand_ins = values
        self._handed_on += 1
        return True

    def take(self, z: Array) -> list[Sample]:
        """Any sample."""
        values = z.tolist()
        self._waiting.append(values)
        if self.watches:
            self._watch(self._handed_on + len(self._waiting) - 1, values)
        elif self._watching:
            if len(self._waiting) < self._window:
                return []
            self._start_watching()
        return self._hand_on()

    def skip(self, samples: int) -> list[Sample]:
        """Hand on all that is waiting, and let time pass."""
        if self._watching and not self.watches and self._waiting:
            self._start_watching()
        for watch in self.watches:
            watch.give_up_doubts(before=np.inf)
        waiting = self._hand_on()
        self._handed_on += samples
        return waiting

    def _start_watching(self) -> None:
        z = np.array(self._waiting).T
        self._sensors = Sensors.of(self._scheme, Samples(np.nan_to_num(z), np.isnan(z[:-1])))
        outputs = z[: self._sizes.y]
        self.watches = [
            self._sensors.first_watch(j, y[~np.isnan(y)]) for j, y in enumerate(outputs)
        ]
        self._stand_ins = [watch.last for watch in self.watches]
        for sample, values in enumerate(self._waiting, self._handed_on):
            self._watch(sample, values)

    def _watch(self, sample: int, values: list[float]) -> None:
        assert self._sensors is not None
        self._recent.append(values)
        inputs = np.array(self._recent).T[self._sizes.y : -1]
        for j, (watch, value) in enumerate(zip(self.watches, values)):
            if np.isnan(value):
                watch.give_up_doubts(before=sample - LONGEST_DOUBT)
            else:
                watch.take(sample, value, self._sensors.reach(j, inputs))
                self._readings[j].append(value)
                if len(self._readings[j]) == LEARNT_EVERY:
                    self._learn(j)

    def _learn(self, output: int) -> None:
        assert self._sensors is not None
        latest = np.array([self._readings[output][-LEARNT_FROM:]])
        _adopt(self.watches[output], statistics(latest, self._sensors.noise_std[output]))
        self._readings[output].clear()

    def _hand_on(self) -> list[Sample]:
        for j, watch in enumerate(self.watches):
            for verdict in watch.verdicts[self._verdicts_seen[j] :]:
                self._waiting[verdict.sample - self._handed_on][j] = np.nan
            self._verdicts_seen[j] = len(watch.verdicts)
        doubts = [watch.oldest_doubt for watch in self.watches if watch.oldest_doubt is not None]
        samples = []
        while self._waiting and self._handed_on < min(doubts, default=np.inf):
            z = np.array(self._waiting.popleft())
            missing = np.isnan(z[:-1])
            (lost,) = np.nonzero(missing)
            z[lost] = [self._stand_ins[j] for j in lost]
            self._stand_ins, self._handed_on = z.tolist(), self._handed_on + 1
            samples.append(Sample(z, missing if len(lost) else None))
        return samples
