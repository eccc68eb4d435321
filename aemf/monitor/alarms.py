"""Alarms: the kernel raises them, the windows name suspects, and rivals have the last word."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array, PerSignal
from aemf.baseline.reference import Reference
from aemf.baseline.spread import rate_for_each, squared_quantile
from aemf.fit.causes.explain import Blame, Explainer
from aemf.fit.verdict import checked_tolerance
from aemf.likelihood.run import Run
from aemf.monitor.conditions import ConditionTrace
from aemf.monitor.detector import Detector
from aemf.monitor.kernel import Switch
from aemf.monitor.recent import RecentSamples
from aemf.monitor.residuals import healthy_residuals
from aemf.monitor.screening import SamplesOrGap
from aemf.monitor.setup import Setup
from aemf.monitor.sizing import SolvedWindows

#: Degrees of freedom at which quantiles are kept ready. The next lower one serves.
_DOFS = np.unique(np.geomspace(1, 1e5, 160).round())
#: Once an alarm is up, naming a healthy fault beside the true one may be this likely.
_NAMING_RATE = 0.005
#: With a tolerance, the windows get this share of the false alarms, and clear at the second rate.
_FOR_WINDOWS, _CLEARING_RATE = 0.25, 0.5
#: The votes by which a fault must lead. Neighbouring windows overlap, so one is no majority.
_LEAD = 2
#: Standard errors of a fault's estimate that are noise, and leak nowhere.
_MERE_NOISE = 2
#: An alarm is explained from a window on each side of its onset, within so many samples.
_LEAST_REACH, _MOST_REACH = 256, 8192
#: It is made so many samples after its first at the latest, with any that wait for a look.
LONGEST_INQUIRY = 3 * _MOST_REACH
#: A stream keeps the samples of so many alarms. An older one is then explained, read or not.
_MOST_KEPT = 200


class _Unexplained:
    """An alarm that is explained when its cause is first read: most loops read the onset alone."""

    __slots__ = ("_inquiry", "_suspects")
    _inquiry: "_Inquiry"
    _suspects: tuple[str, ...]

    def __getattr__(self, name: str) -> Any:
        if name not in ("faults", "causes", "explained"):
            raise AttributeError(name)
        return getattr(self._inquiry.blame(self._suspects), name)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """For `vars`."""
        return {each.name: getattr(self, each.name) for each in fields(Alarm)}


@dataclass(frozen=True, slots=True)
class Alarm(_Unexplained):
    """One episode during which the plant differed from its model.

    Its cause is worked out when it is first read, from a window on each side of its onset.

    Attributes
    ----------
    onset : float
        When a test first exceeded its threshold. `FaultEstimator.locate` dates the change itself.
    end : float or None
        When the plant had proved to be healthy again; None if that has not happened.
    faults : tuple of str
        The listed faults among the `causes`; empty while the data cannot say.
    causes : tuple of str
        The listed faults that stood out for most of the episode, unless an explanation that is
        clearly better has other causes: see `FaultEstimator.explain`.
    explained : bool
        False if no candidate explains it. With a baseline, nothing is named then.
    """

    onset: float
    end: float | None
    faults: tuple[str, ...]
    causes: tuple[str, ...] = field(default=(), compare=False)
    explained: bool = field(default=True, compare=False)


class _Inquiry:
    """The samples about an alarm's onset, and what they say of each set of suspects."""

    def __init__(self, explainer: Explainer, run: Run, tolerance: Array) -> None:
        self._explainer, self._tolerance, self.stop = explainer, tolerance, run.first + len(run)
        self._run: Run | None = run
        self._blames: dict[tuple[str, ...], Blame] = {}

    def blame(self, suspects: tuple[str, ...]) -> Blame:
        if suspects not in self._blames:
            if self._run is None:  # these are from long ago, and the last word stands
                return next(iter(self._blames.values()))
            self._blames[suspects] = self._explainer.blame(
                [self._run], dict.fromkeys(suspects, 0.0), self._tolerance
            )
        return self._blames[suspects]

    def close(self, suspects: tuple[str, ...]) -> None:
        """Keep the names for these, and let go of the samples."""
        self._blames, self._run = {suspects: self.blame(suspects)._replace(ranking=None)}, None


