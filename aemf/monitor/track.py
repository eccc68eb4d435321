"""The result of following faults through a record."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import AemfError, quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Faults, Panels, PerSignal, TimeSignals
from aemf.baseline.spread import normal_half_width, p_value_of_any
from aemf.data.outliers import summary
from aemf.data.record import Record
from aemf.likelihood.run import Run
from aemf.models.identifiability import explanation
from aemf.models.simulation import Schedule
from aemf.monitor.alarms import Alarm
from aemf.monitor.looks import Windows
from aemf.monitor.relinearise import linearised_at
from aemf.monitor.screening import Screened, screened
from aemf.monitor.setup import Setup
from aemf.monitor.solver import OneWindow, Report, report, windows_to_test
from aemf.monitor.sweep import HorizonSweep, SolvedWindows, Sweep
from aemf.plots import estimates as plots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: An error of linearisation of this many standard errors is worth a note.
_NOTABLE_ERROR = 3


class Track(Tabular):
    """What `FaultEstimator.track` found. ``track["mass"]`` gives one fault over time.

    A fault and its standard error are NaN where the window does not determine it.

    Attributes
    ----------
    names : tuple of str
    faults, stderr : ndarray, shape (faults, time)
    valid : ndarray of bool, shape (time,)
        Where every fault is determined. It is false before the first window is full, where the
        window holds a long gap that the other sensors cannot bridge, and where it does not excite
        every fault or tell them apart.
    coloured : ndarray of bool, shape (time,)
        Where the residual has slow, coloured noise, for which `stderr` was widened.
    offsets : dict of signal label to ndarray, shape (time,)
    outliers : tuple of Outlier
        The readings that were left out.
    iterates : ndarray, shape (faults, relinearisations + 1)
        The points of linearisation, from zero.
    iterate_times : ndarray, shape (relinearisations + 1,)
        When each took effect.
    """

    def __init__(self, setup: Setup, run: Run, relinearize_every: int | None) -> None:
        if len(run) < setup.memory.length:
            raise AemfError(
                f"The record has {len(run)} samples, fewer than the window of "
                f"{setup.memory.length}. Use a shorter window or a longer record, or call estimate."
            )
        scheme, found = setup.scheme, Screened(run, (), {})
        if setup.skip_outliers:
            found = screened(scheme, run, setup.memory.length)
        run, self.outliers = found.run, found.outliers
        self._setup, self._run = setup, run
        self._sweep = sweep = (
            HorizonSweep(setup, run) if setup.nonlinear else Sweep(setup, run, relinearize_every)
        )
        self.names = scheme.ports.faults
        self.faults, self.stderr = self._blank(len(self.names)), self._blank(len(self.names))
        self._offsets, self._statistic = self._blank(len(scheme.problem.offsets)), self._blank()
        self._own_variances = None if setup.spread is None else self._blank(len(self.names))
        self.valid, self.coloured = np.zeros((2, len(run)), bool)
        self._ends_beyond_first_order = False
        with np.errstate(all="ignore"):  # what is not determined is NaN
            looks = [self._store(solved) for solved in sweep]
        self._windows = Windows(*map(np.concatenate, zip(*looks)))
        self._wait_as_a_stream_does(found.handed_on)
        self.offsets = dict(zip(scheme.problem.offsets, self._offsets))
        moves = [stage for stage in sweep.stages[:1] if stage.centre.any()]
        moves += sweep.stages[1:]
        points = [scheme.origin, *(stage.point for stage in moves)]
        self.iterates = np.array(points).T[len(self.offsets) :]
        self.iterate_times = np.array([0, *(stage.samples.start for stage in moves)]) * scheme.dt

    @property
    def determined(self) -> Array:
        """Where each fault is determined, shape (faults, time)."""
        return ~np.isnan(self.faults)

    @property
    def record(self) -> Record:
        """The record that was tracked."""
        return self._run.record

    @property
    def time(self) -> Array:
        """The sample instants, shape (time,)."""
        return self.record.time

    @cached_property
    def richness(self) -> Array:
        """The least singular value of each window's regressors, shape (time,); 0 before the first.

        It is computed on first use.
        """
        return self._sweep.richness()

    @cached_property
    def p_value(self) -> Array:
        """Of every fault being zero in each window, shape (time,).

        It is that of an F-test; with a baseline, that of the fault which stands out most.
        """
        scheme, spread, window = self._setup.scheme, self._setup.spread, self._setup.memory.length
        dof = max(1.0, window * self._setup.channels - len(scheme.parameters))
        if spread is None or self._own_variances is None:
            tested = len(scheme.parameters.rows[scheme.parameters.faults])
            return special.fdtrc(tested, dof, self._statistic)
        learnt = spread.of_window(window)
        variances = spread.along_faults(self._own_variances.T, learnt)
        return p_value_of_any(spread.p_values(np.abs(self.faults.T), variances, dof, learnt.dof).T)

    def __getitem__(self, name: str) -> Array:
        return self.faults[checks.positions([name], self.names, "track[...]")[0]]

    def alarms(
        self, false_alarm_rate: float = 1e-4, tolerance: PerSignal | None = None
    ) -> list[Alarm]:
        """The episodes in which the plant differed from its model, or from its baseline.

        Parameters
        ----------
        false_alarm_rate : float
            The chance that one window of a healthy plant, or any shorter span that ends with it,
            exceeds its threshold.
        tolerance : float, or one per fault, or some by name, optional
            The change that does not matter.

        Returns
        -------
        list of Alarm
            In the order of time; empty if there was none.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> estimator.track(estimator.simulate(power, rng=0)).alarms()
        []
        """
        tests, log = self._setup.look_tests(false_alarm_rate, tolerance), self._setup.alarm_log()
        done = 0
        with np.errstate(all="ignore"):  # what is not determined is NaN
            for looks, spans in self._sweep.spans():
                windows = Windows(*(array[done : done + len(looks)] for array in self._windows))
                log.extend(np.array(looks) * self._setup.scheme.dt, tests(windows, spans))
                done += len(looks)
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
        truth: TimeSignals | None = None,
        confidence: float = 0.95,
        false_alarm_rate: float | None = None,
        tolerance: PerSignal | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw each fault with its confidence band. Gives the axes.

        `truth` takes any form that `DAESystem.simulate` takes for faults. With `false_alarm_rate`,
        alarms beyond `tolerance` are marked. `ax` is one axes for all faults, or one for each.
        """
        width = normal_half_width(confidence)
        true_faults = None
        if truth is not None:
            samples = np.arange(len(self.valid))
            schedule = Schedule.of(truth, self.names, len(samples), "truth")
            true_faults = schedule.at(samples, np.zeros(1), self._setup.scheme.dt, linear=False)[
                :, 0
            ].T
        alarms = [] if false_alarm_rate is None else self.alarms(false_alarm_rate, tolerance)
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

    def _blank(self, *rows: int) -> Array:
        array = np.empty((*rows, len(self._run)))
        array[..., : self._setup.memory.length] = np.nan  # the rest is written once, later
        return array

    def _store(self, solved: SolvedWindows) -> Windows:
        """Write some windows into the arrays. Gives those that end at a look."""
        setup, solutions = self._setup, solved.solutions
        times, offsets = slice(solved.samples.start, solved.samples.stop), len(self._offsets)
        found = report(setup, solved.samples, solutions, solved.error)
        self.faults[:, times] = found.faults
        np.sqrt(setup.with_spread(found.own_variances.T).T, out=self.stderr[:, times])
        if self._own_variances is not None:
            self._own_variances[:, times] = found.own_variances
        known_offsets = solutions.determined[:offsets]
        self._offsets[:, times] = np.where(known_offsets, solutions.values[:offsets], np.nan)
        self._statistic[times] = solutions.statistic
        if solved.error is not None:
            self._statistic[times][~found.valid] = np.nan
        self.valid[times] = found.valid
        widened = solutions.inflation > setup.least_inflation
        if widened.any():
            self.coloured[times] = widened & solutions.determined.any(0)
        self._ends_beyond_first_order = solved.error is not None and bool(solved.error[:, -1].any())
        at_looks = Report(*(array[..., solved.looks] for array in found))
        error = None if solved.error is None else solved.error[:, solved.looks]
        windows = windows_to_test(solutions.at(solved.looks), at_looks, error)
        return Windows(*map(np.array, windows))  # copies, which let the chunk go

    def _wait_as_a_stream_does(self, handed_on: dict[int, int]) -> None:
        """While a reading is in doubt, the estimate from before it stands."""
        waiting, shown = list(handed_on), np.maximum(list(handed_on.values()), 0).astype(int)
        arrays = self.faults, self.stderr, self._offsets, self._statistic, self._own_variances
        for array in (*arrays, self.valid, self.coloured):
            if array is not None:
                array[..., waiting] = array[..., shown]

    def _needs_relinearising(self, sample: int) -> bool:
        """Whether one more Gauss–Newton step would move this window's faults notably."""
        if self._setup.scheme.parameters.varying or not self.valid[sample]:
            return False
        values = np.r_[self._offsets[:, sample], self.faults[:, sample]]
        try:
            there = linearised_at(self._setup, values, sample, analog=self._run.analog)
        except AemfError:
            return True  # the model has no sound filter there
        step = OneWindow.ending_at(sample, there, self._run.samples).values - values
        return bool(
            (np.abs(step[len(self.offsets) :]) > _NOTABLE_ERROR * self.stderr[:, sample]).any()
        )

    def _notes(self, last: int) -> list[str]:
        notes = explanation(self._setup.scheme.identifiability)
        lacking = [name for name, known in zip(self.names, self.determined[:, last]) if not known]
        if lacking and not notes:
            which = "No window determines any fault"
            if len(lacking) < len(self.names):
                which = f"This window does not determine {quoted(lacking)}"
            notes.append(f"{which}. Use a richer input or a longer window.")
        if self.coloured[last]:
            notes.append("The residual is coloured, not white; the standard errors allow for it.")
        if self._ends_beyond_first_order:
            notes.append("The standard errors include the error of the linearisation.")
        if not self._sweep.automatic and self._needs_relinearising(last):
            notes.append(
                "These faults are too large for a first-order estimate: it is off by more than its "
                "standard errors. Relinearise more often with relinearize_every, or use estimate."
            )
        return notes + summary(self.outliers)

    def _table(self) -> Table:
        last = last_determined(self)
        if last is None:
            last = -1
        title = (
            f"Faults at t = {self.time[last]:g}; {self.valid.sum()} of {len(self.valid)} samples "
            "are valid"
        )
        columns = {
            "fault": self.names,
            "estimate": digits.fault_column(self.names, self.faults[:, last], self.stderr[:, last]),
            "stderr": digits.size_column(self.names, self.stderr[:, last]),
        }
        return Table(title, columns, self._notes(last))


def last_determined(track: Track) -> int | None:
    """The last sample whose window determines any fault, if there is one."""
    samples = np.flatnonzero(track.determined.any(0))
    return int(samples[-1]) if len(samples) else None
