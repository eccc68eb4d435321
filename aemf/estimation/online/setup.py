"""What a track and a stream are set up with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base import checks
from aemf.base.types import Array, PerSignal
from aemf.diagnosis.alarms import AlarmLog
from aemf.diagnosis.looks import LookTests
from aemf.diagnosis.spans import SpanSums, span_lengths
from aemf.diagnosis.spread import Spread
from aemf.diagnosis.verdict import checked_tolerance
from aemf.estimation.online.memory import Memory
from aemf.generators.filter_scheme import FilterScheme, with_filters
from aemf.generators.scheme import Scheme

#: Looks in a window, and the least and most samples between two. A look costs a stream as much as
#: several samples do, and an alarm waits half a hop for one on average.
_LOOKS_IN_A_WINDOW, _LEAST_HOP, _MOST_HOP = 20, 4, 20
#: The point of linearisation is checked at every so many looks.
_LOOKS_IN_A_CHECK = 3
#: A nonlinear plant is fitted at each look: so many times in a window. A fit takes milliseconds
#: however short it is, so a short window gets fewer, down to the last number.
_FITS_IN_A_WINDOW, _LEAST_HOP_OF_FITS, _FEWEST_FITS = 10, 50, 4


@dataclass(frozen=True, eq=False)
class Setup:
    """The scheme, the window, and the spread of a baseline if there is one."""

    scheme: Scheme
    memory: Memory
    spread: Spread | None = None
    skip_outliers: bool = True

    def __post_init__(self) -> None:
        if self.memory.forgetting:
            with_filters(self.scheme, f"forgetting, here like window={self.memory.length},")

    @property
    def nonlinear(self) -> bool:
        return not isinstance(self.scheme, FilterScheme)

    @cached_property
    def linear(self) -> FilterScheme:
        """The scheme, for the code that serves linear plants alone."""
        return with_filters(self.scheme)

    @property
    def channels(self) -> int:
        """Of the residual."""
        return self.scheme.sizes.y if self.nonlinear else self.linear.nominal().channels

    @property
    def least_widening(self) -> float:
        """The peak of the residual's spectrum over its mean, where the model is right."""
        return 1.0 if self.nonlinear else self.linear.nominal().noise.spectral_peak

    @cached_property
    def hop(self) -> int:
        """Samples from one look to the next. The paper's method has no spans, and looks at all."""
        window = self.memory.length
        if self.nonlinear:
            return max(
                window // _FITS_IN_A_WINDOW, min(_LEAST_HOP_OF_FITS, window // _FEWEST_FITS), 1
            )
        if not self.linear.nominal().white:
            return 1
        return int(np.clip(window // _LOOKS_IN_A_WINDOW, _LEAST_HOP, _MOST_HOP))

    @cached_property
    def check_every(self) -> int:
        """Samples from one check of the linearisation to the next."""
        return _LOOKS_IN_A_CHECK * self.hop

    @cached_property
    def span_lengths(self) -> list[int]:
        """Scores need a white residual, and have no place for signatures."""
        if self.scheme.unknowns.varying or not (self.nonlinear or self.linear.nominal().white):
            return []
        return span_lengths(self.memory.length, self.hop)

    @property
    def longest_span(self) -> int:
        return max(self.span_lengths, default=0)

    def bridges(self, missing: Array) -> bool:
        """Whether a window can do without these values of a sample, however often they lack."""
        return self.nonlinear or self.linear.nominal().filling.bridges(missing)

    def span_sums(self) -> SpanSums | None:
        """Fresh sums, if there are any spans."""
        if not self.span_lengths:
            return None
        return SpanSums(self.span_lengths, self.hop, self.scheme.unknowns.offset_count)

    def look_tests(self, false_alarm_rate: float, tolerance: PerSignal | None) -> LookTests:
        """Fresh tests, from a user's arguments."""
        return LookTests(
            rate=checks.probability(false_alarm_rate, "false_alarm_rate"),
            tolerance=checked_tolerance(tolerance, self.scheme.ports.faults),
            window=self.memory.length,
            span_lengths=self.span_lengths,
            hop=self.hop,
            spread=self.spread,
        )

    def alarm_log(self) -> AlarmLog:
        """An empty one."""
        return AlarmLog(self.scheme.ports.faults, self.memory.remembered * self.scheme.dt)

    def with_spread(self, own_variances: Array) -> Array:
        """The faults' variances, on the last axis, with what a baseline adds."""
        if self.spread is None:
            return own_variances
        inflation, added = self._added_by_spread
        return inflation * own_variances + added

    @cached_property
    def _added_by_spread(self) -> tuple[float, Array]:
        assert self.spread is not None
        window = self.spread.of_window(self.memory.length)
        return window.inflation, self.spread.added_covariance(window).diagonal()
