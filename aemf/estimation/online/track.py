"""The result of following faults through a record."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Courses, Faults, Panels
from aemf.data.record import Record
from aemf.diagnosis.alarms import Alarm, AlarmLog
from aemf.estimation.online.memory import Memory
from aemf.estimation.online.sweep import chunks, next_step, sweep
from aemf.estimation.signals import Signals
from aemf.generators.scheme import Scheme
from aemf.model.experiment import Schedule
from aemf.model.identifiability import explanation
from aemf.plots import estimates as plots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: An error of linearisation of this many standard errors is worth a note.
_NOTABLE_ERROR = 3


class Track(Tabular):
    """What `FaultEstimator.track` found. ``track["mass"]`` gives one fault over time.

    Numbers are NaN where `valid` is false.

    Attributes
    ----------
    names : tuple of str
    faults, stderr : ndarray, shape (faults, time)
    valid : ndarray of bool, shape (time,)
        False before the first window is full, where the window holds a long gap, and where it
        does not excite every fault or tell them apart.
    coloured : ndarray of bool, shape (time,)
        Where the residual has slow, coloured noise, for which `stderr` was widened.
    offsets : dict of signal label to ndarray, shape (time,)
    iterates : ndarray, shape (faults, relinearisations + 1)
        The points of linearisation, from zero.
    iterate_times : ndarray, shape (relinearisations + 1,)
        When each took effect.
    """

    def __init__(
        self, scheme: Scheme, signals: Signals, memory: Memory, relinearize_every: int | None
    ) -> None:
        found = sweep(scheme, signals, memory, relinearize_every)
        self._scheme, self._signals, self._memory = scheme, signals, memory
        self._stages, self._test, self._statistic = found.stages, found.test, found.statistic
        self.names = scheme.unknowns.faults
        self.faults, self.stderr = found.faults, found.stderr
        self.valid, self.coloured = found.valid, found.coloured
        self.offsets = dict(zip(scheme.unknowns.offsets, found.offsets))
        self.iterates = np.array([stage.point[len(self.offsets) :] for stage in found.stages]).T
        self.iterate_times = np.array([stage.start for stage in found.stages]) * scheme.dt

    @property
    def record(self) -> Record:
        """The record that was tracked."""
        return self._signals.record

    @property
    def time(self) -> Array:
        """The sample instants, shape (time,)."""
        return self.record.time

    @cached_property
    def richness(self) -> Array:
        """The least singular value of each window's regressors, shape (time,); 0 before the first.

        It is computed on first use.
        """
        result, faults = np.zeros(len(self.valid)), slice(len(self.offsets), -1)
        for stage in self._stages:
            filters = self._scheme.filters(stage.point, analog=self._signals.analog)
            for chunk in chunks(filters, self._signals, self._memory, stage):
                least = np.linalg.eigvalsh(chunk.gramian[faults, faults].T)[:, 0]
                result[chunk.samples] = np.sqrt(np.maximum(least, 0))
        return result

    @cached_property
    def p_value(self) -> Array:
        """Of the F-test that every fault is zero in each window, shape (time,)."""
        return special.fdtrc(self._test.faults, self._test.dof, self._statistic)

    def __getitem__(self, name: str) -> Array:
        return self.faults[checks.positions([name], self.names, "track[...]")[0]]

    def alarms(self, false_alarm_rate: float = 1e-4) -> list[Alarm]:
        """The spells in which the plant differed from its model.

        `false_alarm_rate` is the chance that one window of a healthy plant exceeds the threshold.
        """
        log = AlarmLog(self.names, self._test, false_alarm_rate)
        log.extend(self.time, self._statistic, self.faults, self.stderr)
        return log.alarms

    def to_pandas(self) -> "pd.DataFrame":
        """Every sample as a row of a `pandas.DataFrame`: faults, standard errors and validity."""
        import pandas as pd

        names = [*self.names, *(f"{name} stderr" for name in self.names)]
        values = np.vstack([self.faults, self.stderr]).T
        frame = pd.DataFrame(values, pd.Index(self.time, name="time"), names)
        frame.insert(len(names), "valid", self.valid, allow_duplicates=True)
        return frame

    def plot(
        self,
        *,
        truth: Courses | None = None,
        confidence: float = 0.95,
        false_alarm_rate: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw each fault with its confidence band. Gives the axes.

        `truth` takes any form that `DAESystem.simulate` takes for faults. With `false_alarm_rate`,
        alarms are marked. `ax` is one axes for all faults, or one for each.
        """
        width = special.ndtri((1 + checks.probability(confidence, "confidence")) / 2)
        true_faults = None
        if truth is not None:
            samples = np.arange(len(self.valid))
            schedule = Schedule.of(truth, self.names, len(samples), "truth")
            true_faults = schedule.at(samples, np.zeros(1), self._scheme.dt, linear=False)[:, 0].T
        alarms = [] if false_alarm_rate is None else self.alarms(false_alarm_rate)
        return plots.bands(
            self.time,
            self.names,
            self.faults,
            half_width=width * self.stderr,
            confidence=confidence,
            truth=true_faults,
            alarms=alarms,
            ax=ax,
        )

    def plot_richness(self, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw `richness` over time. Gives the axes."""
        return plots.richness(self.time, self.richness, label, ax)

    def plot_convergence(self, *, truth: Faults | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the iterates' distance from `truth`, or else from the last. Gives the axes."""
        truth = None if truth is None else checks.fault_vector(truth, self.names, "truth")
        last = self.faults[:, self.valid][:, -1:]
        return plots.convergence(np.hstack([self.iterates, last]), truth, ax)

    def _beyond_first_order(self, sample: int) -> bool:
        if self._scheme.unknowns.varying:
            return False
        values = np.r_[[row[sample] for row in self.offsets.values()], self.faults[:, sample]]
        try:
            step = next_step(self._scheme, self._signals, self._memory, sample, values)
        except AemfError:
            return True  # the model has no sound filter there
        return bool(
            (np.abs(step[len(self.offsets) :]) > _NOTABLE_ERROR * self.stderr[:, sample]).any()
        )

    def _table(self) -> Table:
        good, notes = np.flatnonzero(self.valid), explanation(self._scheme.identifiability)
        last = good[-1] if len(good) else -1
        title = (
            f"Faults at t = {self.time[last]:g}; {len(good)} of {len(self.valid)} samples are valid"
        )
        if not len(good) and not notes:
            notes = ["No window excites every fault. Use a richer input or a longer window."]
        if self.coloured[last]:
            notes.append("The residual is coloured, not white; the standard errors allow for it.")
        if len(good) and self._beyond_first_order(last):
            notes.append(
                "These faults are too large for a first-order estimate: it is off by more than its "
                "standard errors. Give relinearize_every, or use estimate."
            )
        columns = {
            "fault": self.names,
            "estimate": self.faults[:, last],
            "stderr": self.stderr[:, last],
        }
        return Table(title, columns, notes)
