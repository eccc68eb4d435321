"""Try the cheap remedies for a poor fit, and name the one that mends it.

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
from aemf.fit.descent import BRIEF, DECISIVE, LARGE_SHARE, Fit
from aemf.generators.scheme import with_filters
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.models.interface import LinearModel, Model
from aemf.numerics import filtering

#: A remedy is followed up if its first step promises this share of the smooth error; or the second
#: share from a poor fit, where first order sees less of it.
_PROMISING, _PROMISING_FROM_AFAR = 0.7, 0.3
#: It mends a fit if it leaves this share of the cost, or decisively less and a white residual.
_MOST_LEFT = 0.2
#: The first guess of a delay, in samples.
_FIRST_DELAY = 0.4
#: An input is smooth if it changes at this share of the samples, and then either hold may fit.
_SMOOTH = 0.6
#: Rows that suffice to judge the inputs.
_ENOUGH_ROWS = 4096
#: Rows that suffice to tell that the other hold fits worse, and the cost from which it does.
_FIRST_ROWS, _WORSE = 512, 1.5
#: Standard errors that make a fault worth a second fit, and a shift of one worth telling.
_DETECTED, _SHIFTED = 3.0, 2.0
#: A parameter that is off by this factor raises doubt about the unit of time.
_SUSPICIOUS_FACTOR = 8.0
#: Another sample time is advised only if the data gives it to this share.
_SPEED_KNOWN_TO = 0.05
_CHECK_THE_TIME = "Check dt, and the unit of the log's times."


class _Remedy(NamedTuple):
    start: Fit | None  # None if the model fails there
    sentence: Callable[[Fit], str]  # for what was found; empty if that is not plausible


def remedies(fit: Fit, stderr: Array) -> list[str]:
    """At most one sentence."""
    scheme = fit.likelihood.scheme
    if not scheme.optimal or (scheme.noise.slowed and fit.is_close):
        return []
    fit = replace(fit, parameters=fit.likelihood.parameters)  # none is held
    if not fit.converged or fit.is_unusual:
        mended = _what_mends(fit)
        if mended or fit.is_poor:
            return mended or _unmended(fit)
    return _under_the_other_hold(fit, stderr) or _in_another_unit_of_time(fit)


def lacks_an_offset(fit: Fit) -> bool:
    """Whether offsets would all but mend a fit, so that no other minimum is worth a search."""
    scheme, outputs = (
        fit.likelihood.scheme,
        [y for run in fit.likelihood.runs for y in run.counted_outputs],
    )
    lacking = _without_offsets(fit, scheme.ports.outputs)
    if (
        not scheme.optimal
        or not lacking
        or not any(y.sum() ** 2 > len(y) * (y @ y) / 2 for y in outputs)
    ):
        return False
    start = fit.with_offsets_on(lacking, np.zeros(len(fit.parameters)))
    return start is not None and start.promised_cost < _MOST_LEFT**2 * fit.linearization.cost


def _unmended(fit: Fit) -> list[str]:
    if not fit.converged:
        return []
    return [
        "The fit is poor: what it leaves is no mere noise. The model may lack a part, or the plant "
        "changed within the record, or this is a local minimum. Look at plot_fit()."
    ]


def _what_mends(fit: Fit) -> list[str]:
    """Only the remedy whose first step promises most is followed up."""
    last = fit.linearization
    guess = 0 * last.values if fit.is_poor and fit.has_run_off else last.values
    tried = [(start, sentence) for start, sentence in _candidates(fit, guess) if start is not None]
    if not tried:
        return []
    start, sentence = min(tried, key=lambda remedy: remedy[0].promised_cost)
    needed = (_PROMISING_FROM_AFAR if fit.is_poor else _PROMISING) * last.smooth_cost
    if last.cost - start.promised_cost < needed:
        return []
    mended = start.descended(BRIEF)
    found = mended.linearization
    whitens = not found.is_coloured and last.cost - found.cost > DECISIVE * found.variance
    if (not whitens and found.cost > _MOST_LEFT * last.cost) or not sentence(mended):
        return []
    return [
        f"{sentence(mended)} That leaves {100 * np.sqrt(found.cost / last.cost):.2g} % of this "
        f"fit's residual, with {_faults(fit, mended)}."
    ]


def _has_fixed_poles(model: Model) -> bool:
    """Whether it is linear, and no fault changes its A."""
    if not isinstance(model, LinearModel):
        return False
    _, derivatives = model.plant_and_derivatives()
    return not derivatives.A.any()


def _candidates(fit: Fit, guess: Array) -> Iterator[_Remedy]:
    likelihood, scheme, model = fit.likelihood, fit.likelihood.scheme, fit.likelihood.scheme.model
    lacking = _without_offsets(fit, scheme.ports.outputs)
    if lacking or (likelihood.share_offsets and len(likelihood.runs) > 1):
        yield _Remedy(fit.with_offsets_on(lacking, guess), _of_offsets)
    if not scheme.ports.dt and not scheme.problem.signatures:
        if scheme.sizes.u:
            yield _Remedy(fit.moved(guess, _with_the_other_hold(likelihood)), _of_the_hold)
            yield _delay(fit, guess, _FIRST_DELAY)
            lateness = _lateness(likelihood) if fit.is_poor and not scheme.nonlinear else 0
            if lateness > 1:  # first order does not see so far; and the fit has made up for it
                yield _delay(fit, 0 * guess, lateness - _FIRST_DELAY)
        # Faults that move the poles take up a small error of time, so only a large one could show.
        if fit.is_poor or _has_fixed_poles(model):
            timed = _with_model(likelihood, model.with_time_scale())
            yield _Remedy(fit.widened(timed, guess), _of_the_time)
    # Behind an integrator, an input's offset is not an output's.
    lacking = _without_offsets(fit, scheme.ports.inputs)
    if lacking and (scheme.sizes.y > 1 or not _passes_constants(model)):
        yield _Remedy(fit.with_offsets_on(lacking, guess), _of_offsets)


def _without_offsets(fit: Fit, labels: tuple[str, ...]) -> list[str]:
    return [label for label in labels if label not in fit.likelihood.scheme.problem.offsets]


def _passes_constants(model: Model) -> bool:
    """Whether a constant on the inputs only adds a constant to the outputs."""
    if not isinstance(model, LinearModel):
        return False
    return (1 if model.ports.dt else 0) not in np.linalg.eigvals(model.plant().A)


def _of_offsets(found: Fit) -> str:
    offsets = zip(found.parameters.rows[found.parameters.offsets], found.linearization.values)
    sizes = ", ".join(f"{offset.name} {value:+.4g}" for offset, value in offsets)
    remedy = f"Give FaultEstimator offsets=[{quoted(found.likelihood.scheme.problem.offsets)}]"
    if len(found.likelihood.runs) > 1:
        remedy += ", and estimate share_offsets=False"
    return f"An offset would mend the fit ({sizes}). {remedy}."


def _of_the_hold(found: Fit) -> str:
    hold = found.likelihood.runs[0].input_hold
    how = "followed straight lines" if hold == "foh" else "been held"
    return f'The inputs seem to have {how} between samples: give input_hold="{hold}".'


def _of_the_time(found: Fit) -> str:
    dt, change = found.likelihood.runs[0].dt, found.linearization.values[-1]
    if not _is_a_plausible_speed(
        found.linearization, found.linearization.information_root[-1:, -1]
    ):
        return ""
    return (
        f"A sample time of {dt * (1 + change):.3g}, and not {dt:g}, would mend the fit. "
        f"{_CHECK_THE_TIME}"
    )


def _is_a_plausible_speed(found: Linearization, information_root: Array) -> bool:
    """Whether the model fits at the speed that is its last parameter, and the data settles that.

    A model of the wrong form may gain from being made static or an integrator, but then any
    extreme speed will do. `information_root` is the speed's part of the R factor.
    """
    information = np.sum(information_root**2) / found.variance
    is_settled = information * (_SPEED_KNOWN_TO * (1 + found.values[-1])) ** 2 > 1
    return bool(is_settled and found.unexplained <= LARGE_SHARE)


def _delay(fit: Fit, guess: Array, samples: float) -> _Remedy:
    scheme = fit.likelihood.scheme
    seconds = samples * scheme.dt
    return _Remedy(
        fit.widened(_with_model(fit.likelihood, scheme.model.with_more_delay(seconds)), guess),
        lambda found: (
            f"A delay of {seconds * (1 + found.linearization.values[-1]):.3g} s on the inputs "
            "would mend the fit. Give the model delays, with a parameter's name to estimate one."
        ),
    )


def _with_model(likelihood: Likelihood, model: Model) -> Likelihood:
    """For another model, which has one more fault."""
    scheme = likelihood.scheme.with_problem(replace(likelihood.scheme.problem, model=model))
    return likelihood_of(scheme, likelihood.runs, share_offsets=likelihood.share_offsets)


def _with_the_other_hold(likelihood: Likelihood) -> Likelihood:
    hold = "foh" if likelihood.runs[0].input_hold == "zoh" else "zoh"
    return likelihood.with_runs(replace(run, input_hold=hold) for run in likelihood.runs)


def _lateness(likelihood: Likelihood) -> int:
    """The samples by which the outputs' changes follow those that the healthy model would give."""
    run = likelihood.runs[0].during(range(_ENOUGH_ROWS))
    scheme = with_filters(likelihood.scheme_of(run))
    plant = scheme.loop(np.zeros(len(scheme.ports.faults)), None).inputs(scheme.sizes.known_columns)
    with np.errstate(all="ignore"):
        modelled, _ = filtering.run(plant, np.diff(run.inputs, prepend=0))
        lags = slice(len(run) - 1, len(run) - 1 + len(run) // 4)
        match = sum(
            signal.correlate(np.diff(y, prepend=y[0]), changes, method="fft")[lags]
            / (y.var() + TINY)
            for y, changes in zip(run.signals[: run.output_count], modelled)
        )
    return int(np.argmax(np.nan_to_num(match))) if len(run) > 4 else 0


def _under_the_other_hold(fit: Fit, stderr: Array) -> list[str]:
    """A smooth input fits about as well half a sample earlier, with other faults."""
    likelihood, last, faults = fit.likelihood, fit.linearization, fit.parameters.faults
    if likelihood.scheme.ports.dt or likelihood.scheme.problem.calibrated or last.noiseless:
        return []
    unsure = [run for run in likelihood.runs if run.record.input_hold is None]
    inputs = [row[:_ENOUGH_ROWS] for run in unsure for row in run.inputs]
    smooth = any(np.count_nonzero(np.diff(row)) > _SMOOTH * len(row) for row in inputs)
    if not smooth or not (np.abs(last.values) > _DETECTED * stderr)[faults].any():
        return []
    other = _with_the_other_hold(likelihood)
    first_rows = other.with_runs(run.during(range(_FIRST_ROWS)) for run in other.runs)
    start = fit.moved(likelihood=first_rows)
    if start is None or start.linearization.noise_ratio > _WORSE * last.noise_ratio:
        return []
    is_whole = max(map(len, other.runs)) <= _FIRST_ROWS
    found = (start if is_whole else fit.under(other)).descended(BRIEF)
    as_good = last.is_negligible(found.linearization.cost - last.cost, DECISIVE)
    if not as_good or not (np.abs(found.values - fit.values) > _SHIFTED * stderr)[faults].any():
        return []
    return [
        f'The data fits as well with input_hold="{other.runs[0].input_hold}", and then gives '
        f'{_faults(fit, found)}. Use "zoh" if the inputs were held between samples, and "foh" if '
        "they moved smoothly."
    ]


def _in_another_unit_of_time(fit: Fit) -> list[str]:
    """Parameters make up for a wrong unit of time, so the fit is good and the faults are absurd."""
    scheme, values = fit.likelihood.scheme, fit.linearization.values
    factors = fit.parameters.factors(values)
    factor = max(factors[factors > 0], key=lambda x: abs(np.log(x)), default=1.0)
    if (
        scheme.ports.dt
        or scheme.problem.signatures
        or abs(np.log(factor)) < np.log(_SUSPICIOUS_FACTOR)
    ):
        return []
    timed, healthy = _with_model(fit.likelihood, scheme.model.with_time_scale()), values.copy()
    healthy[fit.parameters.faults] = 0
    starts = [fit.moved(np.r_[healthy, speed - 1], timed) for speed in (factor, 1 / factor)]
    start = min(filter(None, starts), key=lambda each: each.linearization.cost, default=None)
    if start is None:
        return []
    found = start.holding(*range(len(values))[fit.parameters.faults]).descended(BRIEF).linearization
    if not _is_a_plausible_speed(found, found.information_root[:, -1]):
        return []
    dt = fit.likelihood.runs[0].dt
    return [
        f"The healthy model would fit roughly too if the sample time were "
        f"{dt * (1 + found.values[-1]):.2g}, and not {dt:g}. {_CHECK_THE_TIME}"
    ]


def _faults(fit: Fit, other: Fit) -> str:
    """The values in `other` of the faults of `fit`."""
    pairs = zip(fit.parameters.fault_names, other.values[other.parameters.faults])
    return ", ".join(f"{name} {100 * fault:+.1f} %" for name, fault in pairs)
