"""``aemf track MODEL -``: follow standard input or a port, and tell of each event as it happens."""

import argparse
import io
import itertools
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TextIO, cast

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.cli import output
from aemf.cli.logs import LogReader, live_input, name_of
from aemf.cli.monitor import Findings, LastWindow, Monitor
from aemf.cli.rig import Rig
from aemf.data.live import LiveLog
from aemf.data.logs import about_the_file
from aemf.data.outliers import summary
from aemf.data.record import Record, held
from aemf.estimator import scheme_of
from aemf.fit.change import Change
from aemf.fit.operating_point import about
from aemf.monitor.alarms import Alarm
from aemf.monitor.screening import on_blindness
from aemf.monitor.setup import Memory
from aemf.monitor.stream import silences_of, unfamiliar_in_stream

#: Changes are dated at the end, if the stream had no more samples than this. Memory stays bounded.
_MOST_KEPT = 200_000
#: Nor may that take longer than the stream did: about a second for so many of the regressors'
#: states, squared.
_DATING_PER_SECOND = 1000
#: How often a nameless alarm is asked for its name.
_CHANCES_IN_A_WINDOW = 8

#: Its time, and what tells it.
_Event = tuple[float, Callable[[], None]]


def run(options: argparse.Namespace) -> int:
    """The findings are printed however the stream ends: by itself, by Ctrl-C, or by an error."""
    teller = _Teller(sys.stdout, as_json=options.json)
    with output.kept_out_of_json(options):
        rig = Rig(options)
        Memory.of(options.window, None, len(rig.system.names))  # before so many lines are kept
        # Without a baseline, a whole window must show the sample time and the operating point.
        source = _Pipe(rig.reader(), options, 2 if rig.baseline else options.window)
        watch = _LiveMonitor(rig, source, options, teller)
        try:
            with output.warnings_into(rig.notes):
                for block in source.blocks():
                    watch.take(block)
        except (AemfError, KeyboardInterrupt):
            teller.finish(watch.findings())
            raise
        watch.require_a_window_or_an_alarm()
        teller.finish(watch.findings())
    return 0


class _Pipe:
    """Standard input as blocks of ``(signals, samples)``. It waits for `first_samples`."""

    def __init__(self, reader: LogReader, options: argparse.Namespace, first_samples: int) -> None:
        self._reader, self._name = reader, name_of(options.log)
        (self._given,) = reader.given_conditions(1)
        piped = cast(io.BufferedReader, live_input(options.log))
        states_time = options.time is not None or options.dt is not None
        try:
            self.log = LiveLog(
                piped,
                reader.request._replace(needs_own_time=not states_time),
                outputs=len(reader.outputs),
                inputs=len(reader.inputs),
                first_lines=first_samples,
                dt=options.dt,
                usual_dt=reader.usual_dt,
                time_unit=options.time_unit,
                tell=lambda sentence: print("aemf:", sentence, file=sys.stderr),
            )
        except AemfError as error:
            raise self._explained(error) from None
        reader.require_suitable(self.log.dt)
        self._later, self._first = self._arriving(), list[Array]()
        samples = 0
        for block in self._later:
            self._first.append(block)
            samples += block.shape[1]
            if samples >= first_samples and self._has_every_condition():
                break
        if not samples:
            raise self._explained(AemfError("it ended before its second sample."))

    def start(self) -> Record:
        """The first samples, or all that came if that is less."""
        return self.record_of(self._first)

    def blocks(self) -> Iterator[Array]:
        """From the first sample on."""
        first = np.hstack(self._first)
        for readings in first[len(self._reader.outputs) + len(self._reader.inputs) :]:
            readings[:] = held(readings)
        return itertools.chain([first], self._later)

    def parts_of(self, block: Array) -> tuple[Array, Array, dict[str, Any]]:
        """The outputs, the inputs and the conditions."""
        reader = self._reader
        y, u, rest = np.split(block, np.cumsum([len(reader.outputs), len(reader.inputs)]))
        return y, u, self._given | dict(zip(reader.conditions, rest))

    def record_of(self, blocks: list[Array]) -> Record:
        outputs, inputs = list(self._reader.outputs), list(self._reader.inputs)
        y, u, conditions = self.parts_of(np.hstack(blocks))
        record = Record(
            y, u, self.log.dt, output_labels=outputs, input_labels=inputs, missing="bridge"
        )
        return record.under(**conditions)

    def _has_every_condition(self) -> bool:
        """A slow one may not be in the first rows."""
        _, _, conditions = self.parts_of(np.hstack(self._first))
        return not any(np.isnan(readings).all() for readings in conditions.values())

    def _arriving(self) -> Iterator[Array]:
        try:
            yield from self.log
        except AemfError as error:
            raise self._explained(error) from None

    def _explained(self, error: AemfError) -> AemfError:
        return self._reader.with_remedy(about_the_file(error, self._name))


