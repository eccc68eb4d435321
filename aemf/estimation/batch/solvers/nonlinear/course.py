"""A nonlinear plant along a timeline: how far a course is from its equations, and their slopes.

Everything at a node is one column of *slots*, ``[x; v; slopes of v; faults]``, where v is
``[u; d; process noise]``. The log fills some. A *course* is added to the first three groups, and
holds the rest: the states, the drifts, the noise, and how far lost inputs were from the log's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.batch.solvers.timeline import Timeline
from aemf.generators.scheme import Scheme
from aemf.models.interface import NonlinearModel
from aemf.numerics.integration import Plan, Starts, planned, stepped

#: The relative step of the differences.
_DIFFERENCE = 1e-7
#: Across a kink or a jump, a step must be wide enough to see its mean effect.
_ROUGH_DIFFERENCE = 1e-3
#: A signal of this share of the largest is rounding.
_ZERO = 1e-12
#: Lanes in one call. More would not stay in the processor's cache.
_LANES = 2**14


@dataclass(frozen=True, eq=False)
class Slots:
    """Where each kind of signal stands in a column."""

    scheme: Scheme

    @cached_property
    def model(self) -> NonlinearModel:
        assert isinstance(self.scheme.model, NonlinearModel)
        return self.scheme.model

    @property
    def order(self) -> int:
        return self.model.order

    @cached_property
    def width(self) -> int:
        """The entries of v."""
        return self.scheme.sizes.u + len(self.scheme.noise.sources) - self.scheme.sizes.y

    @property
    def rows(self) -> int:
        """Of a course."""
        return self.order + 2 * self.width

    @cached_property
    def known(self) -> Array:
        return self.order + np.arange(self.scheme.sizes.u)

    @cached_property
    def drifts(self) -> Array:
        noise, first = self.scheme.noise, self.order + self.scheme.sizes.u
        return np.array([first + j for j in noise.drifts if j not in noise.absent], int)

    @cached_property
    def states(self) -> Array:
        return np.r_[: self.order, self.drifts]

    @cached_property
    def noises(self) -> Array:
        """For each source but the sensors: white noise is a value, and a drift's is its slope."""
        slots = np.arange(self.order + self.scheme.sizes.u, self.order + self.width)
        slots[self.scheme.noise.drifts] += self.width
        return slots

    @cached_property
    def faults(self) -> Array:
        return self.rows + np.arange(len(self.scheme.ports.faults))


