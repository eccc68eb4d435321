"""The healthy runs: which of them count, and each one's fit under the noise that they share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import TINY, Array
from aemf.calibration.copies import copies_among
from aemf.data.record import Record, origin_of
from aemf.fit.descent import Fit
from aemf.fit.estimate import Estimate, estimate_of, evidence_of, minimum_behind, values_of
from aemf.fit.noise import fit_colour, fit_noise
from aemf.fit.records import search
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import Problem, Scheme
from aemf.likelihood.choice import likelihood_of, matched
from aemf.likelihood.run import Run
from aemf.models.boundary import same_time

#: The noise is learnt from runs with so many readings, which give each level to a few per cent. A
#: plant with fewer states than the second number gets more in proportion, at the same cost.
_READINGS_FOR_NOISE, _MANY_STATES = 20_000, 20


class HealthyRun(NamedTuple):
    #: As messages call it.
    called: str
    run: Run


class FittedRun(NamedTuple):
    called: str
    estimate: Estimate
    #: The model's faults at which the estimate's own are 0.
    origin: Array

    @property
    def run(self) -> Run:
        """With the readings that counted."""
        return minimum_behind(self.estimate).likelihood.runs[0]

    @property
    def faults(self) -> Array:
        """Of the model."""
        return np.asarray(self.origin + self.estimate.faults)

    @property
    def offsets(self) -> Array:
        return values_of(self.estimate)[: len(self.estimate.offsets)]

    @property
    def noise_ratio(self) -> float:
        return evidence_of(self.estimate).noise_ratio


def at_their_step(stated: Problem, records: Sequence[Record]) -> Problem:
    """At the sample time that most of them have, if the model is continuous."""
    steps = [stated.dt, *(record.dt for record in records)]
    dt = max(dict.fromkeys(steps), key=lambda x: sum(same_time(x, each) for each in steps[1:]))
    if stated.model.ports.dt or same_time(dt, stated.dt):
        return stated
    return replace(stated, dt=dt, noise=stated.noise.held_for(dt / stated.dt))


def distinct_runs(scheme: Scheme, records: Sequence[Record]) -> tuple[list[HealthyRun], list[str]]:
    """Without those that repeat another; and a sentence on any such."""
    _, runs = matched(scheme, records[0] if len(records) == 1 else records)
    files = [origin_of(record).file for record in records]
    names = [f"Healthy record {i}" + ("" if x is None else f" ({x})") for i, x in enumerate(files)]
    _require_the_same_conditions(records, names)
    copies = dict(sorted(copies_among(runs, scheme.sensor_noise_std).items()))
    kept = [HealthyRun(*each) for index, each in enumerate(zip(names, runs)) if index not in copies]
    if not copies:
        return kept, []
    copy, original = next(iter(copies.items()))
    more = f", and {len(copies) - 1} more repeat others" if len(copies) > 1 else ""
    return kept, [
        f"{names[copy]} repeats the readings of record {original}{more}. Each is counted once, "
        f"which leaves {len(kept)} of {len(runs)}. Only separate runs show a rig's spread."
    ]


def for_the_noise(runs: Sequence[Run], problem: Problem, least: int = 1) -> list[int]:
    """The places of enough runs with its sample time, taken evenly from smooth to rough."""
    places = [i for i, run in enumerate(runs) if same_time(run.dt, problem.dt)]
    readings = np.mean([len(runs[i]) * runs[i].output_count for i in places])
    wanted = _READINGS_FOR_NOISE * max(_MANY_STATES / max(problem.model.order, 1), 1)
    count = max(round(wanted / readings), least)
    if count >= len(places):
        return places
    second_differences = np.array(
        [np.median(np.abs(np.diff(runs[i].outputs, 2)), axis=1) for i in places]
    )
    by_roughness = np.take(places, np.log(second_differences + TINY).sum(1).argsort(kind="stable"))
    return sorted(by_roughness[(2 * np.arange(count) + 1) * len(places) // (2 * count)].tolist())


def fit_runs(
    problem: Problem, healthy: Sequence[HealthyRun], *, skip_outliers: bool
) -> tuple[Scheme, list[FittedRun]]:
    """The scheme for the noise that all runs share, and each one's fit under it.

    Those that are not needed for the noise are fitted as a new run would be, from the others' mean.
    """
    stated = optimal_scheme(problem)
    stated.require_identifiable()
    places = for_the_noise([each.run for each in healthy], problem)
    scheme, first = _fit_with_the_noise(stated, [healthy[i] for i in places], skip_outliers)
    fitted, mean = dict(zip(places, first)), np.mean([each.faults for each in first], axis=0)
    near = scheme.with_problem(replace(scheme.problem, calibrated=True)).at(mean)
    for index, (called, run) in enumerate(healthy):
        if index not in fitted:
            with _blaming(called):
                start, best = search(*matched(near, run.record), skip_outliers=skip_outliers)
                fitted[index] = FittedRun(called, _sound_estimate(best, start), mean)
    return scheme, [fitted[index] for index in range(len(healthy))]


def learn_held(
    problem: Problem, healthy: Sequence[HealthyRun], fit: Sequence[str], *, skip_outliers: bool
) -> dict[str, float]:
    """The values of some parameters that are no faults, and that all runs share.

    Each run is fitted with them among its faults, and counts as much as it tells of them.
    """
    names, listed = checks.labels(fit, "fit"), problem.model.ports.faults
    if not names:
        return {}
    _require_unlisted(names, problem)
    wider = replace(problem, model=problem.model.with_parameters(names))
    try:
        _, fitted = fit_runs(wider, healthy, skip_outliers=skip_outliers)
    except IdentifiabilityError as error:
        message = f"{quoted(names)} cannot be fitted beside the faults. Give fit= less. {error}"
        raise IdentifiabilityError(message, error.names) from None
    own = slice(len(listed), None)
    weights = np.linalg.inv([each.estimate.covariance[own, own] for each in fitted])
    scores = sum(weight @ each.faults[own] for weight, each in zip(weights, fitted))
    shares = np.linalg.solve(weights.sum(0), scores).tolist()
    return {name: problem.model.constants[name] * (1 + x) for name, x in zip(names, shares)}


def _require_unlisted(names: Sequence[str], problem: Problem) -> None:
    model = problem.model
    known = model.with_every_parameter().ports.faults[len(model.ports.faults) :]
    for name in (name for name in names if name not in known):
        cause = f"the model has no such parameter. It can learn {quoted(known)}."
        if name in model.ports.faults:
            cause = "that is a fault, whose healthy value is learnt anyway. Leave it out."
        elif name in model.constants:
            cause = "only a number that is not 0, and no delay, can be learnt. Give a rough value."
        elif not model.constants:
            cause = "the model has no parameters beside its faults. Build it from_parameters."
        raise AemfError(f"fit names {name!r}, but {cause}")


def _require_the_same_conditions(records: Sequence[Record], names: Sequence[str]) -> None:
    of_all = dict.fromkeys(name for record in records for name in record.conditions)
    for record, called in zip(records, names):
        if lacking := [name for name in of_all if name not in record.conditions]:
            raise AemfError(
                f"{called} lacks the condition {quoted(lacking)}, which others have. Give each "
                f"record.under({lacking[0]}=...), or none."
            )


def _fit_with_the_noise(
    stated: Scheme, healthy: Sequence[HealthyRun], skip_outliers: bool
) -> tuple[Scheme, list[FittedRun]]:
    searches = []
    for called, run in healthy:
        with _blaming(called):
            searches.append(search(stated, [run], skip_outliers=skip_outliers))
    runs = [best.likelihood.runs[0] for _, best in searches]
    together = likelihood_of(stated, runs, for_colour=True)
    fits = [
        best.under(replace(together, scheme=best.likelihood.scheme, runs=best.likelihood.runs))
        for _, best in searches
    ]
    noise, fitted = fit_colour(fit_noise(fits)), []
    for (called, _), fit, (start, _) in zip(healthy, noise.fits, searches):
        with _blaming(called):
            estimate = _sound_estimate(fit.descended(), start)
            fitted.append(FittedRun(called, estimate, 0 * estimate.faults))
    return noise.scheme, fitted


def _sound_estimate(fit: Fit, start: Fit) -> Estimate:
    estimate = estimate_of(fit, start, on_its_own=False)
    if not estimate.converged:
        raise AemfError(estimate.notes[0])
    if estimate.undetermined:
        raise IdentifiabilityError(estimate.notes[0], estimate.undetermined)
    return estimate


@contextmanager
def _blaming(called: str) -> Iterator[None]:
    try:
        yield
    except AemfError as error:
        message = f"{called} cannot be used. {error}"
        if isinstance(error, IdentifiabilityError):
            raise IdentifiabilityError(message, error.names) from None
        raise AemfError(message) from None
