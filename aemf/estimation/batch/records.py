"""From records to an `Estimate`: check that the data suffices, fit, and size the errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.data.responses import RecordLike
from aemf.diagnosis.baseline import Baseline
from aemf.diagnosis.residuals import SIGNIFICANCE, Evidence
from aemf.estimation.batch.covariance import Uncertainty, uncertainty
from aemf.estimation.batch.excitation import require_excitation, require_meaningful_errors
from aemf.estimation.batch.gauss_newton import Descent, descend, shoot
from aemf.estimation.batch.noise_fit import fit_noise
from aemf.estimation.batch.regression import Regression, regress
from aemf.estimation.batch.result import Estimate, against_baseline
from aemf.estimation.batch.segments import Segment, split
from aemf.estimation.signals import Signals
from aemf.generators.scheme import Scheme

#: With a larger relative standard error, a fault's excitation might be a state fitted to noise.
_WEAKLY_EXCITED = 0.01
#: A bias of this many standard errors is worth a note.
_NOTABLE_BIAS = 0.3


def fit_records(
    scheme: Scheme,
    given: RecordLike | Sequence[RecordLike],
    *,
    with_noise: bool = False,
    baseline: Baseline | None = None,
) -> Estimate:
    """See `FaultEstimator.estimate`. With `with_noise`, the noise's levels are fitted too."""
    records = matched_records(scheme, given)
    scheme.require_identifiable()
    segments = segments_of(scheme, records)
    start = first_regression(scheme, segments)
    if not with_noise:
        estimate = fit_from(scheme, records, segments, start)
        return estimate if baseline is None else against_baseline(estimate, baseline)
    fit = fit_noise(scheme, [segments], [start])
    estimate = fit_from(fit.scheme, records, segments, fit.regressions[0])
    return replace(estimate, noise=fit.levels(), noise_level=fit.sensor_factor())


def matched_records(scheme: Scheme, given: RecordLike | Sequence[RecordLike]) -> list[Signals]:
    """One record or a list of them, each matched to the model."""
    if not isinstance(given, list | tuple):
        return [Signals.of(given, scheme)]
    if not given:
        raise AemfError("The list of records is empty. Give at least one Record.")
    records = [Signals.of(record, scheme, f"records[{i}]") for i, record in enumerate(given)]
    if len({signals.analog for signals in records}) > 1:
        raise AemfError(
            "Only some records come from this estimator's analog filters. Use one kind."
        )
    return records


def segments_of(scheme: Scheme, records: list[Signals]) -> list[Segment]:
    """The usable stretches of all records."""
    filters = scheme.nominal(records[0].analog)
    segments = [
        segment
        for signals in records
        for segment in split(signals, filters, outputs=scheme.sizes.y)
    ]
    if not segments:
        raise AemfError("Every output sample is missing, so there is nothing to estimate from.")
    return segments


def first_regression(scheme: Scheme, segments: list[Segment]) -> Regression:
    """The regression at the healthy model, once the data has proved to excite every unknown."""
    healthy = np.zeros(len(scheme.unknowns))
    start = regress(scheme, segments, healthy)
    require_excitation(scheme, start)
    if (start.white_stderr * scheme.scales > _WEAKLY_EXCITED).any():
        require_excitation(scheme, regress(scheme, segments, healthy, doubt_states=True))
    return start


def fit_from(
    scheme: Scheme,
    records: list[Signals],
    segments: list[Segment],
    start: Regression,
    *,
    doubt_misfit: bool = True,
) -> Estimate:
    """Descend from `start`. If that may have ended in a local minimum, try again.

    Without `doubt_misfit`, a coloured residual is no such sign: only a failure to converge is.
    """
    descent = descend(scheme, segments, start)
    misfit = not descent.regression.noiseless and descent.regression.whiteness < SIGNIFICANCE
    if start.filters.white and ((misfit and doubt_misfit) or not descent.converged):
        restart = _restart(scheme, records, segments, start)
        if restart is not None and restart.fits_better_than(descent):
            descent = restart
    return estimate_of(scheme, records, segments, descent)


def _restart(
    scheme: Scheme, records: list[Signals], segments: list[Segment], first: Regression
) -> Descent | None:
    try:
        values = shoot(scheme, records, first.filters, first.values)
        return descend(scheme, segments, regress(scheme, segments, values))
    except AemfError:
        return None  # the first fit stands, with its own warnings


