"""What a track and a stream are set up with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array, PerSignal
from aemf.baseline.spread import Spread
from aemf.fit.verdict import checked_tolerance
from aemf.generators.scheme import FilterScheme, Scheme, with_filters
from aemf.monitor.alarms import AlarmLog
from aemf.monitor.looks import LookTests
from aemf.monitor.spans import SpanSums, span_lengths

#: Window times unknowns squared: about 1 GB of sums.
MAX_WINDOW_NUMBERS = 50_000_000

#: Looks in a window, and the least and most samples between two. A look costs a stream as much as
#: several samples do, and an alarm waits half a hop for one on average.
_LOOKS_IN_A_WINDOW, _LEAST_HOP, _MOST_HOP = 20, 4, 20
#: The point of linearisation is checked at every so many looks.
_LOOKS_IN_A_CHECK = 3
#: A nonlinear plant is fitted at each look: so many times in a window. A fit takes milliseconds
#: however short it is, so a short window gets fewer, down to the last number.
_FITS_IN_A_WINDOW, _LEAST_HOP_OF_FITS, _FEWEST_FITS = 10, 50, 4


@dataclass(frozen=True)
class Memory:
    """A window of `length` samples, or exponential forgetting."""

    length: int  # with forgetting, the window of equal variance; no estimate comes sooner
    forgetting: float | None = None

    @classmethod
    def of(cls, window: int | None, forgetting: float | None, unknowns: int) -> "Memory | None":
        """Check a user's choice; None if there was none."""
        if window is not None and forgetting is not None:
            raise AemfError(
                "Give window or forgetting, not both: each sets how the past is weighed."
            )
        least, most = unknowns + 2, MAX_WINDOW_NUMBERS // (unknowns + 1) ** 2
        if window is not None:
            return cls(checks.count(window, "window", least, most))
        if forgetting is None:
            return None
        factor = checks.probability(forgetting, "forgetting")
        length = round((1 + factor) / (1 - factor))
        name = "The memory that forgetting gives, (1 + forgetting) / (1 - forgetting),"
        return cls(checks.count(length, name, least, most), factor)

    @property
    def remembered(self) -> int:
        """The samples after which one no longer counts. With forgetting, it weighs 2 % by then."""
        return 2 * self.length if self.forgetting else self.length

    def weights(self, elapsed: int | Array) -> tuple[float | Array, float | Array]:
        """``Σ w`` after so many samples, and ``Σ w² / Σ w``.

        Weighted least squares has the second times ``variance (EᵀWE)⁻¹`` as its covariance.
        """
        if self.forgetting is None:
            return self.length, 1.0
        oldest = self.forgetting**elapsed
        return (1 - oldest) / (1 - self.forgetting), (1 + oldest) / (1 + self.forgetting)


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
    def least_inflation(self) -> float:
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
        if self.scheme.parameters.varying or not (self.nonlinear or self.linear.nominal().white):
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
        return SpanSums(self.span_lengths, self.hop, len(self.scheme.problem.offsets))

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
