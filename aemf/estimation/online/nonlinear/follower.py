"""A nonlinear plant's windows, one sample at a time. Between looks, the last estimate stands."""

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.window_test import Windows
from aemf.estimation.online.nonlinear.horizon import Horizon
from aemf.estimation.online.report import report, windows_to_test
from aemf.estimation.online.setup import Setup
from aemf.estimation.signals import Stretch


class HorizonFollower:
    """It serves a stream as `Follower` does."""

    def __init__(self, setup: Setup, *, looks_wanted: bool) -> None:
        self._setup, self._window, self._looks_wanted = setup, setup.memory.length, looks_wanted
        signals = setup.scheme.sizes.y + setup.scheme.sizes.u
        self._signals = np.zeros((self._window, signals + 1))
        self._missing = np.zeros((self._window, signals), bool)
        self._horizon, self.samples = Horizon(setup), 0
        self.skip(0)

    def skip(self, samples: int) -> None:
        """Let time pass, and fill the window anew."""
        self.samples += samples
        self._next_look = self.samples + self._window
        self._faults, self._stderr = np.full((2, len(self._setup.scheme.ports.faults)), np.nan)
        self._valid = False

    def take(
        self, z: Array, missing: Array | None = None
    ) -> tuple[Array, Array, bool, Windows | None]:
        """The faults and their standard errors, whether all are determined, and any look."""
        slot, look = self.samples % self._window, None
        self._signals[slot], self._missing[slot] = z, False if missing is None else missing
        self.samples += 1
        if self.samples == self._next_look:
            self._next_look += self._setup.hop
            look = self._look()
        return self._faults.copy(), self._stderr.copy(), self._valid, look

    def healthy_columns(self, samples: int) -> Array:
        """The latest of `WindowFit.healthy_columns`."""
        return self._fit.healthy_columns[-samples:]

    def _look(self) -> Windows | None:
        first = self.samples - self._window
        slots = np.arange(first, self.samples) % self._window
        missing = self._missing[slots].T
        samples = Stretch(self._signals[slots].T.copy(), missing if missing.any() else None)
        self._fit = self._horizon.fit(first, samples)
        solutions = self._fit.solutions
        with np.errstate(all="ignore"):  # what is not determined is NaN
            found = report(self._setup, range(self.samples - 1, self.samples), solutions, None)
            self._faults, self._valid = found.faults[:, 0], bool(found.valid[0])
            self._stderr = np.sqrt(self._setup.with_spread(found.own_variances[:, 0]))
            return windows_to_test(solutions, found, None) if self._looks_wanted else None
