"""What tracking a file and tracking a live stream share: the settings, and the findings."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any, NamedTuple

from aemf.base import digits
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.tables import Table
from aemf.base.types import Array
from aemf.cli.output import by_name, counted, rivals_in_words, warnings_into
from aemf.cli.rig import Rig
from aemf.data.outliers import Outlier
from aemf.data.record import OPERATING_POINTS, Record
from aemf.fit.causes.ranking import as_data
from aemf.fit.change import Change
from aemf.fit.operating_point import starts_at_zero
from aemf.monitor.alarms import Alarm, blame_behind
from aemf.monitor.screening import TimeSpan

#: The defaults of `Track.alarms`, for one window, and of `FaultEstimator.locate`, for a whole log.
_RATE_OF_ALARMS, _RATE_OF_CHANGES = 1e-4, 0.01
#: A fault that fewer of the windows determine gets a note.
_WELL_WATCHED = 0.9


class Monitor:
    """The estimator and its tests. Only the first window of `start` settles the operating point."""

    def __init__(self, rig: Rig, start: Record, options: argparse.Namespace) -> None:
        self._rig, self.window, self.tolerance = rig, options.window, rig.tolerance()
        #: The arguments of `Track.alarms`.
        self.alarm_settings: dict[str, Any] = {"tolerance": self.tolerance}
        if options.false_alarm_every is None:
            self.alarm_settings["false_alarm_rate"] = rig.false_alarm_rate(_RATE_OF_ALARMS)
        elif options.false_alarm_rate is None:
            self.alarm_settings["false_alarm_every"] = options.false_alarm_every
        else:
            raise AemfError("Give --false-alarm-every or --false-alarm-rate: each sets the same.")
        self.estimator, window = rig.estimator(start.dt, self.window), self.window
        if rig.baseline is None:
            self.require_a_window(len(start))
        self.point = self._operating_point(start[:window])
        rig.note_any_lack_of_a_baseline()
        is_from_a_first_sample = OPERATING_POINTS[self.point].outputs == "first"
        if rig.baseline is None and is_from_a_first_sample and not rig.offsets:
            rig.notes.append(
                "Each window estimates the outputs' offsets too, since the first sample is "
                "noisy. That costs sensitivity, and a baseline does not need it."
            )
            self.estimator = rig.estimator(start.dt, window, offsets=rig.system.outputs)

    def require_a_window(self, samples: int) -> None:
        if samples < self.window:
            raise AemfError(
                f"The log has {counted(samples, 'sample')}, fewer than the window of "
                f"{self.window}. Use a shorter --window, or 'aemf estimate'."
            )

    def can_name(self, alarm: Alarm, time: float) -> bool:
        """Whether a window has passed. One that holds the change may blame the wrong fault."""
        return round((time - alarm.onset) / self.estimator.dt) >= self.window

    def changes_in(self, record: Record) -> list[Change]:
        """`FaultEstimator.locate`. Its refusal is only a note, since the alarms still stand."""
        rate = self._rig.false_alarm_rate(_RATE_OF_CHANGES)
        try:
            with warnings_into(self._rig.notes):
                return self.estimator.locate(
                    record, false_alarm_rate=rate, tolerance=self.tolerance
                )
        except AemfError as error:
            self._rig.notes.append(f"Changes could not be dated. {error}")
            return []

    def _operating_point(self, first_window: Record) -> str:
        try:
            return self._rig.operating_point([first_window]).point
        except IdentifiabilityError:
            if starts_at_zero(first_window):
                return "zero"
            raise AemfError(
                "The first window does not show what the signals are relative to. Give "
                "--operating-point, or a --baseline."
            ) from None


class LastWindow(NamedTuple):
    """The last one that determined any fault."""

    time: float
    faults: Array
    stderr: Array


@dataclass(frozen=True)
class Findings:
    """All that `aemf track` has to say at the end."""

    monitor: Monitor
    samples: int
    #: For each fault, the number of windows that determined it.
    watched: Array
    alarms: Sequence[Alarm]
    blind: Sequence[TimeSpan]
    changes: Sequence[Change]
    last: LastWindow | None
    outliers: Sequence[Outlier]
    notes: Sequence[str]
    #: In what the log is unlike the healthy runs, as sentences.
    unfamiliar: str

    @property
    def verdict(self) -> str:
        return f"{self.unfamiliar} {self._finding()}".lstrip()

    def _finding(self) -> str:
        span, blindness = f"in {self._duration:.7g} s", self._blindness
        if self.alarms:
            named = dict.fromkeys(name for alarm in self.alarms for name in alarm.causes)
            naming = f", naming {quoted(named)}" if named else ""
            also = f", and {blindness}" if blindness else ""
            return f"{counted(len(self.alarms), 'alarm')} {span}{naming}{also}."
        if not self.watched.any():
            also = f", and the monitor was {blindness}" if blindness else ""
            return f"No verdict: no window determines any fault{also}."
        changed = ", but the log as a whole shows a change" if self.changes else ""
        if blindness:
            return f"{blindness.capitalize()}. No alarm in the rest{changed}."
        return f"No alarm {span}{changed}."

    def text(self) -> str:
        lines = [self.verdict, *chain(*map(_alarm_in_words, self.alarms)), *map(str, self.changes)]
        if self.last is not None:
            columns = {
                "fault": self.monitor.estimator.names,
                "estimate": digits.fault_column(
                    self.monitor.estimator.names, self.last.faults, self.last.stderr
                ),
                "stderr": digits.size_column(self.monitor.estimator.names, self.last.stderr),
            }
            lines.append(Table(f"The last window, at t = {self.last.time:.7g}", columns).text())
        read = (
            f"Read {self.samples} samples, with a sample time of {self.monitor.estimator.dt:g} s."
        )
        return "\n".join([*lines, *self._doubts(), read, *self._other_notes()])

    def as_data(self) -> dict[str, Any]:
        names, last = self.monitor.estimator.names, None
        if self.last is not None:
            last = {
                "time": self.last.time,
                "faults": by_name(names, self.last.faults),
                "stderr": by_name(names, self.last.stderr),
            }
        return {
            "verdict": self.verdict,
            "familiar": not self.unfamiliar,
            "alarms": [asdict(alarm) for alarm in self.alarms],
            "rankings": [as_data(blame_behind(alarm).ranking) for alarm in self.alarms],
            "blind": [list(stretch) for stretch in self.blind],
            "changes": [_change_as_data(change) for change in self.changes],
            "last_window": last,
            "names": names,
            "samples": self.samples,
            "watched": by_name(names, self.watched),
            "dt": self.monitor.estimator.dt,
            "window": self.monitor.window,
            "operating_point": self.monitor.point,
            "outliers": [outlier._asdict() for outlier in self.outliers],
            "notes": [*self._doubts(), *self._other_notes()],
        }

    def _other_notes(self) -> list[str]:
        return [note for note in self.notes if note != self.unfamiliar]

    @property
    def _duration(self) -> float:
        return (self.samples - 1) * self.monitor.estimator.dt

    @property
    def _blindness(self) -> str:
        if not self.blind:
            return ""
        end = self._duration
        seconds = sum((end if stop is None else stop) - start for start, stop in self.blind)
        still = ", and still at the end" if self.blind[-1][1] is None else ""
        return f"blind for {seconds:.7g} of {end:.7g} s{still}"

    def _doubts(self) -> list[str]:
        shares = self.watched / max(self.samples - self.monitor.window + 1, 1)
        doubts = [
            f"Only {100 * share:.0f} % of the windows determine {name!r}, so a change in it may "
            "have been missed."
            for name, share in zip(self.monitor.estimator.names, shares)
            if share < _WELL_WATCHED
        ]
        if self.alarms and not self.monitor.can_name(self.alarms[-1], self._duration):
            doubts.append("The last alarm is less than a window old, so any name is a first guess.")
        return doubts + [
            *dict.fromkeys(x for alarm in self.alarms for x in blame_behind(alarm).notes)
        ]


def _alarm_in_words(alarm: Alarm) -> list[str]:
    until = "on" if alarm.end is None else f"to {alarm.end:.7g}"
    what = "the data cannot say which fault" if alarm.explained else "no known cause fits"
    what = quoted(alarm.causes) if alarm.causes else what
    return [
        f"Alarm from t = {alarm.onset:.7g} {until}: {what}.",
        *rivals_in_words(blame_behind(alarm).ranking),
    ]


def _change_as_data(change: Change) -> dict[str, Any]:
    names = change.estimate.names
    return {
        "time": change.time,
        "interval": change.interval,
        "changed": change.changed,
        "causes": change.causes,
        "gradual": change.gradual,
        "before": by_name(names, change.before.faults),
        "after": by_name(names, change.estimate.faults),
        "stderr": by_name(names, change.estimate.stderr),
    }
