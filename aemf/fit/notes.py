"""What a user should know about a fit, in sentences."""

from collections.abc import Sequence

import numpy as np

from aemf.base.errors import quoted
from aemf.base.types import Array
from aemf.data.outliers import Outlier, summary
from aemf.fit.descent import Fit
from aemf.fit.determinacy import Determined
from aemf.fit.disturbances import NOTABLE_BURST, bursts_of
from aemf.likelihood.run import Run, intervals
from aemf.numerics.least_squares import NEAREST_TO_ZERO

#: A bias of this many standard errors is worth a note.
_NOTABLE_BIAS = 0.3
#: A mean error of this share of a step is worth a note.
_NOTABLE_STEP_ERROR = 1e-3
#: Bursts that are listed.
_MOST_BURSTS = 5


def notes_on(
    result: Determined, outliers: Sequence[Outlier], *, origin_variances: Array
) -> list[str]:
    """A failure to converge comes first."""
    notes = []
    if not result.fit.converged:
        notes.append(
            "The fit did not converge, so these values are not to be trusted. Start from a model "
            "nearer the plant, list fewer faults, or excite it more."
        )
    notes += [*_on_the_faults(result), *_on_the_noise(result)]
    if (origin_variances > _NOTABLE_BIAS**2 * result.errors.stderr**2).any():
        notes.append(
            "The outputs are relative to a first sample, whose noise is part of the standard "
            "errors. The mean of a rest, or offsets, would make them smaller."
        )
    notes += _on_the_trajectory(result.fit)
    return [*notes, *_on_the_records(result.fit.likelihood.runs), *summary(outliers)]


def _on_the_trajectory(fit: Fit) -> list[str]:
    """Of a nonlinear plant."""
    runs, notes = fit.likelihood.runs, []
    if fit.likelihood.scheme.noise.pushed:
        notes.append(
            "No run of the model stays near the whole record, so something unmeasured is taken to "
            "have pushed the plant. If you know where it acts, list that input in disturbances."
        )
    bursts = [
        f"{run.dt * (run.first + start):.4g} to {run.dt * (run.first + stop):.4g}"
        + (f" in records[{index}]" if len(runs) > 1 else "")
        for index, run in enumerate(runs)
        for start, stop in intervals(bursts_of(run) > NOTABLE_BURST)
    ]
    if bursts:
        more = f" and {len(bursts) - _MOST_BURSTS} more times" if len(bursts) > _MOST_BURSTS else ""
        notes.append(
            f"The plant was pushed hard from t = {', '.join(bursts[:_MOST_BURSTS])}{more}. Those "
            "samples count for little."
        )
    step_error = max(run.step_error for run in fit.linearization.runs)
    if step_error > _NOTABLE_STEP_ERROR:
        notes.append(
            f"The plant's equations jump, so its steps are only good to {100 * step_error:.2g} %. "
            "A smooth form, as tanh(v / small) for sign(v), would be more exact and faster."
        )
    return notes


def _on_the_faults(result: Determined) -> list[str]:
    parameters, values, notes = result.fit.parameters, result.fit.values, []
    domain = parameters.domain

    def named(positions: Sequence[int] | Array) -> str:
        return quoted(parameters.names[i] for i in positions)

    if parameters.held:
        notes.append(
            f"The data leaves {named(parameters.held)} undetermined: at these values it has no "
            "effect, or none on one side. profile(name) shows what can still be said."
        )
    if unlisted := result.fit.likelihood.scheme.model.zero_parameters:
        notes.append(
            f"The parameter {quoted(unlisted)} is 0, so it is not among the faults, and others "
            "would be blamed for a change in it. List it in absolute, or give faults."
        )
    if result.misleading:
        notes.append(
            f"The usual interval misleads for {named(result.misleading)}, whose likelihood is far "
            "from a parabola. Use profile(name)."
        )
    (crossed,) = np.nonzero(result.fit.changed_signs & domain.free)
    if len(crossed):
        notes.append(
            f"The sign of {named(crossed)} has changed, which fits decisively better. If that "
            "cannot be, check the signals' signs, or give bounds."
        )
    on_bound = np.minimum(values - domain.lower, domain.upper - values) < 2 * NEAREST_TO_ZERO
    (bounded,) = np.nonzero(on_bound & domain.free)
    if len(bounded):
        notes.append(
            f"The fit ended on a bound of {named(bounded)}. The standard errors ignore the bound."
        )
    return notes


def _on_the_noise(result: Determined) -> list[str]:
    errors, noiseless, notes = result.errors, result.fit.linearization.noiseless, []
    if errors.coloured and not noiseless:
        least, most = (
            f"{x:.2g}" for x in np.sqrt([errors.inflation.min(), errors.inflation.max()])
        )
        notes.append(
            "The residual is coloured, not white; the standard errors allow for it "
            f"({least if least == most else f'{least} to {most}'} times those for white noise)."
        )
    if errors.uneven and not noiseless:
        notes.append(
            "The outputs' noise is not in the stated proportions; the standard errors allow for "
            "it. Correct noise_std for a sharper estimate."
        )
    if errors.varying:
        notes.append(
            "The noise changes in size, with the signals or in time; the standard errors allow "
            "for it."
        )
    if (np.abs(errors.regressor_noise_bias) > _NOTABLE_BIAS * errors.stderr).any():
        notes.append(
            "Noise in the regressors biases this method; the standard errors include that bias. "
            'method="optimal" is free of it.'
        )
    return notes


def _on_the_records(runs: Sequence[Run]) -> list[str]:
    weights, notes = [run.weight for run in runs], []
    if max(weights) > min(weights):
        notes.append(
            f"records[{np.argmin(weights)}] is {max(weights) / min(weights):.2g} times as noisy as "
            f"records[{np.argmax(weights)}], so each record is weighted by its own noise."
        )
    lost = sum(int(run.lost.any(0).sum()) for run in runs if run.lost.any())
    if lost:
        notes.append(f"{lost} samples had missing values, which were treated as unknown.")
    held = sum(int(run.held.any(0).sum()) for run in runs if run.held is not None)
    if held:
        notes.append(
            f"At {held} of them the inputs count as held, which the data does not contradict."
        )
    return notes
