"""Refuse data that cannot determine the unknowns, and name those that it cannot."""

from collections.abc import Sequence

import numpy as np

from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import Array
from aemf.estimation.batch.regression import Regression
from aemf.estimation.thresholds import HOPELESS, RESOLUTION
from aemf.generators.scheme import Scheme
from aemf.model.identifiability import combinations, describe

#: The degrees of freedom that must be left to estimate the noise from.
_LEAST_DOF = 2
#: Regressors that are dependent to this share cannot be told apart.
_DEPENDENT = 1e-8
#: An unknown takes part in a direction if it weighs this share of the heaviest.
_TAKES_PART = 0.1
_ABOVE_NOISE = " above the noise"
_MORE_INPUT = (
    "Drive every input with a richer signal (InputDesigner makes one), or list fewer faults."
)


def require_excitation(scheme: Scheme, regression: Regression) -> None:
    """The regressors must be long enough, above rounding, and independent."""
    if regression.dof < _LEAST_DOF:
        used = sum(residual.shape[1] for residual in regression.residuals)
        needed = used + int(np.ceil((_LEAST_DOF - regression.dof) / regression.filters.channels))
        raise AemfError(
            f"The data is too short: {used} usable samples, where the initial state and the "
            f"faults need at least {needed}. Record for longer."
        )
    names, root = scheme.unknowns.names, regression.information_root
    rounding = np.maximum(
        (RESOLUTION * scheme.scales) ** 2 * regression.signal_energy,
        RESOLUTION**2 * regression.unprojected_energy,
    )
    silent = (root**2).sum(0) <= rounding
    if silent.any():
        raise _unexcited(_selected(names, silent))
    groups = combinations(root, names, _DEPENDENT)
    if groups:
        raise _confounded(groups)


def require_meaningful_errors(scheme: Scheme, stderr: Array) -> None:
    """No standard error may dwarf its fault's natural size."""
    hopeless = stderr * scheme.scales > HOPELESS
    if hopeless.any():
        raise _unexcited(_selected(scheme.unknowns.names, hopeless), _ABOVE_NOISE)


def excited_by_noise_alone(
    scheme: Scheme, regression: Regression, direction: Array
) -> IdentifiabilityError:
    """The refusal for a direction of the unknowns whose regressor is mostly noise."""
    effects = np.abs(direction) * np.linalg.norm(regression.information_root, axis=0)
    weights = direction / direction[np.abs(direction).argmax()]
    group = {
        name: float(weight)
        for name, weight, effect in zip(scheme.unknowns.names, weights, effects)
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
