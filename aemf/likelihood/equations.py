"""A nonlinear plant's equations along a timeline, for multiple shooting.

Each node has a state of its own. The *defects* are by how much a step from there misses the next
node's state, and the outputs their readings::

    φ(x[k], v[k], θ) − x[k + 1]          h(x[k], v[k], θ) − y[k]

Everything at a node is one column of *slots*, ``[x; v; slopes of v; faults]``, where v is
``[u; d; process noise]``. The log fills some. A *trajectory* is added to the first three groups,
and holds the rest: the states, the drifts, the noise, and how far lost inputs were from the log's.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.generators.scheme import Scheme
from aemf.likelihood.run import Run
from aemf.likelihood.timeline import Segment, Timeline, timeline_of
from aemf.models.events import events
from aemf.models.interface import NonlinearModel, PointFunction
from aemf.numerics.integration import (
    TOLERANCE,
    Starts,
    StepPlan,
    in_batches,
    planned,
    rates_and_jacobians,
    stepped,
)

#: The relative step of the differences.
_DIFFERENCE = 1e-7
#: Across a kink or a jump, a step must be wide enough to see its mean effect.
_ROUGH_DIFFERENCE = 1e-3
#: A signal of this share of the largest is rounding.
_ZERO = 1e-14

#: Runs of a simulation at most, each with the substeps that the last proved to need.
_MOST_RUNS = 3
#: Steps after which a plant that was stiff is looked at again, as a tank is that starts empty.
_STIFF_STEPS = 8
#: Substeps that stand in for locating jumps, which is slow for one point at a time.
_AT_JUMPS = 8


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
        """Of a trajectory."""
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


def timeline_with_events(scheme: Scheme, run: Run, segment: Segment, delays: Array) -> Timeline:
    """With nodes also where the plant's equations switch."""
    ends = np.array([segment.start, segment.stop - 1])
    first, last = (run.first + ends if run.times is None else run.times[ends]).tolist()
    return timeline_of(run, segment, delays, events(Slots(scheme).model, scheme.dt, first, last))


