"""How an estimator's regressors answer a periodic input, on the plant that it was designed for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.design.constraints import filtered
from aemf.generators.scheme import FilterScheme
from aemf.models.plant import plan_experiment
from aemf.models.simulation import periodic_response
from aemf.numerics.lti import LTI, MARGINAL, is_definite, radius, response, settles, transposed

#: Period times inputs, where the problem is one dense matrix.
MAX_DENSE = 1000
#: Frequencies times faults, residuals and inputs: about 1.6 GB.
MAX_SPECTRAL = 100_000_000
#: Frequencies that are evaluated at once.
_CHUNK = 512
#: How far outside the unit circle the response is taken if an undriven pole lies on it.
_CLEARANCE = 1e-7
#: An offset whose static effect is this small beside its first is filtered out altogether.
_NO_STATIC_EFFECT = 1e-8
#: A signature repeats if it is the same, to this share, so many periods later.
_SAME_SIGNATURE, _PERIODS_LATER = 1e-6, (1, 7, 100)


def bin_weights(period: int) -> Array:
    """Factors that make the real FFT orthonormal: frequencies but 0 and Nyquist count twice."""
    weights = np.full(period // 2 + 1, 2.0)
    weights[0] = 1
    if period % 2 == 0:
        weights[-1] = 1
    return np.sqrt(weights / period)


@dataclass(frozen=True)
class Spectral:
    """Constant faults: (18) is block-circulant, so each frequency stands alone."""

    gain: Array  # (frequencies, faults, residuals, inputs)
    period: int
    #: What the regressors hold without any input, as those of a bias do: ``(faults, residuals)``.
    constant: Array | None = None

    def regressors(self, inputs: Array) -> Array:
        """``(..., faults, residuals, period)`` from ``(..., inputs, period)``."""
        flat = filtered(self.gain.reshape(len(self.gain), -1, self.gain.shape[3]), inputs)
        return flat.reshape(*inputs.shape[:-2], *self.gain.shape[1:3], self.period)

    def features(self, inputs: Array) -> Array:
        """A real row for each fault, whose Gramian is the information Q."""
        spectra = fft.rfft(inputs) * bin_weights(self.period)
        values = np.einsum("kipu,uk->ipk", self.gain, spectra)
        if self.constant is not None:
            values[..., 0] += self.constant * np.sqrt(self.period)
        return np.ascontiguousarray(values).reshape(len(values), -1).view(float)

    def adjoint(self, features: Array) -> Array:
        """The transpose of `features`."""
        values = (
            np.ascontiguousarray(features).view(complex).reshape(len(features), -1, len(self.gain))
        )
        spectra = np.einsum("kipu,ipk->uk", self.gain, values.conj()).conj()
        return fft.irfft(spectra / bin_weights(self.period), self.period)

    def restricted(self, used: Array, weights: Array) -> "Spectral":
        """For some of the inputs, and faults multiplied by their weights."""
        return Spectral(self.gain[..., used] / weights[:, None, None], self.period)

    def mixed(self, mix: Array) -> "Spectral":
        """With a regressor for each column of `mix`, which combines the present ones."""
        constant = None if self.constant is None else mix.T @ self.constant
        return Spectral(np.einsum("ij,kipu->kjpu", mix, self.gain), self.period, constant)


@dataclass(frozen=True)
class Dense:
    """Periodic signatures mix the frequencies, so (18) is kept whole."""

    gain: Array  # (faults, residuals, period, inputs, period)
    period: int

    def regressors(self, inputs: Array) -> Array:
        """See `Spectral`."""
        return np.tensordot(inputs, self.gain, ((-2, -1), (3, 4)))

    def features(self, inputs: Array) -> Array:
        """See `Spectral`."""
        return (self.gain.reshape(-1, inputs.size) @ inputs.ravel()).reshape(len(self.gain), -1)

    def adjoint(self, features: Array) -> Array:
        """See `Spectral`."""
        return (features.ravel() @ self.gain.reshape(features.size, -1)).reshape(-1, self.period)

    def restricted(self, used: Array, weights: Array) -> "Dense":
        """See `Spectral`."""
        gain = self.gain[:, :, :, used] / weights[:, None, None, None, None]
        return Dense(np.ascontiguousarray(gain), self.period)


Information = Spectral | Dense


def side_by_side(plants: Sequence[Information]) -> Information:
    """Several plants' information as one, in which each has faults of its own."""
    gains, period = [plant.gain for plant in plants], plants[0].period
    if isinstance(plants[0], Dense):
        return Dense(np.concatenate(gains), period)
    constants = [x.constant for x in plants if isinstance(x, Spectral) and x.constant is not None]
    constant = np.concatenate(constants) if any(map(np.any, constants)) else None
    return Spectral(np.concatenate(gains, 1), period, constant)


