"""The tests of the short spans that end with a window.

Under noise alone, a fault's score ``eᵀr`` has the variance ``σ² eᵀe``. σ² is taken from an earlier
window, which a new fault has not inflated, unless the span itself is clearly noisier.

A baseline's spread between runs makes that test blunt. So with one, each span is also compared with
the earlier window: both are of the same run, and that spread cancels.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.diagnosis.spans import Spans
from aemf.diagnosis.spread import Spread, squared_quantile
from aemf.diagnosis.window_test import DOFS, Windows, table_rows

#: The chance of taking steady noise for noise that has grown, which only costs a little power.
_NOISIER_RATE = 0.01
_NOISIER_BY_CHANCE = special.chdtri(DOFS, _NOISIER_RATE) / DOFS


class SpanFindings(NamedTuple):
    ratios: Array  # each fault's highest statistic over its threshold, (rates, looks, faults)
    #: By how much the window's variance understates the present noise, as just after a rest.
    noise_factor: Array


class _RunEstimate:
    """The faults of this run, from one of its windows and from how far runs differ.

    What a baseline learnt is widened by ``t² / z²`` at `rate`, and then treated as known.
    """

    def __init__(self, spread: Spread, window: int, rate: float) -> None:
        learnt = spread.of_window(window)
        normal, of_runs, of_windows = spread.quantiles(rate, DOFS[-1], learnt.dof)
        self._inflation = 1 + (learnt.inflation - 1) * of_windows / normal
        self._wander = np.diag(learnt.variances) * of_windows / normal
        between_runs = np.maximum(spread.between_runs.diagonal(), spread.within_runs.diagonal())
        self._prior = np.diag(between_runs) * (1 + 1 / spread.runs) * of_runs / normal

    def __call__(self, posterior: Array) -> tuple[Array, Array]:
        """Their mean ``(looks, faults, 1)`` and covariance, by a Kalman update of the prior."""
        measured = posterior[:, 0, :, None]
        error = self._inflation * posterior[:, 1:] + self._wander
        gain = self._prior @ np.linalg.inv(self._prior + error)
        return gain @ measured, gain @ error


class SpanTests:
    """Tests at several rates at once. It remembers the last windows, so looks must come in order.

    The spans and faults share each rate by Bonferroni's rule. A span that fits into the window ten
    times has ten chances to pass its threshold, so it gets a tenth of its share.
    """

    def __init__(
        self,
        rates: Array,
        tolerance: Array,
        *,
        window: int,
        lengths: list[int],
        hop: int,
        spread: Spread | None,
    ) -> None:
        self._tolerance, self._spread = tolerance, spread
        tests = len(lengths) * len(tolerance) * (1 if spread is None else 2)
        each = np.outer(rates, lengths)[..., None] / (window * tests)  # (rates, spans, 1)
        self._quantiles = squared_quantile(DOFS, each)
        self._span_index = np.arange(len(lengths))[:, None]
        self._looks_back = lengths[-1] // hop
        self._history: Array | None = None
        if spread is not None:
            learnt = [spread.of_window(length) for length in lengths]
            self._inflation = np.array([[span.inflation] for span in learnt])
            self._wander = np.array([span.variances for span in learnt])
            self._learnt = spread.quantiles(each[:, None], 1, np.array([[s.dof] for s in learnt]))
            self._this_run = _RunEstimate(spread, window, rate=float(each[0, -1, 0]))

    def restart(self) -> None:
        """Forget the earlier windows, as after a gap."""
        self._history = None

    def __call__(self, windows: Windows, spans: Spans) -> SpanFindings:
        earlier = self._earlier(windows)
        earlier_variance, earlier_dof = earlier[:, 0, None, None], earlier[:, 1, None, None]
        local_rows = table_rows(spans.local_dof)
        least_local = spans.local_variance / _NOISIER_BY_CHANCE[local_rows]
        steady = least_local <= earlier_variance
        variance = np.where(steady, earlier_variance, spans.local_variance)
        rows = np.where(steady, table_rows(earlier_dof), local_rows)
        quantiles = self._quantiles[:, self._span_index, rows]
        own = variance * spans.gramian.diagonal(axis1=2, axis2=3)
        # A change f of the faults moves the scores by G f.
        unimportant = self._tolerance + windows.extrapolation_error
        allowed = (np.abs(spans.gramian) @ unimportant[:, None, :, None])[..., 0]
        distances = np.abs(spans.scores) - allowed
        if self._spread is None:
            ratios = distances / np.sqrt(quantiles * own + TINY)
        else:
            variances = self._spread.along(spans.gramian, own, self._inflation, self._wander)
            ratios = distances / (variances.margin(self._learnt._replace(own=quantiles)) + TINY)
            posterior = earlier[:, 2:].reshape(windows.posterior.shape)
            of_span = quantiles * own + self._learnt.windows * variances.windows
            ratios = np.fmax(
                ratios, self._beside_earlier(spans, posterior, quantiles, of_span, allowed)
            )
        window_variance = windows.noise_variance[:, None, None]
        growth = np.where(least_local > window_variance, spans.local_variance / window_variance, 1)
        return SpanFindings(np.fmax.reduce(ratios, axis=2), growth.max((1, 2)))

    def _beside_earlier(
        self,
        spans: Spans,
        posterior: Array,
        quantiles: Array,
        squared_margin: Array,
        allowed: Array,
    ) -> Array:
        """The ratios for the scores less what the earlier window's faults predict."""
        G, (faults, covariance) = spans.gramian, self._this_run(posterior)
        squared_margin = squared_margin + quantiles * ((G @ covariance[:, None]) * G).sum(3)
        # From one edge of the tolerance to the other is no matter either.
        distances = np.abs(spans.scores - (G @ faults[:, None])[..., 0]) - 2 * allowed
        return distances / np.sqrt(squared_margin + TINY)

    def _earlier(self, windows: Windows) -> Array:
        """Noise variance, its degrees of freedom and the flattened posterior, as rows.

        They are of the window that ended where the longest span begins, or else of the first.
        """
        looks = len(windows.dof)
        now = np.empty((looks, 2 + windows.posterior[0].size))
        now[:, 0], now[:, 1] = windows.noise_variance, windows.dof
        now[:, 2:] = windows.posterior.reshape(looks, -1)
        if self._history is None:
            self._history = np.repeat(now[:1], self._looks_back, axis=0)
        both = np.concatenate([self._history, now])
        earlier, self._history = both[:looks], both[looks:]
        return np.where(np.isnan(earlier[:, :1]), now, earlier)
