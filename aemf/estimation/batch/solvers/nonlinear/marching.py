"""Carry a course forward from one node to the next, by the plant's equations alone."""

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.batch.solvers.nonlinear.course import Along
from aemf.models.interface import PointFunction
from aemf.numerics.integration import Plan, Starts, stepped

#: Runs of a simulation at most, each with the substeps that the last proved to need.
_MOST_RUNS = 3
#: Steps after which a plant that was stiff is looked at again, as a tank is that starts empty.
_STIFF_STEPS = 8
#: Substeps that stand in for locating jumps, which is slow for one point at a time.
_AT_JUMPS = 8


def marched(
    along: Along, course: Array, plan: Plan, first: int = 0, last: int | None = None
) -> Array:
    """The states after node `first` are replaced. Beyond `last` or a failure, they are NaN."""
    course, columns, order = course.copy(), along.columns(course), along.slots.order
    starts, sizes = along.starts(columns), along.sizes(columns)[:order]
    model, state = along.slots.model, course[:order, first].copy()
    update = model.functions_at(along.faults).update
    course[:order, first + 1 :] = np.nan
    for node in range(first, course.shape[1] - 1 if last is None else last):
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
        course[:order, node + 1] = state
    return course


def simulated_course(along: Along) -> tuple[Array, Plan]:
    """From the plant's initial state, without noise. Raises an `AemfError` where the plant fails.

    The substeps depend on the course, so it is repeated with more where it proves to need them.
    """
    course, plan = _first_run(along)
    for _ in range(_MOST_RUNS - 1):
        needed = along.plan(course, checked=False)
        lacking = (needed.substeps > plan.substeps) | (needed.stiff & ~plan.stiff)
        meets_new_jumps = needed.jumps and not plan.jumps
        if not lacking.any() and not meets_new_jumps:
            break
        substeps = np.maximum(needed.substeps, plan.substeps)
        plan = Plan(substeps, needed.stiff | plan.stiff, plan.errors, needed.jumps or plan.jumps)
        course = marched(along, course, plan)
    failed = ~np.isfinite(along.misses(course, plan)).all(0)
    if failed.any():
        raise along.failure(course, int(failed.argmax()))
    return course, plan


def _first_run(along: Along) -> tuple[Array, Plan]:
    """Planned as if the plant stayed where it is."""
    order, end = along.slots.order, len(along.line.times) - 1
    course, first_state = np.zeros((along.slots.rows, end + 1)), along.slots.model.first_state
    course[:order, 0] = 0 if first_state is None else first_state
    plan, first = Plan.exact(end + 1), 0
    while first < end:
        course[:order, first:] = course[:order, [first]]
        ahead = along.plan(course, checked=False)
        plan.substeps[first:], plan.stiff[first:] = ahead.substeps[first:], ahead.stiff[first:]
        plan = plan._replace(jumps=plan.jumps or ahead.jumps)
        last = min(first + _STIFF_STEPS, end) if plan.stiff[first] else end
        course, first = marched(along, course, plan, first, last), last
    return course, plan


def extended(along: Along, course: Array, known: int) -> Array:
    """A guess for the nodes after the first `known`, in which `course` stands still."""
    plan = along.plan(course, checked=False)
    if plan.jumps or plan.stiff[known - 1 :].any():
        return course  # it would cost more than the steps of Newton that it saves
    ahead = marched(along, course, plan, known - 1)
    return np.where(np.isfinite(ahead), ahead, course)


def _runge_kutta(
    update: PointFunction, starts: Starts, node: int, state: Array, substeps: int
) -> Array:
    """`numerics.steps`'s explicit method. On one point, plain calls are three times as fast."""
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
