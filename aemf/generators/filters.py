"""The form in which both methods hand over their filters.

One filter gives the residual from the signals z. Each regressor term runs through the same poles::

    ξ⁺ = A ξ + B z                      r = C ξ + D z
    η⁺ = A η + φ(t) (A′ ξ + B′ z)       e = C η + φ(t) (C′ ξ + D′ z)

The last entry of z is the constant 1, which carries offsets. φ is 1 but for signatures.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aemf.base.checks import Array
from aemf.numerics.filtering import Lifted, Recursion, free_response, run
from aemf.numerics.lti import LTI, blocks, response, response_slopes

Modulation = Callable[[Array], Array]


@dataclass(frozen=True)
class Filters:
    """A residual filter, its regressor terms, and how they combine into columns.

    `mix` takes the terms and then the residual to the regression's columns: one regressor per
    parameter, and last the residual plus the regressors times the point of linearisation.
    """

    base: LTI
    terms: LTI
    mix: Array
    dt: float
    modulations: dict[int, Modulation] = field(default_factory=dict)  # by term
    #: The residual's mean square, summed over its channels, at the stated noise.
    expected: float = 1.0
    #: The peak of the residual's noise spectrum over its mean: 1 if it is white.
    colour: float = 1.0
    #: Half the derivative of the residual's covariance by each parameter, if that informs.
    spread: Array | None = None
    #: From unit noise to the signals, where noise in the regressors carries no information.
    idle_noise: LTI | None = None
    #: Which numerical settings gave the optimal filter.
    attempt: int = 0

    @property
    def channels(self) -> int:
        """The number of residuals."""
        return len(self.base.C)

    @property
    def white(self) -> bool:
        """Whether the residual is white where the model is right."""
        return self.colour == 1

    @property
    def even(self) -> bool:
        """Whether the residuals have unit variance at the stated noise: no output is exact."""
        return abs(self.expected / self.channels - 1) < 1e-2

    @property
    def unit(self) -> float:
        """The variance of a noisy residual at the stated noise. Exact outputs give quiet ones."""
        return 1.0 if self.white else self.expected

    def rest(self) -> Array:
        """The zero state: a row for each term, and last the residual filter's."""
        return np.zeros((len(self.terms.A) + 1, self.base.order))

    def residual(self, z: Array, state: Array) -> Array:
        """The residual ``(channels, time)`` alone, from its filter's state."""
        states = self._recursion((z.T @ self.base.B.T)[None], state[None])[0]
        return self.base.C @ states[0].T + self.base.D @ z

    def run(self, z: Array, state: Array, start: int = 0) -> tuple[Array, Array]:
        """The columns ``(columns, channels, time)`` from sample `start` on, and the next state."""
        span = max(256, 2**21 // max(1, state.size))
        raw = np.empty((len(state), self.channels, z.shape[1]))
        done = 0
        if z.shape[1] >= 1024 and state.size <= 48 and len(z) <= 12 and not self.modulations:
            done = z.shape[1] - z.shape[1] % Lifted.BLOCK
            outputs, last = self._lifted(z[:, :done], state.ravel())
            raw[:, :, :done], state = outputs.reshape(*raw.shape[:2], -1), last.reshape(state.shape)
        for first in range(done, z.shape[1], span):
            part = slice(first, first + span)
            state = self._block(z[:, part], state, start + first, raw[:, :, part])
        return (raw if self._plain else np.tensordot(self.mix, raw, 1)), state

    def response(self, points: Array, signals: Array) -> Array:
        """The unmodulated terms and the residual, ``(terms + 1, points, channels, sources)``.

        `signals` is the response of z, without its constant, at the same points.
        """
        base, terms = self.base.inputs(slice(-1)), self.terms.inputs(slice(-1))
        residual = response(base, points) @ signals
        return np.concatenate([response_slopes(base, terms, points, signals), residual[None]])

    @cached_property
    def joint(self) -> LTI:
        """Everything as one system, without modulation: from z to the terms and the residual."""
        (A, B, C, D), count = self.base, len(self.terms.A)
        top, bottom = np.eye(count + 1), self.terms
        rows = [
            np.concatenate([term, own[None]]).reshape((count + 1) * len(own), own.shape[1])
            for term, own in zip(bottom, (0 * A, B, 0 * C, D))
        ]
        last = np.kron(top[-1:], np.eye(len(A)))
        return LTI(
            np.kron(top, A) + rows[0] @ last, rows[1], np.kron(top, C) + rows[2] @ last, rows[3]
        )

    def denoised(self, z: Array, residual: Array) -> Array:
        """The signals less the smallest sensor noise that explains the residual.

        Regressors run on these give the same gradient, but hold no multiple of the residual,
        which can be huge near an invariant zero. It takes the whole record, backward in time.
        """
        if not self.smooths or self.idle_noise is None:
            return z
        gain = np.pad(self.idle_noise.D, ((0, 1), (0, 0)))
        A, B, C, D = self.base.after(gain)
        return z - gain @ run(LTI(A.T, C.T, B.T, D.T), residual[:, ::-1])[0][:, ::-1]

    @property
    def smooths(self) -> bool:
        """Whether sensor noise is all that reaches the residual, so that `denoised` applies."""
        return self.white and self.even and self.idle_noise is not None and self.spread is None

    def noise_products(self, horizon: int, *, denoised: bool = False) -> Array | None:
        """The mean product of each regressor with each column that `idle_noise` causes."""
        if self.idle_noise is None:
            return None
        if (horizon, denoised) in self._products:
            return self._products[horizon, denoised]
        products = np.zeros((len(self.mix), len(self.mix)))
        steady = self.mix[:, list(self.modulations)].sum(1) == 0
        sources = np.eye(self.idle_noise.B.shape[1])
        if len(sources) > 4 and self.rest().size > 500:  # a sample of directions, to save time
            sources = np.random.default_rng(0).choice([-0.5, 0.5], (4, len(sources)))
        for source in sources:
            lead = horizon * (denoised and self.smooths)
            signals = run(self.idle_noise.after(source[:, None]), np.eye(1, lead + horizon, lead))[
                0
            ]
            z = np.pad(signals, ((0, 1), (0, 0)))
            state = self.rest()
            if lead:
                z = self.denoised(z, self.residual(z, state[-1]))
            columns = self.run(z, state)[0]
            columns = columns.reshape(len(columns), -1) * steady[:, None]
            products += columns @ columns.T
        return self._products.setdefault((horizon, denoised), products[:-1])

    @cached_property
    def signal_weights(self) -> Array:
        """Roughly the gain from each signal alone to the residual."""
        A, B, C, D = self.base
        early = free_response(A, C, len(A) + 1) @ B
        return np.sqrt((early**2).sum((0, 1)) + (D**2).sum(0))

    @cached_property
    def _products(self) -> dict[tuple[int, bool], Array]:
        return {}

    @cached_property
    def _plain(self) -> bool:
        return np.array_equal(self.mix, np.eye(self.mix.shape[1]))

    @cached_property
    def _recursion(self) -> Recursion:
        return Recursion(self.base.A)

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted(self.joint)

    @cached_property
    def _drives(self) -> tuple[Array, Array]:
        A, B, C, D = self.terms
        return np.ascontiguousarray(blocks([[A, B]]).swapaxes(1, 2)), blocks([[C, D]])

    def _block(self, z: Array, state: Array, start: int, out: Array) -> Array:
        _, B, C, D = self.base
        states, last = self._recursion((z.T @ B.T)[None], state[-1:])
        known = np.concatenate([states[0].T, z])
        drive, direct = known.T @ self._drives[0], self._drives[1] @ known
        for term, modulation in self.modulations.items():
            weights = modulation((start + np.arange(z.shape[1])) * self.dt)
            drive[term] *= weights[:, None]
            direct[term] *= weights
        states, others = self._recursion(drive, state[:-1])
        np.add(C @ states.swapaxes(1, 2), direct, out=out[:-1])
        out[-1] = np.hstack([C, D]) @ known
        return np.concatenate([others, last])
