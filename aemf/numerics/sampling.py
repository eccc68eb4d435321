"""Exact sampling of continuous systems, delays included, by Van Loan's block exponential.

A delay of m + φ samples, with 0 ≤ φ < 1, makes an input switch at the share φ of each step, from
its value m + 1 samples ago to the one m samples ago. Those past inputs become states, and so do the
outputs that are on their way. Time is counted in samples here.

Matrices and delays may be complex stacks: one real part, and in each imaginary part a derivative
times `STEP`.
"""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm, expm_frechet

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.numerics.lti import LTI, STEP, balancing, blocks, unpack

#: Up to this size, derivatives come faster from exponentials of twice the size, all in one call.
_SMALL = 24

#: With no more different durations than this, each gets its own exponential.
_FEW = 12
#: Chebyshev nodes in each octave of durations. Any decay, however fast, is smooth over an octave,
#: and so is a swing below the Nyquist frequency: the error is about 1e-10.
_NODES = 12

#: The samples that all delays together may hold. Each is a state.
MAX_REGISTERS = 1000
#: A delay within this many samples of a whole number is that number: 1.3 / 0.1 is not quite 13.
_ROUNDING = 1e-9
_NO_TIME = np.zeros((1, 1))


class Advance(NamedTuple):
    """The state that is reached after some time."""

    free: Array  # from each state
    step: Array  # under each input held at 1
    ramp: Array  # under each input rising by 1 a sample


def generator(A: Array, B: Array, dt: float, terms: int, chain: float = 1.0) -> Array:
    """The plant behind a chain of integrators whose states are its input's Taylor terms."""
    n, k = B.shape[-2:]
    size = n + terms * k
    matrix = np.zeros((*A.shape[:-2], size, size), np.result_type(A, B))
    matrix[..., :n, :n], matrix[..., :n, n : n + k] = A * dt, B * dt
    matrix[..., n:, n:] = chain * np.eye(terms * k, k=k)
    return matrix


def even_out(A: Array, B: Array, dt: float, terms: int) -> Array:
    """Factors for the entries of the `generator` that keep units from costing digits."""
    lead = tuple(range(A.ndim - 2))
    states = balancing(np.abs(A).max(lead))
    inputs = np.abs(states[:, None] * B * dt).max((*lead, -2), initial=0)
    scale = np.concatenate([states, np.tile(np.where(inputs > 0, inputs, 1), terms)])
    return scale[:, None] / scale


def exponential_derivatives(matrix: Array, changes: Array) -> Array:
    """The derivatives of ``exp(matrix)`` along a stack of changes.

    Each is the upper right block of ``exp([[matrix, change], [0, matrix]])``.
    """
    size, result = len(matrix), np.zeros(changes.shape)
    norms = np.abs(changes).max((1, 2), initial=0)
    moving = np.flatnonzero(norms)
    if size > _SMALL:
        for i in moving:
            result[i] = expm_frechet(matrix, changes[i], compute_expm=False)
    elif len(moving):
        norms = np.maximum(norms[moving, None, None], TINY)
        doubled = np.zeros((len(moving), 2 * size, 2 * size))
        doubled[:, :size, :size] = doubled[:, size:, size:] = matrix
        doubled[:, :size, size:] = changes[moving] / norms
        result[moving] = expm(doubled)[:, :size, size:] * norms
    return result


def polynomial_hold(A: Array, B: Array, dt: float, terms: int) -> tuple[Array, Array]:
    """``Φ`` and ``Γ``, with ``Γ[..., j, :]`` the state reached under the input ``(t / dt)**j``."""
    n, k = B.shape[-2:]
    ratio = even_out(A, B, dt, terms)
    top = (expm(generator(A, B, dt, terms) * ratio) / ratio)[..., :n, :]
    weights = np.array([[factorial(j)] for j in range(terms)])
    return top[..., :n], top[..., n:].reshape(*top.shape[:-1], terms, k) * weights