@dataclass(frozen=True)
class Pooling:
    """From the features of plants `side_by_side` to the stack that a criterion judges.

    That has a matrix for each plant: ``Q + known``. So E is that of the worst plant, and A and D
    are means over the plants.
    """

    known: Array  # (plants, faults, faults)

    def by_plant(self, features: Array) -> Array:
        """``(plants, faults, features)``."""
        return features.reshape(*self.known.shape[:2], -1)

    def total(self, features: Array) -> Array:
        own = self.by_plant(features)
        return own @ transposed(own) + self.known


def matrix(information: Information, inputs: Array) -> Array:
    """Q: ``EᵀE`` over one period."""
    features = information.features(inputs)
    return features @ features.T


class SteadyState(NamedTuple):
    """Responses over one period. Frequencies are those of the real FFT."""

    information: Information
    outputs: Array  # (frequencies, outputs, inputs)
    noise: Array  # the residual's noise spectrum, (frequencies, residuals, residuals)

    def matrix(self, inputs: Array) -> Array:
        """The information of one period."""
        return matrix(self.information, inputs)

    def covariance(self, inputs: Array) -> Array:
        """Of an estimate from one period of `inputs`: ``(EᵀE)⁻¹ Eᵀ Cov(r) E (EᵀE)⁻¹``."""
        spectra = fft.rfft(self.information.regressors(inputs)) * bin_weights(inputs.shape[1])
        gramian = np.einsum("ipk,jpk->ij", spectra.conj(), spectra).real
        if not is_definite(gramian):
            return np.diag(np.full(len(gramian), np.inf))
        units = np.sqrt(np.outer(gramian.diagonal(), gramian.diagonal()))
        inverse = np.linalg.inv(gramian / units) / units
        noisy = np.einsum("kpq,jqk->jpk", self.noise, spectra)
        return inverse @ np.einsum("ipk,jpk->ij", spectra.conj(), noisy).real @ inverse


def settled_loop(
    scheme: FilterScheme, faults: Array, period: int, controller: LTI | None
) -> tuple[LTI, Array]:
    """`FilterScheme.loop`, which must have a steady state; and the points z of its frequencies."""
    loop = scheme.loop(faults, controller)
    marginal = radius(loop.A) >= 1 - MARGINAL
    if not settles(loop.inputs(slice(scheme.sizes.u))) or (marginal and scheme.parameters.varying):
        remedy = (
            "The plant is unstable or has an integrator, so a periodic input has no steady state. "
            "Give a stabilising feedback as controller=."
            if controller is None
            else "The controller leaves the loop unstable. Feedback is negative: check its sign."
        )
        raise AemfError(f"{remedy} The largest sampled pole has modulus {radius(loop.A):.6g}.")
    clearance = _CLEARANCE if marginal or scheme.noise.drifts else 0.0
    return loop, np.exp(clearance + 2j * np.pi * fft.rfftfreq(period))


def require_room(shape: tuple[int, ...], period: int) -> None:
    """For a `Spectral` gain of this shape."""
    if np.prod(shape, dtype=float) > MAX_SPECTRAL:
        raise AemfError(
            f"period is {period}, which for this plant is past the limit of {MAX_SPECTRAL:,} "
            "frequencies times faults, residuals and inputs. Use a shorter one."
        )


