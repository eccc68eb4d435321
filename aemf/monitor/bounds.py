"""The error to expect of a window's estimate: a sharp prediction, and Theorem 3.2."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base import digits
from aemf.base.errors import AemfError, IdentifiabilityError
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.generators.polynomial import PolynomialScheme
from aemf.generators.scheme import FilterScheme
from aemf.models.families import solved_for
from aemf.models.simulation import Experiment, Schedule, simulate
from aemf.monitor.relinearise import NEGLIGIBLE_ERROR
from aemf.monitor.setup import Memory
from aemf.numerics.lti import LTI, blocks, is_definite, response, settles
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm, peak_to_peak_norm
from aemf.numerics.polynomial import PolynomialMatrix, joined, product

#: With forgetting, weights this many windows back are below 1e-8.
_REMEMBERED_WINDOWS = 10
#: Samples of padding, so that the filters' responses do not wrap around the FFT.
_PADDING = 2048
#: An inverse signal-to-noise ratio above this is not "well under 1".
_LARGE_INVERSE_SNR = 0.5


class TheoremBounds(NamedTuple):
    """Equations (13a), (13b) and (14)."""

    bias_bound: float
    variance_bound: float
    inverse_snr: float


def theorem_bounds(
    scheme: PolynomialScheme, experiment: Experiment, singular_values: Array, window: int
) -> TheoremBounds:
    """For an experiment in open loop, whose last window's regressors have `singular_values`."""
    design, faults = scheme.polynomials, experiment.constant_faults

    def filter_norm(row: PolynomialMatrix, norm: Callable[[LTI], float]) -> float:
        return np.inf if row.degree > len(scheme.poles) else norm(scheme.held(scheme.over_d(row)))

    F = joined(list(design.F), axis=1)  # side by side, the rows have the same Frobenius norms
    eta_F, gamma_F = filter_norm(F, hinf_frobenius_norm), filter_norm(F, h2_norm)
    eta_W = filter_norm(product(design.N, design.W), hinf_frobenius_norm)
    peak_J = max(filter_norm(J, peak_to_peak_norm) for row in design.J for J in row)
    squared_faults, least = faults @ faults, singular_values[-1]
    inverse_squares = np.sum(singular_values**-2.0)
    # Corollary 3.1, which is all there is if no fault touches H.
    bias, variance = 0.0, (squared_faults + 1) * (eta_F**2 + eta_W**2) * inverse_squares
    if any(derivative.H.coefficients.any() for derivative in design.derivatives):
        if squared_faults:
            amplitude = _largest_signal(scheme, experiment)
            bias = peak_J * np.sqrt(window) * len(faults) * squared_faults * amplitude / least
        variance = 2 * variance + bias**2 * eta_F**2 * (2 * inverse_squares + least**-2)
    return TheoremBounds(float(bias), float(variance), float(np.sqrt(2 * window) * gamma_F / least))


def _largest_signal(scheme: PolynomialScheme, experiment: Experiment) -> float:
    """``‖[ξ; z]‖∞`` over the samples of the experiment."""
    sizes = scheme.sizes
    equations, _ = scheme.model.at(experiment.constant_faults).equations_and_derivatives()
    A, B, C, D = (matrix.real for matrix in solved_for(equations[None], sizes, latent=True))
    disturbances = np.eye(sizes.d, B.shape[-1], k=sizes.u)
    plant = LTI(
        A, B, blocks([[C], [np.zeros((sizes.d, A.shape[-1]))]]), blocks([[D], [disturbances]])
    )
    from_rest = replace(experiment, initial_state=np.zeros(plant.order))
    return float(np.abs(simulate(lambda _: plant, from_rest)).max())


@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Tabular):
    """What `FaultEstimator.bounds` predicts for one window.

    The last three are those of the paper, for its polynomial method; otherwise they are None.

    Attributes
    ----------
    names : tuple of str
    bias : ndarray, shape (faults,)
        The expected error: `nonlinear_bias`, unless `track` removes it by moving its point of
        linearisation, plus the pull of noise in the regressors.
    nonlinear_bias : ndarray, shape (faults,)
        The error of the healthy plant's filters without noise: of second order in the faults.
    covariance : ndarray, shape (faults, faults)
    singular_values : ndarray, shape (faults,)
        Of the window's regressors without noise, largest first.
    effective_singular_values : ndarray, shape (faults,)
        The same over the root of the window's length (Remark 3.3).
    bias_bound : float or None
        On the norm of the first-order bias, equation (13a).
    variance_bound : float or None
        On the trace of the first-order covariance: (13b), or Corollary 3.1 where it applies.
    inverse_snr : float or None
        Equation (14). The two bounds mean something only where it is well under 1.
    """

    names: tuple[str, ...]
    bias: Array
    nonlinear_bias: Array
    covariance: Array
    singular_values: Array
    effective_singular_values: Array
    bias_bound: float | None = None
    variance_bound: float | None = None
    inverse_snr: float | None = None

    @property
    def stderr(self) -> Array:
        """The predicted standard deviations, shape (faults,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def mean_squared_error(self) -> float:
        """The predicted mean of the error's squared norm."""
        return float(self.bias @ self.bias + np.trace(self.covariance))

    def _table(self) -> Table:
        notes = [f"Least effective singular value: {self.effective_singular_values[-1]:.4g}."]
        if self.inverse_snr is not None:
            notes.append(
                f"Theorem 3.2: bias under {self.bias_bound:.4g}, total variance under "
                f"{self.variance_bound:.4g}; inverse signal-to-noise ratio {self.inverse_snr:.3g}."
            )
            if self.inverse_snr > _LARGE_INVERSE_SNR:
                notes.append("That ratio is not small, so those bounds may not hold.")
        data = {"fault": self.names, "bias": self.bias, "stderr": self.stderr}
        columns = data | {
            "bias": digits.fault_column(self.names, self.bias, self.stderr),
            "stderr": digits.size_column(self.names, self.stderr),
        }
        title = f"Predicted errors; mean squared {self.mean_squared_error:.4g}"
        return Table(title, columns, notes, data)