def advance(A: Array, B: Array, dt: float, samples: Array) -> Advance:
    """Over so many samples, whole or not: one number, or ``(stack, 1, 1)``."""
    n, k = B.shape[-2:]
    ratio = even_out(A.real, B.real, dt, 2)
    matrix = generator(A, B, dt, 2) * ratio * samples
    if np.iscomplexobj(matrix):
        derivatives = exponential_derivatives(matrix[0].real, matrix.imag / STEP)
        result = expm(matrix[0].real) + 1j * STEP * derivatives
    else:
        result = expm(matrix)
    return Advance(*np.split((result / ratio)[..., :n, :], [n, n + k], axis=-1))


def _standard_form(Phi: Array, held: Array, ramp: Array, C: Array, D: Array) -> LTI:
    """Shift the state by ``ramp @ input``, so that the next input drops out."""
    return LTI(Phi, held - ramp + Phi @ ramp, C, D + C @ ramp)


def sample(system: LTI, dt: float, joined: Array | None = None) -> LTI:
    """The system at its samples. Inputs are held, but those that `joined` marks are not."""
    Phi, Gamma = polynomial_hold(system.A, system.B, dt, 2)
    ramp = Gamma[..., 1, :] * (0 if joined is None else joined)
    return _standard_form(Phi, Gamma[..., 0, :], ramp, system.C, system.D)


def sample_with_derivatives(
    system: LTI, derivatives: LTI, dt: float, joined: Array
) -> tuple[LTI, LTI]:
    """`sample`, and its derivatives along a stack of derivatives of the continuous system."""
    n, k = system.B.shape
    ratio = even_out(system.A, system.B, dt, 2)
    matrix = generator(system.A, system.B, dt, 2) * ratio
    changes = exponential_derivatives(
        matrix, generator(derivatives.A, derivatives.B, dt, 2, chain=0) * ratio
    )
    changes = np.concatenate([np.zeros((1, *matrix.shape)), changes])  # first, the system itself
    top = ((expm(matrix) + 1j * STEP * changes) / ratio)[:, :n]
    C, D = (
        value + 1j * STEP * np.concatenate([np.zeros((1, *value.shape)), derivative])
        for value, derivative in ((system.C, derivatives.C), (system.D, derivatives.D))
    )
    moved = _standard_form(top[..., :n], top[..., n : n + k], top[..., n + k :] * joined, C, D)
    packed = moved.packed()
    return unpack(packed[0].real, n), unpack(packed[1:].imag / STEP, n)


class Exponentials:
    """Some `rows` of ``exp(matrix h)``, and their derivatives along a stack of `changes`.

    Results are ``(durations, rows, columns)``; with 1 for durations if all are the same.
    """

    def __init__(self, matrix: Array, changes: Array, durations: Array, rows: Array) -> None:
        tabulated, self._positions = np.unique(durations, return_inverse=True)
        self._weights: sparse.csr_matrix | None = None
        if len(tabulated) > _FEW:
            tabulated, self._weights = _interpolation(durations, float(np.linalg.norm(matrix, 1)))
        self._values = expm(matrix * tabulated[:, None, None])[:, rows]
        self._derivatives = np.array(
            [exponential_derivatives(matrix * h, changes * h)[:, rows] for h in tabulated]
        )

    def values(self) -> Array:
        return self._looked_up(self._values)

    def derivatives(self, change: int) -> Array:
        return self._looked_up(self._derivatives[:, change])

    def _looked_up(self, table: Array) -> Array:
        if self._weights is not None:
            flat = self._weights @ table.reshape(len(table), -1)
            return flat.reshape(len(flat), *table.shape[1:])
        return table if len(table) == 1 else table[self._positions]


