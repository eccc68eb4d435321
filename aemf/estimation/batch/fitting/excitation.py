"""Refuse data that cannot determine the unknowns, and name those that it cannot.

Unknowns that are *given up* take no part: they are already known to be undetermined.
"""

from collections.abc import Collection, Sequence

import numpy as np

from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import Array
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.likelihood.thresholds import HOPELESS, RESOLUTION
from aemf.models.identifiability import combinations, describe
from aemf.numerics.lti import triangle

#: The degrees of freedom that must be left to estimate the noise from.
_LEAST_DOF = 2
#: Regressors that are dependent to this share cannot be told apart.
_DEPENDENT = 1e-8
#: If noise makes up more than this share of a regressor's energy, the data has not excited it.
_MOST_NOISE_SHARE = 0.7
#: An unknown takes part in a direction if it weighs this share of the heaviest.
_TAKES_PART = 0.1
_ABOVE_NOISE = " above the noise"
_MORE_INPUT = (
    "Drive every input with a richer signal (InputDesigner makes one), or list fewer faults."
)


def require_length(regression: Regression) -> None:
    """Something must be left to judge the noise by."""
    if regression.dof >= _LEAST_DOF:
        return
    if not regression.pieces:
        raise AemfError("Every output sample is missing, so there is nothing to estimate from.")
    raise AemfError(
        f"The data is too short: the initial states and the faults need at least "
        f"{int(np.ceil(_LEAST_DOF - regression.dof))} more readings. Record for longer."
    )


def require_excitation(
    objective: Objective, regression: Regression, given_up: Collection[int] = ()
) -> None:
    """The regressors must be above rounding, and independent."""
    kept, names = _kept(objective, given_up)
    root = regression.information_root[:, kept]
    rounding = np.maximum(
        (RESOLUTION * objective.scales) ** 2 * regression.signal_energy,
        RESOLUTION**2 * regression.unprojected_energy,
    )
    silent = (root**2).sum(0) <= rounding[kept]
    if silent.any():
        raise _unexcited(_selected(names, silent))
    groups = combinations(root, names, max(_DEPENDENT, regression.parts[0].resolution))
    if groups:
        raise _confounded(groups)


def require_more_than_noise(
    objective: Objective, regression: Regression, noise_ratio: float, given_up: Collection[int] = ()
) -> None:
    """No regressor may be mostly noise, and no error may dwarf its fault's natural size."""
    kept, names = _kept(objective, given_up)
    if not names:
        return
    root = triangle(regression.information_root[:, kept])
    inverse_root = np.linalg.inv(root)
    if regression.noise_gramian is not None:
        gramian = regression.noise_gramian[np.ix_(kept, kept)] * noise_ratio
        shares, directions = np.linalg.eigh(inverse_root.T @ gramian @ inverse_root)
        if shares[-1] > _MOST_NOISE_SHARE:
            raise _excited_by_noise_alone(names, root, inverse_root @ directions[:, -1])
    variance = noise_ratio * regression.parts[0].stated_variance
    stderr = np.linalg.norm(inverse_root, axis=1) * np.sqrt(variance)
    grown = np.maximum(1, np.abs(regression.values * objective.scales))[kept]
    hopeless = stderr * objective.scales[kept] > HOPELESS * grown
    if hopeless.any():
        raise _unexcited(_selected(names, hopeless), _ABOVE_NOISE)


def _kept(objective: Objective, given_up: Collection[int]) -> tuple[Array, list[str]]:
    kept = np.array([i for i in range(len(objective)) if i not in given_up], int)
    return kept, [objective.names[i] for i in kept]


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
