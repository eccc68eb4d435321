"""The covariance of a whole-record estimate.

It is the sandwich ``(EᵀE)⁻¹ Cov(Eᵀr) (EᵀE)⁻¹``, which is ``variance (EᵀE)⁻¹`` for a white residual.
The work is done in coordinates where ``EᵀE = RᵀR`` is the identity.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import TINY, Array
from aemf.data.record import origin_of
from aemf.fit.descent import Fit
from aemf.fit.excitation import MOST_NOISE_SHARE
from aemf.likelihood.linearization import MOST_NOISE_RATIO, RESOLUTION, Linearization
from aemf.numerics.lti import r_factor
from aemf.numerics.residuals import SIGNIFICANCE, burg, by_channel, evenness, whiteness
from aemf.numerics.uneven_noise import noise_profile

#: The highest order of the model of a coloured residual.
_MOST_COLOUR_ORDER = 60
#: A residual with more `slowness` is mostly the model's error, whose size tells nothing of noise.
_MOSTLY_NOISE = 3.0
#: What is supposed of a fault that the data leaves open, as a relative standard deviation. The
#: errors of the others then allow for it.
_OPEN_SPREAD = 3.0
#: An offset of more standard deviations than this is not the noise of a first sample.
_MOST_NOISE = 5.0


class Uncertainty(NamedTuple):
    """The errors of all parameters, and what they had to allow for."""

    covariance: Array
    white_covariance: Array  # if the residual were white, and the regressors free of noise
    regressor_noise_bias: Array  # its square is part of the covariance
    coloured: bool
    uneven: bool  # whether the residuals are not equally noisy
    varying: bool  # whether their noise changes with the signals or in time

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def inflation(self) -> Array:
        """Each variance over that for white noise."""
        return self.covariance.diagonal() / self.white_covariance.diagonal()


def uncertainty(fit: Fit) -> Uncertainty:
    """Test the residual, and size the errors to suit it. A parameter that is held is open."""
    linearization = fit.linearization
    coloured = linearization.whiteness < SIGNIFICANCE or not linearization.should_be_white
    uneven = (
        linearization.runs[0].unit_variance and evenness(linearization.residuals) < SIGNIFICANCE
    )
    metric = np.maximum(fit.coordinates.metric, RESOLUTION)
    prior = np.diag(metric * np.sqrt(linearization.variance) / _OPEN_SPREAD)[fit.parameters.held]
    inverse_root = np.linalg.inv(r_factor(np.vstack([linearization.information_root, prior])))
    evened = _with_even_noise(linearization)
    if evened is not None:
        coloured = whiteness([columns[-1] for columns in evened]) < SIGNIFICANCE
    scores = _score_covariance(
        linearization, inverse_root, evened, coloured=coloured, uneven=uneven
    )
    gain, bias = _without_regressor_noise(linearization, inverse_root)
    return Uncertainty(
        covariance=gain @ scores @ gain.T + np.outer(bias, bias),
        white_covariance=linearization.variance * inverse_root @ inverse_root.T,
        regressor_noise_bias=bias,
        coloured=coloured,
        uneven=uneven,
        varying=evened is not None,
    )


def regressor_noise_ratio(linearization: Linearization) -> float:
    """The sensors' noise variance over the stated. A wrong model's error is no part of it."""
    if linearization.should_be_white and linearization.whiteness >= SIGNIFICANCE:
        return linearization.noise_ratio
    return min(linearization.noise_ratio, MOST_NOISE_RATIO)


def _with_even_noise(linearization: Linearization) -> list[Array] | None:
    """If the noise's size s varies: each segment's ``[s E, r / s]``, which keeps ``Eᵀr``."""
    if linearization.noiseless or not linearization.should_be_white:
        return None
    if linearization.slowness > _MOSTLY_NOISE:
        return None
    outputs = [
        np.array([row[segment.rows] for row in solved.run.signals[: solved.run.output_count]])
        for solved in linearization.runs
        for segment in solved.segments
    ]
    channels = zip(*linearization.residuals)
    profiles = [noise_profile(list(segments), outputs) for segments in channels]
    if not any(profiles):
        return None
    evened = [segment.columns.copy() for segment in linearization.innovations]
    for channel, profile in enumerate(profiles):
        squares = np.concatenate([columns[-1, channel] for columns in evened]) ** 2
        usual = np.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1)) + TINY
        for columns, sizes in zip(evened, profile or [usual] * len(evened)):
            columns[:-1, channel] *= sizes
            columns[-1, channel] /= sizes
    return evened


def _score_covariance(
    linearization: Linearization,
    inverse_root: Array,
    evened: list[Array] | None,
    *,
    coloured: bool,
    uneven: bool,
) -> Array:
    """``Cov(R⁻ᵀ Eᵀ r)``."""
    identity, dof = np.eye(len(inverse_root)), max(linearization.dof, 1)
    scores = linearization.variance * identity
    if coloured or uneven or evened:
        columns = evened or [segment.columns for segment in linearization.innovations]
        order = _MOST_COLOUR_ORDER if coloured else 0
        modelled = _under_fitted_spectrum(columns, inverse_root, order)
        if evened:  # what the fit carries from loud samples to quiet ones can pass for colour
            rows = np.hstack([np.nan_to_num(x[:-1]).reshape(len(identity), -1) for x in evened])
            excess, axes = np.linalg.eigh(inverse_root.T @ rows @ rows.T @ inverse_root - modelled)
            modelled += (axes * np.maximum(excess, 0)) @ axes.T
        modelled *= 1 + len(identity) / dof
        # The rest of the information comes from the residual's covariance, and keeps its variance.
        from_regressors = linearization.factor[:-1, :-1] @ inverse_root
        shares, directions = np.linalg.eigh(identity - from_regressors.T @ from_regressors)
        rest = (directions * np.maximum(shares, 0)) @ directions.T
        rounding = linearization.error_energy / dof * identity
        scores = modelled + linearization.variance * rest + rounding
    if linearization.noiseless and coloured and linearization.should_be_white:
        # What is left is an error of method, which never averages out.
        scores = scores + linearization.variance * linearization.dof * identity
    return scores


def _under_fitted_spectrum(columns: list[Array], inverse_root: Array, most_order: int) -> Array:
    """``Cov(R⁻ᵀ Eᵀ r)`` if each channel of r is autoregressive: ``r = e / a(q)``."""
    parameters = len(columns[0]) - 1
    covariance = np.zeros((parameters, parameters))
    for segments in by_channel(columns):
        colour = burg([segment[-1] for segment in segments], most_order)
        for segment in segments:
            size = fft.next_fast_len(2 * segment.shape[1] + len(colour.polynomial), real=True)
            spectra = fft.rfft(inverse_root.T @ segment[:-1], size) / fft.rfft(
                colour.polynomial, size
            )
            filtered = fft.irfft(spectra, size)
            covariance += colour.variance * filtered @ filtered.T
    return covariance


def _without_regressor_noise(
    linearization: Linearization, inverse_root: Array
) -> tuple[Array, Array]:
    """The gain from the scores to the parameters, and the bias that noise in the regressors causes.

    That noise adds to ``EᵀE`` but tells nothing, so it is taken out again, as in bias-compensated
    least squares. The correction grows as 1 / (1 − share), and is followed only so far.
    """
    no_bias = np.zeros(len(inverse_root))
    if linearization.noise_gramian is None:
        return inverse_root, no_bias
    noise_gramian = linearization.noise_gramian * regressor_noise_ratio(linearization)
    shares, directions = np.linalg.eigh(inverse_root.T @ noise_gramian[:, :-1] @ inverse_root)
    gain = inverse_root @ (directions / (1 - np.minimum(shares, MOST_NOISE_SHARE))) @ directions.T
    if (
        linearization.should_be_white
    ):  # the regressors' noise is then uncorrelated with the residual
        return gain, no_bias
    # The offsets were taken from the signals, so the columns count them from their estimates.
    faults = np.where(noise_gramian.any(1), linearization.values, 0)
    return gain, gain @ inverse_root.T @ noise_gramian @ np.r_[-faults, 1]


class OriginError(NamedTuple):
    covariance: Array  # that it adds to the parameters'
    #: The fit with that offset taken from its signals, if that is all that coloured its residual.
    without_offset: Fit | None


def origin_error(fit: Fit) -> OriginError | None:
    """Allow for the noise of a first sample that a record was made relative to; None if none was.

    That noise is an offset on the whole record. It is small beside one reading's, but it does not
    average out, and so it can dwarf the other errors. With N its regressors, in units of that
    noise, it shifts the estimate by ``S = (EᵀE)⁻¹ EᵀN``, and so adds ``S Sᵀ`` to the covariance.
    """
    likelihood, last, scheme = fit.likelihood, fit.linearization, fit.likelihood.scheme
    labels = [label for label in scheme.ports.outputs if label not in scheme.problem.offsets]
    marked = [origin_of(run.record).relative_to_first for run in likelihood.runs]
    if not any(marked) or not labels or not scheme.optimal or last.noiseless:
        return None
    wider = fit.with_offsets_on(labels)
    if wider is None:
        return None
    outputs = [scheme.ports.outputs.index(label) for label in labels]
    direct = np.linalg.norm(scheme.model.noise_on_outputs * scheme.noise.factors, axis=1)
    sensor_std = direct[outputs] * np.sqrt(last.noise_ratio / last.slowness)  # of the white part
    noise_std = np.outer(np.divide(marked, last.weights), sensor_std)

    free, root = fit.parameters.domain.free, wider.linearization.information_root
    E = (root @ fit.parameters.embedding_in(wider.parameters))[:, free]
    is_new = [row.role == "offset" and row.index in outputs for row in wider.parameters]
    N, norms = root[:, is_new] * noise_std.ravel(), np.linalg.norm(E, axis=0)
    shifts = np.zeros((len(free), N.shape[1]))
    shifts[free] = np.linalg.lstsq(E / norms, N, rcond=None)[0] / norms[:, None]

    left, target = N - E @ shifts[free], wider.linearization.step_equations[:, -1]
    likeliest = np.linalg.solve(left.T @ left + last.variance * np.eye(len(N.T)), left.T @ target)
    may_whiten = np.sum((left @ likeliest) ** 2) > last.smooth_cost / 2 or not last.is_coloured
    without = None
    if may_whiten and np.abs(likeliest).max() < _MOST_NOISE:
        levels = np.zeros((len(marked), len(likelihood.runs[0].logged)))
        levels[:, outputs] = likeliest.reshape(noise_std.shape) * noise_std
        without = _less_levels(fit, levels, -shifts @ likeliest)
    return OriginError(shifts @ shifts.T, without)


def _less_levels(fit: Fit, levels: Array, step: Array) -> Fit | None:
    """With a constant taken from each signal of each run, if that leaves a white residual."""
    runs = (
        replace(run, logged=[row - level for row, level in zip(run.logged, own)])
        for run, own in zip(fit.likelihood.runs, levels)
    )
    moved = fit.moved(fit.coordinates.moved(step), fit.likelihood.with_runs(runs))
    if moved is None or moved.linearization.whiteness < SIGNIFICANCE:
        return None
    return replace(moved, path=fit.path, converged=fit.converged)
