"""The active test that users hold: it ties the samples to the analyses."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aemf.active.drive import Drive
from aemf.active.handover import Plan
from aemf.active.interim import FitRequest, Interim, Timetable, analyse, described, opening
from aemf.active.setup import ActiveSetup
from aemf.base import checks, digits
from aemf.base.errors import AemfError, quoted, warn
from aemf.base.tables import Table, Tabular, table_of
from aemf.base.types import Array, Faults, Panels, PerSignal, Seed
from aemf.data.record import Record
from aemf.design.designer import repeatable
from aemf.design.limits import Limits
from aemf.estimator import FaultEstimator
from aemf.fit.causes.ranking import Ranking
from aemf.fit.estimate import Estimate
from aemf.models.boundary import Controller
from aemf.plots import inputs as plots

#: After a breach, the input resumes at this size, and designs use this share of the limits.
_RESUMED_SIZE, _HEADROOM = 0.5, 0.8
#: The test ends at this breach, or if the outputs stay beyond their limits for so many periods.
_LAST_BREACH, _MOST_PERIODS_BEYOND = 3, 10


class _Breach(NamedTuple):
    sample: int
    outputs: list[str]


@dataclass
class _Pause:
    """The rest that follows a breach."""

    since: int
    calm_since: int
    cycle: Array  # to resume with


class ActiveTest(Tabular):
    """Sizes the faults, or names the cause, with an input that adapts as the test runs.

    It starts with a broad signal, and designs again for what is still unknown, each time that the
    record has doubled. Your own loop reads the rig and drives it::

        while not test.done:
            u = test.step(y)  # y was measured just now; hold u until the next sample

    The input starts from rest and ends there: at zero, or the allowed value nearest to it.

    Parameters
    ----------
    estimator : FaultEstimator
        Linear or nonlinear, with any baseline and offsets.
    limits : one limit, or a list
        Input limits hold on every sample, also where one design follows another. An `OutputLimit`
        applies to the readings. It is met with a margin, and a reading beyond it winds the input
        down.
    period : int
        Of the inputs, in samples. Let it hold a few of the plant's slowest swings or lags.
    precision : float, or one per fault, or some by name, optional
        The standard error wanted, as 0.01 for 1 %.
    confidence : float, optional
        Such as 0.99: run until one explanation is so probable, or one group that no input can
        separate. The faults need not be identifiable together. With a `precision` too, until both.
    candidates : sequence of str, optional
        With `confidence`: as in `FaultEstimator.explain`.
    rng : int or numpy.random.Generator, optional
        Without it, a fixed seed is used. Without an executor, the same seed and readings give the
        same inputs.
    controller : control.StateSpace or array_like, optional
        Negative feedback, for a linear plant. `step` runs it, and gives its output plus the test's
        signal. Amplitude and slew limits hold for that sum too.
    executor : concurrent.futures.Executor, optional
        Runs the fits and the designs, so that `step` never waits for them. Give one on a real rig.
    max_duration : float, optional
        In the unit of `dt`; a thousand periods by default. A test that would need longer stops as
        soon as that is clear.

    Attributes
    ----------
    done : bool
        Whether the test is over, and its input back at rest. Further steps keep it there.
    reached : bool
        Whether it ended at its goal. If not, `notes` and a warning say why.
    estimate : Estimate or None
        With a `precision`: from the latest fit that succeeded.
    ranking : Ranking or None
        With a `confidence`: the latest.
    """

    def __init__(
        self,
        estimator: FaultEstimator,
        limits: Limits,
        *,
        period: int,
        precision: PerSignal | None = None,
        confidence: float | None = None,
        candidates: Sequence[str] | None = None,
        rng: Seed = None,
        controller: Controller | None = None,
        executor: Executor | None = None,
        max_duration: float | None = None,
    ) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise AemfError(
                "executor must have submit(), as concurrent.futures.ThreadPoolExecutor(1) has; "
                f"got {type(executor).__name__}."
            )
        self._setup = ActiveSetup.of(
            estimator,
            limits,
            period=period,
            precision=precision,
            confidence=confidence,
            candidates=candidates,
            controller=controller,
            max_duration=max_duration,
        )
        self._rng, self._executor = repeatable(rng), executor
        self._drive = Drive(self._setup, opening(self._setup, self._rng))
        self._schedule = Timetable(self._setup, on_an_executor=executor is not None)
        self.done, self.reached = False, False
        self.estimate: Estimate | None = None
        self.ranking: Ranking | None = None
        self._ending: str | None = None
        self._pause: _Pause | None = None
        # The analysis that is under way, and the plan that waits for its period to begin.
        self._future: Future[Interim] | None = None
        self._requested_at = 0
        self._next_plan: Plan | None = None
        self._last_interim = Interim(samples=0)
        self._progress: list[plots.Milestone] = []
        self._odds: list[plots.Odds] = []
        self._changes: list[int] = []
        self._breaches: list[_Breach] = []
        self._failures: list[Interim] = []

    def step(self, y: ArrayLike) -> Array:
        """Take the outputs that were measured just now, and give the inputs, shape (inputs,).

        `y` has a value for each output, in order or by label. NaN stands for a lost reading.
        """
        drive = self._drive
        drive.read(self._readings(y))
        if drive.now == 0:
            drive.leave_room_for_offsets()
        if self._ending is None:
            self._guard_the_outputs()
        if self._ending is None:
            self._see_to_the_analyses()
        if self._next_plan is not None and drive.now % self._setup.period == 0:
            self._change_plan(self._next_plan)
        inputs = drive.act()
        if self._ending is not None and not self.done and drive.at_rest:
            self.done = True
            if not self.reached:
                warn(self._ending)
        return inputs

    @property
    def record(self) -> Record | None:
        """Every sample so far, whatever was raised; None before the first."""
        samples, scheme = self._drive.log.samples(), self._setup.scheme
        return samples.record(scheme.ports, scheme.dt) if samples.length else None

    @property
    def notes(self) -> tuple[str, ...]:
        """How the test stands or why it ended, and then what went wrong on the way."""
        notes, dt = [self._ending or self._outlook()], self._setup.scheme.dt
        if self._last_interim.finding is not None:
            notes += self._last_interim.finding.notes
        for sample, outputs in self._breaches:
            notes.append(
                f"At t = {sample * dt:g}, {quoted(outputs)} went beyond its limit, and the input "
                "was wound down."
            )
        if self._failures:
            last = self._failures[-1]
            notes.append(
                f"{len(self._failures)} of the fits and designs failed, which left the input as it "
                f"was. The last, at t = {last.samples * dt:g}: {last.failure}"
            )
        if self._drive.saturated:
            notes.append(
                f"With the controller's output, the input was cut to its limits at "
                f"{self._drive.saturated} samples. The record holds what was applied."
            )
        return tuple(notes)

    def plot(self, *, truth: Faults | None = None, ax: Panels | None = None) -> Array:
        """Draw the input, and below it the way to the goal. Gives the axes.

        A precision takes two more, for the estimates and their errors. A confidence takes one.
        """
        setup, dt = self._setup, self._setup.scheme.dt
        names = setup.estimator.names
        return plots.test(
            self._drive.log.samples().inputs,
            self._progress,
            self._odds,
            input_labels=setup.scheme.ports.inputs,
            names=names,
            dt=dt,
            changes=[sample * dt for sample in self._changes],
            precision=setup.precision,
            confidence=setup.confidence,
            truth=None if truth is None else checks.fault_vector(truth, names, "truth"),
            ax=ax,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no executor, and makes again an analysis that was under way."""
        return self.__dict__ | {"_executor": None, "_future": None}

    def _readings(self, y: Any) -> Array:
        labels = self._setup.scheme.ports.outputs
        if checks.by_name(y):
            named = dict(y)
            checks.positions(labels, list(named), "y lacks an output")
            y = [named[label] for label in labels]
        readings = checks.real_array(y, "y", finite=False).ravel()
        if len(readings) != len(labels):
            raise AemfError(
                f"y must hold one reading for each of {quoted(labels)}; got {len(readings)}. "
                "Give NaN for one that was lost."
            )
        return readings

    def _guard_the_outputs(self) -> None:
        """A breach winds the input down. After a calm period, it resumes at half its size."""
        drive, period, pause = self._drive, self._setup.period, self._pause
        beyond = drive.beyond_limits()
        if pause is None:
            if beyond:
                self._begin_pause(beyond)
            return
        if beyond or not drive.at_rest:
            pause.calm_since = drive.now
        if beyond and drive.now - pause.since >= _MOST_PERIODS_BEYOND * period:
            self._give_up(f"{quoted(beyond)} stays beyond its limit with the input at rest.")
        elif drive.now % period == 0 and drive.now - pause.calm_since >= period:
            drive.resume(self._setup.rules.scaled(pause.cycle, _RESUMED_SIZE))
            self._schedule.design_after(drive.now + period)
            self._pause = None

    def _begin_pause(self, beyond: list[str]) -> None:
        drive = self._drive
        self._breaches.append(_Breach(drive.now, beyond))
        self._pause, self._next_plan = _Pause(drive.now, drive.now, drive.plan.cycle), None
        drive.wind_down()
        if len(self._breaches) == _LAST_BREACH:
            self._give_up(
                f"the outputs broke their limits {_LAST_BREACH} times. The model, its noise or a "
                "disturbance is not as stated. Mend that, or narrow the input limits."
            )

    def _see_to_the_analyses(self) -> None:
        now = self._drive.now
        if self._future is None and now >= self._schedule.next_analysis:
            self._requested_at, self._future = now, self._started(self._request())
        if self._future is not None and self._future.done():
            future, self._future = self._future, None
            try:
                found = future.result()
            except Exception as error:  # the executor's own failure
                found = Interim(self._requested_at + 1, failure=described(error))
            self._take_in(found)
        elif self._future is not None and (reason := self._schedule.reason_to_stop_waiting(now)):
            self._give_up(reason)

    def _request(self) -> FitRequest:
        drive = self._drive
        change_at = self._schedule.change_at(drive.now, drive.plan)
        return FitRequest(
            samples=drive.log.samples(),
            plan=drive.plan,
            change_at=change_at if self._pause is None and self._next_plan is None else None,
            headroom=_HEADROOM ** len(self._breaches),
            seed=int(self._rng.integers(2**63)),
        )

    def _started(self, request: FitRequest) -> "Future[Interim]":
        future: Future[Interim] = Future()
        if self._executor is None:
            future.set_result(analyse(self._setup, request))
            return future
        try:
            return self._executor.submit(analyse, self._setup, request)
        except Exception as error:  # as of an executor that was shut down
            future.set_exception(error)
            return future

    def _take_in(self, found: Interim) -> None:
        self._last_interim = found
        if found.failure is not None:
            self._failures.append(found)
        if found.estimate is not None:
            self.estimate = estimate = found.estimate
            time = found.samples * self._setup.scheme.dt
            self._progress.append(
                plots.Milestone(time, estimate.faults, estimate.stderr, estimate.interval())
            )
        if found.ranking is not None:
            self.ranking = found.ranking
        if found.probabilities is not None:
            time = found.samples * self._setup.scheme.dt
            self._odds.append(plots.Odds(time, found.probabilities))
        if found.reached:
            self.reached = True
            time = found.samples * self._setup.scheme.dt
            self._end(f"The {self._goal(found)} was reached at t = {time:g}.")
        elif reason := self._schedule.reason_to_give_up(found):
            self._give_up(reason)
        else:
            self._schedule.after(found)
            is_outdated = any(breach.sample > self._requested_at for breach in self._breaches)
            if found.plan is not None and not is_outdated:
                self._next_plan = found.plan

    def _change_plan(self, plan: Plan) -> None:
        """A plan that comes late still fits, if the period before is the one that it expected."""
        drive, self._next_plan = self._drive, None
        if drive.now == plan.start or plan.start >= drive.plan.steady_from:
            drive.plan = plan._replace(start=drive.now)
            self._changes.append(drive.now)
        else:
            self._schedule.design_after(drive.now + 1)

    def _give_up(self, reason: str) -> None:
        self._end(f"The {self._goal(self._last_interim)} cannot be reached: {reason}")

    def _goal(self, found: Interim) -> str:
        """The one that an analysis was after."""
        is_fitted = self._setup.confidence is None or found.estimate is not None
        return "precision" if is_fitted else "confidence"

    def _end(self, ending: str) -> None:
        self._ending, self._next_plan = ending, None
        self._drive.wind_down()
        if self._future is not None:
            self._future.cancel()

    def _outlook(self) -> str:
        found, dt = self._last_interim, self._setup.scheme.dt
        running = f"Running, at t = {self._drive.log.length * dt:g}"
        if found.estimate is None or found.remaining is None or np.isinf(found.remaining):
            return running + "."
        due = (found.samples + found.remaining) * dt
        return f"{running}; the precision is due at about {due:.3g}."

    def _table(self) -> Table:
        status, *events = self.notes
        if self.ranking is not None and self.estimate is None:
            table = table_of(self.ranking)
            return table._replace(title=f"{status}\n{table.title}", notes=events)
        if self.estimate is None:
            data = {"fault": self._setup.estimator.names, "precision": self._setup.precision}
            wanted = [digits.size_text(*x) if x[1] < np.inf else "any" for x in zip(*data.values())]
            return Table(status, data | {"precision": wanted}, events, data)
        table = table_of(self.estimate)
        events += [] if self.ranking is None else [self.ranking.verdict]
        return table._replace(title=f"{status}\n{table.title}", notes=[*table.notes, *events])
