"""Where a fit starts: at the healthy model, once the data has proved to excite every unknown.

A nonlinear fit starts where `approached` has led it from there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, IdentifiabilityError
from aemf.estimation.batch.fitting.approach import approached
from aemf.estimation.batch.fitting.excitation import require_excitation, require_length
from aemf.estimation.batch.fitting.offsets import with_offsets_fitted
from aemf.estimation.batch.fitting.quality import is_coloured
from aemf.estimation.batch.fitting.trust_region import Coordinates
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression

#: With a larger relative standard error, a fault's excitation might be a state fitted to noise.
_WEAKLY_EXCITED = 0.01
#: A parameter shows if a change by its own size moves the signals by this share of them.
_SHOWS = 0.01
#: A parameter that does not show at its healthy value is tried at these multiples of it.
_OTHER_GUESSES = (20.0, 1 / 20, 400.0, 1 / 400)


class Start(NamedTuple):
    #: With what a nonlinear fit has found on its way there: a course, and the disturbances' rates.
    objective: Objective
    regression: Regression
    #: The faults that the healthy model hides from any input, as it does a very fast pole.
    hidden: tuple[int, ...] = ()


def start_of(objective: Objective) -> Start:
    """Raises `IdentifiabilityError` where the data lacks what no fit could supply."""
    if objective.nonlinear:
        objective, start = approached(objective)
    else:
        start = objective.regress(np.zeros(len(objective)))
        require_length(start)
        start = with_offsets_fitted(objective, start)
    try:
        require_excitation(objective, start)
    except IdentifiabilityError as refusal:
        hidden = tuple(objective.names.index(name) for name in refusal.names)
        elsewhere = shown_elsewhere(objective, start, hidden)
        if elsewhere is None:
            raise
        return Start(objective, elsewhere, hidden)
    if is_weak(objective, start) and not is_coloured(start):
        require_excitation(objective, objective.regress(start.values, doubt_states=True))
    return Start(objective, start)


def is_weak(objective: Objective, regression: Regression, limit: float = _WEAKLY_EXCITED) -> bool:
    """Whether any fault's relative standard error is beyond `limit`."""
    inverse = np.linalg.pinv(regression.information_root, rcond=0)
    stderr = np.linalg.norm(inverse, axis=1) * np.sqrt(regression.variance)
    return not (stderr * objective.scales <= limit).all()


def shown_elsewhere(
    objective: Objective, start: Regression, positions: tuple[int, ...]
) -> Regression | None:
    """The regression at other values of these parameters, if the data excites them there."""
    coordinates = Coordinates(objective, start.values)
    chosen = np.isin(np.arange(len(objective)), positions)
    if not coordinates.logarithmic[chosen].all():
        return None
    distances = np.where(chosen, start.values - objective.ranges.zero, 0)
    roughly = replace(objective, rough=True) if objective.nonlinear else objective
    for factor in _OTHER_GUESSES:
        try:
            with np.errstate(all="ignore"):
                values = coordinates.moved(distances * np.log(factor))
                trial = roughly.regress(values, doubt_states=True)
                require_excitation(objective, trial)
        except (AemfError, np.linalg.LinAlgError):
            continue
        effects = np.linalg.norm(trial.information_root, axis=0)[chosen]
        effects = effects / Coordinates(objective, values).metric[chosen]
        if (effects**2 > _SHOWS**2 * trial.signal_energy).all():
            return trial
    return None
