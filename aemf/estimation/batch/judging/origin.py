"""Allow for the noise of a first sample that a record was made relative to.

That noise is an offset on the whole record. It is small beside one reading's, but it does not
average out, and so it can dwarf the other errors.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.offsets import outputs_without_offsets, with_offsets_on
from aemf.estimation.batch.fitting.quality import is_coloured
from aemf.estimation.batch.fitting.trust_region import Coordinates
from aemf.numerics.residuals import SIGNIFICANCE

#: An offset of more standard deviations than this is not the first sample's noise.
_MOST_NOISE = 5.0


class OriginError(NamedTuple):
    covariance: Array  # that it adds to the unknowns'
    #: The fit with that offset taken from its signals, if that is all that coloured its residual.
    without_offset: Descent | None


def origin_error(descent: Descent) -> OriginError | None:
    """None unless some output's level came from its first sample alone."""
    objective, regression, scheme = descent.objective, descent.regression, descent.objective.scheme
    labels = outputs_without_offsets(objective)
    marked = [run.relative_to_first for run in objective.runs]
    if not any(marked) or not labels or not scheme.optimal or regression.noiseless:
        return None
    wider, values = with_offsets_on(objective, labels, regression.values)
    widened = wider.try_regress(values)
    if widened is None:
        return None
    rows = [scheme.ports.outputs.index(label) for label in labels]
    noise_std = np.outer(np.divide(marked, regression.weights), _sensor_noise(descent)[rows])

    # Split the regressors into the fit's own and those of the new offsets, in units of their noise.
    runs, known = len(marked), scheme.unknowns.offset_count
    offsets, faults = np.split(widened.information_root, [wider.offset_count], axis=1)
    own, new = np.split(offsets.reshape(len(offsets), runs, -1), [known], axis=2)
    own = own.sum(1) if objective.share_offsets else own.reshape(len(own), -1)
    own, new = np.hstack([own, faults])[:, objective.free], (new * noise_std).reshape(len(new), -1)
    norms = np.linalg.norm(own, axis=0)
    shifts = np.zeros((len(objective), new.shape[1]))
    shifts[objective.free] = np.linalg.lstsq(own / norms, new, rcond=None)[0] / norms[:, None]

    left, target = new - own @ shifts[objective.free], widened.step_equations[:, -1]
    likeliest = np.linalg.solve(
        left.T @ left + regression.variance * np.eye(len(left.T)), left.T @ target
    )
    without, explained = None, np.sum((left @ likeliest) ** 2)
    may_whiten = explained > regression.smooth_cost / 2 or not is_coloured(regression)
    if may_whiten and np.abs(likeliest).max() < _MOST_NOISE:
        levels = np.zeros((runs, scheme.sizes.y))
        levels[:, rows] = likeliest.reshape(runs, -1) * noise_std
        without = _without_offset(descent, levels, -shifts @ likeliest)
    return OriginError(shifts @ shifts.T, without)


def _sensor_noise(descent: Descent) -> Array:
    """Of each output: the white part of the residual, shared out as the model states."""
    scheme, regression = descent.objective.scheme, descent.regression
    direct = scheme.model.noise_on_outputs * scheme.noise.factors
    white_ratio = regression.noise_ratio / regression.slowness
    return np.linalg.norm(direct, axis=1) * np.sqrt(white_ratio)


def _without_offset(descent: Descent, levels: Array, step: Array) -> Descent | None:
    objective = descent.objective
    level = objective.with_runs(run.less(row) for run, row in zip(objective.runs, levels))
    values = Coordinates(objective, descent.regression.values).moved(step)
    regression = level.try_regress(values)
    if regression is None or regression.whiteness < SIGNIFICANCE:
        return None
    return descent._replace(objective=level, regression=regression)