class ShootingEquations:
    """At some faults and offsets. Arrays have a column for each node.

    There is an equation for each of the `Slots.states`, and one for each output.
    """

    def __init__(
        self,
        slots: Slots,
        timeline: Timeline,
        faults: Array,
        offsets: Array,
        bursts: Array | None = None,
    ) -> None:
        self.slots, self.timeline, self.faults, self.offsets = slots, timeline, faults, offsets
        #: See `Run.bursts`.
        self.bursts = np.ones(len(timeline.times)) if bursts is None else bursts
        self.dt, outputs = slots.scheme.dt, slots.scheme.sizes.y
        self.readings = (timeline.readings - offsets[:outputs]).T
        self.logged = np.zeros((slots.rows + len(faults), len(timeline.times)))
        self.logged[slots.known] = (timeline.inputs - offsets[outputs:]).T
        self.logged[slots.known + slots.width] = timeline.input_slopes.T / self.dt
        self.logged[slots.faults] = faults[:, None]

    def with_faults(self, faults: Array) -> "ShootingEquations":
        return ShootingEquations(self.slots, self.timeline, faults, self.offsets, self.bursts)

    def allowed(self, trajectory: Array) -> Array:
        """Another fit's trajectory, less what it had of inputs that are known here or absent."""
        slots, trajectory = self.slots, trajectory.copy()
        trajectory[slots.known] *= self.timeline.unknown.T
        trajectory[slots.noises[list(slots.scheme.noise.absent)] - slots.width] = 0
        return trajectory

    def columns(self, trajectory: Array) -> Array:
        """The slots."""
        columns = self.logged.copy()
        columns[: len(trajectory)] += trajectory
        return columns

    def plan(self, trajectory: Array, tolerance: float | None = TOLERANCE) -> StepPlan:
        """How to step from each node. Without a `tolerance`, the steps are stable but unchecked."""
        if self.slots.scheme.ports.dt:
            return StepPlan.exact(trajectory.shape[1])
        columns = self.columns(trajectory)
        starts, sizes = self.starts(columns), self.sizes(columns)[: self.slots.order]
        return planned(self.slots.model.update, starts, sizes, tolerance)

    def defects(self, trajectory: Array, plan: StepPlan) -> Array:
        """Those of the states, and below them those of the outputs."""
        columns = self.columns(trajectory)
        return self._defects(
            trajectory, self._values(columns, slice(None), plan, self.sizes(columns))
        )

    def linearized(self, trajectory: Array, plan: StepPlan, by: Array) -> tuple[Array, Array]:
        """`defects`, and the Jacobian ``(nodes, equations, slots)`` of φ and h `by` some slots."""
        columns, slots = self.columns(trajectory), self.slots
        sizes, count = self.sizes(columns), trajectory.shape[1]
        steps = (np.abs(columns[by]) + sizes[by, None]) * np.where(
            plan.rough, _ROUGH_DIFFERENCE, _DIFFERENCE
        )
        values = np.empty((len(slots.states) + len(self.readings), len(by) + 1, count))
        exact, plan = plan, plan.for_derivatives()
        for some in in_batches(count, len(by) + 1):
            moved = np.repeat(columns[:, None, some], len(by) + 1, axis=1)
            moved[by, np.arange(len(by)) + 1] += steps[:, some]
            points = np.tile(np.arange(count)[some], len(by) + 1)
            moved = moved.reshape(len(moved), -1)
            found = self._values(moved, points, plan.pick(points), sizes, copies=len(by) + 1)
            values[:, :, some] = found.reshape(len(found), len(by) + 1, -1)
        jacobian = ((values[:, 1:] - values[:, :1]) / steps).transpose(2, 0, 1)
        jacobian[~np.isfinite(jacobian)] = 0  # at the edge of a function's range, a side is lacking
        jacobian[:, : len(slots.states)] += slots.states[:, None] == by
        is_exact = np.array_equal(exact.substeps, plan.substeps)
        unmoved = values[:, 0] if is_exact else self._values(columns, slice(None), exact, sizes)
        return self._defects(trajectory, unmoved), jacobian

    def sizes(self, columns: Array) -> Array:
        """What is typical of each slot. One that is zero throughout, but for rounding, gets 1."""
        sizes, slots = np.abs(columns).mean(1), self.slots
        signals, inputs = sizes[: slots.order + slots.width], sizes[slots.order :][: slots.width]
        signals[signals <= _ZERO * signals.max(initial=0)] = 1
        unmeasured = inputs[len(slots.known) :]
        unmeasured[unmeasured < 1] = 1  # they may be fitted as all but zero
        sizes[slots.order + slots.width : slots.rows] = inputs / self.dt
        sizes[slots.faults] = slots.model.parameter_sizes(self.faults) + _DIFFERENCE**2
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

    def failure(self, trajectory: Array, node: int) -> AemfError:
        """What went wrong in the step from a node."""
        start = self.starts(self.columns(trajectory)[:, [node]], np.array([node]))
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
        n, m, timeline = self.slots.order, self.slots.width, self.timeline
        groups = columns[:n], columns[n : n + m], columns[n + m : n + 2 * m], columns[n + 2 * m :]
        return Starts(timeline.times[nodes] * self.dt, timeline.durations[nodes] * self.dt, *groups)

    def _values(
        self, columns: Array, nodes: Array | slice, plan: StepPlan, sizes: Array, copies: int = 1
    ) -> Array:
        """The changes of the states over a step, and the outputs."""
        slots, starts = self.slots, self.starts(columns, nodes)
        point = starts.times, starts.states, starts.inputs, starts.parameters
        if slots.scheme.ports.dt:
            changes = slots.model.update(*point) - starts.states
        else:
            changes = stepped(slots.model.update, starts, plan, sizes[: slots.order], copies)
        of_drifts = columns[slots.drifts + slots.width] * starts.durations
        return np.concatenate([changes, of_drifts, slots.model.output(*point)])

    def _defects(self, trajectory: Array, values: Array) -> Array:
        defects, states = values.copy(), trajectory[self.slots.states]
        defects[: len(states), :-1] -= states[:, 1:] - states[:, :-1]
        defects[: len(states), -1] = 0  # the last step leads nowhere
        defects[len(states) :] -= self.readings
        return defects


def marched(
    equations: ShootingEquations,
    trajectory: Array,
    plan: StepPlan,
    first: int = 0,
    last: int | None = None,
) -> Array:
    """The states after node `first` are replaced. Beyond `last` or a failure, they are NaN."""
    trajectory, columns, order = (
        trajectory.copy(),
        equations.columns(trajectory),
        equations.slots.order,
    )
    starts, sizes = equations.starts(columns), equations.sizes(columns)[:order]
    model, state = equations.slots.model, trajectory[:order, first].copy()
    update = model.functions_at(equations.faults).update
    trajectory[:order, first + 1 :] = np.nan
    for node in range(first, trajectory.shape[1] - 1 if last is None else last):
        try:
            if model.ports.dt:
                state = update(starts.times[node], state, starts.inputs[:, node])
            elif plan.stiff[node]:
                start = starts.pick(slice(node, node + 1))._replace(states=state[:, None])
                own_plan = plan.pick(slice(node, node + 1))
                state = state + stepped(model.update, start, own_plan, sizes)[:, 0]
            else:
                substeps = max(int(plan.substeps[node]), _AT_JUMPS if plan.jumps else 1)
                state = _runge_kutta(update, starts, node, state, substeps)
        except AemfError:
            break
        trajectory[:order, node + 1] = state
    return trajectory


