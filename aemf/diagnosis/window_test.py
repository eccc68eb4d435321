"""The test of a whole window, and the tables of quantiles that the tests of a look share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import Array
from aemf.diagnosis.spread import Spread, rate_for_each, squared_quantile

#: Degrees of freedom at which quantiles are kept ready. The next lower one serves.
DOFS = np.unique(np.geomspace(1, 1e5, 160).round())


def table_rows(dof: Array) -> Array:
    """The place of each number of degrees of freedom in a table over `DOFS`."""
    return DOFS[1:].searchsorted(dof, side="right")


class Windows(NamedTuple):
    """The window that ends at each look. Looks are the first axis."""

    faults: Array  # NaN where not determined
    own_variances: Array  # of the faults, without a baseline's spread
    statistic: Array  # F, for all faults being zero; NaN unless all are determined
    noise_variance: Array  # of one residual, with any allowance for colour
    dof: Array
    first_order_holds: Array


class WindowTest:
    """Tests at several rates at once, which are the first axis of its results.

    Without a baseline or a tolerance it is the F-test of all faults. With either, each fault is
    tested on its own, by Šidák's rule.
    """

    def __init__(self, rates: Array, tolerance: Array, window: int, spread: Spread | None) -> None:
        faults = len(tolerance)
        self._spread, self._joint = spread, spread is None and not tolerance.any()
        each = np.array([rate_for_each(rate, faults) for rate in rates])
        # The upper tail of F by its reciprocal, which avoids forming 1 − rate.
        self._joint_thresholds = 1 / special.fdtri(DOFS, faults, rates[:, None])
        self._quantiles = squared_quantile(DOFS, each[:, None])
        if spread is not None:
            self._window_spread = spread.of_window(window)
            self._learnt = spread.quantiles(each[:, None, None], 1, self._window_spread.dof)

    def __call__(
        self, windows: Windows, distances: Array, noise_factor: float | Array
    ) -> tuple[Array, Array]:
        """Each fault's margin, and the window's statistic over its threshold."""
        rows = table_rows(windows.dof)
        own = (windows.own_variances.T * noise_factor).T
        quantiles = self._quantiles[:, rows, None]
        if self._spread is None:
            margins = np.sqrt(quantiles * own)
        else:
            variances = self._spread.along_faults(own, self._window_spread)
            margins = variances.margin(self._learnt._replace(own=quantiles))
        any_fault = np.fmax.reduce(distances / margins, axis=2)
        if not self._joint:
            return margins, any_fault
        joint = windows.statistic / (noise_factor * self._joint_thresholds[:, rows])
        return margins, np.where(np.isnan(joint), any_fault, joint)
