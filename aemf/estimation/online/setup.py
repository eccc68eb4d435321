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
from aemf.generators.scheme import Scheme

#: Looks in a window, and the least and most samples between two. A look costs a stream as much as
#: several samples do, and an alarm waits half a hop for one on average.
_LOOKS_IN_A_WINDOW, _LEAST_HOP, _MOST_HOP = 20, 4, 20
#: The point of linearisation is checked at every so many looks.
_LOOKS_IN_A_CHECK = 3


@dataclass(frozen=True, eq=False)
class Setup:
    """The filters, the window, and the spread of a baseline if there is one."""

    scheme: Scheme
    memory: Memory
    spread: Spread | None = None
    skip_outliers: bool = True

    @cached_property
    def hop(self) -> int:
        """Samples from one look to the next. The paper's method has no spans, and looks at all."""
        if not self.scheme.nominal().white:
            return 1
        return int(np.clip(self.memory.length // _LOOKS_IN_A_WINDOW, _LEAST_HOP, _MOST_HOP))

    @cached_property
    def check_every(self) -> int:
        """Samples from one check of the linearisation to the next."""
        return _LOOKS_IN_A_CHECK * self.hop

    @cached_property
    def span_lengths(self) -> list[int]:
        """Scores need a white residual, and have no place for signatures."""
        if not self.scheme.nominal().white or self.scheme.unknowns.varying:
            return []
        return span_lengths(self.memory.length, self.hop)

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
