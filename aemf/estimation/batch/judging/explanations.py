"""Try the cheap explanations of a poor fit, and name the one that mends it.

Each is the same fit with one thing changed: an offset, a delay, the other input hold, or the sample
time. The estimate itself stays as the user asked for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from aemf.base.errors import quoted
from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.offsets import (
    outputs_without_offsets,
    with_offsets_fitted,
    with_offsets_on,
)
from aemf.estimation.batch.fitting.quality import (
    has_run_off,
    is_close,
    is_coloured,
    is_poor,
    is_unusual,
)
from aemf.estimation.batch.fitting.trust_region import least_cost
from aemf.estimation.batch.solvers.objective import Objective
from aemf.generators.filter_scheme import with_filters
from aemf.models.interface import LinearModel, Model
from aemf.models.parameters import Unknowns
from aemf.numerics import filtering

#: An explanation is followed up if its first step promises this share of the smooth error; or
#: the second share from a poor fit, where first order sees less of it.
_PROMISING, _PROMISING_FROM_AFAR = 0.7, 0.3
#: It mends a fit if it whitens the residual and gains so many variances, or leaves this share.
_SIGNIFICANT, _MOST_LEFT = 16.0, 0.2
#: Its steps, and the gain that ends them, in noise variances.
_STEPS, _TOLERANCE = 8, 0.1
#: The first guess of a delay, in samples.
_FIRST_DELAY = 0.4
#: An input is smooth if it changes at this share of the samples, and then either hold may fit.
_SMOOTH = 0.6
#: Rows that suffice to tell that the other hold fits worse, and the cost from which it does.
_ENOUGH_ROWS, _WORSE = 4096, 1.5
#: Standard errors that make a fault worth a second look, and a shift of one worth telling.
_DETECTED, _SHIFTED = 3.0, 2.0
#: A parameter that is off by this factor raises doubt about the unit of time. The healthy model at
#: another speed must then leave less than this share of the outputs.
_SUSPICIOUS_FACTOR, _ROUGH_FIT = 8.0, 0.2
_CHECK_THE_TIME = "Check dt, and the unit of the log's times."


class _Trial(NamedTuple):
    objective: Objective
    widened: Callable[[Array], Array]  # from the fit's unknowns to this objective's
    sentence: Callable[[Array], str]  # for the values that were found


def explanations(descent: Descent, stderr: Array) -> list[str]:
    """At most one sentence."""
    if not descent.objective.scheme.optimal or (descent.objective.slowed and is_close(descent)):
        return []
    if not descent.converged or is_unusual(descent):
        mended = _what_mends(descent)
        if mended or is_poor(descent):
            return mended or _unmended(descent)
    return _under_the_other_hold(descent, stderr) or _in_another_unit_of_time(descent)


def _unmended(descent: Descent) -> list[str]:
    if not descent.converged:
        return []
    share = descent.objective.unexplained(descent.regression)
    return [
        f"The fit is poor: what it leaves is {100 * share:.3g} % of the outputs' variation, and no "
        "mere noise. The model may lack a part, or the plant changed within the record, or this is "
        "a local minimum. Look at plot_fit()."
    ]


def _what_mends(descent: Descent) -> list[str]:
    """Each trial takes one step, and only the most promising is followed up."""
    fit, poor = descent.regression, is_poor(descent)
    guess = 0 * fit.values if poor and has_run_off(descent) else fit.values
    promises = []
    for trial in _trials(descent.objective, poor):
        start = trial.objective.try_regress(trial.widened(guess))
        if (
            start is not None
            and trial.objective.offset_count > descent.objective.offset_count
            and poor
        ):
            start = with_offsets_fitted(trial.objective, start)
        if start is not None:
            promises.append((least_cost(trial.objective, start), trial, start))
    if not promises:
        return []
    promised, trial, start = min(promises, key=lambda promise: promise[0])
    if fit.cost - promised < (_PROMISING_FROM_AFAR if poor else _PROMISING) * fit.smooth_cost:
        return []
    found = descend(trial.objective, start, tolerance=_TOLERANCE, steps=_STEPS).regression
    whitens = not is_coloured(found) and fit.cost - found.cost > _SIGNIFICANT * found.variance
    if not whitens and found.cost > _MOST_LEFT * fit.cost:
        return []
    share = np.sqrt(found.cost / fit.cost)
    return [
        f"{trial.sentence(found.values)} That leaves {100 * share:.2g} % of this fit's residual, "
        f"with {_faults(descent.objective, trial.objective, found.values)}."
    ]


def _trials(objective: Objective, poor: bool) -> Iterator[_Trial]:
    scheme, model = objective.scheme, objective.scheme.model
    objective = replace(objective, fixed=frozenset())
    lacking = outputs_without_offsets(objective)
    if lacking or (objective.share_offsets and len(objective.runs) > 1):
        yield _offsets(objective, lacking)
    if not scheme.ports.dt and not scheme.unknowns.varying:
        if scheme.sizes.u:
            yield _other_hold(objective)
            yield _delay(objective, _FIRST_DELAY)
            lateness = _lateness(objective) if poor and not objective.nonlinear else 0
            if lateness > 1:  # first order does not see so far; and the fit has made up for it
                trial = _delay(objective, lateness - _FIRST_DELAY)
                yield trial._replace(widened=lambda values: np.zeros(len(values) + 1))
        # Faults that move the poles take up a small error of time, so only a large one could show.
        if poor or (isinstance(model, LinearModel) and not model.plant_and_slopes()[1].A.any()):
            yield _time_scale(objective)
    # Behind an integrator, an input's offset is not an output's.
    lacking = [label for label in scheme.ports.inputs if label not in scheme.unknowns.offsets]
    if lacking and (scheme.sizes.y > 1 or not _passes_constants(model)):
        yield _offsets(objective, lacking)


def _passes_constants(model: Model) -> bool:
    """Whether a constant on the inputs only adds a constant to the outputs."""
    integrator_pole = 1 if model.ports.dt else 0
    return isinstance(model, LinearModel) and integrator_pole not in np.linalg.eigvals(
        model.plant().A
    )


def _offsets(objective: Objective, labels: list[str]) -> _Trial:
    wider = with_offsets_on(objective, labels, np.zeros(len(objective)))[0]

    def sentence(values: Array) -> str:
        sizes = ", ".join(f"{k} {v:+.4g}" for k, v in zip(wider.offset_labels, values))
        remedy = f"Give FaultEstimator offsets=[{quoted(wider.scheme.unknowns.offsets)}]"
        if len(objective.runs) > 1:
            remedy += ", and estimate share_offsets=False"
        return f"An offset would mend the fit ({sizes}). {remedy}."

    return _Trial(wider, lambda values: with_offsets_on(objective, labels, values)[1], sentence)


def _other_hold(objective: Objective) -> _Trial:
    hold = "foh" if objective.runs[0].input_hold == "zoh" else "zoh"
    how = "followed straight lines" if hold == "foh" else "been held"
    other = objective.with_runs(replace(run, input_hold=hold) for run in objective.runs)
    sentence = f'The inputs seem to have {how} between samples: give input_hold="{hold}".'
    return _Trial(other, np.copy, lambda _: sentence)


def _delay(objective: Objective, samples: float) -> _Trial:
    scheme = objective.scheme
    guess = samples * scheme.dt
    return _with_trial_fault(
        objective,
        scheme.model.with_more_delay(guess),
        lambda values: (
            f"A delay of {guess * (1 + values[-1]):.3g} s on the inputs would mend the fit. Give "
            "the model delays, with a parameter's name to estimate one."
        ),
    )


def _lateness(objective: Objective) -> int:
    """The samples by which the outputs' changes follow those that the healthy model would give."""
    scheme, run = (
        with_filters(objective.scheme_of(objective.runs[0])),
        objective.runs[0].during(range(_ENOUGH_ROWS)),
    )
    plant = scheme.loop(np.zeros(len(scheme.ports.faults)), None).inputs(scheme.sizes.known_columns)
    with np.errstate(all="ignore"):
        modelled, _ = filtering.run(plant, np.diff(run.usable.inputs, prepend=0))
        lags = slice(len(run) - 1, len(run) - 1 + len(run) // 4)
        match = sum(
            signal.correlate(np.diff(y, prepend=y[0]), changes, method="fft")[lags]
            / (y.var() + TINY)
            for y, changes in zip(run.usable.outputs, modelled)
        )
    return int(np.argmax(np.nan_to_num(match))) if len(run) > 4 else 0


def _time_scale(objective: Objective) -> _Trial:
    dt = objective.runs[0].dt
    return _with_trial_fault(
        objective,
        objective.scheme.model.with_time_scale(),
        lambda values: (
            f"A sample time of {dt * (1 + values[-1]):.3g}, and not {dt:g}, would mend the fit. "
            f"{_CHECK_THE_TIME}"
        ),
    )


def _with_trial_fault(
    objective: Objective, model: Model, sentence: Callable[[Array], str]
) -> _Trial:
    scheme = objective.scheme
    unknowns = Unknowns.of(model.ports, None, scheme.unknowns.offsets)
    wider = scheme.with_problem(replace(scheme.problem, model=model, unknowns=unknowns))
    return _Trial(replace(objective, scheme=wider), lambda values: np.r_[values, 0], sentence)


def _under_the_other_hold(descent: Descent, stderr: Array) -> list[str]:
    """A smooth input fits about as well half a sample earlier, with other faults."""
    objective, fit = descent.objective, descent.regression
    faults = slice(objective.offset_count, None)
    unsure = [run for run in objective.runs if run.record.input_hold is None]
    inputs = [row[:_ENOUGH_ROWS] for run in unsure for row in run.signals.inputs]
    smooth = any(np.count_nonzero(np.diff(row)) > _SMOOTH * len(row) for row in inputs)
    detected = (np.abs(fit.values) > _DETECTED * stderr)[faults].any()
    if (
        objective.scheme.ports.dt
        or objective.scheme.problem.calibrated
        or not (smooth and detected)
    ):
        return []
    if fit.noiseless or _fits_worse_half_a_sample_off(descent):
        return []
    other = _other_hold(objective).objective
    start = other.try_regress(fit.values)
    if start is None or start.least_cost > _WORSE * fit.cost:
        return []
    found = descend(other, start, tolerance=_TOLERANCE, steps=_STEPS)
    as_good = found.regression.cost - fit.cost < _SIGNIFICANT * fit.variance * fit.slowness
    if not as_good or not (np.abs(found.values - descent.values) > _SHIFTED * stderr)[faults].any():
        return []
    return [
        f'The data fits as well with input_hold="{other.runs[0].input_hold}", and then gives '
        f'{_faults(objective, other, found.values)}. Use "zoh" if the inputs were held between '
        'samples, and "foh" if they moved smoothly.'
    ]


def _fits_worse_half_a_sample_off(descent: Descent) -> bool:
    """A quick test on the first rows, with the filters at hand. It stands in for the other hold."""
    runs = [run.during(range(_ENOUGH_ROWS)) for run in descent.objective.runs]
    shifted = descent.objective.with_runs(run.as_under_the_other_hold() for run in runs)
    regression = shifted.try_regress(descent.regression.values)
    return regression is None or regression.noise_ratio > _WORSE * descent.regression.noise_ratio


def _in_another_unit_of_time(descent: Descent) -> list[str]:
    """Parameters make up for a wrong unit of time, so the fit is good and the faults are absurd."""
    objective, scheme = descent.objective, descent.objective.scheme
    factors = np.nan_to_num(1 - descent.regression.values / objective.ranges.zero, nan=1.0)
    factors = factors[objective.free & (factors > 0)]
    factor = max(factors, key=lambda x: abs(np.log(x)), default=1.0)
    if (
        scheme.ports.dt
        or scheme.unknowns.varying
        or 1 / _SUSPICIOUS_FACTOR < factor < _SUSPICIOUS_FACTOR
    ):
        return []
    faults = range(objective.offset_count, len(objective))
    timed = _time_scale(objective).objective.fixing(faults)
    healthy = np.r_[descent.regression.values[: objective.offset_count], np.zeros(len(faults))]
    starts = [timed.try_regress(np.r_[healthy, speed - 1]) for speed in (factor, 1 / factor)]
    start = min(filter(None, starts), key=lambda x: x.cost, default=None)
    if start is None:
        return []
    found = descend(timed, start, tolerance=_TOLERANCE, steps=_STEPS // 2).regression
    if timed.unexplained(found) > _ROUGH_FIT:
        return []
    dt = objective.runs[0].dt
    return [
        f"The healthy model would fit roughly too if the sample time were "
        f"{dt * (1 + found.values[-1]):.2g}, and not {dt:g}. {_CHECK_THE_TIME}"
    ]


def _faults(objective: Objective, trial: Objective, values: Array) -> str:
    names = objective.names[objective.offset_count :]
    return ", ".join(
        f"{name} {100 * f:+.1f} %" for name, f in zip(names, values[trial.offset_count :])
    )
