"""How an estimator's regressors answer a periodic input, on the plant that it was designed for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.design.information import Dense, Information, Spectral
from aemf.generators.scheme import Scheme
from aemf.model.experiment import Experiment
from aemf.model.simulation import periodic_response
from aemf.numerics.lti import LTI, radius, response, settles

#: Period times inputs, where the problem is one dense matrix.
MAX_DENSE = 1000
#: Frequencies times faults, residuals and inputs: about 1.6 GB.
MAX_SPECTRAL = 100_000_000


class SteadyState(NamedTuple):
    """Responses over one period. Frequencies are those of the real FFT."""

    information: Information
    outputs: Array  # (frequencies, outputs, inputs)
    noise: Array  # the residual's noise spectrum, (frequencies, residuals, residuals)


def steady_state(scheme: Scheme, period: int, controller: LTI | None) -> SteadyState:
    """Plant and regressor generator are sampled as one series connection, loop closed."""
    sizes, first = scheme.system._sizes, len(scheme.unknowns.offsets)
    loop, filters = (
        scheme.loop(0 * scheme.origin[first:], controller),
        scheme.nominal(scheme.analog),
    )
    marginal = radius(loop.A) >= 1 - 1e-9
    if not settles(loop.inputs(slice(sizes.u))) or (marginal and scheme.unknowns.varying):
        remedy = (
            "The plant is unstable or has an integrator, so a periodic input has no steady state. "
            "Give a stabilising feedback as InputDesigner(..., controller=...)."
            if controller is None
            else "The controller leaves the loop unstable. Feedback is negative: check its sign."
        )
        raise AemfError(f"{remedy} The largest sampled pole has modulus {radius(loop.A):.6g}.")
    points = np.exp(1e-7 * marginal + 2j * np.pi * fft.rfftfreq(period))  # clear of idle poles
    rows, noises = scheme.signal_rows(len(loop.C)), slice(sizes.u + sizes.d, None)
    shape = (len(points), len(scheme.unknowns), filters.channels, sizes.u)
    if np.prod(shape, dtype=float) > MAX_SPECTRAL:
        raise AemfError(
            f"period is {period}, which for this plant is past the limit of {MAX_SPECTRAL:,} "
            "frequencies times faults, residuals and inputs. Use a shorter one."
        )
    gain, outputs = np.empty(shape, complex), np.empty((len(points), sizes.y, sizes.u), complex)
    noise = np.empty((len(points), filters.channels, filters.channels), complex)
    for start in range(0, len(points), 512):
        part = slice(start, start + 512)
        signals = response(loop, points[part])
        outputs[part] = signals[:, : sizes.y, : sizes.u]
        terms = filters.response(points[part], signals[:, rows, : sizes.u])
        gain[part] = np.tensordot(filters.mix[:-1], terms, 1).swapaxes(0, 1)
        residual = response(filters.base.inputs(slice(-1)), points[part]) @ signals[:, rows, noises]
        noise[part] = residual @ residual.conj().swapaxes(1, 2)

    # Offsets are unknown too, so constant regressors that they could imitate tell nothing.
    imitated = _offset_directions(scheme)
    if scheme.unknowns.varying:
        lifted = _lifted(scheme, period, controller)[first:]
        lifted -= np.einsum("pq,iquk->ipuk", imitated, lifted.mean(2))[:, :, None]
        return SteadyState(Dense(lifted, period), outputs, noise)
    gain[0] -= imitated @ gain[0]
    return SteadyState(Spectral(gain[:, first:], period), outputs, noise)


def _offset_directions(scheme: Scheme) -> Array:
    """The projection onto the constant residuals that offsets cause."""
    filters = scheme.nominal(scheme.analog)
    A, _, C, _ = filters.base
    _, B, _, D = filters.terms.pick(slice(len(scheme.unknowns.offsets)))
    gains = C @ np.linalg.solve(np.eye(len(A)) - A, B[..., -1].T) + D[..., -1].T
    sizes = np.linalg.norm(C @ B[..., -1].T, axis=0) + np.linalg.norm(D[..., -1], axis=1)
    U, values, _ = np.linalg.svd(gains / np.maximum(sizes, 1e-300), full_matrices=False)
    return U[:, values > 1e-8] @ U[:, values > 1e-8].T


def _lifted(scheme: Scheme, period: int, controller: LTI | None) -> Array:
    """The regressors' response to an impulse at each sample of each input, repeated forever."""
    inputs, filters = scheme.system._sizes.u, scheme.nominal(scheme.analog)
    times = np.arange(2 * period) * scheme.dt / 2
    for _, owner, signature in scheme.unknowns.varying:
        now, later = (
            signature(times),
            [signature(times + k * period * scheme.dt) for k in (1, 7, 100)],
        )
        if np.abs(later - now).max() > 1e-6 * np.abs(now).max():
            raise AemfError(
                f"A signature of {scheme.system.names[owner]!r} does not repeat with the period of "
                f"{period} samples ({period * scheme.dt:g} s), so there is no steady state. "
                "Choose a period that holds whole cycles of it, or design for an estimator "
                "without signatures."
            )
    if period * inputs > MAX_DENSE:
        raise AemfError(
            f"With signatures, period times inputs is limited to {MAX_DENSE}; it is "
            f"{period * inputs}. Use a shorter period, or an estimator without signatures."
        )
    blank = Experiment.of(scheme.system, np.zeros((inputs, period)), scheme.dt, noise=False)
    if scheme.input_hold == "foh":
        raise AemfError('Input design with signatures needs held inputs. Use input_hold="zoh".')
    signals = periodic_response(*scheme.driven(replace(blank, controller=controller)))
    signals = signals[scheme.signal_rows(len(signals))]
    # Each period multiplies the states by one matrix; the periodic start is its fixed point.
    rest = filters.rest()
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
