"""Learn a baseline from healthy records, and design for one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from aemf.base import digits
from aemf.base.errors import AemfError, IdentifiabilityError, quoted, warn
from aemf.base.types import Array
from aemf.baseline.baseline import Baseline, contents_of
from aemf.baseline.contents import Fingerprint, Healthy, NoiseLevels
from aemf.baseline.spread import FEW_RUNS, Spread, p_value_of_any
from aemf.data.record import RecordLike, origin_of
from aemf.fit.causes.learning import learn_candidates
from aemf.fit.estimate import Estimate, estimate_of, evidence_of, minimum_behind, values_of
from aemf.fit.noise import fit_colour, fit_noise
from aemf.fit.records import search
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import FilterScheme, Problem, Scheme
from aemf.likelihood.choice import likelihood_of, matched
from aemf.likelihood.run import Run
from aemf.monitor.detector import peaks_in
from aemf.monitor.filtering import RunningFilters
from aemf.monitor.window_spread import learn_window_spreads

#: The chance that any of a set of healthy records is said to stand out.
_STANDS_OUT_RATE = 0.01
#: A record whose residual variance is this many times the median's stands out too.
_NOISIER = 4.0


def problem_with(problem: Problem, baseline: Baseline) -> Problem:
    """The problem about the healthy rig, and for its noise."""
    healthy = contents_of(baseline)
    healthy.model.require_same(Fingerprint.of(problem, noisy_states=bool(healthy.noise.of_states)))
    model = problem.model.rebased(healthy.faults)
    return replace(problem, model=model, noise=healthy.noise.for_model(model), calibrated=True)


def learn_baseline(
    problem: Problem, given: RecordLike | Sequence[RecordLike], *, skip_outliers: bool
) -> Baseline:
    """The runs share their noise. Each has its own parameters, whose mean is the healthy rig."""
    scheme, fitted_runs, estimates = _fit_runs(optimal_scheme(problem), given, skip_outliers)
    records = [_on_the_grid(run, scheme) for run in fitted_runs]
    of_model = np.array([estimate.faults for estimate in estimates])
    centre = of_model.mean(0)
    healthy = optimal_scheme(replace(scheme.problem, model=problem.model.rebased(centre)))
    per_fault = problem.model.unit_after_rebasing(centre)
    faults = (of_model - centre) / per_fault
    covariances = np.array([e.covariance for e in estimates]) / np.outer(per_fault, per_fault)
    if isinstance(healthy, FilterScheme):
        runs = [_healthy_rows(healthy, *run) for run in zip(records, estimates, faults)]
    else:
        runs = [_rows_along_the_fit(estimate, per_fault) for estimate in estimates]
    spread = replace(
        _spread_of_runs(faults, covariances, records),
        windows=learn_window_spreads(runs, len(scheme.problem.offsets)),
    )
    noise_ratios = np.array([evidence_of(estimate).noise_ratio for estimate in estimates])
    causes = _standing_out(problem.model.ports.faults, faults, covariances, records, noise_ratios)
    warnings = [
        f"{_called(fitted_runs[index], index)} stands out from the others: {cause}. If the rig "
        "was not healthy then, leave it out, since it makes the baseline less sensitive."
        for index, cause in causes.items()
    ]
    for sentence in warnings:
        warn(sentence)
    noise, physical = scheme.noise, healthy.model.physical_values()
    noisy_states = bool(noise.on_states.any())
    points = {origin_of(run.record).operating_point for run in fitted_runs}
    offsets = np.array([values_of(x)[: len(problem.offsets)] for x in estimates])
    contents = Healthy(
        model=Fingerprint.of(problem, noisy_states=noisy_states),
        faults=centre,
        parameters=dict(zip(scheme.ports.faults, physical.healthy.tolist())) if physical else {},
        noise=NoiseLevels.of(noise, scheme.model),
        spread=spread,
        noise_ratios=tuple(noise_ratios.tolist()),
        unexplained=tuple(evidence_of(estimate).unexplained for estimate in estimates),
        notes=(*_on_the_number_of_runs(len(records)), *warnings),
        operating_point=points.pop() if len(points) == 1 else None,
        offsets=tuple(problem.offsets),
        offset_values=offsets,
    )
    watched = optimal_scheme(problem_with(problem, Baseline(contents)))
    logged = [Run.matched(run.record, watched) for run in records]
    peaks = peaks_in(watched, contents, logged, watching=skip_outliers)
    wander = np.sqrt(spread.wander.diagonal())
    try:
        candidates = learn_candidates(watched.problem, fitted_runs, offsets, wander)
    except Exception as error:  # a user's model may fail in any way at values that it never had
        note = f"The parameters that are not listed could not be fitted: {error}"
        return Baseline(contents._replace(peaks=peaks, notes=(*contents.notes, note)))
    return Baseline(contents._replace(peaks=peaks, candidates=candidates))


def _fit_runs(
    stated: Scheme, given: RecordLike | Sequence[RecordLike], skip_outliers: bool
) -> tuple[Scheme, list[Run], list[Estimate]]:
    """The scheme for the noise that all records share, and each record's fit under it."""
    stated, runs = matched(stated, given)
    stated.require_identifiable()
    searches = []
    for index, run in enumerate(runs):
        with _blaming(run, index):
            if run.dt != stated.dt:
                raise AemfError(
                    f"Its sample time is dt = {run.dt:g}, and the estimator's {stated.dt:g}. A "
                    "baseline is for one sample time."
                )
            searches.append(search(stated, [run], skip_outliers=skip_outliers))
    runs = [best.likelihood.runs[0] for _, best in searches]
    together = likelihood_of(stated, runs, for_colour=True)
    fits = [
        best.under(replace(together, scheme=best.likelihood.scheme, runs=best.likelihood.runs))
        for _, best in searches
    ]
    noise, estimates = fit_colour(fit_noise(fits)), []
    for index, (fit, (start, _)) in enumerate(zip(noise.fits, searches)):
        with _blaming(runs[index], index):
            estimate = estimate_of(fit.descended(), start, on_its_own=False)
            if not estimate.converged:
                raise AemfError(estimate.notes[0])
            if estimate.undetermined:
                raise IdentifiabilityError(estimate.notes[0], estimate.undetermined)
            estimates.append(estimate)
    return noise.scheme, runs, estimates


