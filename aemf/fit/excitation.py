"""Refuse data that cannot determine the parameters, and name those that it cannot.

Parameters that are held take no part: they are already known to be undetermined.
"""

from collections.abc import Sequence

import numpy as np

from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import Array
from aemf.fit.descent import Fit
from aemf.likelihood.linearization import HOPELESS, RESOLUTION, Linearization
from aemf.models.identifiability import combinations, describe
from aemf.numerics.lti import r_factor

#: The degrees of freedom that must be left to estimate the noise from.
_LEAST_DOF = 2
#: Regressors that are dependent to this share cannot be told apart.
_DEPENDENT = 1e-8
#: If noise makes up more than this share of a regressor's energy, the data has not excited it.
MOST_NOISE_SHARE = 0.7
#: A parameter takes part in a direction if it weighs this share of the heaviest.
_TAKES_PART = 0.1
#: With a larger relative standard error, a fault's excitation might be a state fitted to noise.
_WEAKLY_EXCITED = 0.01
#: A parameter shows if a change by its own size moves the signals by this share of them.
_SHOWS = 0.01
#: One that does not show at its healthy value is tried at these multiples of it.
_OTHER_GUESSES = (20.0, 1 / 20, 400.0, 1 / 400)
_ABOVE_NOISE = " above the noise"
_MORE_INPUT = (
    "Drive every input with a richer signal (InputDesigner makes one), or list fewer faults."
)


def require_length(linearization: Linearization) -> None:
    """Something must be left to judge the noise by."""
    if linearization.dof >= _LEAST_DOF:
        return
    if not any(run.segments for run in linearization.runs):
        raise AemfError("Every output sample is missing, so there is nothing to estimate from.")
    raise AemfError(
        f"The data is too short: the initial states and the faults need at least "
        f"{int(np.ceil(_LEAST_DOF - linearization.dof))} more readings. Record for longer."
    )


def excited(start: Fit) -> Fit:
    """A start at which the data excites every parameter, or an `IdentifiabilityError`.

    The healthy model can hide a parameter from any input, as it does a very fast pole. The start
    then moves to other values of that one.
    """
    try:
        require_excitation(start)
    except IdentifiabilityError as refusal:
        elsewhere = _shown_elsewhere(start, np.isin(start.parameters.names, refusal.names))
        if elsewhere is None:
            raise
        return elsewhere
    return start


def is_weak(fit: Fit, limit: float = _WEAKLY_EXCITED) -> bool:
    """Whether any fault's relative standard error is beyond `limit`."""
    inverse = np.linalg.pinv(fit.linearization.information_root, rcond=0)
    stderr = np.linalg.norm(inverse, axis=1) * np.sqrt(fit.linearization.variance)
    return not (stderr * fit.parameters.domain.scales <= limit).all()


def require_excitation(fit: Fit) -> None:
    """The regressors must be above rounding and independent, and not by a state fitted to noise."""
    _require_regressors(fit)
    if not fit.parameters.held and is_weak(fit) and not fit.linearization.is_coloured:
        _require_regressors(fit.moved(at_rest=True) or fit)


def require_more_than_noise(fit: Fit, noise_ratio: float) -> None:
    """No regressor may be mostly noise, and no error may dwarf its fault's natural size."""
    last, domain = fit.linearization, fit.parameters.domain
    names = _selected(fit.parameters.names, domain.free)
    if not names:
        return
    root = r_factor(last.information_root[:, domain.free])
    inverse_root = np.linalg.inv(root)
    if last.noise_gramian is not None:
        gramian = last.noise_gramian[:, :-1][np.ix_(domain.free, domain.free)] * noise_ratio
        shares, directions = np.linalg.eigh(inverse_root.T @ gramian @ inverse_root)
        if shares[-1] > MOST_NOISE_SHARE:
            raise _excited_by_noise_alone(names, root, inverse_root @ directions[:, -1])
    variance = noise_ratio * last.runs[0].stated_variance
    stderr = np.linalg.norm(inverse_root, axis=1) * np.sqrt(variance)
    grown = np.maximum(1, np.abs(last.values * domain.scales))[domain.free]
    hopeless = stderr * domain.scales[domain.free] > HOPELESS * grown
    if hopeless.any():
        raise _unexcited(_selected(names, hopeless), _ABOVE_NOISE)


def _require_regressors(fit: Fit) -> None:
    last, domain = fit.linearization, fit.parameters.domain
    names, root = (
        _selected(fit.parameters.names, domain.free),
        last.information_root[:, domain.free],
    )
    rounding = RESOLUTION**2 * np.maximum(
        domain.scales**2 * last.signal_energy, last.unprojected_energy
    )
    silent = (root**2).sum(0) <= rounding[domain.free]
    if silent.any():
        raise _unexcited(_selected(names, silent))
    groups = combinations(root, names, max(_DEPENDENT, last.runs[0].resolution))
    if groups:
        raise _confounded(groups)


def _shown_elsewhere(start: Fit, hidden: Array) -> Fit | None:
    """The start at other values of these parameters, if the data excites them there."""
    if not start.coordinates.logarithmic[hidden].all():
        return None
    from_zero = np.where(hidden, start.linearization.values - start.parameters.domain.zeros, 0)
    for factor in _OTHER_GUESSES:
        values = start.coordinates.moved(from_zero * np.log(factor))
        trial = start.moved(values, coarse=True, at_rest=True)
        if trial is None:
            continue
        try:
            _require_regressors(trial)
        except IdentifiabilityError:
            continue
        effects = np.linalg.norm(trial.linearization.information_root, axis=0)[hidden]
        effects = effects / trial.coordinates.metric[hidden]
        if (effects**2 > _SHOWS**2 * trial.linearization.signal_energy).all():
            return trial
    return None


def _excited_by_noise_alone(
    names: Sequence[str], root: Array, direction: Array
) -> IdentifiabilityError:
    effects = np.abs(direction) * np.linalg.norm(root, axis=0)
    weights = direction / direction[np.abs(direction).argmax()]
    group = {
        name: float(weight)
        for name, weight, effect in zip(names, weights, effects)
        if effect > _TAKES_PART * effects.max()
    }
    if len(group) > 1:
        return _confounded([group], _ABOVE_NOISE)
    return _unexcited(list(group), _ABOVE_NOISE)


def _selected(names: Sequence[str], flags: Array) -> list[str]:
    return [name for name, flag in zip(names, flags) if flag]


def _unexcited(names: list[str], how: str = "") -> IdentifiabilityError:
    message = f"Nothing in the data excites {quoted(names)}{how}: unexcited. {_MORE_INPUT}"
    return IdentifiabilityError(message, names)


def _confounded(groups: list[dict[str, float]], how: str = "") -> IdentifiabilityError:
    lost = list(dict.fromkeys(name for group in groups for name in group))
    return IdentifiabilityError(
        f"This data does not excite {quoted(lost)} enough, so they cannot be told apart: "
        f"{describe(groups[0])} leaves no trace{how}. {_MORE_INPUT}",
        lost,
    )
