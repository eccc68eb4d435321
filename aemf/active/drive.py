"""What a test does at every sample: watch the outputs, and set the inputs."""

import numpy as np

from aemf.active.handover import Plan
from aemf.active.log import Log
from aemf.active.setup import ActiveSetup
from aemf.base.types import Array


class Drive:
    """Follows a plan within the amplitude and slew limits, with any controller's output added."""

    def __init__(self, setup: ActiveSetup, plan: Plan) -> None:
        self._setup, self._rules, self.plan = setup, setup.rules, plan
        sizes, margins = setup.scheme.sizes, setup.margins
        self.log = Log(sizes.y, sizes.u)
        self._inputs = self._excitation = self._rest = setup.rules.rest
        self._last_readings = np.zeros(sizes.y)
        self._controller_state = np.zeros(0 if setup.feedback is None else setup.feedback.order)
        self._limits_outputs = margins.limits_outputs
        self._squares, self._energy = np.zeros((setup.period, sizes.y)), np.zeros(sizes.y)
        #: The samples at which the limits cut the excitation plus the controller's output.
        self.saturated = 0

    @property
    def now(self) -> int:
        """The latest sample."""
        return self.log.length - 1

    @property
    def at_rest(self) -> bool:
        return bool((self._excitation == self._rest).all())

    def read(self, outputs: Array) -> None:
        """Log a reading, with the inputs that the plant keeps unless `act` follows."""
        known = np.isfinite(outputs)
        self.log.append(np.where(known, outputs, np.nan), self._inputs, self._excitation)
        self._last_readings = np.where(known, outputs, self._last_readings)
        if self._limits_outputs:
            slot, squares = self.now % self._rules.period, self._last_readings**2
            self._energy += squares - self._squares[slot]
            self._squares[slot] = squares
            if not slot:  # so that rounding does not pile up
                self._energy = self._squares.sum(0)

    def beyond_limits(self) -> list[str]:
        """The outputs that are, by their last readings."""
        if not self._limits_outputs:
            return []
        margins, labels = self._setup.margins, self._setup.scheme.ports.outputs
        beyond = (np.abs(self._last_readings) > margins.amplitude) | (self._energy > margins.energy)
        return [label for label, is_beyond in zip(labels, beyond) if is_beyond]

    def act(self) -> Array:
        """The inputs for the sample that was just read."""
        excitation = inputs = self._rules.limited(self.plan.at(self.now), self._excitation)
        if self._setup.feedback is not None:
            A, B, C, D = self._setup.feedback
            wanted = excitation - C @ self._controller_state - D @ self._last_readings
            self._controller_state = A @ self._controller_state + B @ self._last_readings
            inputs = self._rules.limited(wanted, self._inputs)
            if (inputs != wanted).any():
                self.saturated += 1
        self._inputs, self._excitation = inputs, excitation
        self.log.amend(inputs, excitation)
        return inputs.copy()

    def wind_down(self) -> None:
        """To rest, as fast as the slew limit allows."""
        self.plan = self._rules.resting(self.now)

    def resume(self, cycle: Array) -> None:
        """After a period at rest."""
        self.plan = self._rules.handover(self.plan.cycle, cycle, self.now)

    def leave_room_for_offsets(self) -> None:
        """Shrink the first plan, which took the outputs' offsets for zero, by their readings."""
        scheme, rules = self._setup.scheme, self._rules
        has_offset = np.isin(scheme.ports.outputs, scheme.problem.offsets)
        margins, levels = self._setup.margins, np.abs(self._last_readings) * has_offset
        rms_limits = np.sqrt(margins.energy / rules.period)
        size = max(1 - float((levels / np.minimum(margins.amplitude, rms_limits)).max()), 0.0)
        start, lead_in, cycle = self.plan
        self.plan = Plan(start, rules.scaled(lead_in, size), rules.scaled(cycle, size))