def _interpolation(durations: Array, rate: float) -> tuple[Array, sparse.csr_matrix]:
    """The durations to tabulate, and Lagrange's weights from those to each of `durations`.

    The last interval reaches down to zero, as soon as that is short beside the fastest `rate`.
    """
    longest = durations.max()
    last = max(0, int(np.ceil(np.log2(longest * rate + TINY))))
    octave = np.minimum(np.floor(np.log2(longest / (durations + TINY * longest))), last)
    octaves, interval = np.unique(octave, return_inverse=True)
    high = longest / 2**octaves
    low = np.where(octaves == last, 0.0, high / 2)
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    middle, half = (high + low) / 2, (high - low) / 2
    polynomials = np.polynomial.chebyshev.chebvander
    weights = polynomials((durations - middle[interval]) / half[interval], _NODES - 1)
    weights = weights @ np.linalg.inv(polynomials(nodes, _NODES - 1))
    columns = interval[:, None] * _NODES + np.arange(_NODES)
    starts = np.arange(len(durations) + 1) * _NODES
    shape = len(durations), len(octaves) * _NODES
    tabulated = (middle[:, None] + half[:, None] * nodes).ravel()
    return tabulated, sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), shape)


class Registers(NamedTuple):
    """How many past values are kept of each output, and of each of the first inputs."""

    outputs: Array
    inputs: Array

    @classmethod
    def for_delays(cls, samples: Array, outputs: int, *, discrete: bool) -> "Registers":
        """Enough for the longest of some delays of ``[y; u]``, which are on the last axis."""
        longest = _rounded(np.atleast_2d(samples).real.max(0))
        of_inputs = longest[outputs:] if discrete else np.floor(longest[outputs:]) + 1
        counts = np.where(longest > 0, np.r_[np.ceil(longest[:outputs]), of_inputs], 0)
        if counts.sum() > MAX_REGISTERS:
            raise AemfError(
                f"The delays hold {counts.sum():.0f} samples, past the limit of {MAX_REGISTERS:,}. "
                "Shift the logged signals by the whole samples, or use a longer sample time."
            )
        return cls(*np.split(counts.astype(int), [outputs]))


class DelayedSamples(NamedTuple):
    """The discrete system. Its states are x, the past inputs, and the outputs on their way."""

    system: LTI
    #: From x and the first sample of the inputs to its state, if x was held until then.
    start: Array


def sample_delayed(
    system: LTI,
    samples: Array,
    registers: Registers,
    *,
    dt: float | None,
    joined: Array,
    undelayed: Array,
) -> DelayedSamples:
    """Sample at `dt`, or take a discrete system as it is if that is None.

    `samples` holds the delays of the outputs, and then of the first inputs. Inputs are held, but
    those that `joined` marks follow straight lines. Those that `undelayed` marks reach the outputs
    directly and at once, as a sensor's noise does.
    """
    outputs, n = system.C.shape[-2:]
    delays = list(np.moveaxis(_rounded(samples), -1, 0)[..., None, None])
    step = _DelayedStep(system, delays[outputs:], registers, dt, joined)
    next_state = [step.state_at(_NO_TIME + 1)]
    for present, past in zip(step.now, step.past):
        next_state.append(np.vstack([present, past])[: len(past)])
    at_once, late = np.where(undelayed, system.D, 0), np.where(undelayed, 0, system.D)
    shown = system.C @ step.x + at_once @ step.now
    shown = shown + late @ step.inputs_at(_NO_TIME)
    for i, (delay, waiting) in enumerate(zip(delays, step.waiting)):
        if not len(waiting):
            continue
        # The value that is read in so many samples is the output at a share of this step.
        wait, own = max(int(np.ceil(_value(delay))), 1), np.s_[..., i : i + 1, :]
        share = wait - delay
        early = system.C[own] @ step.state_at(share) + late[own] @ step.inputs_at(share)
        next_state += [early, waiting[:-1]]
        if _value(delay):
            shown[own] = waiting[wait - 1] + at_once[own] @ step.now

    order, rows = step.order, blocks([[part] for part in next_state])
    A, held, ramp = np.split(rows, [order, order + len(joined)], axis=-1)
    C, D = shown[..., :order], shown[..., order : order + len(joined)]
    on_their_way = np.repeat(system.C, registers.outputs, axis=-2)
    at_rest = blocks([[np.eye(n + registers.inputs.sum(), n)], [on_their_way]])
    # Shift the state by `ramp` times the input, so that the next input drops out.
    return DelayedSamples(LTI(A, held + A @ ramp, C, D + C @ ramp), blocks([[at_rest, -ramp]]))


