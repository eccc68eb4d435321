"""Size the faults: move the window through the samples, in blocks of any length."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.likelihood.run import Samples
from aemf.monitor.conditions import ConditionTrace
from aemf.monitor.horizon import Horizon
from aemf.monitor.regression import (
    Linearisation,
    MovingRegression,
    Report,
    Solutions,
    Window,
    WindowSum,
    report,
)
from aemf.monitor.relinearise import Trust, linearised_at, probe, supervise
from aemf.monitor.screening import SamplesOrGap
from aemf.monitor.setup import Setup


class SolvedWindows(NamedTuple):
    """Some windows in a row, solved."""

    samples: range  # at which they end
    solutions: Solutions
    error: Array | None  # of the linearisation, (unknowns, time)
    report: Report
    checks: slice  # which of them end at a check
    #: The point of linearisation, and the unknowns that it stands for.
    point: Array
    centre: Array
    #: The regressors' Gramian, where the windows cannot be summed again: for a nonlinear plant.
    gramian: Array | None = None

    def under(self, trace: ConditionTrace | None, window: int) -> "SolvedWindows":
        """With a report of changes from the rig that is healthy under those conditions."""
        if trace is None:
            return self
        return self._replace(report=trace.from_the_healthy(self.report, self.samples, window))


class LatestWindow(NamedTuple):
    """One window that is summed, and solved only if its estimate is asked for."""

    sample: int
    regression: MovingRegression
    sums: WindowSum
    error: Array | None  # of the linearisation
    trace: ConditionTrace | None = None

    def estimate(self) -> tuple[Array, Array, bool]:
        """The faults, their standard errors, and whether all are determined."""
        setup = self.regression.linearisation.setup
        parameters, error = setup.scheme.parameters, self.error
        if error is None and self.trace is None and not parameters.varying:
            plain = self.regression.plainly_solved(self.sums)
            if plain is not None:
                values, variances = plain[0][parameters.faults], plain[1][parameters.faults]
                return values, np.sqrt(setup.with_spread(variances)), True
        ends, solutions = range(self.sample, self.sample + 1), self.regression.solved(self.sums)
        found = report(setup, ends, solutions, None if error is None else error[:, None])
        if self.trace is not None:
            found = self.trace.from_the_healthy(found, ends, setup.memory.length)
        return _last(setup, found)


class Sizer(ABC):
    """It keeps the last window's signals.

    Attributes
    ----------
    samples : those taken or skipped so far
    """

    def __init__(self, setup: Setup, signals: int) -> None:
        self._setup, self._window = setup, setup.memory.length
        self._signals = np.zeros((self._window, signals + 1))
        self._missing = np.zeros((self._window, signals), bool)
        self.samples, self._first_full = 0, self._window - 1

    def take(self, samples: SamplesOrGap) -> Iterator[SolvedWindows]:
        """Nothing comes of those before the window is full. After a gap it fills anew."""
        if isinstance(samples, int):
            self.samples += samples
            self._first_full = self.samples + self._window - 1
            return
        first, stop = self.samples, self.samples + samples.length
        if first < self._first_full:
            filling = samples.part(0, self._first_full - first)
            self._remember(filling)
            self.samples += filling.length
        while self.samples < stop:
            yield from self._take_some(samples.part(self.samples - first))

    def take_quickly(self, z: Array) -> list[SolvedWindows] | LatestWindow:
        """`take`, for one sample that lacks nothing."""
        return list(self.take(Samples(z[:, None], None)))

    @abstractmethod
    def _take_some(self, samples: Samples) -> Iterator[SolvedWindows]:
        """One of them at least."""

    def _remember(self, samples: Samples) -> None:
        """The next ones."""
        kept = samples.part(max(samples.length - self._window, 0))
        slots = (self.samples + samples.length - np.arange(kept.length, 0, -1)) % self._window
        self._signals[slots] = kept.z.T
        self._missing[slots] = False if kept.missing is None else kept.missing.T

    def _recent(self) -> Window:
        """The window that ends with the next sample, which must have been remembered."""
        first = self.samples + 1 - self._window
        slots = np.arange(first, self.samples + 1) % self._window
        z, missing = np.ascontiguousarray(self._signals[slots].T), self._missing[slots].T
        return Window(Samples(z, missing if missing.any() else None), first)

    def _checks(self) -> slice:
        """Among the next samples."""
        hop = self._setup.check_every
        return slice((self._first_full - self.samples) % hop, None, hop)


class FilterSizer(Sizer):
    """For a linear plant.

    With `relinearize_every`, the point moves to the latest estimate after each so many samples.
    Without, it moves when a probe finds that it must, if the method allows.
    """

    def __init__(
        self, setup: Setup, *, relinearize_every: int | None = None, analog: bool = False
    ) -> None:
        healthy = Linearisation.healthy(setup, analog=analog)
        super().__init__(setup, signals=healthy.filters.base.B.shape[1] - 1)
        self._every, self._analog = relinearize_every, analog
        self._automatic = relinearize_every is None and setup.scheme.optimal
        self._regression, self._moved_at = MovingRegression(healthy, 0), 0
        self._trust = Trust.initial(len(setup.scheme.parameters))
        self._error: Array | None = None  # of the linearisation, at the last check
        self._last: Solutions | None = None

    def take_quickly(self, z: Array) -> list[SolvedWindows] | LatestWindow:
        age, slot = self.samples - self._first_full, self.samples % self._window
        if age <= 0:
            return super().take_quickly(z)
        self._signals[slot], self._missing[slot] = z, False
        sums = self._regression.advance_quickly(z)
        if age % self._setup.check_every == 0:
            return list(self._supervised(Samples(z[:, None], None), self._regression.solved(sums)))
        self.samples += 1
        return LatestWindow(self.samples - 1, self._regression, sums, self._error)

    def _take_some(self, samples: Samples) -> Iterator[SolvedWindows]:
        is_scheduled = self._every is not None and self.samples % self._every == 0
        linearisation = present = self._regression.linearisation
        if is_scheduled and self.samples > self._first_full:
            linearisation = self._on_schedule()
        if self.samples == self._first_full or linearisation is not present:
            samples = samples.part(0, 1)
            self._remember(samples)
            return self._supervised(samples, self._begin(linearisation))
        room = self._regression.room
        if self._every is not None:
            room = min(room, self._every - self.samples % self._every)
        samples = samples.part(0, room)
        return self._supervised(samples, self._regression.advance(samples))

    def _begin(self, linearisation: Linearisation) -> Solutions:
        """Run its filters over the recent window."""
        if linearisation is not self._regression.linearisation:
            self._moved_at = self.samples
        recent, self._error = self._recent(), None
        self._regression = MovingRegression(linearisation, recent.first)
        return self._regression.begin(recent.samples)

    def _supervised(self, samples: Samples, solutions: Solutions) -> Iterator[SolvedWindows]:
        """Cut at each probe. If one moves the point, the samples after it are left."""
        while True:
            count, error = self._until_a_probe(solutions)
            if count == samples.length:
                yield self._sizes(samples, solutions, error)
                return
            if count:
                yield self._sizes(samples.part(0, count), solutions.at(slice(count)), error)
            samples, solutions = samples.part(count), solutions.at(slice(count, None))
            self._remember(samples.part(0, 1))
            present, is_first = self._regression.linearisation, self.samples == self._first_full
            recent, own = self._recent(), solutions.at(slice(1))
            successor, self._trust = probe(present, self._trust, recent, own, first=is_first)
            if successor is not present:
                samples, solutions = samples.part(0, 1), self._begin(successor)

    def _until_a_probe(self, solutions: Solutions) -> tuple[int, Array | None]:
        """How many of these windows come before one, and their errors: those of the last check."""
        length, checks, errors = len(solutions.dof), self._checks(), None
        places, count = np.arange(length)[checks], length
        if self._automatic and len(places):
            with np.errstate(all="ignore"):  # what is not determined is NaN
                errors, due = supervise(
                    self._regression.linearisation,
                    self._trust,
                    self.samples + places,
                    solutions if length == 1 else solutions.at(checks),
                )
            if due.any():
                count, places = int(places[due.argmax()]), places[: due.argmax()]
        if errors is None and self._error is None:
            return count, None
        held = np.zeros((len(solutions.values), len(places) + 1))
        held[:, 0] = 0 if self._error is None else self._error
        held[:, 1:] = 0 if errors is None else errors[:, : len(places)]
        self._error = held[:, -1] if held[:, -1].any() else None
        return count, np.repeat(held, np.diff(np.r_[0, places, count]), axis=1)

    def _sizes(self, samples: Samples, solutions: Solutions, error: Array | None) -> SolvedWindows:
        self._remember(samples)
        ends, checks = range(self.samples, self.samples + samples.length), self._checks()
        self.samples, self._last = ends.stop, solutions
        found, there = report(self._setup, ends, solutions, error), self._regression.linearisation
        return SolvedWindows(
            ends, solutions, error, found, checks, there.filters.point, there.centre
        )

    def _on_schedule(self) -> Linearisation:
        """The filters at the last estimate, if there is one."""
        if self._last is not None and self._last.determined[:, -1].all():
            values = self._last.values[:, -1]
            try:
                return linearised_at(self._setup, values, self.samples - 1, analog=self._analog)
            except AemfError as error:
                time = self.samples * self._setup.scheme.dt
                warn(f"The filters were not relinearised at t = {time:g}. {error}")
        return self._regression.linearisation

    # A python-control block keeps all of its state in one vector.

    def packed(self) -> Array:
        """All that changes in a sizer that neither skips nor lacks a value."""
        centre = self._regression.linearisation.centre
        error = 0 * centre if self._error is None else self._error
        arrays = centre, error, self._trust.packed(), self._signals.ravel()
        return np.concatenate([[self.samples, self._moved_at], *arrays, self._regression.packed()])

    def unpack(self, state: Array) -> None:
        """Return to the state that `packed` gave. The filters are designed again if they differ."""
        unknowns = len(self._trust.checked)
        edges = np.cumsum([2, unknowns, unknowns, len(self._trust.packed()), self._signals.size])
        numbers, centre, error, trust, signals, regression = np.split(state.copy(), edges)
        self.samples, self._moved_at = map(round, numbers.tolist())
        if not np.array_equal(centre, self._regression.linearisation.centre):
            linearisation = Linearisation.healthy(self._setup)
            if centre.any():
                linearisation = linearised_at(self._setup, centre, self._moved_at)
            self._regression = MovingRegression(linearisation, 0)
        self._trust, self._error = self._trust.unpacked(trust), error if error.any() else None
        self._signals = signals.reshape(self._signals.shape)
        self._regression.unpack(regression)


class HorizonSizer(Sizer):
    """For a nonlinear plant. It is fitted at each check, and that stands until the next."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, signals=setup.scheme.sizes.y + setup.scheme.sizes.u)
        self._horizon = Horizon(setup)

    def _take_some(self, samples: Samples) -> Iterator[SolvedWindows]:
        checks = self._checks()
        if checks.start == 0:
            self._remember(samples.part(0, 1))
            recent = self._recent()
            self._fit = self._horizon.fit(recent.first, recent.samples)
        samples, values = samples.part(0, checks.start or checks.step), self._fit.solutions.values
        self._remember(samples)
        ends = range(self.samples, self.samples + samples.length)
        self.samples, held = ends.stop, self._fit.solutions.at(np.zeros(len(ends), int))
        found = report(self._setup, ends, held, None)
        yield SolvedWindows(
            ends, held, None, found, checks, values[:, 0], values[:, 0], self._fit.gramian
        )


def sizer_of(setup: Setup, *, relinearize_every: int | None = None, analog: bool = False) -> Sizer:
    if setup.nonlinear:
        return HorizonSizer(setup)
    return FilterSizer(setup, relinearize_every=relinearize_every, analog=analog)


def last_estimate(
    setup: Setup, found: list[SolvedWindows] | LatestWindow
) -> tuple[Array, Array, bool]:
    """As `LatestWindow.estimate`."""
    if isinstance(found, LatestWindow):
        return found.estimate()
    if found:
        return _last(setup, found[-1].report)
    faults, stderr = np.full((2, len(setup.scheme.ports.faults)), np.nan)
    return faults, stderr, False


def _last(setup: Setup, found: Report) -> tuple[Array, Array, bool]:
    stderr = np.sqrt(setup.with_spread(found.own_variances[:, -1]))
    return found.faults[:, -1], stderr, bool(found.valid[-1])
