"""The history itself, and its making from many records."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aemf.base import checks, digits
from aemf.base.errors import AemfError, IdentifiabilityError, quoted, warn
from aemf.base.files import FilePath
from aemf.base.functions import Portable
from aemf.base.progress import progress_bar
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Panels
from aemf.baseline.baseline import contents_of
from aemf.baseline.contents import Healthy
from aemf.data.record import Record
from aemf.fit.estimate import Estimate, baseline_behind, is_familiar, minimum_behind
from aemf.history import file
from aemf.history.entries import NO_BASELINE, Entry, Ledger, Time, as_number, as_time, is_a_date
from aemf.history.trend import LEAST_RUNS, Forecast, Life, Trend, limit_text
from aemf.plots import life as plots

if TYPE_CHECKING:
    import pandas as pd

#: The records that one task of an executor gets.
_BATCH = 8
#: A figure looks ahead by so many of the history's lengths: at least, and at most.
_LEAST_AHEAD, _MOST_AHEAD = 0.1, 4.0


class History(Tabular):
    """A rig's estimates through its life, one for each run. ``history["mass"]`` gives one fault.

    Get one from `FaultEstimator.history` or `History.load`, or `add` estimates to an empty one.

    Attributes
    ----------
    names : tuple of str
    times : ndarray, shape (runs,)
        In rising order, as all its arrays are. Dates are ``datetime64``.
    faults, stderr : ndarray, shape (faults, runs)
        NaN where a run gave no estimate.

    Examples
    --------
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
    >>> power = np.tile(np.repeat([60, 0], 150), 6)
    >>> days = [estimator.simulate(power, faults={"Ua": 0.01 * i}, rng=i) for i in range(12)]
    >>> round(estimator.history(days).time_to("Ua", 0.3).time)
    30
    """

    def __init__(self) -> None:
        self._ledger = Ledger((), NO_BASELINE, dated=False, entries=[])
        self._lives: dict[str, Life | None] = {}

    @property
    def names(self) -> tuple[str, ...]:
        """The faults."""
        return self._ledger.names

    @property
    def times(self) -> Array:
        """Of the runs."""
        times = [as_time(entry.time, dated=self._ledger.dated) for entry in self._entries]
        return np.array(times, "datetime64[s]" if self._ledger.dated else float)

    @property
    def faults(self) -> Array:
        """Each run's estimates."""
        return np.reshape([x.faults for x in self._entries], (len(self), len(self.names))).T

    @property
    def stderr(self) -> Array:
        """Their standard errors."""
        return np.reshape([x.stderr for x in self._entries], (len(self), len(self.names))).T

    def __len__(self) -> int:
        return len(self._ledger.entries)

    def __getitem__(self, name: str) -> Array:
        return self.faults[checks.positions([name], self.names, "history[...]")[0]]

    def add(self, estimate: Estimate, time: Time | None = None) -> None:
        """Add one run, at a number or a date. A number is by default one more than the last.

        All must have the same faults and the same baseline.
        """
        checks.instance(estimate, "estimate", Estimate, "Give what FaultEstimator.estimate gave.")
        ledger, baseline = self._ledger, baseline_behind(estimate)
        if time is None:
            time = max((entry.time for entry in ledger.entries), default=-1.0) + 1
        identity = identity_of(None if baseline is None else contents_of(baseline))
        if ledger.entries:
            _require_alike(ledger, Ledger(estimate.names, identity, is_a_date(time), []))
        else:
            ledger = Ledger(estimate.names, identity, is_a_date(time), [])
        entry = _entry_of(estimate, as_number(time, "time"))
        if not estimate.converged:
            warn("This fit did not converge, so the history holds no values for it.")
        order = [estimate.names.index(name) for name in ledger.names]
        ledger.entries.append(
            entry._replace(faults=entry.faults[order], stderr=entry.stderr[order])
        )
        self._ledger, self._lives = ledger, {}

    def trend(self, name: str) -> Trend:
        """Whether a fault is moving, since when, and how fast.

        Returns
        -------
        Trend
            It weighs all runs together, so it sees wear that no one run shows.
        """
        return self._required_life(name, "trend").trend()

    def time_to(self, name: str, limit: float, confidence: float = 0.9) -> Forecast:
        """When a fault will reach a limit, such as -0.2 for a fall of 20 %.

        Returns
        -------
        Forecast
            The time, and an interval that holds it with that confidence.
        """
        life, limit = self._required_life(name, "time_to"), float(checks.shaped(limit, "limit", ()))
        return life.forecast(limit, checks.probability(confidence, "confidence"))

    def plot(
        self,
        *,
        limits: Mapping[str, float] | None = None,
        confidence: float = 0.9,
        ax: Panels | None = None,
    ) -> Array:
        """Draw each fault's estimates and any trend, and the time to each of some `limits`.

        Gives the axes: one for each fault.
        """
        checks.count(len(self), "The number of runs")
        limits = {} if limits is None else limits
        checks.instance(limits, "limits", Mapping, 'Give them by name, as {"mass": -0.2}.')
        checks.positions(limits, self.names, "limits")
        confidence, entries = checks.probability(confidence, "confidence"), self._entries
        ends = {
            name: self._required_life(name, "limits").times_to(float(limit), confidence)
            for name, limit in limits.items()
        }
        times = np.array([entry.time for entry in entries])
        finite = [time for each in ends.values() for time in each if time < np.inf]
        ahead = (max(finite, default=0) - times[-1]) / (np.ptp(times) or 1) if finite else 0
        until = times[-1] + np.ptp(times) * np.clip(1.1 * ahead, _LEAST_AHEAD, _MOST_AHEAD)
        drawn = []
        for name, values, stderr in zip(self.names, self.faults, self.stderr):
            life, each = self._life(name), plots.FaultHistory(name, values, stderr)
            if life is not None and life.changed:
                each = each._replace(trend=life.posterior.paths.band(until, confidence))
            if name in ends:
                label = f"limit, {limit_text(name, limits[name])}"
                each = each._replace(limit=plots.LimitLine(limits[name], label, ends[name]))
            drawn.append(each)
        familiar = np.array([entry.familiar for entry in entries])
        return plots.histories(
            times,
            familiar,
            drawn,
            until=until,
            confidence=confidence,
            dated=self._ledger.dated,
            ax=ax,
        )

    def to_pandas(self) -> "pd.DataFrame":
        """Every run as a row of a `pandas.DataFrame`, by time: faults, errors and conditions."""
        import pandas as pd

        entries, index = self._entries, pd.Index(self.times, name="time")
        names = [*self.names, *(f"{name} stderr" for name in self.names)]
        parts = [
            pd.DataFrame(np.vstack([self.faults, self.stderr]).T, index, names),
            pd.DataFrame([entry.conditions for entry in entries], index),
            pd.DataFrame({"familiar": [entry.familiar for entry in entries]}, index),
            pd.DataFrame([entry.remarks for entry in entries], index),
        ]
        return pd.concat(parts, axis=1)

    def save(self, path: FilePath) -> None:
        """Write one CSV file. If that fails, a file that was there before stays as it was."""
        if not len(self):
            raise AemfError("The history is empty, so there is nothing to save. Add an estimate.")
        file.write(path, self._ledger._replace(entries=self._entries))

    @classmethod
    def load(cls, path: FilePath) -> "History":
        """Read what `save` wrote, also after a spreadsheet has saved it as CSV."""
        return _holding(file.read(path))

    @property
    def _entries(self) -> list[Entry]:
        return sorted(self._ledger.entries, key=lambda entry: entry.time)

    def _life(self, name: str) -> Life | None:
        if name not in self._lives:
            place, dated = self.names.index(name), self._ledger.dated
            self._lives[name] = Life.of(self.names[place], place, self._entries, dated=dated)
        return self._lives[name]

    def _required_life(self, name: str, purpose: str) -> Life:
        checks.positions([name], self.names, purpose)
        if (life := self._life(name)) is None:
            raise AemfError(
                f"A trend needs {LEAST_RUNS} runs that give {name!r}, and not all at one time. "
                f"This history has {np.isfinite(self[name]).sum()}. Add more."
            )
        return life

    def _table(self) -> Table:
        if not len(self):
            return Table("An empty history", {})
        last, lives = self._entries[-1], [self._life(name) for name in self.names]
        trends = [None if life is None else life.trend() for life in lives]
        rates, errors = np.transpose([(x.rate, x.stderr) if x else (np.nan,) * 2 for x in trends])
        columns = {
            "fault": self.names,
            "last run": digits.fault_column(self.names, last.faults, last.stderr),
            "trend": [trend and trend.changed for trend in trends],
            "since": [life and life.since_text() for life in lives],
            "rate a day" if self._ledger.dated else "rate": digits.fault_column(
                self.names, rates, errors
            ),
            "stderr": digits.size_column(self.names, errors),
        }
        notes = list(dict.fromkeys(note for life in lives if life for note in life.notes))
        if not all(lives):
            notes.append(f"A trend needs {LEAST_RUNS} runs.")
        first, latest = (
            f"{x:.10g}" if isinstance(x, float) else x for x in self.times[[0, -1]].tolist()
        )
        runs = "one run" if len(self) == 1 else f"{len(self)} runs"
        return Table(f"History of {runs}, from {first} to {latest}", columns, notes)


