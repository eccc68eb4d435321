"""What a rig is like while it is healthy."""

import os

import numpy as np
from scipy import special

from aemf.base import digits
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.baseline import file
from aemf.baseline.contents import Healthy
from aemf.baseline.spread import rate_for_each

#: A change counts as detectable if a test at this rate finds it with this probability.
_RATE, _POWER = 0.01, 0.9

LACKS_CANDIDATES = (
    "This baseline knows the listed faults alone, so it cannot weigh other causes against them: a "
    "fault that is not listed may be blamed on one that is. Calibrate again to mend that."
)


class Baseline(Tabular):
    """What `FaultEstimator.calibrate` learnt from healthy records.

    Give it to `FaultEstimator` as ``baseline=``, with the same model and sample time. The window
    may differ.

    Attributes
    ----------
    names : tuple of str
        The faults.
    dt : float
    runs : int
        The number of healthy records.
    faults : ndarray, shape (faults,)
        The healthy rig, as faults of the model: ``system.at(baseline)`` is that rig.
    parameters : dict of name to float
        Its physical values; empty unless the model was built `from_parameters`.
    noise : dict of label to float
        Its levels of noise, named as in `Estimate`.
    notes : tuple of str

    Examples
    --------
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
    >>> power = np.tile(np.repeat([60, 0], 150), 6)
    >>> healthy = [estimator.simulate(power, rng=i) for i in range(5)]
    >>> estimator.calibrate(healthy).baseline.save("rig.json")
    >>> baseline = aemf.Baseline.load("rig.json")
    >>> monitor = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600, baseline=baseline)
    """

    def __init__(self, healthy: Healthy) -> None:
        self._healthy = healthy
        self.names, self.dt = healthy.model.labels["faults"], healthy.model.dt
        self.runs, self.faults = healthy.spread.runs, healthy.faults.copy()
        self.parameters, self.noise = dict(healthy.parameters), healthy.noise.by_name()
        self.notes = healthy.notes

    @property
    def spread(self) -> Array:
        """The standard deviation of each fault's estimate between the runs; NaN for one run."""
        if self.runs == 1:
            return np.full(len(self.names), np.nan)
        return np.sqrt(self._healthy.spread.between_runs.diagonal())

    @property
    def detectable(self) -> Array:
        """The smallest change of each fault that `diagnose` finds nine times in ten, at 1 %.

        It holds for a record like the healthy ones. Shape (faults,).
        """
        spread = self._healthy.spread
        window, own = spread.of_record(spread.run_length), spread.within_runs
        rate = rate_for_each(_RATE, len(self.names))
        quantiles = spread.quantiles(rate, own_dof=spread.run_length, window_dof=window.dof)
        margin = spread.along_faults(own.diagonal(), window).margin(quantiles)
        return margin + special.ndtri(_POWER) * np.sqrt(spread.covariance(own, window).diagonal())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one JSON file. If that fails, a file that was there before stays as it was."""
        file.write(path, self._healthy)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Baseline":
        """Read what `save` wrote. Nothing in the file is executed."""
        return cls(file.read(path))

    def _table(self) -> Table:
        data: dict[str, object] = {"fault": self.names, "healthy, off the model": self.faults}
        # A mean of runs is known about as well as they agree; one run, as well as it was fitted.
        errors = np.fmax(self.spread, np.sqrt(self._healthy.spread.within_runs.diagonal()))
        columns = data | {
            "healthy, off the model": digits.fault_column(self.names, self.faults, errors)
        }
        if self.parameters:
            data["value"] = list(self.parameters.values())
            columns["value"] = [f"{value:.4g}" for value in self.parameters.values()]
        for name, sizes in (
            ("spread between runs", self.spread),
            ("smallest detectable change", self.detectable),
        ):
            data[name], columns[name] = sizes, digits.size_column(self.names, sizes)
        levels = ", ".join(f"{name} {level:.3g}" for name, level in self.noise.items())
        colour = "; its colour is filtered out" if self._healthy.noise.colours else ""
        records = "one healthy record" if self.runs == 1 else f"{self.runs} healthy records"
        notes = [
            f"Detectable: found {100 * _POWER:g} % of the time, at a false-alarm rate of "
            f"{100 * _RATE:g} %.",
            f"Noise: {levels or 'none'}{colour}.",
            *self.notes,
            *([LACKS_CANDIDATES] if self._healthy.candidates is None else []),
        ]
        return Table(f"Baseline from {records}, dt = {self.dt:g}", columns, notes, data)


def contents_of(baseline: Baseline) -> Healthy:
    """All that a baseline holds, for the estimator and the tests."""
    return baseline._healthy
