"""What a track and a stream are set up with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.baseline.contents import Healthy
from aemf.baseline.spread import Spread
from aemf.generators.scheme import FilterScheme, Scheme, with_filters

#: Window times unknowns squared: about 1 GB of sums.
MAX_WINDOW_NUMBERS = 50_000_000

#: The point of linearisation is checked so many times in a window; but no oftener, and no less
#: often, than after so many samples.
_CHECKS_IN_A_WINDOW, _LEAST_CHECK_HOP, _MOST_CHECK_HOP = 20 / 3, 12, 60
#: A nonlinear plant is fitted at each check: so many times in a window. A fit takes milliseconds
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
    """The scheme, the window, and what a baseline knows if there is one."""

    scheme: Scheme
    memory: Memory
    healthy: Healthy | None = None
    skip_outliers: bool = True

    @property
    def spread(self) -> Spread | None:
        return None if self.healthy is None else self.healthy.spread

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
    def check_every(self) -> int:
        """Samples from one check to the next. Those windows also name an alarm's faults."""
        window = self.memory.length
        if self.nonlinear:
            least = min(_LEAST_HOP_OF_FITS, window // _FEWEST_FITS)
            return max(window // _FITS_IN_A_WINDOW, least, 1)
        hop = round(window / _CHECKS_IN_A_WINDOW)
        return int(np.clip(hop, _LEAST_CHECK_HOP, _MOST_CHECK_HOP))

    def with_spread(self, own_variances: Array) -> Array:
        """The faults' variances, on the last axis, with what a baseline adds."""
        if self.spread is None:
            return own_variances
        inflation, added = self.added_by_spread
        return inflation * own_variances + added

    @cached_property
    def added_by_spread(self) -> tuple[float, Array]:
        """A factor on the faults' variances, and what is added to each."""
        if self.spread is None:
            return 1.0, np.zeros(len(self.scheme.ports.faults))
        window = self.spread.of_window(self.memory.length)
        return window.inflation, self.spread.added_covariance(window).diagonal()
