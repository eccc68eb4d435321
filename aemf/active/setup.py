"""What stays the same throughout a test, checked before the plant is touched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aemf.active.handover import InputRules
from aemf.active.margins import Margins
from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array, PerSignal
from aemf.baseline.baseline import contents_of
from aemf.design import limits as lim
from aemf.design.constraints import Constraints
from aemf.design.designer import checked_period, feedback_of
from aemf.estimator import (
    FaultEstimator,
    explainer_of,
    require_fixed_conditions,
    require_plain,
    scheme_of,
)
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.models.boundary import Controller
from aemf.numerics.lti import LTI

#: A test lasts so many periods at most, unless it is told otherwise.
_MOST_PERIODS = 1000
#: A fault whose precision is not asked for weighs this share of the one that weighs most.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class ActiveSetup:
    estimator: FaultEstimator
    scheme: Scheme
    feedback: LTI | None
    input_limits: list[lim.Limit]
    rules: InputRules
    margins: Margins
    #: The standard error that is wanted of each fault; infinite if none is.
    precision: Array
    #: The part of it that is left to the record, beside a baseline's spread.
    own_precision: Array
    #: The probability that is wanted of one cause among the `candidates`, if any is.
    confidence: float | None
    candidates: tuple[str, ...] | None
    most_samples: int

    @classmethod
    def of(
        cls,
        estimator: FaultEstimator,
        limits: lim.Limits,
        *,
        period: int,
        precision: PerSignal | None,
        confidence: float | None,
        candidates: Sequence[str] | None,
        controller: Controller | None,
        max_duration: float | None,
    ) -> "ActiveSetup":
        scheme = scheme_of(estimator)
        require_plain(estimator, "An active test")
        require_fixed_conditions(estimator, "An active test")
        scheme = scheme.for_samples(scheme.dt, "zoh")
        if precision is None and confidence is None:
            raise AemfError(
                "Say when the test may end: give precision, the standard error wanted of the "
                "faults; or confidence, such as 0.99, to name a cause."
            )
        if precision is not None:
            scheme.require_identifiable()
        candidates = None if candidates is None else checks.labels(candidates, "candidates")
        if confidence is not None:
            confidence = _checked_confidence(confidence)
            explainer_of(estimator).allowed(candidates)
        elif candidates is not None:
            raise AemfError("candidates are for a test that names a cause. Give confidence too.")
        _require_no_feedthrough(scheme)
        period, feedback = checked_period(period, scheme), feedback_of(controller, scheme)
        limits = lim.as_list(limits)
        on_inputs = [limit for limit in limits if not isinstance(limit, lim.OutputLimit)]
        if not on_inputs:
            raise AemfError("The inputs of a rig need a limit too. Add an AmplitudeLimit.")
        constraints = Constraints(on_inputs, scheme.ports, period=period, dt=scheme.dt)
        rules = InputRules.of(constraints, scheme.ports, scheme.dt)
        wanted = _checked_precision(precision, estimator.names)
        most_samples = _MOST_PERIODS * period
        if max_duration is not None:
            most_samples = round(checks.positive(max_duration, "max_duration") / scheme.dt)
        if most_samples < period:
            raise AemfError(
                f"max_duration is {max_duration:g}, less than one period ({period * scheme.dt:g}). "
                "It is a time, and period a number of samples."
            )
        return cls(
            estimator=estimator,
            scheme=scheme,
            feedback=feedback,
            input_limits=on_inputs,
            rules=rules,
            margins=Margins.of(limits, scheme, rules, feedback),
            precision=wanted,
            own_precision=_beside_the_spread(wanted, estimator, most_samples),
            confidence=confidence,
            candidates=candidates,
            most_samples=most_samples,
        )

    @property
    def period(self) -> int:
        return self.rules.period

    @property
    def wants_precision(self) -> bool:
        return bool(np.isfinite(self.precision).any())

    @property
    def weights(self) -> Array:
        """For a design: the sharper a fault is wanted, the more its error counts."""
        return np.maximum(self.own_precision.min() / self.own_precision, _LEAST_WEIGHT)

    def wanted(self, names: tuple[str, ...]) -> list[str]:
        """Those of some faults whose precision is asked for."""
        asked = zip(self.estimator.names, np.isfinite(self.precision))
        return [name for name, is_asked in asked if is_asked and name in names]


def _checked_precision(precision: PerSignal | None, names: tuple[str, ...]) -> Array:
    if precision is None:
        return np.full(len(names), np.inf)
    wanted = checks.per_signal(precision, "precision", names, np.inf)
    if (wanted <= 0).any() or np.isinf(wanted).all():
        raise AemfError(
            f"precision is the standard error wanted, as 0.01 for 1 %; got {precision!r}."
        )
    return wanted


def _checked_confidence(confidence: float) -> float:
    if checks.probability(confidence, "confidence") <= 0.5:
        raise AemfError(
            f"confidence is the probability wanted of the cause, such as 0.99; got {confidence!r}."
        )
    return float(confidence)


def _require_no_feedthrough(scheme: Scheme) -> None:
    if not isinstance(scheme, FilterScheme):
        return
    loop = scheme.loop(np.zeros(len(scheme.ports.faults)), None)
    if loop.D[: scheme.sizes.y, : scheme.sizes.u].any():
        raise AemfError(
            "The model's inputs reach its outputs within the same sample, but an active test reads "
            "the outputs before it sets the inputs. Give the model the sensor's lag, or delay its "
            "inputs by one sample with delays=."
        )


def _beside_the_spread(wanted: Array, estimator: FaultEstimator, samples: int) -> Array:
    if estimator.baseline is None or np.isinf(wanted).all():
        return wanted
    spread = contents_of(estimator.baseline).spread
    window = spread.of_record(samples)
    floor = np.sqrt(spread.added_covariance(window).diagonal())
    (hopeless,) = np.nonzero(floor >= wanted)
    if len(hopeless):
        floors = ", ".join(f"{floor[i]:.2g}" for i in hopeless)
        raise AemfError(
            f"The precision cannot be reached for {quoted(estimator.names[i] for i in hopeless)}: "
            f"the baseline's spread alone gives standard errors of {floors}, however long the test "
            "runs. Ask for larger ones, or calibrate on more runs."
        )
    return np.sqrt((wanted**2 - floor**2) / window.inflation)
