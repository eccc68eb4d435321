"""The tests behind an alarm. They are made every few samples, at a *look*.

A look tests the window, and shorter *spans* at its end, which see a new fault sooner. The window's
test has half of the false-alarm rate, and those of the spans the rest.

Spans always come from the healthy plant's filters, which are exact for the hypothesis under test.
Under noise alone, a fault's score ``eᵀr`` has the variance ``σ² eᵀe``. σ² is taken from an earlier
window, which a new fault has not inflated, unless the span itself is clearly noisier.

A baseline's spread between runs makes that test blunt. So with one, each span is also compared with
an earlier span: both are of the same run, and that spread cancels.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.spread import Spread, rate_for_each, squared_quantile
from aemf.monitor.spans import Spans

#: Degrees of freedom at which quantiles are kept ready. The next lower one serves.
DOFS = np.unique(np.geomspace(1, 1e5, 160).round())

#: The chance of taking steady noise for noise that has grown, which only costs a little power.
_NOISIER_RATE = 0.01
_NOISIER_BY_CHANCE = special.chdtri(DOFS, _NOISIER_RATE) / DOFS
#: A parameter in a denominator acts as ``f / (1 + f)``, which is followed down to this f.
_MOST_LOSS = 0.5
#: A prior this many times the variance between runs says nothing; a wider one would cost digits.
_DIFFUSE = 1e4

#: An alarm clears at a look that a healthy plant would exceed this often, so it does not flicker.
_CLEARING_RATE = 0.5
#: Once an alarm is up, naming a healthy fault beside the true one may be this likely.
_NAMING_RATE = 0.005
#: Standard errors of a fault's estimate that are noise, and leak nowhere.
_MERE_NOISE = 2
#: The places of the three rates in what the tests give.
_RAISE, _CLEAR, _NAME = range(3)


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


class SpanFindings(NamedTuple):
    ratios: Array  # each fault's highest statistic over its threshold, (rates, looks, faults)
    #: By how much the window's variance understates the present noise, as just after a rest.
    noise_factor: Array
    dof: Array  # of the window's variance times that factor


class _Delay:
    """Gives rows as they were so many looks before; at the start, the first that it was given."""

    def __init__(self, looks: int) -> None:
        self._looks, self._rows = looks, np.zeros(0)

    def __call__(self, now: Array) -> Array:
        if not len(self._rows):
            self._rows = np.repeat(now[:1], self._looks, axis=0)
        both = np.concatenate([self._rows, now])
        self._rows = both[len(now) :]
        return both[: len(now)]


class _RunEstimate:
    """The faults of this run, from one of its spans and from how far runs differ.

    What a baseline learnt is widened by ``t² / z²`` at `rate`, and then treated as known.
    """

    def __init__(self, spread: Spread, length: int, rate: float) -> None:
        learnt = spread.of_window(length)
        normal, of_runs, of_windows = spread.quantiles(rate, DOFS[-1], learnt.dof)
        self._inflation = 1 + (learnt.inflation - 1) * of_windows / normal
        between_runs = np.maximum(spread.between_runs.diagonal(), spread.within_runs.diagonal())
        self._prior = between_runs * (1 + 1 / spread.runs) * min(of_runs / normal, _DIFFUSE)
        self._prior_and_wander = self._prior + learnt.variances * of_windows / normal

    def __call__(self, G: Array, scores: Array, variance: Array) -> tuple[Array, Array]:
        """Their mean ``(looks, faults, 1)`` and covariance: a Kalman update of the prior P.

        The scores measure ``G f``, with the covariance ``κ σ² G + G W G``. The gain is then
        ``P (κ σ² I + G (P + W))⁻¹``, in which G need not be invertible.
        """
        identity = np.eye(G.shape[-1])
        noise = self._inflation * variance[:, None, None] * identity
        gain = self._prior[:, None] * np.linalg.inv(noise + G * self._prior_and_wander)
        return gain @ scores[..., None], (identity - gain @ G) * self._prior


class SpanTests:
    """Tests at several rates at once. It remembers the last looks, so they must come in order.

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
        self._spread, self._has_tolerance = spread, bool(tolerance.any())
        self._tolerance = tolerance / (1 - np.minimum(tolerance, _MOST_LOSS))
        tests = len(lengths) * len(tolerance) * (1 if spread is None else 2)
        each = np.outer(rates, lengths)[..., None] / (window * tests)  # (rates, spans, 1)
        self._quantiles = squared_quantile(DOFS, each)
        self._span_index = np.arange(len(lengths))[:, None]
        self._looks_in_longest = lengths[-1] // hop
        self.restart()
        if spread is not None:
            learnt = [spread.of_window(length) for length in lengths]
            self._inflation = np.array([[span.inflation] for span in learnt])
            self._wander = np.array([span.variances for span in learnt])
            self._learnt = spread.quantiles(each[:, None], 1, np.array([[s.dof] for s in learnt]))
            self._this_run = _RunEstimate(spread, lengths[-1], rate=float(each[0, -1, 0]))

    def restart(self) -> None:
        """Forget the earlier looks, as after a gap."""
        self._earlier_noise, self._earlier_G, self._earlier_scores = (
            _Delay(self._looks_in_longest) for _ in range(3)
        )

    def __call__(self, windows: Windows, spans: Spans) -> SpanFindings:
        now = np.array([windows.noise_variance, windows.dof]).T
        earlier = self._earlier_noise(now)
        earlier_variance, earlier_dof = np.where(np.isnan(earlier[:, :1]), now, earlier).T
        local_rows = table_rows(spans.local_dof)
        least_local = spans.local_variance / _NOISIER_BY_CHANCE[local_rows]
        steady = least_local <= earlier_variance[:, None, None]
        variance = np.where(steady, earlier_variance[:, None, None], spans.local_variance)
        rows = np.where(steady, table_rows(earlier_dof)[:, None, None], local_rows)
        quantiles = self._quantiles[:, self._span_index, rows]
        energies = spans.gramian.diagonal(axis1=2, axis2=3)
        tolerated = self._tolerated(energies)
        own, distances = variance * energies, np.abs(spans.scores) - tolerated
        if self._spread is None:
            ratios = distances / np.sqrt(quantiles * own + TINY)
        else:  # a change f of the faults moves the scores by G f
            variances = self._spread.along(spans.gramian, own, self._inflation, self._wander)
            ratios = distances / (variances.margin(self._learnt._replace(own=quantiles)) + TINY)
            change, uncertainty = self._beside_earlier(spans, earlier_variance)
            squared_margins = (
                quantiles * (own + uncertainty) + self._learnt.windows * variances.windows
            )
            # From one edge of the tolerance to the other is no matter either.
            ratios = np.fmax(ratios, (change - 2 * tolerated) / np.sqrt(squared_margins + TINY))
        window_variance = windows.noise_variance[:, None, None]
        growth = np.where(least_local > window_variance, spans.local_variance / window_variance, 1)
        noise_factor = growth.max((1, 2))
        dof = windows.dof
        if (noise_factor > 1).any():
            local_dof = np.where(growth == noise_factor[:, None, None], spans.local_dof, 0).max(
                (1, 2)
            )
            dof = np.where(noise_factor > 1, local_dof, dof)
        return SpanFindings(np.fmax.reduce(ratios, axis=2), noise_factor, dof)

    def _tolerated(self, energies: Array) -> Array | float:
        """The most that tolerated faults can add to each score, by Cauchy and Schwarz.

        It goes by the energy of their effect alone, whose shape first order may get wrong.
        """
        if not self._has_tolerance:
            return 0.0
        norms = np.sqrt(energies)
        return norms * (norms @ self._tolerance)[..., None]

    def _beside_earlier(self, spans: Spans, noise_variance: Array) -> tuple[Array, Array]:
        """How far the scores are from what the span before the longest predicts; its variance."""
        earlier_G = self._earlier_G(spans.gramian[:, -1])
        earlier_scores = self._earlier_scores(spans.scores[:, -1])
        faults, covariance = self._this_run(earlier_G, earlier_scores, noise_variance)
        G = spans.gramian
        change = np.abs(spans.scores - (G @ faults[:, None])[..., 0])
        return change, ((G @ covariance[:, None]) * G).sum(3)


