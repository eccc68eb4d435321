"""The error to expect of a window's estimate: a sharp prediction, and Theorem 3.2."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from aemf.base.checks import Array
from aemf.base.errors import AemfError, IdentifiabilityError
from aemf.base.tables import Table, Tabular
from aemf.estimation.window import Memory
from aemf.generators.polynomial_scheme import PolynomialScheme
from aemf.generators.scheme import Scheme
from aemf.model.experiment import Experiment
from aemf.model.families import solved_for
from aemf.model.simulation import simulate
from aemf.numerics.lti import LTI, blocks, response, settles
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm, peak_to_peak_norm
from aemf.numerics.polynomial import PolynomialMatrix, joined, product


@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Tabular):
    """What `FaultEstimator.bounds` predicts for one window.

    The last three are those of the paper, for its polynomial method; otherwise they are None.

    Attributes
    ----------
    names : tuple of str
    bias : ndarray, shape (faults,)
        The expected error: `nonlinear_bias`, plus the pull of noise in the regressors.
    nonlinear_bias : ndarray, shape (faults,)
        The error without noise, which is of second order in the faults.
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
            notes += ["That ratio is not small, so those bounds may not hold."] * (
                self.inverse_snr > 0.5
            )
        columns = {"fault": self.names, "bias": self.bias, "stderr": self.stderr}
        return Table(
            f"Predicted errors; mean squared {self.mean_squared_error:.4g}", columns, notes
        )


def bounds(scheme: Scheme, memory: Memory, experiment: Experiment, level: float = 1.0) -> Bounds:
    """Run the experiment without noise, then pass `level` times the stated noise through it."""
    scheme.require_identifiable()
    if scheme.unknowns.varying:
        raise AemfError(
            "The bounds hold for constant faults. Leave signatures out of the estimator."
        )
    length, first = experiment.inputs.shape[1], len(scheme.unknowns.offsets)
    if length < memory.length:
        raise AemfError(f"inputs has {length} samples, fewer than the window of {memory.length}.")
    faults, filters = experiment.faults.samples[:, 0], scheme.nominal(scheme.analog)
    signals = simulate(*scheme.driven(experiment))
    span = min(length, 10 * memory.length) if memory.forgetting else memory.length
    weights = (memory.forgetting or 1.0) ** np.arange(span)[::-1]
    z = np.vstack([signals[scheme.signal_rows(len(signals))], np.ones(length)])
    columns = filters.run(z, filters.rest())[0][..., -span:]
    gramian = np.einsum("ipt,jpt,t->ij", columns, columns, weights)
    norms = np.sqrt(np.maximum(np.diag(gramian)[:-1], 1e-300))
    if np.linalg.eigvalsh(gramian[:-1, :-1] / np.outer(norms, norms))[0] < 1e-14:
        raise IdentifiabilityError("inputs does not excite every fault. Use a richer signal.")
    noiseless = np.linalg.solve(gramian[:-1, :-1], gramian[:-1, -1])
    spectra = level * _noise_spectra(scheme, experiment, fft.next_fast_len(2 * span + 2048))
    mean, covariance = _moments(columns, weights, gramian, spectra)
    values = np.sqrt(np.abs(np.linalg.eigvalsh(gramian[first:-1, first:-1])))[::-1]
    paper: tuple[Any, ...] = ()
    if isinstance(scheme, PolynomialScheme) and not memory.forgetting and not first and level == 1:
        received = signals[len(signals) - len(experiment.inputs) :]
        paper = _theorem(scheme, experiment, received, values, span)
    errors = mean[first:] - faults, noiseless[first:] - faults, covariance[first:, first:]
    return Bounds(scheme.system.names, *errors, values, values / np.sqrt(weights.sum()), *paper)


def _noise_spectra(scheme: Scheme, experiment: Experiment, size: int) -> Array:
    """From the noise to the columns, ``(columns, size, channels, noises)``, around the circle."""
    sizes, filters = scheme.system._sizes, scheme.nominal(scheme.analog)
    noises, faults = slice(sizes.u + sizes.d, None), experiment.faults.samples[:, 0]
    loop = scheme.loop(faults, experiment.controller).inputs(noises)
    driven = experiment.controller is not None or scheme.system._plant().B[:, noises].any()
    if driven and not settles(loop):
        raise AemfError(
            "The plant is not stable, so its noise has no steady state. Give a controller that "
            "stabilises it."
        )
    points = np.exp(2j * np.pi * (np.arange(size) + 0.5) / size)  # half a step off any pole at 1
    signals = response(loop, points)[:, scheme.signal_rows(len(loop.C))]
    return np.tensordot(filters.mix, filters.response(points, signals), 1)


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


def _theorem(
    scheme: PolynomialScheme, experiment: Experiment, inputs: Array, values: Array, window: int
) -> tuple[float, float, float]:
    """Equations (13) and (14), for noise of unit variance."""
    design, faults = scheme.polynomials, experiment.faults.samples[:, 0]

    def norm(row: PolynomialMatrix, kind: Any) -> float:
        return np.inf if row.degree > len(scheme.poles) else kind(scheme.held(scheme.over_d(row)))

    stacked = joined(list(design.F), 1)  # side by side, the rows have the same Frobenius norms
    eta_F, gamma_F = norm(stacked, hinf_frobenius_norm), norm(stacked, h2_norm)
    eta_W = norm(product(design.N, design.W), hinf_frobenius_norm)
    peak = max(norm(J, peak_to_peak_norm) for row in design.J for J in row)
    squared, inverses, least = faults @ faults, np.sum(values**-2.0), values[-1]
    variance, bias = (squared + 1) * (eta_F**2 + eta_W**2) * inverses, 0.0
    if any(slope[0].coefficients.any() for slope in design.slopes):
        if squared:
            amplitude = _largest_signal(scheme, experiment, inputs)
            bias = peak * np.sqrt(window) * len(faults) * squared * amplitude / least
        variance = 2 * variance + bias**2 * eta_F**2 * (2 * inverses + least**-2)
    return float(bias), float(variance), float(np.sqrt(2 * window) * gamma_F / least)


def _largest_signal(scheme: Scheme, experiment: Experiment, inputs: Array) -> float:
    """``‖[ξ; z]‖∞`` over the samples of the experiment."""
    system, sizes = scheme.system, scheme.system._sizes
    equations = system.at(experiment.faults.samples[:, 0])._equations()[0]
    A, B, C, D = (matrix.real for matrix in solved_for(equations[None], sizes, latent=True))
    shown = np.eye(sizes.d, B.shape[-1], k=sizes.u)
    plant = LTI(A, B, blocks([[C], [np.zeros((sizes.d, A.shape[-1]))]]), blocks([[D], [shown]]))
    rerun = replace(experiment, inputs=inputs, controller=None, initial_state=np.zeros(plant.order))
    return float(np.abs(simulate(lambda _: plant, rerun)).max())