def blame_behind(alarm: Alarm) -> Blame:
    """With its ranking; or with a note on why the rivals could not be asked."""
    return alarm._inquiry.blame(alarm._suspects)


class Windows(NamedTuple):
    """Those that end at some checks, which are the first axis."""

    samples: Array
    faults: Array  # NaN where not determined
    own_variances: Array  # of the faults, without a baseline's spread
    dof: Array

    @classmethod
    def of(cls, all_sizes: Sequence[SolvedWindows]) -> "Windows":
        parts = []
        for sizes in all_sizes:
            checks, solutions, found = sizes.checks, sizes.solutions, sizes.report
            with np.errstate(all="ignore"):  # what is not determined is NaN
                as_tested = solutions.tested_variance[checks] / solutions.variance[checks]
            ends, variances = np.array(sizes.samples[checks], int), found.own_variances[:, checks]
            faults, dof = found.faults[:, checks].T, solutions.dof[checks]
            parts.append(cls(ends, faults, (variances * as_tested).T, dof))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Sequence["Windows"]) -> "Windows":
        return cls(*map(np.concatenate, zip(*parts)))

    def part(self, chosen: slice) -> "Windows":
        return Windows(*(array[chosen] for array in self))


class _WindowTest:
    """Whether each fault is beyond its tolerance, by Šidák's rule."""

    def __init__(self, setup: Setup, tolerance: Array, rate: float) -> None:
        self._spread, self._tolerance = setup.spread, tolerance
        each = rate_for_each(rate, len(tolerance))
        self._quantiles = squared_quantile(_DOFS, each)
        if self._spread is not None:
            self._window = self._spread.of_window(setup.memory.length)
            self._learnt = self._spread.quantiles(each, 1, self._window.dof)

    def __call__(self, windows: Windows) -> Array:
        """Each fault's distance from its tolerance over its margin; NaN if it is not determined."""
        margins = self.margins(windows.own_variances, windows.dof)
        with np.errstate(all="ignore"):
            return np.asarray((np.abs(windows.faults) - self._allowances(windows)) / margins)

    def margins(self, own_variances: Array, dof: Array) -> Array:
        """For windows, which are the first axis."""
        quantiles = self._quantiles[_DOFS[1:].searchsorted(dof, side="right"), None]
        if self._spread is None:
            return np.asarray(np.sqrt(quantiles * own_variances))
        variances = self._spread.along_faults(own_variances, self._window)
        return variances.margin(self._learnt._replace(own=quantiles))

    def _allowances(self, windows: Windows) -> Array | float:
        """Each fault's tolerance, or what the tolerated changes of the others can leak into it.

        A change that began within the window fits no constant faults, and moves the others by up to
        about as many standard errors as its own estimate has.
        """
        if not self._tolerance.any():
            return 0.0
        stderr = np.sqrt(windows.own_variances)
        tolerated = np.minimum(np.abs(windows.faults), self._tolerance) / stderr
        tolerated = np.fmax(tolerated - _MERE_NOISE, 0)
        from_others = tolerated.sum(1, keepdims=True) - tolerated
        return np.maximum(self._tolerance, stderr * from_others)


