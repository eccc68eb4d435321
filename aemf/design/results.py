"""A designed input, and its comparison with the usual ones."""

import csv
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aemf.base import checks, digits
from aemf.base.errors import AemfError
from aemf.base.files import write_file
from aemf.base.tables import Table, Tabular, csv_text
from aemf.base.types import Array, Panels, PerSignal
from aemf.design.plants import Prior
from aemf.design.separation import USUAL_CONFIDENCE, SeparationGrowth
from aemf.design.whole_run import WholeRun
from aemf.plots import inputs as plots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: Of a file: a few gigabytes.
_MOST_CELLS = 200_000_000
#: A table lists so many pairs of explanations.
_MOST_PAIRS = 8


class WithPrior(NamedTuple):
    """What a plan needs to count a prior in."""

    prior: Prior
    per_period: Array  # the input's own information


@dataclass(frozen=True, repr=False, eq=False)
class InputDesign(Tabular):
    """One period of an input that meets the limits, and how good it is.

    Attributes
    ----------
    inputs : ndarray, shape (inputs, period)
    value : float
        The criterion on the information of one period. With a prior, that includes the prior's
        share for each period, and is taken over the plants that the prior leaves possible. From
        `InputDesigner.separate`, it is the worst pair's separation for each period.
    upper_bound : float
        Proven: no input within the limits has a larger value. Infinite where nothing is proven, as
        for a nonlinear plant.
    criterion : str
    covariance : ndarray, shape (faults, faults)
        Of an estimate from one period in steady state, at the stated noise.
    names, input_labels : tuple of str
    dt : float
    notes : tuple of str
        From `InputDesigner.separate`: what no input can separate, and what to measure.
    """

    inputs: Array
    value: float
    upper_bound: float
    criterion: str
    covariance: Array
    names: tuple[str, ...]
    input_labels: tuple[str, ...]
    dt: float
    _with_prior: WithPrior | None = None
    _whole_run: WholeRun | None = None
    _outlook: SeparationGrowth | None = None
    notes: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        """``1 − value / upper_bound``: the most that a better input could still gain."""
        return 1 - self.value / self.upper_bound

    def signal(self, samples: int) -> Array:
        """The input repeated to this many samples, shape (inputs, samples)."""
        return self.inputs[:, np.arange(checks.count(samples, "samples")) % self.inputs.shape[1]]

    def stderr(self, duration: float) -> Array:
        """Each fault's standard error after running the input this long, in the unit of `dt`.

        With a prior, it is that of the old and the new records together, at the noise of the old.
        Without one, a nonlinear plant's run is simulated from its `initial_state`.
        """
        periods = checks.positive(duration, "duration") / (self.inputs.shape[1] * self.dt)
        if self._with_prior is not None:
            return self._with_prior.prior.stderr_after(periods, self._with_prior.per_period)
        if self._whole_run is not None:
            return self._whole_run.stderr(duration / self.dt)
        return np.sqrt(self.covariance.diagonal() / periods)

    def duration(
        self, stderr: PerSignal | None = None, *, confidence: float | None = None
    ) -> float:
        """How long to run, one period at least, for these standard errors or this confidence.

        `stderr` is one number, one per fault, or some by name. If a nonlinear plant stops showing
        its faults before they are reached, an `AemfError` says what can be reached.

        `confidence` is for a design from `InputDesigner.separate`, and is 0.99 by default. It is
        the chance that the true one of its explanations comes first, by the new run alone.
        """
        if stderr is None:
            return self._time_to_be_sure(USUAL_CONFIDENCE if confidence is None else confidence)
        if confidence is not None:
            raise AemfError("duration takes stderr or confidence. Leave one out.")
        wanted = checks.per_signal(stderr, "stderr", self.names, np.inf)
        if (wanted <= 0).any():
            raise AemfError(f"stderr must be positive; got {stderr!r}.")
        period = self.inputs.shape[1] * self.dt
        if self._with_prior is not None:
            prior, per_period = self._with_prior
            return max(prior.periods_until(wanted, per_period), 1.0) * period
        if self._whole_run is not None:
            return self._whole_run.samples_until(wanted) * self.dt
        return max(float((self.stderr(1.0) / wanted).max() ** 2), period)

    def to_pandas(self) -> "pd.DataFrame":
        """One period as a `pandas.DataFrame`, indexed by time."""
        import pandas as pd

        time = pd.Index(np.arange(self.inputs.shape[1]) * self.dt, name="time")
        return pd.DataFrame(self.inputs.T, time, list(self.input_labels), copy=True)

    def to_csv(self, path: str | os.PathLike[str], *, samples: int | None = None) -> None:
        """Write ``time`` and the inputs as UTF-8 CSV, for one period or for `samples`.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        period = self.inputs.T.tolist()
        count = len(period) if samples is None else checks.count(samples, "samples")
        if count * (1 + len(self.inputs)) > _MOST_CELLS:
            raise AemfError(
                f"{count:,} samples are too many for a file. Write one period, and repeat it."
            )
        cells = [",".join(map(repr, row)) for row in period]
        lines = (f"{k * self.dt:.12g},{cells[k % len(cells)]}\r\n" for k in range(count))
        header = csv_header(self.input_labels)
        parts = (line.encode(errors="replace") for line in chain([header], lines))
        write_file(path, parts, may_be_a_pipe=True)

    def plot(self, *, ax: Panels | None = None) -> Array:
        """Draw one period and its spectrum, on two axes. Gives them."""
        return plots.signal(self.inputs, self.input_labels, self.dt, ax)

    def _time_to_be_sure(self, confidence: float) -> float:
        if self._outlook is None:
            raise AemfError(
                "duration needs stderr, the standard error to reach. A confidence is for a design "
                "from InputDesigner.separate."
            )
        periods = self._outlook.periods_until(checks.probability(confidence, "confidence"))
        if np.isinf(periods):
            most = 1 - self._outlook.chance_of_error(self._outlook.most_periods)
            raise AemfError(
                f"That confidence is out of reach: however long the input runs, it stays at "
                f"{100 * most:.4g} %. Ask for less, or repeat the run and explain all together."
            )
        return periods * self.inputs.shape[1] * self.dt

    def _table(self) -> Table:
        period = self.inputs.shape[1]
        measure = f"{self.criterion}-criterion" if self._outlook is None else "separation"
        title = f"Input of period {period}: {measure} {self.value:.5g}, "
        if np.isfinite(self.upper_bound):
            title += f"at most {self.upper_bound:.5g} (gap {100 * self.gap:.2f} %)"
        else:
            title += "with no proof that no other input does better"
        if self._outlook is not None:
            periods, sure = self._outlook.periods_until(USUAL_CONFIDENCE), f"{USUAL_CONFIDENCE:.0%}"
            advice = (
                f"Run it for {float(f'{periods * period * self.dt:.3g}'):g} s to be {sure} sure."
            )
            if np.isinf(periods):
                periods, advice = self._outlook.most_periods, f"No run will be {sure} sure."
            title += f".\n{advice.replace('%', ' %')}"
            return table_of_pairs(self, periods)._replace(title=title)
        errors = self.stderr(period * self.dt)
        return Table(
            title,
            {
                "fault": self.names,
                "stderr after one period": digits.size_column(self.names, errors),
            },
        )


def table_of_pairs(design: InputDesign, periods: float) -> Table:
    """Of a design that separates: the hardest pairs after so many periods. It has no title."""
    assert design._outlook is not None
    pairs, distances = design._outlook.pairs, np.sqrt(design._outlook.after(periods))
    order = [i for i in np.argsort(distances) if design._outlook.separable[i]]
    apart = "standard deviations apart by then"
    data = {
        "if it is": [pairs[i].truth.label for i in order],
        "its rival": [pairs[i].rival.label for i in order],
        apart: distances[order].tolist(),
    }
    columns = data | {apart: [f"{x:.1f}" for x in distances[order]]}
    return Table("", {name: x[:_MOST_PAIRS] for name, x in columns.items()}, design.notes, data)


def csv_header(labels: Sequence[str]) -> str:
    """The first line of `InputDesign.to_csv`."""
    line = io.StringIO()
    csv.writer(line).writerow(["time", *map(csv_text, labels)])
    return line.getvalue()


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """Inputs under the same limits, from `InputDesigner.compare`. Index it by their names.

    Attributes
    ----------
    designs : dict of name to InputDesign
    """

    designs: dict[str, InputDesign]

    def __getitem__(self, name: str) -> InputDesign:
        checks.positions([name], list(self.designs), "comparison[...]")
        return self.designs[name]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each input's share of the upper bound, or of the best one. Gives the axes."""
        proven, shares = self._shares()
        whole = "the proven upper bound" if proven else "the best input's"
        return plots.comparison(list(self.designs), shares, whole, ax)

    def _shares(self) -> tuple[bool, Array]:
        """Whether there is a bound; and each value as a share of it, or else of the best."""
        values, bounds = np.array([(d.value, d.upper_bound) for d in self.designs.values()]).T
        proven = bool(np.isfinite(bounds).all())
        return proven, values / (bounds if proven else values.max())

    def _table(self) -> Table:
        designs, (proven, shares) = list(self.designs.values()), self._shares()
        worst = [float(np.sqrt(design.covariance.diagonal().max())) for design in designs]
        vaguest = [each.names[each.covariance.diagonal().argmax()] for each in designs]
        share = "% of bound" if proven else "% of best"
        data = {
            "input": list(self.designs),
            "value": [design.value for design in designs],
            share: 100 * shares,
            "worst stderr after one period": worst,
        }
        columns = data | {
            share: [f"{100 * each:z.1f}" for each in shares],
            "worst stderr after one period": digits.size_column(vaguest, worst),
        }
        title = f"Inputs under the same limits, by the {designs[0].criterion}-criterion"
        return Table(title, columns, data=data)
