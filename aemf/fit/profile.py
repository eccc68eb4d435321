"""The profile likelihood of one fault: the best fit at each of its values."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aemf.base import digits
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.baseline.spread import normal_half_width
from aemf.fit.descent import BRIEF, Fit
from aemf.fit.determinacy import along_the_valley, rise_at
from aemf.fit.uncertainty import Uncertainty, uncertainty
from aemf.plots import estimates as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each side is followed until the root of its deviance is this, beyond a 99.9 % interval; or for so
#: many points.
_FURTHEST, _MOST_POINTS = 3.5, 24
#: The growth of that root from point to point, and the longest stride, as a relative change.
_STRIDE, _LONGEST_STRIDE = 0.4, 0.4
#: The least and the most factor from one stride to the next.
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 3
#: An edge that is off by this share of the usual half-width makes the usual interval misleading.
_MISLEADING = 0.35


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Tabular):
    """What `Estimate.profile` found.

    Attributes
    ----------
    name : str
    faults : ndarray, shape (points,)
        The values that were tried, in rising order.
    deviance : ndarray, shape (points,)
        The rise of −2 log L at each, with every other parameter fitted again. It is scaled to allow
        for coloured noise and a baseline's spread, as the standard error does.
    """

    name: str
    faults: Array
    deviance: Array
    _estimate: float
    _stderr: float
    _limits: tuple[float, float]

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The least and most fault that the data allows.

        A side that the data leaves open ends at the parameter's bound, at its zero, or at infinity.
        """
        edge, roots = normal_half_width(confidence), np.sqrt(self.deviance)
        inside = np.flatnonzero(roots <= edge)

        def crossing(last: int, beyond: int) -> float:
            return float(np.interp(edge, roots[[last, beyond]], self.faults[[last, beyond]]))

        low, high = self._limits
        if inside[0] > 0:
            low = crossing(inside[0], inside[0] - 1)
        if inside[-1] < len(roots) - 1:
            high = crossing(inside[-1], inside[-1] + 1)
        return low, high

    @property
    def misleading(self) -> bool:
        """Whether the usual 95 % interval, the estimate ± 1.96 standard errors, is notably off."""
        half = normal_half_width(0.95) * self._stderr
        usual = self._estimate + np.array([-half, half])
        return not (np.abs(self.interval() - usual) <= _MISLEADING * half).all()

    def plot(self, *, confidence: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the deviance beside the standard error's parabola. Gives the axes."""
        return plots.profile(
            self.name,
            self.faults,
            self.deviance,
            usual=(self._estimate, self._stderr),
            level=normal_half_width(confidence) ** 2,
            interval=self.interval(confidence),
            confidence=confidence,
            ax=ax,
        )

    def _table(self) -> Table:
        half, (low, high) = normal_half_width(0.95) * self._stderr, self.interval()
        ends = {"from": [low, self._estimate - half], "to": [high, self._estimate + half]}
        data: dict[str, object] = {"95 % interval": ["profile", "usual"], **ends}
        # For the digits: the profile's own error, if smaller. A 95 % interval spans about four.
        error = np.fmin(self._stderr, (high - low) / 4)
        columns = data | {
            end: digits.fault_column(2 * [self.name], ends[end], [error, self._stderr])
            for end in ends
        }
        note = (
            "The usual interval misleads: use the profile's."
            if self.misleading
            else "The two agree."
        )
        return Table(f"Profile likelihood of {self.name}", columns, [note], data)


def profile_of(fit: Fit, position: int, *, estimate: float, stderr: float) -> Profile:
    """`estimate` and `stderr` are as reported, and so NaN for a fault that is undetermined."""
    last, errors, row = fit.linearization, uncertainty(fit), fit.parameters.rows[position]
    centre, inflation = (
        last.values[position],
        stderr**2 / errors.white_covariance[position, position],
    )
    unit = last.variance * (last.slowness if np.isnan(stderr) else inflation)
    points = [(centre, 0.0)]
    for side in (-1, 1):
        points += _one_side(fit, errors, position, side * np.nan_to_num(stderr, nan=np.inf), unit)
    faults, deviance = np.array(sorted(points)).T
    lower, upper, zero = (float(edge[row.index]) for edge in fit.likelihood.scheme.model.ranges)
    limits = (
        max(lower, zero) if zero < centre else lower,
        min(upper, zero) if zero > centre else upper,
    )
    return Profile(row.name, faults, deviance - deviance.min(), estimate, stderr, limits)


def _one_side(
    fit: Fit, errors: Uncertainty, position: int, stderr: float, unit: float
) -> list[tuple[float, float]]:
    """Faults and their deviance, outward on the side of `stderr`'s sign."""
    there, stride, last_root, points = fit, _STRIDE * stderr, 0.0, []
    for _ in range(_MOST_POINTS):
        values = there.linearization.values
        longest = _LONGEST_STRIDE / there.coordinates.metric[position]
        toward_zero = stride * (values[position] - fit.parameters.rows[position].zero) < 0
        if np.isfinite(stderr) and not toward_zero:  # a parameter near zero may have far to go
            longest = max(longest, _STRIDE * abs(stderr))
        stride = float(np.clip(stride, -longest, longest))
        guess = along_the_valley(there, errors, position, values[position] + stride)
        if np.isclose(guess[position], values[position], rtol=1e-12, atol=0):  # on a bound
            break
        rise, moved = rise_at(fit, position, guess, BRIEF.most_trials)
        if moved is None:
            break
        points.append((float(guess[position]), rise / unit))
        there, root = moved, np.sqrt(max(rise / unit, 0))
        if root > _FURTHEST:
            break
        rose_by = max(root - last_root, _STRIDE / _MOST_GROWTH)
        stride *= np.clip(_STRIDE / rose_by, _LEAST_GROWTH, _MOST_GROWTH)
        last_root = root
    return points
