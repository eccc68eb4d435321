"""The tests behind an alarm. They are made every few samples, at a *look*.

The window's test and those of the shorter spans share the false-alarm rate equally. A span's noise
is taken from an earlier window, which a new fault has not inflated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.diagnosis.spans import Spans
from aemf.diagnosis.spread import Quantiles, Spread, rate_for_each, squared_quantile

#: An alarm clears at a look that a healthy plant would exceed this often, so it does not flicker.
_CLEARING_RATE = 0.5
#: The chance of taking steady noise for noise that has grown, which only costs a little power.
_NOISIER_RATE = 0.01
#: Degrees of freedom at which quantiles are kept ready. The next lower one serves.
_DOFS = np.unique(np.geomspace(1, 1e5, 160).round())


class Windows(NamedTuple):
    """The window that ends at each look. Numbers are NaN where they are not determined."""

    faults: Array  # (looks, faults)
    own_variances: Array  # of the faults, without a baseline's spread
    statistic: Array  # F, for all faults being zero, (looks,)
    noise_variance: Array  # of one residual, with any allowance for colour
    dof: Array


class Findings(NamedTuple):
    """What the tests found at each look."""

    exceeded: Array  # whether any test passed its threshold
    quiet: Array  # whether all are at ordinary values
    scores: Array  # each fault's distance beyond its tolerance, over the margin; (looks, faults)
    leader: Array  # the fault whose test stands highest


class LookTests:
    """Tests each look at `rate`. It keeps the noise of the last looks, so they must come in order."""

    def __init__(
        self,
        *,
        rate: float,
        tolerance: Array,
        window: int,
        span_lengths: list[int],
        hop: int,
        spread: Spread | None,
    ) -> None:
        faults, spans = len(tolerance), len(span_lengths)
        self._tolerance, self._spread = tolerance, spread
        self._has_tolerance = bool(tolerance.any())
        self._joint = spread is None and not self._has_tolerance
        # Every threshold is kept twice, on a first axis: to raise an alarm, and to clear one.
        rates = np.array([rate, max(rate, _CLEARING_RATE)]) / (2 if spans else 1)
        window_rates = [rate_for_each(r, faults) for r in rates]
        span_rates = [rate_for_each(r, faults * max(spans, 1)) for r in rates]
        self._joint_thresholds = _tabulated(lambda r: _f_quantile(faults, r), list(rates))
        self._window_quantiles = _tabulated(lambda r: squared_quantile(_DOFS, r), window_rates)
        self._span_quantiles = _tabulated(lambda r: squared_quantile(_DOFS, r), span_rates)
        self._noisier = special.chdtri(_DOFS, _NOISIER_RATE) / _DOFS
        #: Variance and degrees of freedom of the looks within the longest span.
        self._earlier: Array | None = None
        self._looks_back = span_lengths[-1] // hop if spans else 0
        if spread is not None:
            self._window_spread = spread.of_window(window)
            self._span_spreads = [spread.of_window(length) for length in span_lengths]
            span_dofs = np.array([[s.dof] for s in self._span_spreads])
            self._learnt_window = _learnt(spread, window_rates, self._window_spread.dof, axes=2)
            self._learnt_spans = _learnt(spread, span_rates, span_dofs, axes=3)
            self._span_inflation = np.array([[s.inflation] for s in self._span_spreads])
            self._span_variances = np.array([s.variances for s in self._span_spreads])

    def restart(self) -> None:
        """Forget the earlier looks, as after a gap."""
        self._earlier = None

    def __call__(self, windows: Windows, spans: Spans | None) -> Findings:
        """Each test's statistic over its threshold is a *ratio*, ``(2, looks, ...)``."""
        with np.errstate(all="ignore"):  # what is not determined is NaN, and fails every comparison
            if spans is None:
                fault_ratios, window_ratio = self._window_ratios(windows, noise_factor=1.0)
                by_fault, highest = fault_ratios, window_ratio
            else:
                local_row = _rows(spans.local_dof)
                by_chance = self._noisier[local_row]
                span_ratios = self._span_ratios(windows, spans, local_row, by_chance)
                # A window that was mostly calmer than now, as at rest, understates its noise.
                growth = spans.local_variance / windows.noise_variance[:, None, None]
                noise_factor = np.where(growth > by_chance, growth, 1.0).max((1, 2))
                fault_ratios, window_ratio = self._window_ratios(windows, noise_factor)
                by_fault = np.fmax.reduce(span_ratios, axis=2)
                highest = np.fmax(window_ratio, np.fmax.reduce(by_fault, axis=2))
                by_fault = np.fmax(by_fault, fault_ratios)
        return Findings(
            exceeded=highest[0] > 1,
            quiet=highest[1] < 1,
            scores=fault_ratios[0],
            leader=np.fmax(by_fault[0], 0).argmax(1),
        )

    def _window_ratios(self, windows: Windows, noise_factor: float | Array) -> tuple[Array, Array]:
        """Those of each fault, and that of the window as a whole."""
        row = _rows(windows.dof)
        own = (windows.own_variances.T * noise_factor).T
        quantiles = self._window_quantiles[:, row, None]
        if self._spread is None:
            margins = np.sqrt(quantiles * own)
        else:
            variances = self._spread.along_faults(own, self._window_spread)
            margins = variances.margin(self._learnt_window._replace(own=quantiles))
        fault_ratios = (np.abs(windows.faults) - self._tolerance) / margins
        any_fault = np.fmax.reduce(fault_ratios, axis=2)
        if not self._joint:
            return fault_ratios, any_fault
        joint = windows.statistic / (noise_factor * self._joint_thresholds[:, row])
        return fault_ratios, np.where(np.isnan(joint), any_fault, joint)

    def _span_ratios(
        self, windows: Windows, spans: Spans, local_row: Array, by_chance: Array
    ) -> Array:
        """``(2, looks, spans, faults)``. Under noise alone a score has the variance ``σ² eᵀe``."""
        earlier_variance, earlier_dof = self._earlier_noise(windows)
        steady = spans.local_variance <= by_chance * earlier_variance[:, None, None]
        variance = np.where(steady, earlier_variance[:, None, None], spans.local_variance)
        row = np.where(steady, _rows(earlier_dof)[:, None, None], local_row)
        own = variance * spans.gramian.diagonal(axis1=-2, axis2=-1)
        quantiles = self._span_quantiles[:, row]
        if self._spread is None:
            margins = np.sqrt(quantiles * own)
        else:  # a change f of the faults moves the scores by G f
            variances = self._spread.along(
                spans.gramian, own, self._span_inflation, self._span_variances
            )
            margins = variances.margin(self._learnt_spans._replace(own=quantiles))
        distances = np.abs(spans.scores)
        if self._has_tolerance:
            distances = distances - np.abs(spans.gramian) @ self._tolerance
        return distances / (margins + TINY)

    def _earlier_noise(self, windows: Windows) -> Array:
        """Of the window that ended where the longest span begins, or else of the first."""
        now = np.array([windows.noise_variance, windows.dof])
        if self._earlier is None:
            self._earlier = np.repeat(now[:, :1], self._looks_back, axis=1)
        both = np.concatenate([self._earlier, now], axis=1)
        self._earlier = both[:, now.shape[1] :]
        earlier = both[:, : now.shape[1]]
        return np.where(np.isnan(earlier[0]), now, earlier)


def _rows(dof: Array) -> Array:
    """The place of each number of degrees of freedom in the tables."""
    return _DOFS[1:].searchsorted(dof, side="right")


def _f_quantile(faults: int, rate: float) -> Array:
    return 1 / special.fdtri(_DOFS, faults, rate)  # the upper tail, without forming 1 − rate


def _tabulated(quantiles: Callable[[float], Array], rates: list[float]) -> Array:
    return np.array([quantiles(rate) for rate in rates])


def _learnt(spread: Spread, rates: list[float], window_dof: float | Array, axes: int) -> Quantiles:
    """The quantiles for what a baseline learnt, at both rates, shaped to go before `axes` more."""
    both = [spread.quantiles(rate, own_dof=1, window_dof=window_dof) for rate in rates]
    runs = np.reshape([q.runs for q in both], (2,) + (1,) * axes)
    windows = np.array([np.array(q.windows, ndmin=axes) for q in both])
    return Quantiles(own=np.nan, runs=runs, windows=windows)
