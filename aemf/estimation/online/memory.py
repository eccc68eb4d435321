"""How the past is weighed."""

from dataclasses import dataclass

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array

#: Window times unknowns squared: about 1 GB of sums.
MAX_WINDOW_NUMBERS = 50_000_000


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
