"""When a test looks at its record, when it designs anew, and when it gives up.

The record doubles from one design to the next, so all looks together cost a few times the last one.
Toward the end, a look is made when the precision is due.
"""

import math

import numpy as np

from aemf.active.handover import Plan
from aemf.active.looks import Look
from aemf.active.margins import RECENT_PERIODS
from aemf.active.setup import Setup
from aemf.base.errors import quoted

#: A look goes this share of the way to where the precision is due, unless that is near.
_MOST_OF_THE_WAY, _NEAR = 0.9, 0.1
#: After a look that fell just short, the record grows by this share; by twice that after the next.
_LEAST_GROWTH, _MOST_GROWTH = 0.015, 0.25
#: A test is out of reach if it needs so many times its longest duration: by a sharp estimate, or by
#: a rough one, which has a larger relative standard error than this.
_SURE, _SURE_IF_ROUGH, _ROUGH = 1.25, 5.0, 0.1
#: The periods after which that is judged, and after which an undetermined fault is given up.
_JUDGED_AFTER, _LOST_AFTER = 1.5, 12
#: Margins hold an input back at first. After so many periods, they will leave this share of the
#: time that it still needs.
_SETTLED_AFTER, _MARGINS_MAY_LEAVE = 12, 0.5
#: So many failed fits in a row end a test. The record doubles from each to the next.
_MOST_FAILURES = 7
#: A look on an executor is made this share of a period early, to be back in time.
_HEAD_START = 0.25


class Schedule:
    """Times are counts of samples."""

    def __init__(self, setup: Setup, *, on_an_executor: bool) -> None:
        self._setup = setup
        self._head_start = int(_HEAD_START * setup.period) if on_an_executor else 0
        self._next_design = setup.period - self._head_start
        self._growth, self._failures_in_a_row = _LEAST_GROWTH, 0
        self._seemed_out_of_reach = False
        self.next_look = self._next_design

    def change_at(self, now: int, plan: Plan) -> int | None:
        """The end of this period, if a look at sample `now` is to design."""
        if now < self._next_design:
            return None
        start = self._whole_periods(max(now, plan.start + 1))
        self._next_design = 2 * start - self._head_start
        return start

    def design_after(self, sample: int) -> None:
        """Design again as soon as that many samples are in."""
        self._next_design = self._whole_periods(sample) - self._head_start
        self.next_look = self._next_design

    def after(self, look: Look) -> None:
        self._failures_in_a_row = self._failures_in_a_row + 1 if look.estimate is None else 0
        if look.least_remaining is not None:
            self._seemed_out_of_reach = self._out_of_reach(look) is not None
            if self._seemed_out_of_reach or look.remaining == math.inf:
                # What fills the output limits may pass. Design again when it would be forgotten.
                self.design_after(look.samples + RECENT_PERIODS * self._setup.period)
        due = math.inf
        if look.remaining is not None:
            wait = look.remaining
            if wait > _NEAR * look.samples:
                wait *= _MOST_OF_THE_WAY
            if wait < self._growth * look.samples:
                wait = self._growth * look.samples
                self._growth = min(2 * self._growth, _MOST_GROWTH)
            due = look.samples + wait
        self.next_look = math.ceil(min(due, self._next_design, self._setup.most_samples - 1))

    def reason_to_give_up(self, look: Look) -> str | None:
        setup, periods = self._setup, look.samples / self._setup.period
        longest = setup.most_samples * setup.scheme.dt
        if look.samples >= setup.most_samples:
            last = f" The last fit failed: {look.failure}" if look.estimate is None else ""
            return f"the test has run for its max_duration, {longest:g} s.{last}"
        if look.lost and periods >= _LOST_AFTER:
            return (
                f"after {periods:.0f} periods, the data still does not determine "
                f"{quoted(look.lost)}. Check that the actuators and sensors work, widen the "
                "limits, or list fewer faults."
            )
        failing = self._failures_in_a_row + 1 if look.estimate is None else 0
        if failing >= _MOST_FAILURES:
            return f"{failing} fits in a row have failed. The last: {look.failure}"
        # One jolt can fill the output limits for a while, so under them two designs must agree.
        is_sure = self._seemed_out_of_reach or not setup.margins.limits_outputs
        return self._out_of_reach(look) if is_sure else None

    def reason_to_stop_waiting(self, now: int) -> str | None:
        """A look that never comes back must not keep the rig running."""
        setup = self._setup
        if now < setup.most_samples + setup.period:  # the last look has a period to come back
            return None
        return (
            f"the test has run for its max_duration, {setup.most_samples * setup.scheme.dt:g} s, "
            "and the executor is still busy. Estimate from its record. A loop that never waits, as "
            "on a simulated rig, outruns any executor: leave that out."
        )

    def _out_of_reach(self, look: Look) -> str | None:
        """Why the precision needs longer than the test may last, if a design has shown that."""
        if look.estimate is None or look.least_remaining is None or look.lost:
            return None
        setup, periods = self._setup, look.samples / self._setup.period
        longest = setup.most_samples * setup.scheme.dt
        is_rough = not np.all(look.estimate.stderr * setup.scheme.model.fault_scales < _ROUGH)
        remaining = look.least_remaining
        if periods >= _SETTLED_AFTER and look.remaining is not None:
            remaining = max(remaining, _MARGINS_MAY_LEAVE * look.remaining)
        needed = (look.samples + remaining) * setup.scheme.dt
        if periods < _JUDGED_AFTER or needed < longest * (_SURE_IF_ROUGH if is_rough else _SURE):
            return None
        if math.isinf(needed):
            return (
                "the limits leave no room for an input that would bring it nearer. Noise, "
                "disturbances and offsets take their share of an output limit. Widen the limits."
            )
        slowest = look.estimate.names[int(np.nanargmax(look.estimate.stderr / setup.precision))]
        return (
            f"the best input within the limits needs about {needed:.2g} s for it, and max_duration "
            f"is {longest:g} s. {slowest!r} is furthest from it, and the noise is "
            f"{look.estimate.noise_level:.2g} times what was expected. Ask for larger standard "
            "errors, widen the limits, or allow longer."
        )

    def _whole_periods(self, samples: int) -> int:
        return math.ceil(samples / self._setup.period) * self._setup.period
