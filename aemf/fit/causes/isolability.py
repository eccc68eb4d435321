"""Which cause `explain` will name, for each that may be true, before any run is made.

A healthy run gives every candidate's regressor. To first order, the products of those with a faulty
run's residual are then normal, and they are all that the ranking of single causes depends on. So
many runs can be drawn at no cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.fit.causes.candidates import Cause
from aemf.fit.causes.evidence import WIDEST, log_occam_factors
from aemf.fit.causes.ranking import label_of
from aemf.fit.causes.trial import Trial
from aemf.numerics.lti import root_of
from aemf.plots import causes as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Runs that are drawn for each cause. A chance is then right to about one point.
_DRAWS = 2000
#: Scores that agree to this are a tie, which goes either way.
_TIE = 1e-3
#: A candidate that is never true is shown if it is named in this share of the runs.
_WORTH_SHOWING = 0.005
_HEALTHY = label_of(())


@dataclass(frozen=True, repr=False, eq=False)
class Isolability(Tabular):
    """What `FaultEstimator.isolability` predicts. ``table["k", "J"]``: J is named, but k is true.

    Attributes
    ----------
    causes : tuple of str
        The true ones, and last "healthy".
    named : tuple of str
        The same, and then every other candidate that has a size.
    chances : ndarray, shape (causes, named)
        That it comes first in the ranking. Each row sums to 1.
    """

    causes: tuple[str, ...]
    named: tuple[str, ...]
    chances: Array

    def __getitem__(self, names: tuple[str, str]) -> float:
        if not isinstance(names, tuple) or len(names) != 2:
            raise AemfError(f"Give the true cause and the one that is named; got {names!r}.")
        (row,) = checks.positions(names[:1], self.causes, "The true cause")
        (column,) = checks.positions(names[1:], self.named, "The named cause")
        return float(self.chances[row, column])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the table as a grid of shades. Gives the axes."""
        named = [self.named[j] for j in self._shown]
        return plots.isolability(self.causes, named, self.chances[:, self._shown], ax)

    @property
    def _shown(self) -> Array:
        is_a_cause = np.arange(len(self.named)) < len(self.causes)
        return np.flatnonzero(is_a_cause | (self.chances.max(0) >= _WORTH_SHOWING))

    def _table(self) -> Table:
        first = {"true cause": self.causes}
        columns = {
            self.named[j]: [f"{100 * x:.0f}" for x in self.chances[:, j]] for j in self._shown
        }
        title = "For each true cause, the chance in per cent that each is named"
        return Table(title, first | columns, data=first | dict(zip(self.named, self.chances.T)))


def isolability_of(
    healthy: Trial, size: float | Mapping[str, float], variance: float
) -> Isolability:
    """From a healthy run, whose residual has this variance."""
    scoring = healthy.setting.scoring
    causes = [Cause(x) for x in healthy.setting.candidates.constants if x in scoring.allowed]
    names = [cause.candidate.name for cause in causes]
    units = np.array([scoring.natural_sizes[cause.candidate] for cause in causes])
    truths = _true_sizes(size, causes, units)

    # From here on, sizes are in natural units, and the noise has the variance 1.
    columns = healthy.columns(causes) * units[:, None] / np.sqrt(variance)
    gramian, rng = columns @ columns.T, np.random.default_rng(0)
    information = gramian.diagonal() + WIDEST**-2
    of_noise = rng.standard_normal((_DRAWS, len(causes))) @ root_of(gramian).T
    priors = np.array([scoring.log_prior(cause) for cause in causes]) + scoring.log_prior_of_count(
        1
    )
    priors = priors + _TIE * rng.standard_normal(of_noise.shape)

    def chances_under(of_truth: Array | float) -> Array:
        sizes = (of_truth + of_noise) / information
        variances = np.broadcast_to(1 / information, sizes.shape)
        occam = log_occam_factors(sizes.reshape(-1, 1), variances.reshape(-1, 1, 1))
        scores = sizes**2 * information / 2 + occam.reshape(sizes.shape) + priors
        winners = np.c_[scores, np.zeros(_DRAWS)].argmax(1)  # the last is the healthy rig
        return np.bincount(winners, minlength=len(causes) + 1) / _DRAWS

    rows = [chances_under(gramian[i] * value / units[i]) for i, value in truths.items()]
    order = list(dict.fromkeys([*truths, len(causes), *range(len(causes))]))
    named = tuple([*names, _HEALTHY][j] for j in order)
    return Isolability(
        named[: len(rows) + 1], named, np.array([*rows, chances_under(0.0)])[:, order]
    )


def _true_sizes(
    size: float | Mapping[str, float], causes: list[Cause], units: Array
) -> dict[int, float]:
    """By their places among the causes."""
    if isinstance(size, Mapping):
        places = checks.positions(size, [cause.candidate.name for cause in causes], "size")
        values = checks.shaped(list(size.values()), "size", (len(size),)).tolist()
    else:
        places = [i for i, cause in enumerate(causes) if cause.candidate.is_listed]
        values = (checks.shaped(size, "size", ()) * units[places]).tolist()
    if not places or not all(values):
        raise AemfError(
            "size must be a change that is not 0, such as 0.05, of listed faults that are among "
            f"the candidates; or a mapping from causes to their sizes. Got {size!r}."
        )
    return dict(zip(places, values))