def estimate_of(
    scheme: Scheme, records: list[Signals], segments: list[Segment], descent: Descent
) -> Estimate:
    """The result of a descent, with its errors."""
    unknowns, regression = scheme.unknowns, descent.regression
    if descent.converged:
        require_excitation(scheme, regression)
    errors, values = uncertainty(scheme, regression), regression.values
    if descent.converged:
        require_meaningful_errors(scheme, errors.stderr)
        values = values + regression.step()  # the last step is too small to need checking
    faults = slice(unknowns.offset_count, None)
    earlier_iterates = descent.path[:-1] or descent.path
    if earlier_iterates[0].any():  # a restart, or the end of a fit of the noise
        earlier_iterates = [np.zeros(len(values)), *descent.path[:-1]]
    return Estimate(
        names=unknowns.coefficient_names,
        faults=values[faults],
        covariance=errors.covariance[faults, faults],
        converged=descent.converged,
        coloured=errors.coloured and not regression.noiseless,
        noise_level=float(np.sqrt(regression.noise_ratio)),
        offsets={
            name: (float(value), float(stderr))
            for name, value, stderr in zip(unknowns.offsets, values, errors.stderr)
        },
        iterates=np.array([*earlier_iterates, values]).T[faults],
        notes=tuple(_notes(records, descent, errors)),
        _physical=None if unknowns.varying else scheme.model.physical_values(),
        _unknowns=unknowns,
        _dt=scheme.dt,
        _evidence=_evidence(scheme, segments, regression, errors.covariance[faults, faults]),
    )


def _notes(records: list[Signals], descent: Descent, errors: Uncertainty) -> list[str]:
    regression, notes = descent.regression, []
    if not descent.converged:
        notes.append(
            "The fit did not converge, so these values are not to be trusted. Start from a model "
            "nearer the plant, list fewer faults, or excite it more."
        )
    if errors.coloured and not regression.noiseless:
        widening = errors.stderr / regression.white_stderr
        notes.append(
            "The residual is coloured, not white; the standard errors allow for it "
            f"({widening.min():.2g} to {widening.max():.2g} times those for white noise)."
        )
    if errors.uneven and not regression.noiseless:
        notes.append(
            "The outputs' noise is not in the stated proportions; the standard errors allow for "
            "it. Correct noise_std for a sharper estimate."
        )
    if (np.abs(errors.regressor_noise_bias) > _NOTABLE_BIAS * errors.stderr).any():
        notes.append(
            "Noise in the regressors biases this method; the standard errors include that bias. "
            'method="optimal" is free of it.'
        )
    lost = sum(int(s.missing.any(0).sum()) for s in records if s.missing is not None)
    if lost:
        notes.append(f"{lost} samples had missing values, which were treated as unknown.")
    return notes


def _evidence(
    scheme: Scheme, segments: list[Segment], regression: Regression, covariance: Array
) -> Evidence:
    return Evidence(
        residuals=[residual.copy() for residual in regression.residuals],  # frees the regressors
        inputs=[segment.inputs for segment in segments],
        feedthrough=scheme.feedthrough,
        spectral_peak=regression.filters.noise.spectral_peak,
        whiteness=regression.whiteness,
        dof=regression.dof,
        noiseless=regression.noiseless,
        noise_ratio=regression.noise_ratio,
        unexplained=_unexplained(scheme, segments, regression),
        covariance=covariance,
    )


def _unexplained(scheme: Scheme, segments: list[Segment], regression: Regression) -> float:
    """The error of prediction over the outputs' standard deviation, in the residual's units."""
    filters, outputs = regression.filters, slice(scheme.sizes.y)
    # The present outputs reach a white residual through its direct term alone.
    gains = np.linalg.norm(filters.base.D, axis=0) if filters.white else filters.signal_gains
    variances = [
        [row[start:stop].var() for row in signals.rows[outputs]]
        for signals, start, stop in segments
    ]
    lengths = [segment.stop - segment.start for segment in segments]
    variation = np.array(lengths) @ np.array(variances) @ gains[outputs] ** 2
    return float(np.sqrt(regression.cost / (variation + TINY)))
