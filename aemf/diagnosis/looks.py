"""The tests behind an alarm. They are made every few samples, at a *look*.

The window's test has half of the false-alarm rate, and the tests of the shorter spans the rest.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.span_tests import SpanTests
from aemf.diagnosis.spans import Spans
from aemf.diagnosis.spread import Spread
from aemf.diagnosis.window_test import Windows, WindowTest

#: An alarm clears at a look that a healthy plant would exceed this often, so it does not flicker.
_CLEARING_RATE = 0.5
#: Once an alarm is up, naming a healthy fault beside the true one may be this likely.
_NAMING_RATE = 0.005
#: Standard errors of a fault's estimate that are noise, and leak nowhere.
_MERE_NOISE = 2
#: The places of the three rates in what the tests give.
_RAISE, _CLEAR, _NAME = range(3)


class Findings(NamedTuple):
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

    def __call__(self, windows: Windows, spans: Spans | None) -> Findings:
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
        return Findings(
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