def steady_state(scheme: FilterScheme, period: int, controller: LTI | None) -> SteadyState:
    """Plant and regressor generator are sampled as one series connection, loop closed."""
    sizes, of_faults = scheme.sizes, scheme.parameters.faults
    loop, points = settled_loop(scheme, np.zeros(len(scheme.ports.faults)), period, controller)
    filters = scheme.nominal(scheme.analog)
    rows, noises = scheme.signal_rows(len(loop.C)), sizes.noise_columns
    shape = (len(points), len(scheme.parameters), filters.channels, sizes.u)
    require_room(shape, period)
    gain, outputs = np.empty(shape, complex), np.empty((len(points), sizes.y, sizes.u), complex)
    noise = np.empty((len(points), filters.channels, filters.channels), complex)
    for start in range(0, len(points), _CHUNK):
        part = slice(start, start + _CHUNK)
        signals = response(loop, points[part])
        outputs[part] = signals[:, : sizes.y, : sizes.u]
        terms = filters.response(points[part], signals[:, rows, : sizes.u])
        gain[part] = np.tensordot(filters.mix[:-1], terms, 1).swapaxes(0, 1)
        from_noise = signals[:, rows, noises] * scheme.noise_spectra(points[part])
        residual = response(filters.noise_path.base.inputs(slice(-1)), points[part]) @ from_noise
        noise[part] = residual @ residual.conj().swapaxes(1, 2)

    # Offsets are unknown too, so constant regressors that they could imitate tell nothing.
    imitated = _offset_directions(scheme)
    if scheme.parameters.varying:
        lifted = _lifted(scheme, period, controller)[of_faults]
        lifted -= np.einsum("pq,iquk->ipuk", imitated, lifted.mean(2))[:, :, None]
        return SteadyState(Dense(lifted, period), outputs, noise)
    gain[0] -= imitated @ gain[0]
    return SteadyState(Spectral(gain[:, of_faults], period), outputs, noise)


def _offset_directions(scheme: FilterScheme) -> Array:
    """The projection onto the constant residuals that offsets cause."""
    filters = scheme.nominal(scheme.analog)
    A, _, C, _ = filters.base
    _, B, _, D = filters.terms.pick(scheme.parameters.offsets)
    gains = C @ np.linalg.solve(np.eye(len(A)) - A, B[..., -1].T) + D[..., -1].T
    sizes = np.linalg.norm(C @ B[..., -1].T, axis=0) + np.linalg.norm(D[..., -1], axis=1)
    U, values, _ = np.linalg.svd(gains / np.maximum(sizes, TINY), full_matrices=False)
    basis = U[:, values > _NO_STATIC_EFFECT]
    return basis @ basis.T


def _lifted(scheme: FilterScheme, period: int, controller: LTI | None) -> Array:
    """The regressors' response to an impulse at each sample of each input, repeated forever."""
    inputs, filters = scheme.sizes.u, scheme.nominal(scheme.analog)
    times = np.arange(2 * period) * scheme.dt / 2
    for _, owner, signature in scheme.parameters.varying:
        now = signature(times)
        later = [signature(times + k * period * scheme.dt) for k in _PERIODS_LATER]
        if np.abs(later - now).max() > _SAME_SIGNATURE * np.abs(now).max():
            raise AemfError(
                f"A signature of {scheme.ports.faults[owner]!r} does not repeat with the period of "
                f"{period} samples ({period * scheme.dt:g} s), so there is no steady state. "
                "Choose a period that holds whole cycles of it, or design for an estimator "
                "without signatures."
            )
    if period * inputs > MAX_DENSE:
        raise AemfError(
            f"With signatures, period times inputs is limited to {MAX_DENSE}; it is "
            f"{period * inputs}. Use a shorter period, or an estimator without signatures."
        )
    blank = plan_experiment(
        scheme.model, np.zeros((inputs, period)), dt=scheme.dt, noise=False, controller=controller
    )
    if scheme.problem.input_hold == "foh":
        raise AemfError('Input design with signatures needs held inputs. Use input_hold="zoh".')
    signals = periodic_response(*scheme.driven(blank))
    signals = signals[scheme.signal_rows(len(signals))]
    # Each period multiplies the states by one matrix; the periodic start is its fixed point.
    rest = filters.zero_state()
    units = np.eye(rest.size).reshape(rest.size, *rest.shape)
    silence = np.zeros((len(signals) + 1, period))
    leap = np.reshape([filters.run(silence, unit)[1] for unit in units], (rest.size, rest.size)).T
    settle = np.linalg.inv(np.eye(rest.size) - leap)
    result = np.empty((len(filters.mix) - 1, filters.channels, period, inputs, period))
    for j, k in np.ndindex(inputs, period):
        z = np.vstack([signals[:, :, j, k], silence[:1]])
        start = settle @ filters.run(z, rest)[1].ravel()
        result[..., j, k] = filters.run(z, start.reshape(rest.shape))[0][:-1]
    return result