class _DelayedStep:
    """Signals during one step, as rows that act on ``[state; inputs now; inputs next]``.

    A delay, and a share of the step, is a matrix with one entry or a stack of such.
    """

    def __init__(
        self,
        system: LTI,
        delays: list[Array],
        registers: Registers,
        dt: float | None,
        joined: Array,
    ) -> None:
        inputs = len(joined)
        self._system, self._dt, self._joined = system, dt, joined
        self._delays = delays + [_NO_TIME] * (inputs - len(delays))
        kept = np.pad(registers.inputs, (0, inputs - len(delays)))
        sizes = [system.order, *kept, *registers.outputs]
        self.order = int(sum(sizes))
        rows = np.eye(self.order + 2 * inputs)
        self.x, *registered, self.now, self._next = np.split(rows, np.cumsum([*sizes, inputs]))
        self.past, self.waiting = registered[:inputs], registered[inputs:]

    def inputs_at(self, share: Array) -> Array:
        """As the plant feels them."""
        rows = [np.zeros((0, self.now.shape[1]))]
        for j in range(len(self.now)):
            changes = self._changes_until(share, j)
            rows.append(np.asarray(sum(jump + (share - at) * bend for at, jump, bend in changes)))
        return blocks([[row] for row in rows])

    def state_at(self, share: Array) -> Array:
        """By superposition: each jump and bend of an input adds its step or ramp response."""
        A, B, _, _ = self._system
        if self._dt is None:
            return A @ self.x + B @ self.inputs_at(_NO_TIME) if _value(share) else self.x
        from_start = advance(A, B, self._dt, share)
        state = from_start.free @ self.x
        for j in range(len(self.now)):
            for start, jump, bend in self._changes_until(share, j):
                since = advance(A, B, self._dt, share - start) if start.any() else from_start
                state += since.step[..., j, None] * jump + since.ramp[..., j, None] * bend
        return state

    def _changes_until(self, share: Array, j: int) -> list[tuple[Array, Array, Array]]:
        return [x for x in self._changes(j) if _value(x[0]) <= _value(share) + _ROUNDING]

    def _changes(self, j: int) -> list[tuple[Array, Array, Array]]:
        """Input j as a sum: from each share of the step on, a jump and a change of slope."""
        whole = int(np.floor(_value(self._delays[j])))
        switch = self._delays[j] - whole
        history = np.vstack([self._next[j], self.now[j], self.past[j]])
        later, present = history[whole], history[whole + 1]
        slope = (later - present) * self._joined[j]
        if whole + 2 >= len(history):  # no register for an earlier value, so no switch
            return [(_NO_TIME, present, slope)]
        earlier = history[whole + 2]
        if not self._joined[j]:
            return [(_NO_TIME, earlier, 0 * slope), (switch, present - earlier, 0 * slope)]
        first_slope = present - earlier
        return [
            (_NO_TIME, present - switch * first_slope, first_slope),
            (switch, 0 * slope, slope - first_slope),
        ]


def _value(time: Array) -> float:
    """Without its derivatives."""
    return float(time.real.flat[0])


def _rounded(samples: Array) -> Array:
    nearest = samples.real.round()
    return samples + np.where(np.abs(samples.real - nearest) < _ROUNDING, nearest - samples.real, 0)