def _called(run: Run, index: int) -> str:
    file = origin_of(run.record).file
    return f"Healthy record {index}" + ("" if file is None else f" ({file})")


@contextmanager
def _blaming(run: Run, index: int) -> Iterator[None]:
    try:
        yield
    except AemfError as error:
        message = f"{_called(run, index)} cannot be used. {error}"
        if isinstance(error, IdentifiabilityError):
            raise IdentifiabilityError(message, error.names) from None
        raise AemfError(message) from None


def _on_the_grid(run: Run, scheme: Scheme) -> Run:
    """A run as a track would take it."""
    return run if run.times is None else Run.matched(run.record, scheme)


def _healthy_rows(scheme: FilterScheme, run: Run, estimate: Estimate, faults: Array) -> Array:
    """A run's columns as a track sees them, with the run's own values taken out of the last."""
    horizon = min(len(run), round(scheme.problem.memory))
    filtering = RunningFilters(scheme.nominal(), horizon)
    filtering.fit_initial_state(*run.samples(0, horizon))
    columns = filtering.advance(*run.samples(0, len(run))).columns
    values = np.r_[values_of(estimate)[: len(estimate.offsets)], faults]
    columns[-1] -= np.tensordot(values, columns[:-1], 1)
    return columns.T


def _rows_along_the_fit(estimate: Estimate, per_fault: Array) -> Array:
    """`_healthy_rows` of a nonlinear plant, whose every window has an initial state of its own."""
    (likelihood, _, _, warm), values = minimum_behind(estimate), values_of(estimate)
    (run,), rows = likelihood.runs, []
    count = max(1, len(run) // round(likelihood.scheme.problem.memory))
    for window in np.array_split(np.arange(len(run)), count):
        alone = likelihood.with_runs([run.during(range(window[0], window[-1] + 1))])
        rows += [segment.columns.T for segment in alone.linearize(values, warm).innovations]
    channels = max(segment.shape[1] for segment in rows)
    padded = [
        np.pad(segment, ((0, 0), (0, channels - segment.shape[1]), (0, 0))) for segment in rows
    ]
    units = np.r_[np.ones(len(estimate.offsets)), per_fault, 1]
    return np.nan_to_num(np.concatenate(padded)) * units


def _spread_of_runs(faults: Array, covariances: Array, records: list[Run]) -> Spread:
    deviations = faults - faults.mean(0)
    return Spread(
        runs=len(faults),
        between_runs=deviations.T @ deviations / max(len(faults) - 1, 1),
        within_runs=covariances.mean(0),
        windows=(),
        run_length=int(np.median([len(run) for run in records])),
    )


def _standing_out(
    names: Sequence[str],
    faults: Array,
    covariances: Array,
    records: list[Run],
    noise_ratios: Array,
) -> dict[int, str]:
    """Test each run against a baseline of the others, as Grubbs' test does. Gives the causes."""
    count, causes = len(faults), {}
    for index in range(count if count > 2 else 0):
        others = np.arange(count) != index
        spread = _spread_of_runs(faults[others], covariances[others], records)
        window = spread.of_record(spread.run_length)
        variances = spread.along_faults(covariances[index].diagonal(), window)
        distances = np.abs(faults[index] - faults[others].mean(0))
        p_values = spread.p_values(distances, variances, len(records[index]), window.dof)
        if count * p_value_of_any(p_values) < _STANDS_OUT_RATE:
            worst = int(p_values.argmin())
            distance = digits.size_text(names[worst], distances[worst])
            causes[index] = f"its {quoted([names[worst]])} is {distance} from their mean"
        elif noise_ratios[index] > _NOISIER * np.median(noise_ratios[others]):
            times = np.sqrt(noise_ratios[index] / np.median(noise_ratios[others]))
            causes[index] = f"its residual is {times:.2g} times as large as theirs"
    return causes


def _on_the_number_of_runs(runs: int) -> list[str]:
    if runs == 1:
        return [
            "One record gives no spread between runs. This baseline suits the rest of the same "
            f"run; to judge other runs, calibrate on {FEW_RUNS} or more."
        ]
    if runs < FEW_RUNS:
        return [
            f"{runs} records say little about the spread between runs, so the tests leave wide "
            f"margins. {FEW_RUNS} or more would detect much smaller changes."
        ]
    return []
