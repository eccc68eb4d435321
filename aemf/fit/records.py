"""From records to an `Estimate`. This is the place to start reading.

1. Match the records to the model, leave out the suspect readings, and choose the likelihood.
2. Descend from the healthy model.
3. If that has failed, try the restarts.
4. Revise what the data was taken to be, and descend again, until nothing changes.
5. Work out the errors, give up what the data leaves open, and say what the user should know.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.baseline.baseline import Baseline
from aemf.baseline.reference import Reference
from aemf.data.record import RecordLike
from aemf.fit.descent import AGAIN, PRECISE, Fit
from aemf.fit.disturbances import with_rates_settled
from aemf.fit.estimate import Estimate, against_baseline, estimate_of, evidence_of
from aemf.fit.excitation import excited, is_weak, require_length
from aemf.fit.homotopy import approached, from_a_simulation, starts_plainly
from aemf.fit.matching import MatchedRuns, apart_from_wander, unfamiliar
from aemf.fit.noise import fit_noise
from aemf.fit.outliers import Screen, with_all_if_they_fit
from aemf.fit.restarts import restarted
from aemf.fit.revisions import holding_lost_inputs, with_lost_inputs_tested, with_runs_weighted
from aemf.generators.scheme import Scheme
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.run import Run
from aemf.numerics.least_squares import Options

#: Each revision is made so many times at most. They settle in two or three.
_ROUNDS = 5
#: A long run is first fitted on this many rows, if they give every fault to this relative error.
_FIRST_ROWS, _ROUGHLY = 4096, 0.05
#: From there each step is a small share of the last, so one of half a standard error may end it.
_FROM_THE_FIRST_ROWS = Options(tolerance=0.25)


class Search(NamedTuple):
    start: Fit
    best: Fit


def fit_records(
    scheme: Scheme,
    given: RecordLike | Sequence[RecordLike],
    *,
    share_offsets: bool = True,
    skip_outliers: bool = True,
    with_noise: bool = False,
    reference: Reference | None = None,
) -> Estimate:
    """See `FaultEstimator.estimate`. With `with_noise`, the noise's levels are fitted too."""
    scheme, runs, adapted = MatchedRuns.of(scheme, given, reference)
    scheme.require_identifiable()
    start, fit = search(scheme, runs, share_offsets=share_offsets, skip_outliers=skip_outliers)
    if with_noise:
        noise = fit_noise([fit])
        estimate = estimate_of(noise.fits[0].descended(), start)
        estimate = replace(estimate, noise=noise.levels(), noise_level=noise.sensor_factor())
    else:
        estimate = estimate_of(fit, start)
    doubt = unfamiliar(reference, fit.likelihood.runs)
    estimate = replace(estimate, _skips_outliers=skip_outliers, _unfamiliar=doubt)
    if adapted is None:
        return estimate
    if len(runs) > 1:
        evidence = apart_from_wander(evidence_of(estimate), fit, adapted.healthy.spread)
        estimate = replace(estimate, _apart_from_wander=evidence)
    return against_baseline(estimate, Baseline(adapted.healthy))


def search(
    scheme: Scheme, runs: Sequence[Run], *, share_offsets: bool = True, skip_outliers: bool = True
) -> Search:
    """Steps 1 to 4. The best fit's likelihood says which readings count, and how much."""
    runs = [holding_lost_inputs(run) for run in runs]
    revisions: list[Callable[[Fit], Fit]] = [with_lost_inputs_tested, with_runs_weighted]
    if skip_outliers and not runs[0].analog:
        screen = Screen(scheme, runs)
        runs = screen.without_suspects(runs)
        revisions.append(screen.revised)
    likelihood = likelihood_of(scheme, runs, share_offsets=share_offsets)
    while True:  # it repeats only for a user's function that batches got wrong, once for each
        start, fit = _from_the_first_rows(likelihood) or _from_the_start(likelihood)
        fit = _revised(restarted(fit, start), revisions)
        if fit.likelihood.verify(fit.linearization):
            return Search(start, fit)


def start_of(likelihood: Likelihood) -> Fit:
    """The healthy model, once the data has proved to excite every parameter.

    A nonlinear one has no trajectory near the readings yet, and must first be led to one.
    """
    if likelihood.scheme.nonlinear:
        start = from_a_simulation(likelihood) if starts_plainly(likelihood.scheme) else None
        return excited(start or approached(likelihood, near_healthy=True))
    healthy = likelihood.linearize(np.zeros(len(likelihood.parameters)))
    require_length(healthy)
    return excited(Fit.starting_at(likelihood, healthy))


def _from_the_start(likelihood: Likelihood) -> Search:
    try:
        start = start_of(likelihood)
    except AemfError:
        if all(run.left_out is None for run in likelihood.runs):
            raise
        # The suspects may be all that there is.
        start = start_of(likelihood.with_runs(run.without(None) for run in likelihood.runs))
    # An integrator or a rig's own spread moves a fit by over a tenth of a standard error anyway.
    is_rough = likelihood.scheme.nonlinear or likelihood.scheme.problem.calibrated
    options = AGAIN if is_rough else PRECISE
    return Search(start, with_rates_settled(start, options))


def _from_the_first_rows(likelihood: Likelihood) -> Search | None:
    """That saves steps on the whole of a long run."""
    if max(map(len, likelihood.runs)) <= likelihood.long_run:
        return None
    with suppress(AemfError):  # the first rows may be at rest
        early = likelihood.with_runs(run.during(range(_FIRST_ROWS)) for run in likelihood.runs)
        start, first = _from_the_start(early)
        if not first.is_poor and not is_weak(first, _ROUGHLY):
            whole = first.under(first.likelihood.with_runs(likelihood.runs))
            return Search(start, with_rates_settled(whole, _FROM_THE_FIRST_ROWS))
    return None


def _revised(fit: Fit, revisions: Sequence[Callable[[Fit], Fit]]) -> Fit:
    """One after the other, until none has anything to change. It then gives back the same fit."""
    first, content = fit, 0
    for revise in islice(cycle(revisions), _ROUNDS * len(revisions)):
        before, fit = fit, revise(fit)
        content = content + 1 if fit is before else 0
        if content == len(revisions):
            break
    fit = with_all_if_they_fit(fit)
    return fit if fit is first else with_rates_settled(fit)
