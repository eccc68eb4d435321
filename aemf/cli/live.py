"""``aemf track MODEL -``: follow standard input, and tell of each alarm as it happens."""

import argparse
import io
import itertools
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TextIO, cast

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.cli import output
from aemf.cli.logs import STANDARD_INPUT, LogReader, standard_input
from aemf.cli.monitor import Findings, LastWindow, Monitor
from aemf.cli.rig import Rig
from aemf.data.live import LiveLog
from aemf.data.logs import about_the_file
from aemf.data.outliers import summary
from aemf.data.record import Record
from aemf.fit.locate import Change
from aemf.fit.operating_point import about
from aemf.monitor.alarms import Alarm

#: Changes are dated at the end, if the stream had no more samples than this. Memory stays bounded.
_MOST_KEPT = 200_000


def run(options: argparse.Namespace) -> int:
    """The findings are printed however the stream ends: by itself, by Ctrl-C, or by an error."""
    teller = _Teller(sys.stdout, as_json=options.json)
    with output.kept_out_of_json(options):
        rig = Rig(options)
        source = _Pipe(rig.reader(), options)
        watch = _LiveMonitor(rig, source, options.window, teller)
        try:
            with output.warnings_into(rig.notes):
                for block in source.blocks():
                    watch.take(block)
        except (AemfError, KeyboardInterrupt):
            teller.finish(watch.findings())
            raise
        teller.finish(watch.findings())
    return 0


class _Pipe:
    """Standard input as blocks of ``(signals, samples)``. It waits for the first window."""

    def __init__(self, reader: LogReader, options: argparse.Namespace) -> None:
        self._reader = reader
        piped = cast(io.BufferedReader, standard_input())
        states_time = options.time is not None or options.dt is not None
        try:
            self.log = LiveLog(
                piped,
                reader.request._replace(needs_own_time=not states_time),
                outputs=len(reader.outputs),
                first_lines=options.window,
                dt=options.dt,
                usual_dt=reader.usual_dt,
                time_unit=options.time_unit,
                on_bad_row=lambda why: print("aemf: a row is lost:", why, file=sys.stderr),
            )
        except AemfError as error:
            raise self._explained(error) from None
        reader.require_suitable(self.log.dt)
        self._later, self._first = self._arriving(), list[Array]()
        samples = 0
        for block in self._later:
            self._first.append(block)
            samples += block.shape[1]
            if samples >= options.window:
                break
        if not samples:
            raise self._explained(AemfError("it ended before its second sample."))

    def start(self) -> Record:
        """The first window, or all that came if that is less."""
        return self.record_of(self._first)

    def blocks(self) -> Iterator[Array]:
        """From the first sample on."""
        return itertools.chain(self._first, self._later)

    def record_of(self, blocks: list[Array]) -> Record:
        outputs, inputs = list(self._reader.outputs), list(self._reader.inputs)
        y, u = np.split(np.hstack(blocks), [len(outputs)])
        return Record(
            y, u, self.log.dt, output_labels=outputs, input_labels=inputs, missing="bridge"
        )

    def _arriving(self) -> Iterator[Array]:
        try:
            yield from self.log
        except AemfError as error:
            raise self._explained(error) from None

    def _explained(self, error: AemfError) -> AemfError:
        return self._reader.with_remedy(about_the_file(error, STANDARD_INPUT))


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
            "named": f"the alarm names {quoted(alarm.faults)}",
            "cleared": "the alarm has cleared",
        }
        self._print(f"t = {time:.7g}: {sentences[kind]}.")

    def finish(self, findings: Findings) -> None:
        if self._as_json:
            self._print(output.as_json({"event": "end", **findings.as_data()}, one_line=True))
        else:
            self._print(findings.text())

    def _print(self, text: str) -> None:
        print(text, file=self._file, flush=True)


class _LiveMonitor:
    """A `Stream`, and what is kept for the findings."""

    def __init__(self, rig: Rig, source: _Pipe, window: int, teller: _Teller) -> None:
        self._rig, self._source, self._teller = rig, source, teller
        start = source.start()
        self._monitor = monitor = Monitor(rig, start, window)
        if monitor.point == "mean":
            raise AemfError(
                "The mean of a live stream is not known until it ends. Use another "
                "--operating-point, for the baseline too."
            )
        moved = about(start, monitor.point)
        self._levels = np.r_[start.outputs - moved.outputs, start.inputs - moved.inputs][:, :1]
        self._stream = monitor.estimator.stream(
            false_alarm_rate=monitor.false_alarm_rate, tolerance=monitor.tolerance
        )
        self._samples, self._watched = 0, np.zeros(len(self._stream.names), int)
        self._kept: list[Array] = []
        self._last: LastWindow | None = None
        #: The alarm that is up, as it was last told.
        self._told: Alarm | None = None

    def take(self, block: Array) -> None:
        block, outputs = block - self._levels, len(self._rig.system.outputs)
        if self._samples + block.shape[1] <= _MOST_KEPT:
            self._kept.append(block)
        else:
            self._kept.clear()
        for y, u in zip(block[:outputs].T, block[outputs:].T):
            self._samples += 1
            if np.isnan(u).any():
                self._stream.skip()
                continue
            update = self._stream.update(y, u)
            determined = ~np.isnan(update.faults)
            if determined.any():
                self._watched[determined] += 1
                self._last = LastWindow(update.time, update.faults, update.stderr)
            if update.alarm or self._told is not None:
                self._tell(update.time, self._stream.alarms[-1])

    def findings(self) -> Findings:
        changes, log = self._changes(), self._source.log
        notes = [*summary(self._stream.outliers), *self._rig.notes, *log.notes]
        if log.bad_rows:
            notes.append(f"{output.counted(log.bad_rows, 'row')} could not be read.")
        return Findings(
            monitor=self._monitor,
            samples=self._samples,
            watched=self._watched,
            alarms=self._stream.alarms,
            changes=changes,
            last=self._last,
            outliers=self._stream.outliers,
            notes=notes,
        )

    def _tell(self, time: float, alarm: Alarm) -> None:
        if alarm.end is not None:
            self._teller.event("cleared", time, alarm)
            self._told = None
        elif self._told is None:
            self._told = replace(alarm, faults=())
            self._teller.event("raised", time, self._told)
        elif self._monitor.can_name(alarm, time) and alarm.faults not in ((), self._told.faults):
            self._teller.event("named", time, alarm)
            self._told = alarm

    def _changes(self) -> list[Change]:
        if not self._kept:
            self._rig.notes.append(
                f"Changes are dated only in streams of up to {_MOST_KEPT:,} samples. Track the "
                "saved log for their times."
            )
            return []
        return self._monitor.changes_in(self._source.record_of(self._kept))