def history_of(
    estimate: Callable[[Record], Estimate],
    names: tuple[str, ...],
    healthy: Healthy | None,
    records: Sequence[Record],
    times: Iterable[Any] | None,
    executor: Executor | None,
) -> History:
    """See `FaultEstimator.history`."""
    given = range(len(records)) if times is None else times
    moments = list(given) if isinstance(given, Iterable) else [given]
    if len(moments) != len(records):
        raise AemfError(
            f"times has {len(moments)} entries for {len(records)} records. Give one each."
        )
    numbers = [as_number(time, f"times[{i}]") for i, time in enumerate(moments)]
    if len(set(map(is_a_date, moments))) > 1:
        raise AemfError("times holds both dates and numbers. Give one kind.")
    if executor is not None and not hasattr(executor, "submit"):
        raise AemfError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
    runs = list(zip(range(len(records)), records, numbers))
    task = Portable(partial(_entries_of, estimate, len(names)))
    batches = [runs[first : first + _BATCH] for first in range(0, len(runs), _BATCH)]
    results: Iterable[list[tuple[Entry, str]]] = map(task, batches)
    if executor is not None:
        results = (future.result() for future in [executor.submit(task, x) for x in batches])
    found = list[tuple[Entry, str]]()
    with progress_bar(len(records), "Estimating", shown=True) as bar:
        for result in results:
            found += result
            bar.update(len(result))
    if failures := [cause for _, cause in found if cause]:
        warn(f"{len(failures)} of {len(records)} records lack an estimate: NaN. {failures[0]}")
    entries = [entry for entry, _ in found]
    return _holding(Ledger(names, identity_of(healthy), is_a_date(moments[0]), entries))


