"""The form in which both methods hand over their filters.

The residual's statistics do not depend on the stand-ins, since lost values are solved for. But the
regressors run on them. Over a long gap, only the model's own prediction keeps those right.

One filter gives the residual r from the signals z. Each regressor term e runs through the same
poles::

    ξ⁺ = A ξ + B z                      r = C ξ + D z
    η⁺ = A η + φ(t) (A′ ξ + B′ z)       e = C η + φ(t) (C′ ξ + D′ z)

The last entry of z is the constant 1, which carries offsets. φ is 1 but for signatures. To first
order, r is the regressors times the unknowns' distance from the point of linearisation, plus noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from aemf.base.types import Array
from aemf.models.noise import NoiseModel
from aemf.numerics.filtering import Lifted, Recursion, free_response, run
from aemf.numerics.lti import LTI, MARGINAL, blocks, radius, response, response_derivatives, series
from aemf.numerics.unknown_state import Projection

#: Lost outputs whose effects on the residual are dependent to this share cannot all be predicted.
_DEPENDENT = 1e-6
#: Up to this many samples between two losses, a loop is faster than filtering in blocks.
_FEW_SAMPLES = 128

Modulation = Callable[[Array], Array]

#: Filter states times samples that are held at once: 4 MB, which stays in the cache.
_CHUNK_ENTRIES = 2**19
#: The same for lifted filters, in samples.
_LIFTED_CHUNK = 2**15
#: A projection is kept up to this size: 16 MB.
_KEPT_ENTRIES = 2**21
#: Lifting pays for its set-up on so many samples, up to so many terms × channels × signals.
_LIFT_LEAST_SAMPLES, _LIFT_MOST_PATHS = 1024, 2**14
#: A residual's variance within this share of 1 counts as 1.
_VARIANCE_TOLERANCE = 1e-2


class Filling:
    """For a whitening filter from ``[y; u; 1]``. A pattern marks the lost ones among ``[y; u]``."""

    def __init__(self, base: LTI, outputs: int) -> None:
        self._base, self._outputs = base, outputs
        self._predictors: dict[bytes, Array | None] = {}

    def bridges(self, pattern: Array) -> bool:
        """Whether the filters can go on like this for any time."""
        return self._predictor(pattern) is not None

    def unbridged(self, missing: Array) -> Array:
        """Which samples of ``(signals, time)`` have a pattern that is not."""
        (lossy,) = np.nonzero(missing.any(0))
        patterns, which = np.unique(missing[:, lossy], axis=1, return_inverse=True)
        result = np.zeros(missing.shape[1], bool)
        result[lossy] = np.array([not self.bridges(p) for p in patterns.T], bool)[which.ravel()]
        return result

    def filled(self, z: Array, missing: Array, state: Array) -> Array:
        """`z`, with the values that make each residual least where the pattern allows."""
        A, B, _, _ = self._base
        if not B[:, : self._outputs].any():  # the regressors do not run on the outputs
            return z
        samples, done = z.T.copy(), 0
        for k in np.flatnonzero(missing.any(0)).tolist():
            if k - done > _FEW_SAMPLES:
                done, state = k, run(self._base, samples[done:k].T, state)[1]
            for sample in samples[done:k]:
                state = A @ state + B @ sample
            done, predictor = k, self._predictor(missing[:, k])
            if predictor is not None:
                samples[k, :-1][missing[:, k]] = predictor @ np.concatenate([state, samples[k]])
        return samples.T

    def _predictor(self, pattern: Array) -> Array | None:
        """From the filter's state and z to the lost outputs; None if that would be unstable."""
        key = pattern.tobytes()
        if key not in self._predictors:
            self._predictors[key] = (
                None if pattern[self._outputs :].any() else self._design(pattern)
            )
        return self._predictors[key]

    def _design(self, pattern: Array) -> Array | None:
        (A, B, C, D), (lost,) = self._base, np.nonzero(pattern)
        norms = np.linalg.norm(D[:, lost], axis=0)
        if not norms.all() or np.linalg.matrix_rank(D[:, lost] / norms, _DEPENDENT) < len(lost):
            return None
        predictor = -np.linalg.pinv(D[:, lost] / norms) / norms[:, None] @ np.hstack([C, D])
        predictor[:, len(A) + lost] = 0
        return (
            predictor if radius(A + B[:, lost] @ predictor[:, : len(A)]) <= 1 + MARGINAL else None
        )