def _is_news(alarm: Alarm, told: Alarm) -> bool:
    return alarm.causes != told.causes if alarm.causes else told.explained and not alarm.explained


class _Teller:
    """Prints at once, since a reader at the other end of a pipe is waiting."""

    def __init__(self, file: TextIO, *, as_json: bool) -> None:
        self._file, self._as_json = file, as_json

    def event(self, kind: str, time: float, alarm: Alarm) -> None:
        if self._as_json:
            data = {"event": kind, "time": time, **asdict(alarm)}
            self._print(output.as_json(data, one_line=True))
            return
        sentences = {
            "raised": "alarm",
            "named": f"the alarm names {quoted(alarm.causes)}",
            "unexplained": "no known cause fits the alarm",
            "cleared": "the alarm has cleared",
        }
        self._print(f"t = {time:.7g}: {sentences[kind]}.")

    def sight(self, kind: str, time: float) -> None:
        sentences = {"blind": "blind: no reading counts", "watching": "watching again"}
        in_words = f"t = {time:.7g}: {sentences[kind]}."
        data = {"event": kind, "time": time}
        self._print(output.as_json(data, one_line=True) if self._as_json else in_words)

    def doubt(self, time: float, sentences: str) -> None:
        data = {"event": "unfamiliar", "time": time, "message": sentences}
        self._print(output.as_json(data, one_line=True) if self._as_json else sentences)

    def finish(self, findings: Findings) -> None:
        if self._as_json:
            self._print(output.as_json({"event": "end", **findings.as_data()}, one_line=True))
        else:
            self._print(findings.text())

    def _print(self, text: str) -> None:
        print(text, file=self._file, flush=True)


