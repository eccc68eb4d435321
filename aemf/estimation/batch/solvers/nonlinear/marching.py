"""Carry a course forward from one node to the next, by the plant's equations alone."""

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.batch.solvers.nonlinear.course import Along
from aemf.model.interface import PointFunction
from aemf.numerics.steps.plan import Plan, stepped
from aemf.numerics.steps.starts import Starts

#: Runs of a simulation at most, each with the substeps that the last proved to need.
_MOST_RUNS = 3


def marched(along: Along, course: Array, plan: Plan, first: int = 0) -> Array:
    """The states after node `first` are replaced. From where the plant fails, they are NaN."""
    course, columns, order = course.copy(), along.columns(course), along.slots.order
    starts, sizes = along.starts(columns), along.sizes(columns)[:order]
    model, state = along.slots.model, course[:order, first].copy()
    update = model.functions_at(along.faults).update
    course[:order, first + 1 :] = np.nan
    for node in range(first, course.shape[1] - 1):
        try:
            if model.ports.dt:
                state = update(starts.times[node], state, starts.inputs[:, node])
            elif plan.stiff[node] or plan.jumps:
                start = starts.pick(slice(node, node + 1))._replace(states=state[:, None])
                own_plan = plan.pick(slice(node, node + 1))
                state = state + stepped(model.update, start, own_plan, sizes)[:, 0]
            else:
                state = _runge_kutta(update, starts, node, state, int(plan.substeps[node]))
        except AemfError:
            break
        course[:order, node + 1] = state
    return course


def simulated_course(along: Along) -> tuple[Array, Plan]:
    """From the plant's initial state, without noise. Raises an `AemfError` where the plant fails.

    The substeps depend on the course, so it is repeated with more where it proves to need them.
    """
    course, first_state = (
        np.zeros((along.slots.rows, len(along.line.times))),
        along.slots.model.first_state,
    )
    if first_state is not None:
        course[: len(first_state)] = first_state[:, None]
    plan = along.plan(course, checked=False)
    for _ in range(_MOST_RUNS):
        course = marched(along, course, plan)
        needed = along.plan(course, checked=False)
        enough = (needed.substeps <= plan.substeps) & (needed.stiff <= plan.stiff)
        if enough.all() and needed.jumps <= plan.jumps:
            break
        substeps = np.maximum(needed.substeps, plan.substeps)
        plan = Plan(substeps, needed.stiff | plan.stiff, plan.errors, needed.jumps or plan.jumps)
    failed = ~np.isfinite(along.misses(course, plan)).all(0)
    if failed.any():
        raise along.failure(course, int(failed.argmax()))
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