class LookResults(NamedTuple):
    """What the tests found at each look."""

    exceeded: Array  # whether any test passed its threshold
    quiet: Array  # whether all are at ordinary values
    distances: Array  # of each fault beyond its tolerance, (looks, faults)
    margins: Array  # the distances at which they stand out
    leader: Array  # the fault whose test stands highest


class LookTests:
    """Tests each look at `rate`. Looks must come in order."""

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
        rates = np.maximum(rate, [0, _CLEARING_RATE, _NAMING_RATE])
        self._tolerance, self._span_tests = tolerance, None
        if span_lengths:
            rates[[_RAISE, _CLEAR]] /= 2
            self._span_tests = SpanTests(
                rates[:_NAME],
                tolerance,
                window=window,
                lengths=span_lengths,
                hop=hop,
                spread=spread,
            )
        self._has_tolerance = bool(tolerance.any())
        self._window_test = WindowTest(rates, tolerance, window, spread)

    def restart(self) -> None:
        """Forget the earlier looks, as after a gap."""
        if self._span_tests is not None:
            self._span_tests.restart()

    def __call__(self, windows: Windows, spans: Spans | None) -> LookResults:
        """What is not determined is NaN and fails every comparison, so ignore NumPy's warnings."""
        distances = np.abs(windows.faults)
        if self._has_tolerance:
            distances -= self._allowances(windows)
        if self._span_tests is None or spans is None:
            margins, highest = self._window_test(windows, distances, noise_factor=1.0)
            by_fault = distances / margins[_RAISE]
        else:
            ratios, noise_factor, dof = self._span_tests(windows, spans)
            margins, highest = self._window_test(windows._replace(dof=dof), distances, noise_factor)
            highest = np.fmax(highest[:_NAME], np.fmax.reduce(ratios, axis=2))
            by_fault = np.fmax(distances / margins[_RAISE], ratios[_RAISE])
        return LookResults(
            exceeded=highest[_RAISE] > 1,
            quiet=(highest[_CLEAR] < 1) & windows.first_order_holds,
            distances=distances,
            margins=margins[_NAME],
            leader=np.fmax(by_fault, 0).argmax(1),
        )

    def _allowances(self, windows: Windows) -> Array:
        """Each fault's tolerance, or what the tolerated changes of the others can leak into it.

        A change that began within the window fits no constant faults, and moves the others by up to
        about as many standard errors as its own estimate has.
        """
        stderr = np.sqrt(windows.own_variances)
        tolerated = np.fmax(
            np.minimum(np.abs(windows.faults), self._tolerance) / stderr - _MERE_NOISE, 0
        )
        from_others = tolerated.sum(1, keepdims=True) - tolerated
        return np.maximum(self._tolerance, stderr * from_others)