class _LiveMonitor:
    """A `Stream`, and what is kept for the findings."""

    def __init__(
        self, rig: Rig, source: _Pipe, options: argparse.Namespace, teller: _Teller
    ) -> None:
        self._rig, self._source, self._teller = rig, source, teller
        start = source.start()
        self._monitor = monitor = Monitor(rig, start, options)
        if monitor.point == "mean":
            raise AemfError(
                "The mean of a live stream is not known until it ends. Use another "
                "--operating-point, for the baseline too."
            )
        moved = about(start, monitor.point)
        self._levels = np.r_[start.outputs - moved.outputs, start.inputs - moved.inputs][:, :1]
        self._stream = monitor.estimator.stream(**monitor.alarm_settings)
        self._samples, self._watched = 0, np.zeros(len(self._stream.names), int)
        self._kept: list[Array] = []
        self._last: LastWindow | None = None
        #: The alarm that is up, as it was last told.
        self._told: Alarm | None = None
        #: The alarms that were told to have cleared; and the starts and stops of blindness.
        self._cleared = self._sights = 0
        self._doubt = ""

    def take(self, block: Array) -> None:
        block = block - np.pad(self._levels, ((0, len(block) - len(self._levels)), (0, 0)))
        if self._samples + block.shape[1] <= _MOST_KEPT:
            self._kept.append(block)
        else:
            self._kept.clear()
        while block.size:
            count = self._until_a_name_is_due()
            (y, u, conditions), block = self._source.parts_of(block[:, :count]), block[:, count:]
            updates = self._stream.feed(y, u, conditions=conditions)
            if (doubt := unfamiliar_in_stream(self._stream)) != self._doubt:
                self._doubt = doubt
                self._teller.doubt(float(updates.time[0]), doubt)
            determined, self._samples = ~np.isnan(updates.faults), self._samples + y.shape[1]
            self._watched += determined.sum(1)
            if determined.any():
                k = np.flatnonzero(determined.any(0))[-1]
                time = float(updates.time[k])
                self._last = LastWindow(time, updates.faults[:, k], updates.stderr[:, k])
            events = [*self._of_alarms(float(updates.time[-1])), *self._of_sight()]
            for _, tell in sorted(events, key=lambda event: event[0]):
                tell()

    def require_a_window_or_an_alarm(self) -> None:
        if not self._stream.alarms:
            self._monitor.require_a_window(self._samples)

    def findings(self) -> Findings:
        changes, log = self._changes(), self._source.log
        notes = summary(self._stream.outliers)
        notes += on_blindness(self._stream.blind, silences_of(self._stream))
        notes += [*self._rig.notes, *log.notes]
        if log.restarts:
            times = output.counted(log.restarts, "time")
            notes.append(f"The log's clock started anew {times}. Times count on from before.")
        if log.bad_rows:
            notes.append(f"{output.counted(log.bad_rows, 'row')} could not be read.")
        return Findings(
            monitor=self._monitor,
            samples=self._samples,
            watched=self._watched,
            alarms=self._stream.alarms,
            blind=self._stream.blind,
            changes=changes,
            last=self._last,
            outliers=self._stream.outliers,
            notes=notes,
            unfamiliar=self._doubt,
        )

    def _until_a_name_is_due(self) -> int:
        """The samples to feed at once: so a name is told in time, even if all comes together."""
        window = self._monitor.window
        if self._told is None or self._told.causes or not self._told.explained:
            return window
        first_chance = round(self._told.onset / self._monitor.estimator.dt) + window + 1
        return max(first_chance - self._samples, 0) or -(-window // _CHANCES_IN_A_WINDOW)

    def _of_alarms(self, now: float) -> Iterator[_Event]:
        def event(kind: str, time: float, alarm: Alarm) -> _Event:
            return time, partial(self._teller.event, kind, time, alarm)

        for alarm in self._stream.alarms[self._cleared :]:
            if self._told is None:
                self._told = Alarm(alarm.onset, None, ())
                yield event("raised", alarm.onset, self._told)
            time = now if alarm.end is None else alarm.end
            if self._monitor.can_name(alarm, time) and _is_news(alarm, self._told):
                self._told = replace(alarm, end=None)
                yield event("named" if alarm.causes else "unexplained", time, self._told)
            if alarm.end is not None:
                self._told, self._cleared = None, self._cleared + 1
                yield event("cleared", time, alarm)

    def _of_sight(self) -> Iterator[_Event]:
        times = [time for stretch in self._stream.blind for time in stretch if time is not None]
        for count, time in enumerate(times[self._sights :], self._sights):
            yield time, partial(self._teller.sight, "watching" if count % 2 else "blind", time)
        self._sights = len(times)

    def _changes(self) -> list[Change]:
        if not self._kept:
            self._rig.notes.append(
                f"Changes are dated only in streams of up to {_MOST_KEPT:,} samples. Track the "
                "saved log for their times."
            )
            return []
        scheme = scheme_of(self._monitor.estimator)
        states = scheme.model.order * (len(scheme.ports.faults) + 1)
        if states**2 > _DATING_PER_SECOND * self._samples * scheme.dt:
            self._rig.notes.append(
                "With so large a model, dating the changes would take longer than the stream did. "
                "Track the saved log for their times."
            )
            return []
        return self._monitor.changes_in(self._source.record_of(self._kept))