class _Episode:
    """An alarm that is up, and the votes for the faults that it names.

    A window that holds the change itself fits no constant faults, and spreads the blame. So the
    votes that count are those of *settled* windows, which begin after the onset. Until there are
    two, a fault is named only if it mostly stands out alone.
    """

    def __init__(self, onset: int, faults: int, memory: int) -> None:
        self.onset, self._memory = onset, memory
        self.inquiry: _Inquiry | None = None
        self._votes, self._early_votes = np.zeros((2, faults), int)
        self._ballots = self._early_ballots = 0
        #: Since when each fault has stood out without a break, and whether that was ever for long.
        self._unbroken_since, self._lasting = np.full(faults, np.inf), np.zeros(faults, bool)

    def vote(self, samples: Array, ratios: Array) -> None:
        settled, stands_out = int(samples.searchsorted(self.onset + self._memory)), ratios > 1
        counts = stands_out[:settled].sum(1)
        self._early_votes += stands_out[:settled][counts == 1].sum(0)
        self._early_ballots += int(np.count_nonzero(counts))
        samples, stands_out = samples[settled:, None], stands_out[settled:]
        if len(samples):
            self._ballots += int((~np.isnan(ratios[settled:])).any(1).sum())
            self._votes += stands_out.sum(0)
            self._follow_runs(samples, stands_out)

    def named(self) -> Array:
        """A fault that comes late in a long alarm has no majority, but counts if it lasts."""
        if self._ballots < _LEAD:
            return self._early_votes > self._early_ballots / 2
        return np.asarray((2 * self._votes - self._ballots >= _LEAD) | self._lasting)

    def _follow_runs(self, samples: Array, stands_out: Array) -> None:
        for sample, flags in zip(samples, stands_out):
            self._unbroken_since = np.where(flags, np.minimum(self._unbroken_since, sample), np.inf)
            # Longer than any one change stays in the window.
            self._lasting |= self._unbroken_since < sample - self._memory