class Along:
    """The equations of a timeline, at some faults and offsets. Arrays have a column for each node.

    There is an equation for each of the `Slots.states`, and one for each output.
    """

    def __init__(
        self,
        slots: Slots,
        line: Timeline,
        faults: Array,
        offsets: Array,
        bursts: Array | None = None,
    ) -> None:
        self.slots, self.line, self.faults, self.offsets = slots, line, faults, offsets
        #: See `Run.bursts`.
        self.bursts = np.ones(len(line.times)) if bursts is None else bursts
        self.dt, outputs = slots.scheme.dt, slots.scheme.sizes.y
        self.readings = (line.readings - offsets[:outputs]).T
        self.logged = np.zeros((slots.rows + len(faults), len(line.times)))
        self.logged[slots.known] = (line.inputs - offsets[outputs:]).T
        self.logged[slots.known + slots.width] = line.slopes.T / self.dt
        self.logged[slots.faults] = faults[:, None]

    def with_faults(self, faults: Array) -> "Along":
        return Along(self.slots, self.line, faults, self.offsets, self.bursts)

    def allowed(self, course: Array) -> Array:
        """Another fit's course, less what it had of inputs that are known here or absent."""
        slots, course = self.slots, course.copy()
        course[slots.known] *= self.line.unknown.T
        course[slots.noises[list(slots.scheme.noise.absent)] - slots.width] = 0
        return course

    def columns(self, course: Array) -> Array:
        """The slots."""
        columns = self.logged.copy()
        columns[: len(course)] += course
        return columns

    def plan(self, course: Array, *, checked: bool = True) -> Plan:
        """How to step from each node."""
        if self.slots.scheme.ports.dt:
            return Plan.exact(course.shape[1])
        columns = self.columns(course)
        starts, sizes = self.starts(columns), self.sizes(columns)[: self.slots.order]
        return planned(self.slots.model.update, starts, sizes, checked=checked)

    def misses(self, course: Array, plan: Plan) -> Array:
        """By how much each step passes the next state, and each output its reading."""
        columns = self.columns(course)
        return self._missing(course, self._values(columns, slice(None), plan, self.sizes(columns)))

    def linearised(self, course: Array, plan: Plan, by: Array) -> tuple[Array, Array]:
        """`misses`, and the derivatives ``(nodes, equations, slots)`` of the steps and outputs."""
        columns, slots = self.columns(course), self.slots
        sizes, count = self.sizes(columns), course.shape[1]
        steps = (np.abs(columns[by]) + sizes[by, None]) * np.where(
            plan.rough, _ROUGH_DIFFERENCE, _DIFFERENCE
        )
        values = np.empty((len(slots.states) + len(self.readings), len(by) + 1, count))
        for nodes in np.array_split(np.arange(count), -(-count * (len(by) + 1) // _LANES)):
            some = slice(nodes[0], nodes[-1] + 1)
            moved = np.repeat(columns[:, None, some], len(by) + 1, axis=1)
            moved[by, np.arange(len(by)) + 1] += steps[:, some]
            lanes = np.tile(nodes, len(by) + 1)
            found = self._values(moved.reshape(len(moved), -1), lanes, plan.pick(lanes), sizes)
            values[:, :, some] = found.reshape(len(found), len(by) + 1, -1)
        slopes = ((values[:, 1:] - values[:, :1]) / steps).transpose(2, 0, 1)
        if not np.isfinite(slopes).all():  # at the edge of a function's range, one side is lacking
            slopes = np.where(np.isfinite(slopes), slopes, 0)
        slopes[:, : len(slots.states)] += slots.states[:, None] == by
        return self._missing(course, values[:, 0]), slopes

    def sizes(self, columns: Array) -> Array:
        """What is typical of each slot. One that is zero throughout, but for rounding, gets 1."""
        sizes, slots = np.abs(columns).mean(1), self.slots
        signals, inputs = sizes[: slots.order + slots.width], sizes[slots.order :][: slots.width]
        signals[signals <= _ZERO * signals.max(initial=0)] = 1
        unmeasured = inputs[len(slots.known) :]
        unmeasured[unmeasured < 1] = 1  # they may be fitted as all but zero
        sizes[slots.order + slots.width : slots.rows] = inputs / self.dt
        sizes[slots.faults] = np.abs(1 + self.faults) + _ZERO
        return sizes

    def rates(self, columns: Array) -> Array:
        """Of the plant's states."""
        starts = self.starts(columns)
        return self.slots.model.update(
            starts.times, starts.states, starts.inputs, starts.parameters
        )

    def outputs(self, columns: Array, nodes: Array | slice = slice(None)) -> Array:
        starts = self.starts(columns, nodes)
        return self.slots.model.output(
            starts.times, starts.states, starts.inputs, starts.parameters
        )

    def failure(self, course: Array, node: int) -> AemfError:
        """What went wrong in the step from a node."""
        start = self.starts(self.columns(course)[:, [node]], np.array([node]))
        update, output = self.slots.model.functions_at(self.faults)

        def rates(times: Array, states: Array, inputs: Array, _: Array) -> Array:
            return update(times[0], states[:, 0], inputs[:, 0])[:, None]

        try:
            output(start.times[0], start.states[:, 0], start.inputs[:, 0])
            rates(start.times, start.states, start.inputs, start.parameters)
            if not self.slots.scheme.ports.dt:
                planned(rates, start, np.abs(start.states[:, 0]) + _DIFFERENCE)
        except AemfError as error:
            return error
        return AemfError(
            f"The plant cannot be integrated from t = {start.times[0]:g}, with the state "
            f"{start.states[:, 0]}. Check its equations, or give initial_state."
        )

    def starts(self, columns: Array, nodes: Array | slice = slice(None)) -> Starts:
        """The slots of these nodes, as the integrator takes them."""
        n, m, line = self.slots.order, self.slots.width, self.line
        groups = columns[:n], columns[n : n + m], columns[n + m : n + 2 * m], columns[n + 2 * m :]
        return Starts(line.times[nodes] * self.dt, line.durations[nodes] * self.dt, *groups)

    def _values(self, columns: Array, nodes: Array | slice, plan: Plan, sizes: Array) -> Array:
        """The changes of the states over a step, and the outputs."""
        slots, starts = self.slots, self.starts(columns, nodes)
        point = starts.times, starts.states, starts.inputs, starts.parameters
        if slots.scheme.ports.dt:
            changes = slots.model.update(*point) - starts.states
        else:
            changes = stepped(slots.model.update, starts, plan, sizes[: slots.order])
        of_drifts = columns[slots.drifts + slots.width] * starts.durations
        return np.concatenate([changes, of_drifts, slots.model.output(*point)])

    def _missing(self, course: Array, values: Array) -> Array:
        misses, states = values.copy(), course[self.slots.states]
        misses[: len(states), :-1] -= states[:, 1:] - states[:, :-1]
        misses[: len(states), -1] = 0  # the last step leads nowhere
        misses[len(states) :] -= self.readings
        return misses
