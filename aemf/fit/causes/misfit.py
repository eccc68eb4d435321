"""Does an explanation leave more than a healthy run does? Only that can say "none of these"."""

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.contents import FOLLOWS, PATTERNS, HealthyCandidates
from aemf.fit.causes.trial import Trial
from aemf.numerics.residuals import input_dependence, tonelessness, whiteness

#: Each test's chance of rejecting the true explanation.
_RATE = 0.001
#: A pattern must be this many times as strong as in the worst of the healthy runs.
_MARGIN = 2.0


def noise_ratio(trial: Trial) -> float:
    """The variance of what it leaves."""
    return float(trial.leftover @ trial.leftover / max(trial.dof, 1))


def patterns(trial: Trial) -> Array:
    """−log p for each of `PATTERNS`, in what it leaves."""
    residuals, inputs = [], []
    for regression, leftover in zip(trial.regressions, trial.over_the_rows(trial.leftover)):
        solved = regression.linearization.runs[0]
        for segment in solved.segments:
            residuals.append(np.where(regression.is_known, leftover, np.nan)[:, segment.rows])
            inputs.append(segment.inputs_of(regression.run))
    if not any(np.nansum(residual**2) for residual in residuals):
        return np.zeros(len(PATTERNS))
    channels = max(map(len, residuals))  # a run may lack a sensor
    residuals = [
        np.pad(x, ((0, channels - len(x)), (0, 0)), constant_values=np.nan) for x in residuals
    ]
    feedthrough = trial.setting.candidates.scheme.model.feedthrough
    dependence = input_dependence(residuals, inputs, feedthrough=feedthrough).p_value
    return np.asarray(
        -np.log(np.add([whiteness(residuals), dependence, tonelessness(residuals)], TINY))
    )


def misfit(trial: Trial, healthy: HealthyCandidates | None, healthy_length: int) -> str | None:
    """How its residual differs from mere noise, or from those of the healthy runs; if it does."""
    scoring, limits = trial.setting.scoring, np.full(len(PATTERNS), -np.log(_RATE))
    if trial.leftover @ trial.leftover <= scoring.least_cost:
        return None
    if healthy is not None and scoring.noise is not None:
        excess, noise = np.log(noise_ratio(trial)) - scoring.noise.mean, scoring.noise
        if excess > -special.stdtrit(noise.dof, _RATE) * np.sqrt(noise.variance + 2 / scoring.dof):
            return f"is {np.exp(excess / 2):.3g} times as large as in the healthy runs"
        longer = max(sum(len(each.run) for each in trial.regressions) / healthy_length, 1)
        limits += (
            _MARGIN
            * longer
            * np.maximum(healthy.patterns.max(0) + np.log(1 / len(healthy.patterns)), 0)
        )
    excesses = patterns(trial) / limits
    if trial.setting.candidates.scheme.fitted_drifts:  # a disturbance may have any colour or tone
        excesses *= [pattern == FOLLOWS for pattern in PATTERNS]
    return PATTERNS[excesses.argmax()] if excesses.max() > 1 else None
