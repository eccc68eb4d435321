"""What a user should know about a fit, in sentences."""

from collections.abc import Sequence

import numpy as np

from aemf.base.errors import quoted
from aemf.base.types import Array
from aemf.data.outliers import Outlier, summary
from aemf.estimation.batch.fitting.bursts import NOTABLE_BURST, bursts_of
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.search import changed_signs
from aemf.estimation.batch.judging.reliability import Reliability
from aemf.estimation.batch.solvers.objective import Objective
from aemf.likelihood.signals import runs as spells_of

#: A bias of this many standard errors is worth a note.
_NOTABLE_BIAS = 0.3
#: A parameter is on its bound within this share of its healthy value.
_ON_A_BOUND = 2e-6
#: A mean error of this share of a step is worth a note.
_NOTABLE_STEP_ERROR = 1e-3
#: Bursts that are listed.
_MOST_SPELLS = 5


def notes_on(
    fit: Reliability, outliers: Sequence[Outlier], *, origin_variances: Array
) -> list[str]:
    """A failure to converge comes first."""
    notes = []
    if not fit.descent.converged:
        notes.append(
            "The fit did not converge, so these values are not to be trusted. Start from a model "
            "nearer the plant, list fewer faults, or excite it more."
        )
    notes += [*_on_the_faults(fit), *_on_the_noise(fit)]
    if (origin_variances > _NOTABLE_BIAS**2 * fit.errors.stderr**2).any():
        notes.append(
            "The outputs are relative to a first sample, whose noise is part of the standard "
            "errors. The mean of a rest, or offsets, would make them smaller."
        )
    notes += _on_the_course(fit.descent)
    return [*notes, *_on_the_records(fit.descent.objective), *summary(outliers)]


def _on_the_course(descent: Descent) -> list[str]:
    """Of a nonlinear plant."""
    objective, notes = descent.objective, []
    if objective.pushed:
        notes.append(
            "No run of the model stays near the whole record, so something unmeasured is taken to "
            "have pushed the plant. If you know where it acts, list that input in disturbances."
        )
    spells = [
        f"{run.dt * (run.first + start):.4g} to {run.dt * (run.first + stop):.4g}"
        + (f" in records[{index}]" if len(objective.runs) > 1 else "")
        for index, run in enumerate(objective.runs)
        for start, stop in spells_of(bursts_of(run) > NOTABLE_BURST, least=1)
    ]
    if spells:
        more = f" and {len(spells) - _MOST_SPELLS} more times" if len(spells) > _MOST_SPELLS else ""
        notes.append(
            f"The plant was pushed hard from t = {', '.join(spells[:_MOST_SPELLS])}{more}. Those "
            "samples count for little."
        )
    step_error = max(part.step_error for part in descent.regression.parts)
    if step_error > _NOTABLE_STEP_ERROR:
        notes.append(
            f"The plant's equations jump, so its steps are only good to {100 * step_error:.2g} %. "
            "A smooth form, as tanh(v / small) for sign(v), would be more exact and faster."
        )
    return notes


def _on_the_faults(fit: Reliability) -> list[str]:
    objective, values, notes = fit.descent.objective, fit.descent.values, []
    known = ~np.isin(np.arange(len(values)), fit.undetermined)

    def named(positions: Sequence[int] | Array) -> str:
        return quoted(objective.names[i] for i in positions)

    if fit.undetermined:
        notes.append(
            f"The data leaves {named(fit.undetermined)} undetermined: at these values it has no "
            "effect, or none on one side. profile(name) shows what can still be said."
        )
    if fit.misleading:
        notes.append(
            f"The usual interval misleads for {named(fit.misleading)}, whose likelihood is far "
            "from a parabola. Use profile(name)."
        )
    (crossed,) = np.nonzero(changed_signs(objective, values) & known)
    if len(crossed):
        notes.append(
            f"The sign of {named(crossed)} has changed, which fits decisively better. If that "
            "cannot be, check the signals' signs, or give bounds."
        )
    lower, upper, _ = objective.ranges
    on_bound = np.minimum(values - lower, upper - values) < _ON_A_BOUND
    (bounded,) = np.nonzero(on_bound & known)
    if len(bounded):
        notes.append(
            f"The fit ended on a bound of {named(bounded)}. The standard errors ignore the bound."
        )
    return notes


def _on_the_noise(fit: Reliability) -> list[str]:
    errors, noiseless, notes = fit.errors, fit.descent.regression.noiseless, []
    if errors.coloured and not noiseless:
        least, most = (f"{x:.2g}" for x in np.sqrt([errors.widening.min(), errors.widening.max()]))
        notes.append(
            "The residual is coloured, not white; the standard errors allow for it "
            f"({least if least == most else f'{least} to {most}'} times those for white noise)."
        )
    if errors.uneven and not noiseless:
        notes.append(
            "The outputs' noise is not in the stated proportions; the standard errors allow for "
            "it. Correct noise_std for a sharper estimate."
        )
    if (np.abs(errors.regressor_noise_bias) > _NOTABLE_BIAS * errors.stderr).any():
        notes.append(
            "Noise in the regressors biases this method; the standard errors include that bias. "
            'method="optimal" is free of it.'
        )
    return notes


def _on_the_records(objective: Objective) -> list[str]:
    runs, notes = objective.runs, []
    weights = [run.weight for run in runs]
    if max(weights) > min(weights):
        notes.append(
            f"records[{np.argmin(weights)}] is {max(weights) / min(weights):.2g} times as noisy as "
            f"records[{np.argmax(weights)}], so each record is weighted by its own noise."
        )
    lost = sum(int(run.lost.any(0).sum()) for run in runs if run.signals.missing is not None)
    if lost:
        notes.append(f"{lost} samples had missing values, which were treated as unknown.")
    held = sum(int(run.held.any(0).sum()) for run in runs if run.held is not None)
    if held:
        notes.append(
            f"At {held} of them the inputs count as held, which the data does not contradict."
        )
    return notes
