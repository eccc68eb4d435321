"""Carry a trajectory forward from one node to the next, by the plant's equations alone."""

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.likelihood.equations import Equations
from aemf.models.interface import PointFunction
from aemf.numerics.integration import Starts, StepPlan, stepped

#: Runs of a simulation at most, each with the substeps that the last proved to need.
_MOST_RUNS = 3
#: Steps after which a plant that was stiff is looked at again, as a tank is that starts empty.
_STIFF_STEPS = 8
#: Substeps that stand in for locating jumps, which is slow for one point at a time.
_AT_JUMPS = 8


def marched(
    equations: Equations, trajectory: Array, plan: StepPlan, first: int = 0, last: int | None = None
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


def simulated_trajectory(equations: Equations) -> tuple[Array, StepPlan]:
    """From the plant's initial state, without noise. Raises an `AemfError` where the plant fails.

    The substeps depend on the trajectory, so it is repeated with more where it proves to need them.
    """
    trajectory, plan = _first_run(equations)
    for _ in range(_MOST_RUNS - 1):
        needed = equations.plan(trajectory, checked=False)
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


def _first_run(equations: Equations) -> tuple[Array, StepPlan]:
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
        ahead = equations.plan(trajectory, checked=False)
        plan.substeps[first:], plan.stiff[first:] = ahead.substeps[first:], ahead.stiff[first:]
        plan = plan._replace(jumps=plan.jumps or ahead.jumps)
        last = min(first + _STIFF_STEPS, end) if plan.stiff[first] else end
        trajectory, first = marched(equations, trajectory, plan, first, last), last
    return trajectory, plan


def extended(equations: Equations, trajectory: Array, known: int) -> Array:
    """A guess for the nodes after the first `known`, in which `trajectory` stands still."""
    plan = equations.plan(trajectory, checked=False)
    if plan.jumps or plan.stiff[known - 1 :].any():
        return trajectory  # it would cost more than the steps of Newton that it saves
    ahead = marched(equations, trajectory, plan, known - 1)
    return np.where(np.isfinite(ahead), ahead, trajectory)


def _runge_kutta(
    update: PointFunction, starts: Starts, node: int, state: Array, substeps: int
) -> Array:
    """`numerics.integration`'s explicit method. On one point, plain calls are three times as fast."""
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