class AlarmLog:
    """Keeps the alarms, from a user's arguments.

    Whether a change is within a tolerance is a question of its size. The kernel must leave a wide
    margin for that, so the windows may then raise an alarm too.

    Attributes
    ----------
    detector : the kernel's. Give the samples to `detect`, and its switches to `extend`
    tolerance : of each fault
    beyond_tolerance : the windows' tests that raise and that clear; None without a tolerance
    """

    def __init__(
        self, setup: Setup, rate: float | None, every: float | None, tolerance: PerSignal | None
    ) -> None:
        self._setup, self._names = setup, setup.scheme.ports.faults
        period, sizes = _period(setup, rate, every), checked_tolerance(tolerance, self._names)
        self._naming, self.beyond_tolerance = _WindowTest(setup, sizes, _NAMING_RATE), None
        if sizes.any():
            of_a_window = min(_FOR_WINDOWS * setup.memory.length / period, _NAMING_RATE)
            tests = (_WindowTest(setup, sizes, x) for x in (of_a_window, _CLEARING_RATE))
            self.beyond_tolerance, period = tuple(tests), period / (1 - _FOR_WINDOWS)
        self.detector = Detector(healthy_residuals(setup.scheme), setup.healthy, period, sizes)
        self._sources, self._beyond = 0, np.zeros(len(self._names), bool)
        self._episode: _Episode | None = None
        self._closed: list[Alarm] = []
        self._explainer = Explainer(
            setup.scheme.problem, setup.healthy, skip_outliers=setup.skip_outliers
        )
        self._recent = RecentSamples(setup.scheme.sizes.y + setup.scheme.sizes.u)
        self.tolerance = sizes
        self._reach = min(max(setup.memory.length, _LEAST_REACH), _MOST_REACH)
        self._last_end = 0
        self._trace: ConditionTrace | None = None

    @property
    def raised(self) -> bool:
        """Whether an alarm is up."""
        return self._episode is not None

    @property
    def needs_windows(self) -> bool:
        """Whether they could change anything while the kernel does not."""
        return self.raised or self.beyond_tolerance is not None

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far."""
        return [*self._closed, *([] if self._episode is None else [self._alarm(end=None)])]

    def detect(self, piece: SamplesOrGap, trace: ConditionTrace | None) -> list[Switch]:
        """The kernel's switches in it."""
        self._recent.add(piece)
        self._trace = trace
        return self.detector.take(piece, trace)

    def forget(self) -> None:
        """Let go of what no alarm can need any more, once `extend` has had all switches."""
        if self._episode is not None and self._recent.count >= self._episode.onset + self._reach:
            self._inquiry(self._episode, self._recent.count)
        # An alarm rises within the samples that the detector still holds, or later.
        self._recent.forget_before(self.detector.residuals.samples - 2 * self._reach)
        if len(self._closed) > _MOST_KEPT:
            alarm = self._closed[-1 - _MOST_KEPT]
            alarm._inquiry.close(alarm._suspects)

    def extend(self, switches: Sequence[Switch], windows: Windows | None) -> list[Switch]:
        """Take in the kernel's switches and the windows of the same samples. Gives its own."""
        if windows is not None:
            switches = sorted([*switches, *self._by_size(windows)], key=lambda x: (x[0], not x[1]))
        own = []
        for switch in switches:
            if windows is not None:
                before = int(windows.samples.searchsorted(switch.sample))
                self._vote(windows.part(slice(before)))
                windows = windows.part(slice(before, None))
            self._sources += 1 if switch.is_up else -1
            if self._episode is None:
                memory = self._setup.memory.remembered
                self._episode = _Episode(switch.sample, len(self._names), memory)
                own.append(switch)
            elif not self._sources:
                self._closed.append(self._alarm(end=switch.sample))
                self._episode, self._last_end = None, switch.sample
                own.append(switch)
        if windows is not None:
            self._vote(windows)
        return own

    def _by_size(self, windows: Windows) -> list[Switch]:
        """A fault that is beyond its tolerance stays so until a window shows it within."""
        if self.beyond_tolerance is None:
            return []
        switches, (raising, clearing) = [], (test(windows) for test in self.beyond_tolerance)
        for sample, is_beyond, is_within in zip(windows.samples, raising > 1, clearing < 1):
            was_up, self._beyond = self._beyond.any(), is_beyond | (self._beyond & ~is_within)
            if self._beyond.any() != was_up:
                switches.append(Switch(int(sample), not was_up))
        return switches

    def _vote(self, windows: Windows) -> None:
        if self._episode is not None and len(windows.samples):
            self._episode.vote(windows.samples, self._naming(windows))

    def _alarm(self, end: int | None) -> Alarm:
        assert self._episode is not None
        alarm, episode, dt = Alarm.__new__(Alarm), self._episode, self._setup.scheme.dt
        known = {
            "onset": episode.onset * dt,
            "end": None if end is None else end * dt,
            "_suspects": tuple(name for name, named in zip(self._names, episode.named()) if named),
            "_inquiry": self._inquiry(episode, self._recent.count if end is None else end),
        }
        for name, value in known.items():
            object.__setattr__(alarm, name, value)
        return alarm

    def _inquiry(self, episode: _Episode, now: int) -> _Inquiry:
        start = max(episode.onset - self._reach, self._last_end)
        stop = min(episode.onset + self._reach, now)
        if episode.inquiry is None or episode.inquiry.stop < stop:
            run = Run.of_samples(
                self._setup.scheme, self._recent.between(start, max(stop, start + 1)), start
            )
            episode.inquiry = self._inquiry_into(run)
        return episode.inquiry

    def _inquiry_into(self, run: Run) -> _Inquiry:
        """About the rig under the mean of its conditions then."""
        setup, trace, samples = self._setup, self._trace, range(run.first, run.first + len(run))
        if trace is None or setup.healthy is None:
            return _Inquiry(self._explainer, run, self.tolerance)
        values = trace.values_during(samples)
        reference = Reference(setup.scheme.problem, setup.healthy).under(values)
        explainer = Explainer(*reference, skip_outliers=setup.skip_outliers)
        run = replace(run, healthy_moves=trace.conditions.moves(values))
        return _Inquiry(explainer, run, self.tolerance)


def _period(setup: Setup, rate: float | None, every: float | None) -> float:
    """The mean number of samples from one false alarm to the next."""
    if every is None:
        return setup.memory.length / checks.probability(rate, "false_alarm_rate")
    samples = checks.positive(every, "false_alarm_every") / setup.scheme.dt
    if samples < 1:
        raise AemfError(
            f"false_alarm_every is {every:g} s, which is less than a sample. It is the mean time "
            "between false alarms, in seconds: 86400 for one a day."
        )
    return samples