def identity_of(healthy: Healthy | None) -> str:
    return NO_BASELINE if healthy is None else healthy.identity


def is_dated(history: History) -> bool:
    return history._ledger.dated


def trends_of(history: History) -> list[Trend]:
    """Of the faults that have runs enough."""
    return [life.trend() for life in map(history._life, history.names) if life is not None]


def _holding(ledger: Ledger) -> History:
    history = History()
    history._ledger = ledger
    return history


def _entries_of(
    estimate: Callable[[Record], Estimate], faults: int, runs: Sequence[tuple[int, Record, float]]
) -> list[tuple[Entry, str]]:
    """Each with the reason why it gave no estimate, if it did not."""
    found = []
    for index, record, time in runs:
        try:
            result = estimate(record)
        except IdentifiabilityError as error:
            none = np.full(faults, np.nan)
            entry = Entry(time, none, none, _conditions_of([record]), True, {})
            found.append((entry, f"records[{index}]: {error}"))
        except AemfError as error:
            raise AemfError(f"records[{index}] cannot be used. {error}") from None
        else:
            cause = (
                ""
                if result.converged and not result.undetermined
                else f"records[{index}]: {result.notes[0]}"
            )
            found.append((_entry_of(result, time), cause))
    return found


def _entry_of(estimate: Estimate, time: float) -> Entry:
    records = [run.record for run in minimum_behind(estimate).likelihood.runs]
    faults, stderr = np.where(estimate.converged, [estimate.faults, estimate.stderr], np.nan)
    return Entry(time, faults, stderr, _conditions_of(records), is_familiar(estimate), {})


def _conditions_of(records: Sequence[Record]) -> dict[str, float]:
    given = [record.conditions for record in records]
    shared = (name for name in given[0] if all(name in each for each in given))
    return {name: float(np.mean([np.mean(each[name]) for each in given])) for name in shared}


def _require_alike(ledger: Ledger, new: Ledger) -> None:
    if {(name, type(name)) for name in ledger.names} != {(name, type(name)) for name in new.names}:
        raise AemfError(
            f"The history has the faults {quoted(ledger.names)}, and this estimate "
            f"{quoted(new.names)}; or one is absolute in only one of them. Begin a new history."
        )
    if ledger.baseline != new.baseline:
        raise AemfError(
            f"The history's faults are changes from the baseline {ledger.baseline!r}, and this "
            f"estimate's from {new.baseline!r}. Estimate with the same one, or begin a new history."
        )
    if ledger.dated != new.dated:
        kind = "date" if ledger.dated else "number"
        raise AemfError(f"The history's times are {kind}s. Give this run's time as a {kind} too.")
