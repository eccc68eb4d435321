"""Which faults a fit leaves undetermined, and whose usual interval misleads.

A standard error is the likelihood's curvature at its peak. Where it is large, the likelihood is
looked at further out too. It may level off there, as it does for the lag behind a dead actuator, or
for a pole that is far faster than the sampling.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.types import TINY, Array
from aemf.fit.descent import BRIEF, Fit
from aemf.fit.excitation import require_excitation, require_more_than_noise
from aemf.fit.uncertainty import Uncertainty, regressor_noise_ratio, uncertainty

#: The relative standard error from which the likelihood is looked at: of a physical parameter, and
#: of a fault that the matrices are affine in.
_WORTH_A_PROBE, _WORTH_A_PROBE_IF_AFFINE = 0.08, 0.3
#: With this one, a 95 % interval does not even give a parameter's sign.
_VAGUE = 0.5
#: With this one, beside its healthy value too, there is no need to probe.
_BOUNDLESS = 10.0
#: The first probe is so many standard errors out. If −2 log L has risen there by under this share
#: of what the curvature says, the true interval is about a third wider.
_NEAR, _LEVELS_OFF = 3.0, 0.5
#: The second probe is at this many times the value, or this share of it.
_FAR = 100.0
#: The rise of −2 log L at the edge of a 95 % interval, and a rise that chance does not explain.
_RISE_95, _DECISIVE_RISE = 3.84, 12.0
#: However coloured the residual, a rise of this share of the cost is too much.
_MOST_RISE = 0.1


class Determined(NamedTuple):
    """A fit in which the undetermined faults are held, with its errors."""

    fit: Fit
    errors: Uncertainty
    #: The places of the faults whose likelihood is far from a parabola.
    misleading: list[int]


def determined(fit: Fit, start: Fit) -> Determined:
    """Give up one undetermined fault after another, the vaguest first, and fit the rest again.

    Raises `IdentifiabilityError` if the data is to blame, and not the values that were found.
    """
    while True:
        open_ones = _without_effect(fit, start)
        if not open_ones:
            errors = uncertainty(fit)
            open_ones, misleading = _probed(fit, errors)
            if not open_ones:
                return Determined(fit, errors, misleading)
        fit = _giving_up(fit, open_ones[0])


def rise_at(fit: Fit, position: int, values: Array, trials: int) -> tuple[float, Fit | None]:
    """The rise in cost with one parameter held at its place in `values`, and the rest fitted.

    It is infinite where the model has no sound filter.
    """
    start = fit.holding(position).moved(values)
    if start is None:
        return np.inf, None
    there = start.descended(replace(BRIEF, most_trials=trials))
    cost = there.linearization.cost_beside(fit.linearization) - there.next_step(1.0).fall
    return cost - fit.linearization.cost, there


def along_the_valley(fit: Fit, errors: Uncertainty, position: int, value: float) -> Array:
    """The parameters with one moved to `value`, and the others as they are correlated with it."""
    coordinates, target = fit.coordinates, fit.linearization.values.copy()
    target[position] = value
    step = coordinates.step_to(np.clip(target, coordinates.lower, coordinates.upper))[position]
    direction = errors.white_covariance[position] / errors.white_covariance[position, position]
    most = np.log(_FAR) / np.maximum(coordinates.metric, TINY)
    steps = np.where(fit.parameters.domain.free, np.clip(step * direction, -most, most), 0)
    steps[position] = step
    return coordinates.moved(steps)


def _without_effect(fit: Fit, start: Fit) -> list[int]:
    """The faults whose regressors are nothing, or noise, at the values that were found."""
    noise_ratio = regressor_noise_ratio(fit.linearization)

    def refusal_at(there: Fit) -> IdentifiabilityError | None:
        try:
            require_excitation(there)
            require_more_than_noise(there, noise_ratio)
        except IdentifiabilityError as error:
            return error
        return None

    refusal = refusal_at(fit)
    if refusal is None:
        return []
    also = refusal_at(fit.moved(start.linearization.values) or start)
    if also is not None and set(also.names) & set(refusal.names):
        raise refusal
    return [fit.parameters.names.index(name) for name in refusal.names]


class _RelativeErrors(NamedTuple):
    """The standard errors, relative to three sizes."""

    of_value: Array  # in the coordinates of a step
    of_healthy: Array
    of_what_is_left: Array  # of its part of the model, which an affine fault takes to zero at −1
    worth_a_probe: Array

    @classmethod
    def of(cls, fit: Fit, errors: Uncertainty) -> "_RelativeErrors":
        scales, physical = fit.parameters.domain.scales, fit.coordinates.logarithmic
        of_value, of_healthy = errors.stderr * fit.coordinates.metric, errors.stderr * scales
        share_left = np.abs(1 + fit.linearization.values * scales) + TINY
        return cls(
            of_value=of_value,
            of_healthy=of_healthy,
            of_what_is_left=np.where(physical, of_value, of_healthy / share_left),
            worth_a_probe=of_value > np.where(physical, _WORTH_A_PROBE, _WORTH_A_PROBE_IF_AFFINE),
        )

    @property
    def may_be_zero(self) -> Array:
        return np.asarray(self.of_what_is_left > _DECISIVE_RISE**-0.5)

    def may_be_hidden(self, position: int, held: list[int]) -> bool:
        """By another fault, whose parameter may be zero."""
        others = np.delete(self.may_be_zero, [position, *held])
        return bool(others.any() and self.of_what_is_left[position] > _WORTH_A_PROBE)


def _probed(fit: Fit, errors: Uncertainty) -> tuple[list[int], list[int]]:
    """The vaguest fault whose likelihood levels off for good, if any; and those that only bend."""
    poor, held, misleading = fit.is_poor, fit.parameters.held, list[int]()
    if not fit.likelihood.scheme.optimal:  # the paper's cost is no likelihood
        return [], misleading
    if poor and fit.is_close:  # the model's error widens the intervals, but hides nothing
        errors = errors._replace(covariance=errors.white_covariance)
    relative = _RelativeErrors.of(fit, errors)
    for i in np.argsort(-relative.of_healthy).tolist():
        may_be_hidden = relative.may_be_hidden(i, held)
        if i in held or not (relative.worth_a_probe[i] or may_be_hidden):
            continue
        # A probe would tell nothing of a poor fit, or of a fault that hangs on one given up.
        if min(relative.of_value[i], relative.of_healthy[i]) > (
            _VAGUE if poor or held else _BOUNDLESS
        ):
            return [i], misleading
        if poor and may_be_hidden and relative.may_be_zero[i]:
            return [i], misleading
        if poor:
            continue
        shape = _shape(fit, errors, i, vague=relative.of_value[i] > _VAGUE or may_be_hidden)
        if shape == "open":
            return [i], misleading
        if shape == "bent":
            misleading.append(i)
    return [], sorted(misleading)


def _shape(
    fit: Fit, errors: Uncertainty, position: int, *, vague: bool
) -> Literal["parabola", "bent", "open"]:
    """A peak of the noise can be sharp, so more is asked of a `vague` fault. So it is toward zero,
    where a likelihood that levels off is that of a pole beyond the sampling."""
    for outward in (True, False):
        probe = _Probe(fit, errors, position, outward=outward)
        bends = probe.levels_off()
        needed = _DECISIVE_RISE if vague or not outward else _RISE_95
        if (bends or (vague and outward)) and probe.stays_below(needed):
            return "open"
        if bends:
            return "bent"
    return "parabola"


class _Probe:
    """Of the likelihood on one side of an estimate: `outward` is away from its parameter's zero."""

    def __init__(self, fit: Fit, errors: Uncertainty, position: int, *, outward: bool) -> None:
        self._fit, self._errors, self._position = fit, errors, position
        values, self._stderr = fit.linearization.values, errors.stderr[position]
        coordinates = fit.coordinates
        self._value, size = values[position], 1 / coordinates.metric[position]
        self._side, self._reach = (1 if outward else -1), _FAR * max(size, self._stderr)
        if coordinates.logarithmic[position]:
            self._side *= np.sign(self._value - fit.parameters.domain.zeros[position])
            self._reach = self._reach if outward else size * (1 - 1 / _FAR)

    def levels_off(self) -> bool:
        """Whether it has risen much less nearby than the standard error says."""
        near = self._moved(min(_NEAR * self._stderr, self._reach))
        expected = ((near[self._position] - self._value) / self._stderr) ** 2
        return expected >= 1 and self._rise(near, trials=0) < _LEVELS_OFF * expected

    def stays_below(self, rise: float) -> bool:
        """However far out. Not if a bound is in the way: the user has then said what is known."""
        far = self._moved(self._reach)
        if abs(far[self._position] - self._value) < min(self._stderr, self._reach / 2):
            return False
        on_the_way = self._rise(self._moved(min(_NEAR**2 * self._stderr, self._reach)), trials=0)
        return not rise < on_the_way < np.inf and self._rise(far, BRIEF.most_trials) < rise

    def _moved(self, distance: float) -> Array:
        target = self._value + self._side * distance
        return along_the_valley(self._fit, self._errors, self._position, target)

    def _rise(self, values: Array, trials: int) -> float:
        unit = self._fit.linearization.variance * self._errors.inflation[self._position]
        return rise_at(self._fit, self._position, values, trials)[0] / unit


def _giving_up(fit: Fit, position: int) -> Fit:
    """Hold it at its healthy value if the data allows, and else where it is."""
    last, healthy = fit.linearization, fit.linearization.values.copy()
    healthy[position] = 0
    rise, there = rise_at(fit, position, healthy, 2 if fit.is_poor else BRIEF.most_trials)
    allowed = min(_DECISIVE_RISE * last.slowness, _MOST_RISE * last.dof + _DECISIVE_RISE)
    chosen = fit.holding(position)
    if there is not None and rise < allowed * last.variance:
        chosen = replace(there, path=[*fit.path, *there.path])
    return chosen if fit.is_poor else chosen.descended()  # a poor fit is worth no more steps
