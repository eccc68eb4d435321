"""How good a fit is, which decides how much more work it is worth."""

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.trust_region import Coordinates
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.numerics.residuals import SIGNIFICANCE

#: A parameter is far off at this many times its healthy value, or this share of it.
FAR_OFF = 5.0
#: A fit has gained much if it has come down to this share of a cost.
MUCH_BETTER = 0.7

#: A fit may be in a local minimum if its smooth error is this many times its noise in variance, or
#: this share of the outputs; but not if it is under the last share.
_SMOOTH_ERROR, _LARGE_SHARE, _TINY_SHARE = 10.0, 0.2, 1e-3
#: It is close all the same if it leaves under this share.
CLOSE = 0.03
#: It is hopeless if it leaves this share.
_MOST = 0.5
#: It is poor too at this many times the stated variance. With a baseline, less is as usual.
_AS_USUAL = 4.0
#: Values within this relative change of one another lead to the same minimum.
_SAME_MINIMUM = 0.03
#: The steps that a poor fit is given after its data has changed.
_FEW_STEPS = 2


def is_coloured(regression: Regression) -> bool:
    """Whether a residual that should be white is not."""
    return regression.white and not regression.noiseless and regression.whiteness < SIGNIFICANCE


def is_unusual(descent: Descent) -> bool:
    """Whether the residual is more than noise, and more than a baseline's runs left."""
    calibrated = descent.objective.scheme.problem.calibrated
    as_usual = calibrated and descent.regression.noise_ratio < _AS_USUAL
    return not as_usual and is_coloured(descent.regression)


def is_poor(descent: Descent) -> bool:
    """Whether a fit failed, or leaves so much that a better one may lie elsewhere."""
    if not descent.converged:
        return True
    if not is_unusual(descent):
        return False
    regression, share = descent.regression, descent.objective.unexplained(descent.regression)
    beyond_noise = regression.noise_ratio > _AS_USUAL or regression.slowness > _SMOOTH_ERROR
    return share > _LARGE_SHARE or (share > _TINY_SHARE and beyond_noise)


def is_close(descent: Descent) -> bool:
    """Whether a fit all but lies on the readings. It is poor only beside very precise sensors."""
    return descent.converged and descent.objective.unexplained(descent.regression) < CLOSE


def is_hopeless(descent: Descent) -> bool:
    """Whether a smooth error is most of the outputs, so that the residual says nothing of noise."""
    objective, regression = descent.objective, descent.regression
    return objective.unexplained(regression) > _MOST and regression.slowness > _SMOOTH_ERROR


def has_run_off(descent: Descent) -> bool:
    """Whether a fit has gone far from the healthy model, as it does to make up for a mistake."""
    objective, values = descent.objective, descent.regression.values
    zero = objective.ranges.zero
    shares = np.where(np.isnan(zero), 1 + np.abs(values) * objective.scales, 1 - values / zero)
    return bool(((shares > FAR_OFF) | (shares < 1 / FAR_OFF)).any())


def is_near(objective: Objective, values: Array, minimum: Array) -> bool:
    """Whether a descent from these values would only come to that minimum."""
    changes = (values - minimum) * Coordinates(objective, minimum).metric
    return bool(np.abs(changes).max() < _SAME_MINIMUM)


def refitted(descent: Descent, objective: Objective) -> Descent:
    """After a change in the readings that count. A poor fit is worth only a few steps."""
    if not is_poor(descent):
        return descent.continued(objective)
    first = descent.continued(objective, steps=_FEW_STEPS)
    if first.regression.noise_ratio < MUCH_BETTER * descent.regression.noise_ratio:
        return first.continued()
    return first._replace(converged=descent.converged)
