"""From healthy records to a baseline.

1. Count each run once, and learn any parameters that are to be held.
2. Fit each run with its own faults, under the noise that all share.
3. Regress those on the conditions. That gives the healthy rig, and the spread about it.
4. Watch each run as a new one would be watched: in windows, and by the monitor's tests.
5. Learn the healthy value of all that `explain` may blame.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aemf.base.errors import warn
from aemf.baseline.baseline import Baseline
from aemf.baseline.contents import Healthy, NoiseLevels
from aemf.baseline.coverage import Coverage, Logged
from aemf.baseline.fingerprint import Fingerprint
from aemf.baseline.reference import Reference, has_arbitrary_states, modes_of, realisation_of
from aemf.calibration.candidates import learn_candidates
from aemf.calibration.rig import HealthyRig
from aemf.calibration.runs import FittedRun, at_their_step, distinct_runs, fit_runs, learn_held
from aemf.calibration.sisters import Sisters
from aemf.calibration.windows import learn_window_spreads, rows_of_windows
from aemf.data.record import RecordLike, origin_of
from aemf.fit.estimate import evidence_of
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import Problem
from aemf.likelihood.run import Run, records_of
from aemf.models.boundary import same_time
from aemf.monitor.detector import peaks_in


def learn_baseline(
    stated: Problem,
    given: RecordLike | Sequence[RecordLike],
    *,
    fit: Sequence[str],
    like: Baseline | Sequence[Baseline],
    skip_outliers: bool,
) -> Baseline:
    """See `FaultEstimator.calibrate`."""
    records = records_of(given)
    problem = stated = at_their_step(stated, records)
    runs, warnings = distinct_runs(optimal_scheme(stated), records)
    sisters = Sisters.of(like, stated, records[0].conditions)
    if has_arbitrary_states(stated.model):
        noise = replace(stated.noise, realisation=modes_of(stated.model))
        problem = replace(stated, noise=noise)
    held = learn_held(problem, runs, fit, skip_outliers=skip_outliers)
    problem = replace(problem, model=problem.model.with_constants(held))

    scheme, fitted = fit_runs(problem, runs, skip_outliers=skip_outliers)
    rig = HealthyRig.of(problem.model, fitted, sisters)
    warnings += rig.standing_out(fitted)
    for sentence in warnings:
        warn(sentence)
    healthy = _contents(stated, scheme.problem, fitted, rig, held)
    healthy = healthy._replace(
        noise_ratios=tuple(sisters.noise_ratios_with(np.array(healthy.noise_ratios)).tolist()),
        notes=(*rig.notes(sisters), *warnings),
    )

    reference = Reference.of(stated, healthy)
    healthy = _watched(reference, fitted, rig, sisters, skip_outliers)
    try:
        candidates = learn_candidates(reference.problem, healthy, [x.run for x in fitted], sisters)
    except Exception as error:  # a user's model may fail in any way at values that it never had
        note = f"The parameters that are not listed could not be fitted: {error}"
        return Baseline(healthy._replace(notes=(*healthy.notes, note)))
    return Baseline(healthy._replace(candidates=candidates))


def _contents(
    stated: Problem,
    with_noise: Problem,
    fitted: Sequence[FittedRun],
    rig: HealthyRig,
    held: dict[str, float],
) -> Healthy:
    """All that the fits themselves give."""
    model = with_noise.model.rebased(rig.faults)
    physical, noise = model.physical_values(), NoiseLevels.of(with_noise)
    points = {origin_of(each.run.record).operating_point for each in fitted}
    return Healthy(
        model=Fingerprint.of(stated),
        runs=len(fitted),
        faults=rig.faults,
        parameters=dict(zip(model.ports.faults, physical.healthy.tolist())) if physical else {},
        held=held,
        conditions=rig.conditions,
        noise=noise,
        spread=rig.spread,
        noise_ratios=tuple(each.noise_ratio for each in fitted),
        unexplained=tuple(evidence_of(each.estimate).unexplained for each in fitted),
        notes=(),
        operating_point=points.pop() if len(points) == 1 else None,
        offsets=tuple(stated.offsets),
        table=rig.table,
        offset_values=np.array([each.offsets for each in fitted]),
        coverage=Coverage.of([Logged(each.run.signals, each.run.dt) for each in fitted]),
        realisation=with_noise.noise.realisation or realisation_of(model),
    )


def _watched(
    reference: Reference,
    fitted: Sequence[FittedRun],
    rig: HealthyRig,
    sisters: Sisters,
    skip_outliers: bool,
) -> Healthy:
    """With what windows and the monitor's tests show, in the runs at the baseline's own step."""
    scheme, healthy = optimal_scheme(reference.problem), reference.healthy
    places = [i for i, each in enumerate(fitted) if same_time(each.run.dt, scheme.dt)]
    rows = [
        rows_of_windows(scheme, fitted[i], rig.shifts[i], rig.residuals[i], rig.units[i])
        for i in places
    ]
    spread = replace(rig.spread, windows=learn_window_spreads(rows, len(healthy.offsets)))
    healthy = healthy._replace(spread=sisters.spread_with(spread, len(fitted)))
    logged = [Run.matched(fitted[i].run.record, scheme) for i in places]
    peaks = peaks_in(scheme, healthy.anywhere(), logged, watching=skip_outliers)
    return healthy._replace(peaks=sisters.peaks_with(peaks))
