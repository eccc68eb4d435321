"""From records to an `Estimate`: fit, judge the fit, and say what the user should know."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aemf.base.progress import Progress
from aemf.base.types import Array
from aemf.baseline.baseline import Baseline
from aemf.data.record import RecordLike
from aemf.estimation.batch.fitting.best import Fit, best_fit, objective_of
from aemf.estimation.batch.fitting.covariance import uncertainty
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.noise_fit import fit_noise
from aemf.estimation.batch.fitting.screening import listed
from aemf.estimation.batch.fitting.search import escaped
from aemf.estimation.batch.judging.explanations import explanations
from aemf.estimation.batch.judging.notes import notes_on
from aemf.estimation.batch.judging.origin import origin_error
from aemf.estimation.batch.judging.reliability import judged
from aemf.estimation.batch.result import Estimate, against_baseline, with_unknowns_open
from aemf.generators.scheme import Scheme
from aemf.numerics.residuals import Evidence


def fit_records(
    scheme: Scheme,
    given: RecordLike | Sequence[RecordLike],
    *,
    share_offsets: bool = True,
    skip_outliers: bool = True,
    with_noise: bool = False,
    baseline: Baseline | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """See `FaultEstimator.estimate`. With `with_noise`, the noise's levels are fitted too."""
    objective = objective_of(scheme, given, share_offsets=share_offsets, progress=progress)
    scheme.require_identifiable()
    fit = best_fit(objective, skip_outliers=skip_outliers)
    if not with_noise:
        estimate = estimate_of(fit, on_its_own=True)
        return estimate if baseline is None else against_baseline(estimate, baseline)
    noise = fit_noise([fit.descent])
    descent = noise.descents[0].continued()
    descent = escaped(descent, fit.start.regression)
    estimate = estimate_of(Fit(descent, fit.start), on_its_own=True)
    return replace(estimate, noise=noise.levels(), noise_level=noise.sensor_factor())


def estimate_of(fit: Fit, *, on_its_own: bool) -> Estimate:
    """The result of a fit, with its errors.

    One that is not `on_its_own` is only compared with others of the same rig. It needs no
    explanations, and the noise of its operating point is common to them or part of their spread.
    """
    reliability = judged(fit.descent, fit.start)
    descent, errors, undetermined, _ = reliability
    objective, scheme, values = descent.objective, descent.objective.scheme, descent.values
    outliers, added = listed(objective), np.zeros(errors.covariance.shape)
    origin = origin_error(descent) if on_its_own and not scheme.problem.calibrated else None
    if origin is not None:
        added = origin.covariance
        if origin.without_offset is not None:
            descent = origin.without_offset
            errors = uncertainty(descent.objective, descent.regression, undetermined)
    covariance = errors.covariance + added
    stderr = np.sqrt(covariance.diagonal())
    notes = notes_on(
        reliability._replace(errors=errors), outliers, origin_variances=added.diagonal()
    )
    if on_its_own:
        notes += explanations(descent, stderr)

    faults = slice(objective.offset_count, None)
    earlier_iterates = descent.path[:-1] or descent.path
    if earlier_iterates[0][faults].any():  # a restart
        earlier_iterates = [np.zeros(len(values)), *descent.path[:-1]]
    iterates = np.array([*earlier_iterates, values]).T[faults]
    is_open = np.isin(np.arange(len(values)), undetermined)
    values, stderr = np.where(is_open, np.nan, values), np.where(is_open, np.nan, stderr)
    covariance = np.where(is_open | is_open[:, None], np.nan, covariance)[faults, faults]
    return Estimate(
        names=scheme.unknowns.coefficient_names,
        faults=values[faults],
        covariance=covariance,
        converged=descent.converged,
        coloured=errors.coloured and not descent.regression.noiseless,
        noise_level=float(np.sqrt(descent.regression.noise_ratio)),
        offsets={
            label: (float(value), float(error))
            for label, value, error in zip(objective.offset_labels, values, stderr)
        },
        iterates=iterates,
        notes=tuple(notes),
        outliers=outliers,
        _physical=None if scheme.unknowns.varying else scheme.model.physical_values(),
        _evidence=_evidence(descent, with_unknowns_open(covariance), errors.widening[~is_open]),
        _objective=objective,
        _values=reliability.descent.regression.values,
    )


def _evidence(descent: Descent, covariance: Array, widening: Array) -> Evidence:
    objective, regression = descent.objective, descent.regression
    return Evidence(
        residuals=[residual.copy() for residual in regression.residuals],  # frees the regressors
        inputs=[piece.inputs for piece in regression.pieces],
        feedthrough=objective.scheme.model.feedthrough,
        spectral_peak=regression.parts[0].spectral_peak,
        whiteness=regression.whiteness,
        dof=regression.dof,
        noiseless=regression.noiseless,
        noise_ratio=regression.noise_ratio,
        unexplained=objective.unexplained(regression),
        widening=float(np.median(widening)) if len(widening) else 1.0,
        covariance=covariance,
    )
