"""What a history says of one fault: its trend, and the time at which it reaches a limit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import digits
from aemf.base.errors import AemfError
from aemf.base.tables import Table, Tabular
from aemf.base.types import TINY, AbsoluteFault, Array
from aemf.history.entries import Entry, Time, as_time, time_text
from aemf.history.wear import WearPoints, WearPosterior

#: Wear counts as found at this probability. However often a history is looked at as it grows,
#: chance then finds some in under 1 % of them: Ville's inequality.
_SURE = 0.99
LEAST_RUNS = 4
#: Times are shown to this share of the history's length.
_RESOLUTION = 0.03


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Tabular):
    """What `History.trend` found.

    Attributes
    ----------
    name : str
    changed : bool
        Whether the fault has moved within the history, gradually or in a step.
    since : float or datetime
        When that began; the first time if it was before, and NaN if it has not `changed`.
    rate, stderr : float
        How fast it moves now, in a unit of time or in a day. If it has not `changed`, the slope of
        a straight line through all runs.
    """

    name: str
    changed: bool
    since: Time
    rate: float
    stderr: float
    _sentence: str
    _notes: tuple[str, ...]

    def _table(self) -> Table:
        data = {"fault": self.name, "changed": self.changed, "since": self.since}
        data |= {"rate": self.rate, "stderr": self.stderr}
        return Table(self._sentence, {}, self._notes, {key: [x] for key, x in data.items()})


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Tabular):
    """What `History.time_to` found.

    Attributes
    ----------
    name : str
    limit, confidence : float
    time : float or datetime
        The median time at which the fault reaches the limit, on the axis of the history's times.
        It is ``inf`` if the fault is not heading there, and lies in the past if it is beyond.
    interval : (earliest, latest)
        Either may be ``inf``. It allows for not knowing whether the wear will gather speed.
    """

    name: str
    limit: float
    confidence: float
    time: Time
    interval: tuple[Time, Time]
    _sentence: str
    _notes: tuple[str, ...]

    def _table(self) -> Table:
        data = {"fault": self.name, "limit": self.limit, "time": self.time}
        data |= dict(zip(("earliest", "latest"), self.interval))
        return Table(self._sentence, {}, self._notes, {key: [x] for key, x in data.items()})


class Life(NamedTuple):
    """One fault through the runs that determine it."""

    name: str
    dated: bool
    points: WearPoints
    posterior: WearPosterior
    notes: tuple[str, ...]

    @classmethod
    def of(cls, name: str, place: int, entries: list[Entry], *, dated: bool) -> "Life | None":
        """None if there are too few. The `entries` are in the order of time."""
        entries = [entry for entry in entries if not np.isnan(entry.faults[place])]
        if len(entries) < LEAST_RUNS or entries[0].time == entries[-1].time:
            return None
        rows = [(entry.time, entry.faults[place], entry.stderr[place]) for entry in entries]
        times, values, stderr = np.transpose(rows)
        # A spreadsheet may have rounded an error to 0.
        usual = np.median(stderr[stderr > 0]) if (stderr > 0).any() else values.std() + TINY**0.25
        points, notes = WearPoints(times, values, np.where(stderr > 0, stderr, usual) ** 2), []
        if unfamiliar := sum(not entry.familiar for entry in entries):
            notes.append(
                f"{unfamiliar} of these {len(entries)} runs are unlike the healthy runs, in their "
                "conditions or their input. That may pass for wear."
            )
        return cls(name, dated, points, WearPosterior(points), tuple(notes))

    @property
    def changed(self) -> bool:
        return self.posterior.probability > _SURE

    def trend(self) -> Trend:
        since, (rate, stderr) = np.nan, self.posterior.straight_line()
        if self.changed:
            low, rate, high = np.quantile(self.posterior.rates, special.ndtr([-1, 0, 1])).tolist()
            since, stderr = float(np.median(self.posterior.onsets)), (high - low) / 2
        unit = "a day" if self.dated else "in a unit of time"
        speed = f"{digits.fault_text(self.name, rate, stderr)} {unit}"
        speed += f", give or take {digits.size_text(self.name, stderr)}"
        sentence = f"{self.name!r} shows no trend in {len(self.points.times)} runs: {speed}."
        if self.changed and rate:
            sentence = f"{self.name!r} has been moving since {self.text(since)}: now {speed}."
        elif self.changed:
            sentence = f"{self.name!r} changed in a step near {self.text(since)}, and has stayed."
        return Trend(self.name, self.changed, self._time(since), rate, stderr, sentence, self.notes)

    def times_to(self, limit: float, confidence: float) -> Array:
        """The earliest, the median and the latest, as numbers."""
        if not limit or (limit <= -1 and not isinstance(self.name, AbsoluteFault)):
            raise AemfError(
                f"The limit of {self.name!r} is a change from its healthy value, with its sign, as "
                f"-0.2 for a fall of 20 %; got {limit:g}."
            )
        reached, share_with_wear = np.sort(self.posterior.paths.reach(limit)), 1.0
        is_ahead = reached[len(reached) // 2] > self.points.times[-1]
        if is_ahead:
            share_with_wear = self.posterior.probability + TINY
        shares = (0.5 + np.array([-0.5, 0, 0.5]) * confidence) / share_with_wear
        times = np.r_[reached, np.inf][(np.minimum(shares, 1) * len(reached)).astype(int)]
        return np.r_[times[0], np.inf, np.inf] if is_ahead and not self.changed else times

    def forecast(self, limit: float, confidence: float) -> Forecast:
        earliest, time, latest = self.times_to(limit, confidence).tolist()
        where, sure = limit_text(self.name, limit), f"with {100 * confidence:g} % confidence"
        between = f"between {self.text(earliest)} and {self.text(latest)}"
        between = between if latest < np.inf else f"not before {self.text(earliest)}"
        verb = "reaches" if time > self.points.times[-1] else "had reached"
        sentence = f"{self.name!r} {verb} {where} at about {self.text(time)}: {between}, {sure}."
        if earliest == np.inf:
            sentence = f"{self.name!r} is not heading for {where}."
        elif time == np.inf:
            sentence = (
                f"{self.name!r} may be heading for {where}, but these runs do not prove it. It "
                f"gets there {between}, {sure}."
            )
        interval = self._time(earliest), self._time(latest)
        return Forecast(
            self.name, limit, confidence, self._time(time), interval, sentence, self.notes
        )

    def since_text(self) -> str | None:
        return self.text(float(np.median(self.posterior.onsets))) if self.changed else None

    def text(self, time: float) -> str:
        return time_text(self._time(time), _RESOLUTION * float(np.ptp(self.points.times)))

    def _time(self, number: float) -> Time:
        return as_time(number, dated=self.dated)


def limit_text(name: str, limit: float) -> str:
    return f"{limit:+.6g}" if isinstance(name, AbsoluteFault) else f"{100 * limit:+.6g} %"
