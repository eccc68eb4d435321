"""What a rig is like while it is healthy."""

import os
from dataclasses import replace

import numpy as np
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import AemfError, warn
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Panels
from aemf.baseline import file
from aemf.baseline.contents import Healthy
from aemf.baseline.reference import unfamiliar_in_words
from aemf.baseline.spread import rate_for_each
from aemf.plots import life as plots

#: A change counts as detectable if a test at this rate finds it with this probability.
_RATE, _POWER = 0.01, 0.9
_BEYOND_THE_BAND = 0.05

LACKS_CANDIDATES = (
    "This baseline knows the listed faults alone, so it cannot weigh other causes against them: a "
    "fault that is not listed may be blamed on one that is. Calibrate again to mend that."
)


class Baseline(Tabular):
    """What `FaultEstimator.calibrate` learnt from healthy records.

    Give it to `FaultEstimator` as ``baseline=``, with the same model. The window may differ, and
    so may a continuous model's sample time and a linear model's choice of states.

    Attributes
    ----------
    names : tuple of str
        The faults.
    dt : float
    runs : int
        The number of healthy records.
    faults : ndarray, shape (faults,)
        The healthy rig, as faults of the model: ``system.at(baseline)`` is that rig. If it follows
        `conditions`, this is at their mean.
    parameters : dict of name to float
        Its physical values, with the `held` ones; empty unless the model has named parameters.
    held : dict of name to float
        The parameters that ``fit=`` learnt.
    conditions : dict of name to (lowest, highest)
        Those that the parameters follow, and that every record must therefore have.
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
        self.runs, self.faults = healthy.runs, healthy.faults.copy()
        self.parameters, self.held = healthy.parameters | healthy.held, dict(healthy.held)
        covered, needed = healthy.conditions.covered, healthy.conditions.needed
        ranges = zip(covered.names, zip(covered.lowest.tolist(), covered.highest.tolist()))
        self.conditions = {name: limits for name, limits in ranges if name in needed}
        self.noise, self.notes = healthy.noise.by_name(), healthy.notes

    @property
    def spread(self) -> Array:
        """The standard deviation of each fault's estimate between the runs; NaN for one run.

        It is what the `conditions` leave, and includes the runs of any sisters.
        """
        if not self._healthy.spread.dof:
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

    def under(self, /, **conditions: float) -> "Baseline":
        """The healthy rig at one value of each of its `conditions`, as ``under(oil=41.5)``.

        Returns
        -------
        Baseline
            It needs no conditions: for an active test, a block or a design.
        """
        known = self._healthy.conditions
        checks.positions(conditions, known.names, "under")
        known.require_needed(conditions, "under", remedy="Give a value for each.")
        values = {name: checks.shaped(x, name, ()) for name, x in conditions.items()}
        if clauses := known.outside(values):
            warn(unfamiliar_in_words(clauses, "A run under these conditions"))
        return Baseline(self._healthy.under(known.mean_values(values)[None]))

    def plot(self, *, ax: Panels | None = None) -> Array:
        """Draw each run's estimates against each of the `conditions`, or against its number.

        The band holds a new healthy run with a probability of 95 %. Gives the axes: a row for each
        fault, and a column for each condition.
        """
        return plots.dependences(self.names, _dependences(self._healthy), ax)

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
        if values := list(self._healthy.parameters.values()):
            data["value"], columns["value"] = values, [f"{value:.4g}" for value in values]
        for name, (lowest, highest) in self.conditions.items():
            label = f"{name} from {lowest:.4g} to {highest:.4g}"
            least, most = _shifts_along(self._healthy, name, np.array([lowest, highest]))
            data[label] = changes = self._healthy.conditions.counted_from(most, least)
            columns[label] = digits.fault_column(self.names, changes, errors)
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
            *(f"{name!r} was fitted as {x:.5g}, and is held." for name, x in self.held.items()),
            *self._on_the_centre(),
            *self.notes,
            *([LACKS_CANDIDATES] if self._healthy.candidates is None else []),
        ]
        return Table(f"Baseline from {records}, dt = {self.dt:g}", columns, notes, data)

    def _on_the_centre(self) -> list[str]:
        at = [f"{name} = {x:.4g}" for name, x in self._healthy.conditions.centre.items()]
        return [f"The healthy values are for {' and '.join(at)}."] if at else []


def _along(healthy: Healthy, condition: str, values: Array) -> Array:
    """A row of all conditions for each value of one. The others are at the centre."""
    covered = healthy.conditions.covered
    rows = np.tile(covered.centre, (len(values), 1))
    rows[:, covered.names.index(condition)] = values
    return rows


def _shifts_along(healthy: Healthy, condition: str, values: Array) -> Array:
    return healthy.conditions.shifts(_along(healthy, condition, values))


def _dependences(healthy: Healthy) -> list[plots.Dependence]:
    """A run is drawn as it would have been with the other conditions at the centre."""
    conditions, spread, table = healthy.conditions, healthy.spread, healthy.table
    if table is None:
        raise AemfError(
            "This baseline does not hold its runs' estimates. Draw the one that calibrate gave, or "
            "calibrate again."
        )
    window, own = spread.of_record(spread.run_length), spread.within_runs.diagonal()
    quantiles = spread.quantiles(_BEYOND_THE_BAND, spread.run_length, window.dof)

    def margin(leverage: float) -> Array:
        there = replace(spread, leverage=spread.leverage + leverage)
        return there.along_faults(own, window).margin(quantiles)

    if not conditions.needed:
        runs, ends = np.arange(healthy.runs), np.array([-0.5, healthy.runs - 0.5])
        margins = np.tile(margin(0), (2, 1))
        return [plots.Dependence("healthy record", runs, table.faults, ends, 0 * margins, margins)]
    found, residuals = [], table.faults - conditions.shifts(table.conditions)
    for name in conditions.needed:
        place = conditions.names.index(name)
        own_values = table.conditions[:, place]
        grid = np.linspace(conditions.covered.lowest[place], conditions.covered.highest[place])
        curve = _shifts_along(healthy, name, grid)
        leverages = conditions.leverage(conditions.terms(_along(healthy, name, grid)))
        margins = np.array([margin(each) for each in leverages]) * conditions.factors(curve)
        faults = residuals + _shifts_along(healthy, name, own_values)
        found.append(plots.Dependence(name, own_values, faults, grid, curve, margins))
    return found


def contents_of(baseline: Baseline) -> Healthy:
    """All that a baseline holds, for the estimator and the tests."""
    return baseline._healthy
