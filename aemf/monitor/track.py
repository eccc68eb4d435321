"""The result of following faults through a record."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import AemfError, quoted, warn
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Faults, Panels, PerSignal, TimeSignals
from aemf.baseline.coverage import Logged
from aemf.baseline.reference import Reference, unfamiliar_in_words
from aemf.baseline.spread import normal_half_width, p_value_of_any
from aemf.data.outliers import summary
from aemf.data.record import Record
from aemf.likelihood.run import Run, Samples
from aemf.models.identifiability import explanation
from aemf.models.simulation import Schedule
from aemf.monitor.alarms import Alarm, AlarmLog, Windows
from aemf.monitor.conditions import trace_of
from aemf.monitor.regression import Linearisation, MovingRegression, OneWindow, Window
from aemf.monitor.relinearise import linearised_at
from aemf.monitor.screening import SampleScreen, on_blindness
from aemf.monitor.setup import Setup
from aemf.monitor.sizing import SolvedWindows, sizer_of
from aemf.plots import estimates as plots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: An error of linearisation of this many standard errors is worth a note.
_NOTABLE_ERROR = 3


class _Stage(NamedTuple):
    """The samples that one point of linearisation serves. Its filters are too large to keep."""

    samples: range
    point: Array
    centre: Array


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
    blind : list of (start, stop)
        When no fault could have been seen, because the readings were lost, stuck or absurd. `stop`
        is None if that lasts to the end. A wait of up to 16 samples is not listed, nor one of up
        to four times a slow sensor's usual wait.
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
        scheme, self._setup, self._run = setup.scheme, setup, run
        self._automatic = relinearize_every is None and scheme.optimal
        self.names, self._trace = scheme.ports.faults, trace_of(run.record, setup.healthy)
        self.faults, self.stderr = self._blank(len(self.names)), self._blank(len(self.names))
        self._offsets, self._statistic = self._blank(len(scheme.problem.offsets)), self._blank()
        self._own_variances = None if setup.spread is None else self._blank(len(self.names))
        self.valid, self.coloured = np.zeros((2, len(run)), bool)
        self._ends_beyond_first_order, self._stages = False, list[_Stage]()
        self._richness = np.zeros(len(run)) if setup.nonlinear else None
        screen, checked, done = self._screen(), list[Windows](), 0
        sizer = sizer_of(setup, relinearize_every=relinearize_every, analog=run.analog)
        for piece in screen.through(run):
            for solved in sizer.take(piece):
                sizes = solved.under(self._trace, setup.memory.length)
                self._store(sizes, done)
                checked.append(Windows.of([sizes]))
                done = sizes.samples.stop
        self._leave_blank(slice(done, None))
        self._windows = Windows.joined(checked) if checked else None
        self.outliers, self.blind, self._silences = (
            screen.outliers,
            screen.blind(),
            screen.silences(),
        )
        self.offsets = dict(zip(scheme.problem.offsets, self._offsets))
        moves, last = [], 0 * scheme.parameters.domain.scales
        for stage in self._stages:
            if not np.array_equal(stage.centre, last):
                moves.append(stage)
            last = stage.centre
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
        if self._richness is not None:
            return self._richness
        setup, richness = self._setup, np.zeros(len(self._run))
        samples, faults = self._screened(), slice(len(self.offsets), -1)
        for ends, point, centre in self._stages:
            filters = setup.linear.filters(point, analog=self._run.analog)
            done = ends.start + 1 - setup.memory.length
            regression = MovingRegression(Linearisation(setup, filters, centre), done)
            regression.begin(samples.part(done, ends.start + 1))
            gramians, done = regression.gramian[..., None], ends.start
            while True:
                least = np.linalg.eigvalsh(gramians[faults, faults].T)[:, 0]
                richness[done : done + len(least)] = np.sqrt(np.maximum(least, 0))
                done += len(least)
                if done == ends.stop:
                    break
                stop = min(done + regression.room, ends.stop)
                gramians = regression.gramians(samples.part(done, stop))
        return richness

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
        self,
        false_alarm_rate: float = 1e-4,
        tolerance: PerSignal | None = None,
        *,
        false_alarm_every: float | None = None,
    ) -> list[Alarm]:
        """The episodes in which the plant differed from its model, or from its baseline.

        Parameters
        ----------
        false_alarm_rate : float
            The chance that a healthy plant raises an alarm within the time of one window.
        tolerance : float, or one per fault, or some by name, optional
            The change that does not matter.
        false_alarm_every : float, optional
            The mean time between false alarms, in seconds. It overrules `false_alarm_rate`.

        Returns
        -------
        list of Alarm
            In the order of time; empty if there was none. Look at `blind` too.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> estimator.track(estimator.simulate(power, rng=0)).alarms()
        []
        """
        log = AlarmLog(self._setup, false_alarm_rate, false_alarm_every, tolerance)
        run = self._run
        if run.analog:  # the tests take the samples as they were logged
            run = Run.matched(run.record, log.detector.residuals.scheme)
        pieces = self._screen().through(run)
        log.extend([x for piece in pieces for x in log.detect(piece, self._trace)], self._windows)
        if log.alarms and self._unfamiliar:
            # Under feedback, what the signals do after an alarm may be the fault's own doing.
            before = round(log.alarms[0].onset / run.dt) + 1
            if doubt := self._unfamiliar_in(self._run.during(range(min(before, len(self._run))))):
                warn(doubt)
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
        false_alarm_every: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw each fault with its confidence band. Gives the axes.

        `truth` takes any form that `DAESystem.simulate` takes for faults. Blind stretches are grey.
        With `false_alarm_every` or `false_alarm_rate`, alarms beyond `tolerance` are marked.
        `ax` is one axes for all faults, or one for each.
        """
        width = normal_half_width(confidence)
        true_faults = None
        if truth is not None:
            samples = np.arange(len(self.valid))
            schedule = Schedule.of(truth, self.names, len(samples), "truth")
            true_faults = schedule.at(samples, np.zeros(1), self._setup.scheme.dt, linear=False)[
                :, 0
            ].T
        alarms = []
        if false_alarm_every is not None:
            alarms = self.alarms(tolerance=tolerance, false_alarm_every=false_alarm_every)
        elif false_alarm_rate is not None:
            alarms = self.alarms(false_alarm_rate, tolerance)
        return plots.bands(
            self.time,
            self.names,
            self.faults,
            half_width=width * self.stderr,
            confidence=confidence,
            truth=true_faults,
            alarms=alarms,
            blind=self.blind,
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

    @cached_property
    def _unfamiliar(self) -> str:
        return self._unfamiliar_in(self._run)

    def _unfamiliar_in(self, run: Run) -> str:
        setup = self._setup
        if setup.healthy is None:
            return ""
        reference = Reference(setup.scheme.problem, setup.healthy)
        logged = Logged(run.signals, run.dt)
        clauses = reference.unfamiliar(run.record.conditions, logged, at_the_mean=False)
        return unfamiliar_in_words(clauses)

    def _screen(self) -> SampleScreen:
        setup = self._setup
        return SampleScreen(setup.scheme, setup.memory.length, watching=setup.skip_outliers)

    def _screened(self) -> Samples:
        """All the samples as the windows had them. Gaps are zero."""
        signals, length = len(self._run.logged), len(self._run)
        z, missing, done = np.zeros((signals + 1, length)), np.zeros((signals, length), bool), 0
        for piece in self._screen().through(self._run):
            if not isinstance(piece, int):
                there = slice(done, done + piece.length)
                z[:, there], missing[:, there] = piece.z, piece.flags()
            done += piece if isinstance(piece, int) else piece.length
        return Samples(z, missing)

    def _blank(self, *rows: int) -> Array:
        """Each entry is written once, later."""
        return np.empty((*rows, len(self._run)))

    def _leave_blank(self, times: slice) -> None:
        for array in (
            self.faults,
            self.stderr,
            self._offsets,
            self._statistic,
            self._own_variances,
        ):
            if array is not None:
                array[..., times] = np.nan

    def _store(self, solved: SolvedWindows, done: int) -> None:
        """Write some windows into the arrays, which are written up to the sample `done`."""
        setup, solutions, found = self._setup, solved.solutions, solved.report
        times, offsets = slice(solved.samples.start, solved.samples.stop), len(self._offsets)
        if done < times.start:
            self._leave_blank(slice(done, times.start))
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
        stages, samples = self._stages, solved.samples
        if stages and done == times.start and np.array_equal(stages[-1].centre, solved.centre):
            samples = range(stages.pop().samples.start, samples.stop)
        if not setup.nonlinear or solutions.determined.all():
            stages.append(_Stage(samples, solved.point, solved.centre))
        if self._richness is not None and solved.gramian is not None:
            faults = setup.scheme.parameters.faults
            least = np.linalg.eigvalsh(solved.gramian[faults, faults])[0]
            self._richness[times] = np.sqrt(max(least, 0))

    def _needs_relinearising(self, sample: int) -> bool:
        """Whether one more Gauss–Newton step would move this window's faults notably."""
        if self._setup.scheme.parameters.varying or not self.valid[sample]:
            return False
        first, faults = sample + 1 - self._setup.memory.length, self.faults[:, sample]
        if self._trace is not None:
            faults = self._trace.from_the_centre(faults, range(first, sample + 1))
        values = np.r_[self._offsets[:, sample], faults]
        try:
            there = linearised_at(self._setup, values, sample, analog=self._run.analog)
        except AemfError:
            return True  # the model has no sound filter there
        window = Window(self._screened().part(first, sample + 1), first)
        step = OneWindow.of(there, window).values - values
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
        if not self._automatic and self._needs_relinearising(last):
            notes.append(
                "These faults are too large for a first-order estimate: it is off by more than its "
                "standard errors. Relinearise more often with relinearize_every, or use estimate."
            )
        return notes + summary(self.outliers) + on_blindness(self.blind, self._silences)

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
        return Table(f"{self._unfamiliar}\n{title}".lstrip(), columns, self._notes(last))


def unfamiliar_in_track(track: Track) -> str:
    """In what its record is unlike the healthy runs, as sentences; or nothing."""
    return track._unfamiliar


def last_determined(track: Track) -> int | None:
    """The last sample whose window determines any fault, if there is one."""
    samples = np.flatnonzero(track.determined.any(0))
    return int(samples[-1]) if len(samples) else None