def roughly_marched(equations: ShootingEquations, constant: Array, last: int) -> Array:
    """`marched` as planned for the first state. If it is stiff, by ``(I − h J) Δx = h f`` alone."""
    plan, order = equations.plan(constant, tolerance=None), equations.slots.order
    if not plan.stiff.any():
        return marched(equations, constant, plan, last=last)
    columns, trajectory = equations.columns(constant), constant.copy()
    starts, model = equations.starts(columns), equations.slots.model
    update, sizes = model.functions_at(equations.faults).update, equations.sizes(columns)[:order]
    _, (J,) = rates_and_jacobians(model.update, starts.pick(np.array([plan.stiff.argmax()])), sizes)
    trajectory[:order, 1:] = np.nan
    with suppress(ValueError):  # from where the plant fails, it is NaN
        for node, h in enumerate(starts.durations[:last]):
            state = trajectory[:order, node]
            rates = update(starts.times[node], state, starts.inputs[:, node])
            trajectory[:order, node + 1] = state + np.linalg.solve(np.eye(order) - h * J, h * rates)
    return trajectory


def simulated_trajectory(equations: ShootingEquations) -> tuple[Array, StepPlan]:
    """From the plant's initial state, without noise. Raises an `AemfError` where the plant fails.

    The substeps depend on the trajectory, so it is repeated with more where it proves to need them.
    """
    trajectory, plan = _first_run(equations)
    for _ in range(_MOST_RUNS - 1):
        needed = equations.plan(trajectory, tolerance=None)
        lacking = (needed.substeps > plan.substeps) | (needed.stiff & ~plan.stiff)
        meets_new_jumps = needed.jumps and not plan.jumps
        if not lacking.any() and not meets_new_jumps:
            break
        substeps = np.maximum(needed.substeps, plan.substeps)
        plan = StepPlan(
            substeps, needed.stiff | plan.stiff, plan.errors, needed.jumps or plan.jumps
        )
        trajectory = marched(equations, trajectory, plan)
    failed = ~np.isfinite(equations.defects(trajectory, plan)).all(0)
    if failed.any():
        raise equations.failure(trajectory, int(failed.argmax()))
    return trajectory, plan


def _first_run(equations: ShootingEquations) -> tuple[Array, StepPlan]:
    """Planned as if the plant stayed where it is."""
    order, end = equations.slots.order, len(equations.timeline.times) - 1
    trajectory, first_state = (
        np.zeros((equations.slots.rows, end + 1)),
        equations.slots.model.first_state,
    )
    trajectory[:order, 0] = 0 if first_state is None else first_state
    plan, first = StepPlan.exact(end + 1), 0
    while first < end:
        trajectory[:order, first:] = trajectory[:order, [first]]
        ahead = equations.plan(trajectory, tolerance=None)
        plan.substeps[first:], plan.stiff[first:] = ahead.substeps[first:], ahead.stiff[first:]
        plan = plan._replace(jumps=plan.jumps or ahead.jumps)
        last = min(first + _STIFF_STEPS, end) if plan.stiff[first] else end
        trajectory, first = marched(equations, trajectory, plan, first, last), last
    return trajectory, plan


def extended(equations: ShootingEquations, trajectory: Array, known: int) -> Array:
    """A guess for the nodes after the first `known`, in which `trajectory` stands still."""
    plan = equations.plan(trajectory, tolerance=None)
    if plan.jumps or plan.stiff[known - 1 :].any():
        return trajectory  # it would cost more than the steps of Newton that it saves
    ahead = marched(equations, trajectory, plan, known - 1)
    return np.where(np.isfinite(ahead), ahead, trajectory)


def _runge_kutta(
    update: PointFunction, starts: Starts, node: int, state: Array, substeps: int
) -> Array:
    """`numerics.integration`'s explicit method. On one point, plain calls are much faster."""
    time, h = float(starts.times[node]), float(starts.durations[node]) / substeps
    inputs, half_change = starts.inputs[:, node], h / 2 * starts.slopes[:, node]
    for _ in range(substeps):
        midway = inputs + half_change
        first = update(time, state, inputs)
        second = update(time + h / 2, state + h / 2 * first, midway)
        third = update(time + h / 2, state + h / 2 * second, midway)
        time, inputs = time + h, midway + half_change
        fourth = update(time, state + h * third, inputs)
        state = state + h / 6 * (first + 2 * (second + third) + fourth)
    return state
