"""Exact sampling of a system whose inputs and outputs are delayed by any time.

A delay of m + φ samples, with 0 ≤ φ < 1, makes an input switch at the share φ of each step, from
its value m + 1 samples ago to the one m samples ago. Those past inputs become states, and so do the
outputs that are on their way. Time is counted in samples here.

Matrices and delays may be complex, with a derivative times `STEP` as their imaginary part.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.numerics.lti import LTI
from aemf.numerics.sampling import advance

#: The samples that all delays together may hold. Each is a state.
MAX_REGISTERS = 1000
#: A delay within this many samples of a whole number is that number: 1.3 / 0.1 is not quite 13.
_ROUNDING = 1e-9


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
    outputs, n = system.C.shape
    step = _Step(system, _rounded(samples[outputs:]), registers, dt, joined)
    next_state = [step.state_at(1.0)]
    for present, past in zip(step.now, step.past):
        next_state.append(np.vstack([present, past])[: len(past)])
    at_once, late = np.where(undelayed, system.D, 0), np.where(undelayed, 0, system.D)
    shown = system.C @ step.x + at_once @ step.now
    shown = shown + late @ step.inputs_at(0.0)
    for i, (delay, waiting) in enumerate(zip(_rounded(samples[:outputs]), step.waiting)):
        if not len(waiting):
            continue
        # The value that is read in so many samples is the output at a share of this step.
        wait = max(int(np.ceil(delay.real)), 1)
        share = wait - delay
        early = system.C[i] @ step.state_at(share) + late[i] @ step.inputs_at(share)
        next_state.append(np.vstack([early, waiting[:-1]]))
        if delay.real:
            shown[i] = waiting[wait - 1] + at_once[i] @ step.now

    order = step.order
    A, held, ramp = np.split(np.vstack(next_state), [order, order + len(joined)], axis=1)
    C, D = shown[:, :order], shown[:, order : order + len(joined)]
    at_rest = np.vstack([np.eye(n), np.zeros((registers.inputs.sum(), n))])
    at_rest = np.vstack([at_rest, np.repeat(system.C, registers.outputs, axis=0)])
    # Shift the state by `ramp` times the input, so that the next input drops out.
    return DelayedSamples(LTI(A, held + A @ ramp, C, D + C @ ramp), np.hstack([at_rest, -ramp]))


class _Step:
    """Signals during one step, as rows that act on ``[state; inputs now; inputs next]``."""

    def __init__(
        self, system: LTI, delays: Array, registers: Registers, dt: float | None, joined: Array
    ) -> None:
        inputs = len(joined)
        self._system, self._dt, self._joined = system, dt, joined
        self._delays = np.pad(delays, (0, inputs - len(delays)))
        kept = np.pad(registers.inputs, (0, inputs - len(delays)))
        sizes = [system.order, *kept, *registers.outputs]
        self.order = int(sum(sizes))
        kind = np.result_type(*system, delays)
        rows = np.eye(self.order + 2 * inputs, dtype=kind)
        self.x, *blocks, self.now, self._next = np.split(rows, np.cumsum([*sizes, inputs]))
        self.past, self.waiting = blocks[:inputs], blocks[inputs:]

    def inputs_at(self, share: complex) -> Array:
        """As the plant feels them."""
        rows = np.zeros_like(self.now)
        for j in range(len(rows)):
            for start, jump, bend in self._changes(j):
                if start.real <= share.real + _ROUNDING:
                    rows[j] += jump + (share - start) * bend
        return rows

    def state_at(self, share: complex) -> Array:
        """By superposition: each jump and bend of an input adds its step or ramp response."""
        A, B, _, _ = self._system
        if self._dt is None:
            return A @ self.x + B @ self.inputs_at(0.0) if share.real else self.x
        from_start = advance(A, B, self._dt, share)
        state = from_start.free @ self.x
        for j in range(len(self.now)):
            for start, jump, bend in self._changes(j):
                if start.real <= share.real + _ROUNDING:
                    since = advance(A, B, self._dt, share - start) if start else from_start
                    state = state + np.outer(since.step[:, j], jump)
                    state = state + np.outer(since.ramp[:, j], bend)
        return state

    def _changes(self, j: int) -> list[tuple[complex, Array, Array]]:
        """Input j as a sum: from each share of the step on, a jump and a change of slope."""
        whole = int(np.floor(self._delays[j].real))
        switch = self._delays[j] - whole
        history = np.vstack([self._next[j], self.now[j], self.past[j]])
        later, present = history[whole], history[whole + 1]
        slope = (later - present) * self._joined[j]
        if whole + 2 >= len(history):  # no register for an earlier value, so no switch
            return [(0.0, present, slope)]
        earlier = history[whole + 2]
        if not self._joined[j]:
            return [(0.0, earlier, 0 * slope), (switch, present - earlier, 0 * slope)]
        first_slope = present - earlier
        return [
            (0.0, present - switch * first_slope, first_slope),
            (switch, 0 * slope, slope - first_slope),
        ]


def _rounded(samples: Array) -> Array:
    nearest = samples.real.round()
    return samples + np.where(np.abs(samples.real - nearest) < _ROUNDING, nearest - samples.real, 0)
