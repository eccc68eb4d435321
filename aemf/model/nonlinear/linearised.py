"""A nonlinear plant near an operating point, as a function of its parameters."""

from dataclasses import dataclass

import control
import numpy as np

from aemf.base.types import Array
from aemf.model import boundary
from aemf.model.nonlinear.model import FunctionModel
from aemf.numerics.lti import LTI

#: The step of the differences, relative to each signal. They are of fourth order.
_STEP = 1e-3
#: A plant rests if a move of its states by this share of them would stop it.
_AT_REST = 1e-3
#: Newton's steps to another plant's rest. They double the digits each time.
_NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Linearised:
    """The `build` of `DAESystem.from_parameters`. Its plants have the inputs v."""

    model: FunctionModel
    time: float
    state: Array
    inputs: Array  # v
    labels: tuple[str, ...]  # of v

    def __call__(self, **parameters: float) -> control.StateSpace:
        """If the healthy plant rests at `state`, each other one is taken at its own rest."""
        model, physical = self.model, self.model.physical_values()
        assert physical is not None
        values = [parameters.get(*pair) for pair in zip(model.parameters, physical.healthy)]
        faults, state = (values - physical.healthy) / physical.per_fault, self.state
        for _ in range(_NEWTON_STEPS if self._rests() else 0):
            state = state + self._step_to_rest(state, faults)[0]
        plant, ports = self._matrices(state, faults), model.ports
        return boundary.state_space(plant, ports.dt, self.labels, ports.outputs, model.states)

    def _rests(self) -> bool:
        step, reaches_rest = self._step_to_rest(self.state, np.zeros(len(self.model.parameters)))
        return reaches_rest and bool((np.abs(step) <= _AT_REST * _sizes(self.state)).all())

    def _step_to_rest(self, state: Array, faults: Array) -> tuple[Array, bool]:
        motion = self.model.functions_at(faults).update(self.time, state, self.inputs)
        slopes = self._matrices(state, faults).A
        if self.model.ports.dt:
            motion, slopes = motion - state, slopes - np.eye(len(state))
        step = np.linalg.lstsq(slopes, -motion, rcond=None)[0]
        return step, np.allclose(slopes @ step, -motion, rtol=_AT_REST)

    def _matrices(self, state: Array, faults: Array) -> LTI:
        functions, n = self.model.functions_at(faults), len(state)
        point = np.r_[state, self.inputs]

        def across(move: Array) -> Array:
            up, down = (
                np.concatenate([f(self.time, z[:n], z[n:]) for f in functions])
                for z in (point + move, point - move)
            )
            return np.asarray(up - down)

        steps = _STEP * np.r_[_sizes(self.state), _sizes(self.inputs)]
        columns = [(8 * across(move) - across(2 * move)) / 12 for move in np.diag(steps)]
        slopes = np.array(columns).T / steps
        return LTI(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])


def _sizes(signals: Array) -> Array:
    """A signal that is zero, or nearly, has no size of its own."""
    return np.where(np.abs(signals) > _STEP**2, np.abs(signals), 0.1)