def predict_errors(
    scheme: FilterScheme, memory: Memory, experiment: Experiment, *, noise_level: float = 1.0
) -> Bounds:
    """Run the experiment without noise, then pass `noise_level` times the stated noise through."""
    scheme.require_identifiable()
    if scheme.parameters.varying:
        raise AemfError(
            "The bounds hold for constant faults. Leave signatures out of the estimator."
        )
    length, filters = experiment.inputs.shape[1], scheme.nominal(scheme.analog)
    if length < memory.length:
        raise AemfError(f"inputs has {length} samples, fewer than the window of {memory.length}.")
    signals = simulate(*scheme.driven(experiment))
    span = min(length, _REMEMBERED_WINDOWS * memory.length) if memory.forgetting else memory.length
    weights = (memory.forgetting or 1.0) ** np.arange(span)[::-1]
    z = np.vstack([signals[scheme.signal_rows(len(signals))], np.ones(length)])
    columns, _ = filters.run(z, filters.zero_state())
    columns = columns[..., -span:]
    gramian = np.einsum("ipt,jpt,t->ij", columns, columns, weights)
    if not is_definite(gramian[:-1, :-1]):
        raise IdentifiabilityError("inputs does not excite every fault. Use a richer signal.")
    noiseless = np.linalg.solve(gramian[:-1, :-1], gramian[:-1, -1])
    spectra = _noise_spectra(scheme, experiment, fft.next_fast_len(2 * span + _PADDING))
    mean, covariance = _moments(columns, weights, gramian, noise_level * spectra)

    faults = slice(len(scheme.problem.offsets), len(scheme.parameters))
    singular_values = np.sqrt(np.abs(np.linalg.eigvalsh(gramian[faults, faults])))[::-1]
    bounds = Bounds(
        names=scheme.ports.faults,
        bias=mean[faults] - experiment.constant_faults,
        nonlinear_bias=noiseless[faults] - experiment.constant_faults,
        covariance=covariance[faults, faults],
        singular_values=singular_values,
        effective_singular_values=singular_values / np.sqrt(weights.sum()),
    )
    too_far = (np.abs(bounds.nonlinear_bias) > NEGLIGIBLE_ERROR * bounds.stderr).any()
    if scheme.optimal and experiment.constant_faults.any() and too_far:
        no_faults = replace(experiment, faults=Schedule(np.zeros_like(experiment.faults.samples)))
        moved = scheme.at(experiment.constant_faults)
        there = predict_errors(moved, memory, no_faults, noise_level=noise_level)
        return replace(bounds, bias=there.bias, covariance=there.covariance)
    as_in_paper = not memory.forgetting and not scheme.problem.offsets and noise_level == 1
    if isinstance(scheme, PolynomialScheme) and as_in_paper:
        received = signals[len(signals) - scheme.sizes.u :]
        open_loop = replace(experiment, inputs=received, controller=None)
        return replace(bounds, **theorem_bounds(scheme, open_loop, singular_values, span)._asdict())
    return bounds


def _noise_spectra(scheme: FilterScheme, experiment: Experiment, size: int) -> Array:
    """From the noise to the columns, ``(columns, size, channels, noises)``, around the circle."""
    noises, filters = scheme.sizes.noise_columns, scheme.nominal(scheme.analog)
    loop = scheme.loop(experiment.constant_faults, experiment.controller).inputs(noises)
    driven = experiment.controller is not None or scheme.model.plant().B[:, noises].any()
    if driven and not settles(loop):
        raise AemfError(
            "The plant is not stable, so its noise has no steady state. Give a controller that "
            "stabilises it."
        )
    points = np.exp(2j * np.pi * (np.arange(size) + 0.5) / size)  # half a step off any pole at 1
    signals = response(loop, points)[:, scheme.signal_rows(len(loop.C))]
    signals = signals * scheme.noise_spectra(points)
    return np.tensordot(filters.mix, filters.noise_path.response(points, signals), 1)


def _moments(columns: Array, weights: Array, gramian: Array, spectra: Array) -> tuple[Array, Array]:
    """The mean and covariance of the solution, when Gaussian noise adds to every column."""
    size, flat = spectra.shape[1], spectra.reshape(len(spectra), -1)
    noisy = gramian + (flat @ flat.conj().T).real * weights.sum() / size
    inverse = np.linalg.inv(noisy[:-1, :-1])
    fit = np.r_[-inverse @ noisy[:-1, -1], 1]
    # The normal equations err by Eᵀρ_w + E_wᵀρ + E_wᵀρ_w, with ρ = r − E f and w for noise.
    turn = np.exp(-1j * np.pi * np.arange(len(weights)) / size)
    signal, noise = fft.fft(columns * weights * turn, size).conj(), np.tensordot(fit, spectra, 1)
    linear = np.einsum("ipk,kpw->ikw", signal[:-1], noise)
    linear += np.einsum("pk,ikpw->ikw", np.tensordot(fit, signal, 1), spectra[:-1])
    square = spectra[:-1].conj().swapaxes(2, 3) @ noise
    square = (square + square.conj().swapaxes(2, 3)) * np.sqrt(weights @ weights / 2)
    gains = inverse @ np.hstack([part.reshape(len(inverse), -1) for part in (linear, square)])
    return -fit[:-1], (gains @ gains.conj().T).real / size
