"""The result of dating one change."""

from dataclasses import dataclass

import numpy as np

from aemf.base import digits
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.fit.estimate import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class Change(Tabular):
    """One change that `FaultEstimator.locate` found.

    Attributes
    ----------
    time : float
        The likeliest time of the change, from the record's start.
    interval : (float, float)
        The earliest and latest time, with 95 % confidence.
    changed : tuple of str
        The faults that differ from before; empty if the data cannot say which, or if another cause
        explains it clearly better.
    estimate : Estimate
        From the change to the next one, or to the record's end.
    before : Estimate
        From the last change, or from the record's start.
    gradual : bool
        Whether it is a ramp, and not a step. It then begins at `time`, and `estimate` is for the
        last stretch of it.
    causes : tuple of str
        As in `Alarm`: those that `changed`, or a clearly better explanation's.
    """

    time: float
    interval: tuple[float, float]
    changed: tuple[str, ...]
    estimate: Estimate
    before: Estimate
    gradual: bool = False
    causes: tuple[str, ...] = ()
    #: Of a gradual one: when it ends, and how far each fault moves in a second.
    _end: float = np.nan
    _rates: Array | None = None
    _notes: tuple[str, ...] = ()

    def _table(self) -> Table:
        names, (earliest, latest) = self.estimate.names, self.interval
        before, after = self.before, self.estimate
        data = {
            "fault": names,
            "changed": [name in self.changed for name in names],
            "before": before.faults,
            "after": after.faults,
            "stderr after": after.stderr,
        }
        columns = data | {
            "before": digits.fault_column(names, before.faults, before.stderr),
            "after": digits.fault_column(names, after.faults, after.stderr),
            "stderr after": digits.size_column(names, after.stderr),
        }
        when = f"t = {self.time:g} (from {earliest:g} to {latest:g}, at 95 %)"
        if self._rates is None:
            return Table(f"A change at {when}", columns, self._notes, data)
        data["each second"], errors = self._rates, after.stderr / (self._end - self.time)
        columns["each second"] = digits.fault_column(names, self._rates, errors)
        return Table(
            f"A gradual change that begins at {when}, and lasts to {self._end:g}",
            columns,
            self._notes,
            data,
        )