@dataclass(frozen=True)
class ResidualNoise:
    """How the model's stated noise shows in the residual."""

    #: The residual's mean square, summed over its channels.
    mean_square: float
    #: The peak of the residual's spectrum over its mean: 1 if it is white.
    spectral_peak: float = 1.0
    #: Half the derivative of the residual's covariance by each unknown, where that tells about
    #: the unknown, as it does with process noise.
    covariance_derivatives: Array | None = None
    #: From unit sensor noise to the signals, where the noise that then reaches the regressors
    #: tells nothing about the unknowns.
    sensor_noise: LTI | None = None


@dataclass(frozen=True)
class Filters:
    """A residual filter, its regressor terms, and how they combine into a regression.

    The regression's *columns* are one regressor for each unknown, and last its target: the
    residual plus the regressors times the point of linearisation. `mix` takes the terms, with the
    residual below them, to those columns.
    """

    base: LTI  # (A, B, C, D)
    terms: LTI  # a stack of (A′, B′, C′, D′)
    mix: Array
    point: Array  # of linearisation
    dt: float
    noise: ResidualNoise
    outputs: int  # of the plant, which are the first of z
    modulations: dict[int, Modulation] = field(default_factory=dict)  # φ, by term
    #: The same filters without the last stage, if one takes a learnt colour out of the residual.
    before_colour: "Filters | None" = None
    #: That stage: for each channel, the weights of its present value and its last ones.
    colours: tuple[tuple[float, ...], ...] = ()

    @property
    def noise_path(self) -> "Filters":
        """The filters that answer the model's white noise as these answer the real one.

        If all noise has the colour that the last stage takes out, the two cancel.
        """
        return self.before_colour or self

    def followed_by(self, noise: NoiseModel) -> "Filters":
        """These filters, with the one for its colours behind the residual and each regressor."""
        last = noise.colour_filter()
        return replace(
            self,
            base=series(self.base, last),
            terms=series(self.terms, last._replace(A=0 * last.A, C=0 * last.C)),
            before_colour=self,
            colours=tuple(colour.coefficients for colour in noise.colours),
        )

    def modulated(self, terms: Sequence[int], modulations: Sequence[Modulation]) -> "Filters":
        """With some terms alone, each times its own φ."""
        return replace(
            self,
            terms=self.terms.pick(list(terms)),
            mix=np.eye(len(terms) + 1),
            modulations=dict(enumerate(modulations)),
            before_colour=self.before_colour and self.before_colour.modulated(terms, modulations),
        )

    @property
    def channels(self) -> int:
        """The number of residuals."""
        return len(self.base.C)

    @property
    def white(self) -> bool:
        """Whether the residual is white where the model is right."""
        return self.noise.spectral_peak == 1

    @property
    def unit_variance(self) -> bool:
        """Whether every residual has unit variance at the stated noise: no output is exact."""
        return abs(self.noise.mean_square / self.channels - 1) < _VARIANCE_TOLERANCE

    @property
    def stated_variance(self) -> float:
        """The variance of a noisy residual at the stated noise. Exact outputs give quiet ones."""
        return 1.0 if self.white else self.noise.mean_square

    def zero_state(self) -> Array:
        """A row of states for each term, and last the residual filter's."""
        return np.zeros((len(self.terms.A) + 1, self.base.order))

    def residual(self, z: Array, state: Array) -> Array:
        """The residual ``(channels, time)`` alone, from its filter's state."""
        return self._outputs(z, state[None], 0)[0][0]

    def run(self, z: Array, state: Array, start: int = 0) -> tuple[Array, Array]:
        """The columns ``(columns, channels, time)`` from sample `start` on, and the next state."""
        outputs, state = self._outputs(z, state, start)
        columns = outputs if self._mix_is_identity else np.tensordot(self.mix, outputs, 1)
        return columns, state

    def projection(self, length: int, missing: Array | None) -> Projection:
        """For a segment. The last small one that lacked nothing is kept for the next run."""
        if missing is not None or length * self.channels * self.base.order > _KEPT_ENTRIES:
            return Projection(self.base, length, missing)
        if (found := self._projections.get(length)) is None:
            self._projections.clear()
            found = self._projections[length] = Projection(self.base, length)
        return found

    def response(self, points: Array, signals: Array) -> Array:
        """The unmodulated terms and the residual, ``(terms + 1, points, channels, sources)``.

        `signals` is the response of z, without its constant, at the same complex points.
        """
        base, terms = self.base.inputs(slice(-1)), self.terms.inputs(slice(-1))
        residual = response(base, points) @ signals
        return np.concatenate([response_derivatives(base, terms, points, signals), residual[None]])

    @cached_property
    def joint(self) -> LTI:
        """Everything as one system, without modulation: from z to the terms and the residual."""
        A, B, C, D = self.base
        each = np.eye(len(self.terms.A) + 1)
        residual_state = np.kron(each[-1:], np.eye(len(A)))  # picks ξ out of [η₁; η₂; ...; ξ]

        def stacked(of_terms: Array, of_residual: Array) -> Array:
            return np.vstack([*of_terms, of_residual])

        return LTI(
            A=np.kron(each, A) + stacked(self.terms.A, np.zeros_like(A)) @ residual_state,
            B=stacked(self.terms.B, B),
            C=np.kron(each, C) + stacked(self.terms.C, np.zeros_like(C)) @ residual_state,
            D=stacked(self.terms.D, D),
        )

    @property
    def can_denoise(self) -> bool:
        """Whether sensor noise is all that reaches the residual, so that `denoised` applies."""
        noise = self.noise
        sensors_alone = noise.sensor_noise is not None and noise.covariance_derivatives is None
        return self.white and self.unit_variance and sensors_alone and not self.before_colour

    def denoised(self, z: Array, residual: Array) -> Array:
        """The signals less the smallest sensor noise that explains the residual.

        The filter R from noise to residual has ``R Rᵀ = I``, so that noise is ``Rᵀ r``: the
        adjoint filter, run backward in time. Regressors run on the result give the same gradient,
        but hold no multiple of the residual, which can be huge near an invariant zero.
        """
        assert self.noise.sensor_noise is not None
        gain = np.pad(self.noise.sensor_noise.D, ((0, 1), (0, 0)))
        A, B, C, D = self.base.after(gain)
        reversed_noise, _ = run(LTI(A.T, C.T, B.T, D.T), residual[:, ::-1])
        return z - gain @ reversed_noise[:, ::-1]

    def noise_gramian(self, horizon: int, *, denoised: bool = False) -> Array | None:
        """What sensor noise adds, per sample, to each regressor's product with each column.

        It is the Gramian of the columns' responses to an impulse on each sensor, over `horizon`
        samples. With `denoised`, the signals pass through `denoised` where they can.
        """
        if self.before_colour is not None:
            return self.noise_path.noise_gramian(horizon)
        if self.noise.sensor_noise is None:
            return None
        key = horizon, denoised and self.can_denoise
        if key not in self._noise_gramians:
            self._noise_gramians[key] = self._impulse_gramian(self.noise.sensor_noise, *key)[:-1]
        return self._noise_gramians[key]

    @cached_property
    def filling(self) -> Filling:
        """The paper's residual is coloured, so its least value predicts no output."""
        return Filling(self.base, self.outputs if self.white else 0)

    @cached_property
    def signal_gains(self) -> Array:
        """Roughly the gain from each signal alone to the residual."""
        A, B, C, D = self.base
        early = free_response(A, C, len(A) + 1) @ B
        return np.sqrt((early**2).sum((0, 1)) + (D**2).sum(0))

    def _impulse_gramian(self, noise: LTI, horizon: int, denoised: bool) -> Array:
        gramian = np.zeros((len(self.mix), len(self.mix)))
        unmodulated = self.mix[:, list(self.modulations)].sum(1) == 0
        impulse_at = horizon if denoised else 0  # denoising looks ahead, so leave room before it
        impulse = np.eye(1, impulse_at + horizon, impulse_at)
        for direction in self._noise_directions(noise.B.shape[1]):
            signals, _ = run(noise.after(direction[:, None]), impulse)
            z, state = np.pad(signals, ((0, 1), (0, 0))), self.zero_state()
            if denoised:
                z = self.denoised(z, self.residual(z, state[-1]))
            columns, _ = self.run(z, state)
            columns = columns.reshape(len(columns), -1) * unmodulated[:, None]
            gramian += columns @ columns.T
        return gramian

    def _noise_directions(self, sources: int) -> Array:
        """Each source; or, to save time on large filters, Hutchinson's few random mixes of all."""
        mixes, large = 4, self.zero_state().size > 500
        if sources > mixes and large:
            return np.random.default_rng(0).choice([-1, 1], (mixes, sources)) / np.sqrt(mixes)
        return np.eye(sources)

    def _outputs(self, z: Array, state: Array, start: int) -> tuple[Array, Array]:
        """The terms and the residual; or, from the last row of a state, the residual alone."""
        length, paths = z.shape[1], len(self.terms.A) * self.channels * len(z)
        if self.before_colour is not None and length >= _LIFT_LEAST_SAMPLES:
            own, last_values = np.split(state, [self.before_colour.base.order], axis=1)
            outputs, own = self.before_colour._outputs(z, own, start)
            return outputs, np.hstack([own, self._take_out_colours(outputs, last_values)])
        is_modulated = bool(self.modulations) and len(state) > 1
        lifts = length >= _LIFT_LEAST_SAMPLES and paths <= _LIFT_MOST_PATHS and not is_modulated
        lifted = length - length % Lifted.BLOCK if lifts else 0
        outputs = np.empty((len(state), self.channels, length))
        for first in range(0, lifted, _LIFTED_CHUNK):
            part = slice(first, min(first + _LIFTED_CHUNK, lifted))
            outputs[..., part], state = self._lifted(z[:, part], state)
        chunk = max(256, _CHUNK_ENTRIES // max(1, state.size))
        for first in range(lifted, length, chunk):
            part = slice(first, first + chunk)
            state = self._run_chunk(z[:, part], state, start + first, out=outputs[:, :, part])
        return outputs, state

    def _take_out_colours(self, outputs: Array, last_values: Array) -> Array:
        """In place, as moving sums: far cheaper than their states. Gives the next of those."""
        orders, states = [len(weights) - 1 for weights in self.colours], []
        for j, past in enumerate(np.split(last_values, np.cumsum(orders)[:-1], axis=1)):
            signals = np.hstack([past[:, ::-1], outputs[:, j]])
            outputs[:, j] = lfilter(self.colours[j], 1, signals)[:, orders[j] :]
            states.append(signals[:, : -1 - orders[j] : -1])
        return np.hstack(states)

    def _run_chunk(self, z: Array, state: Array, start: int, *, out: Array) -> Array:
        """The module's two equations. Writes the terms and the residual; gives the next state."""
        _, B, C, D = self.base
        (xi,), last_xi = self._recursion((z.T @ B.T)[None], state[-1:])
        xi_and_z = np.concatenate([xi.T, z])
        out[-1] = np.hstack([C, D]) @ xi_and_z
        if len(state) == 1:
            return last_xi
        to_state, to_output = self._term_gains
        drive, direct = xi_and_z.T @ to_state, to_output @ xi_and_z
        for term, modulation in self.modulations.items():
            phi = modulation((start + np.arange(z.shape[1])) * self.dt)
            drive[term] *= phi[:, None]
            direct[term] *= phi
        eta, last_eta = self._recursion(drive, state[:-1])
        np.add(C @ eta.swapaxes(1, 2), direct, out=out[:-1])
        return np.concatenate([last_eta, last_xi])

    @cached_property
    def _term_gains(self) -> tuple[Array, Array]:
        """``[A′ B′]ᵀ`` and ``[C′ D′]`` of each term."""
        A, B, C, D = self.terms
        return np.ascontiguousarray(blocks([[A, B]]).swapaxes(1, 2)), blocks([[C, D]])

    @cached_property
    def _projections(self) -> dict[int, Projection]:
        return {}

    @cached_property
    def _noise_gramians(self) -> dict[tuple[int, bool], Array]:
        return {}

    @cached_property
    def _mix_is_identity(self) -> bool:
        return np.array_equal(self.mix, np.eye(self.mix.shape[1]))

    @cached_property
    def _recursion(self) -> Recursion:
        return Recursion(self.base.A)

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted(self.base, self.terms)
