"""One step of ``x′ = f(t, x, v, p)`` from each of many starts, or *points*, at once.

Each point gets the method that suits it: Runge–Kutta, an implicit one if it is stiff, or one for
rates that jump. Each gives the change of the states, which keeps more digits than the new states
would. `sizes` are those of the states.

Dry friction's rates jump where the speed passes through zero. A smooth method would see that only
at its few stages, and so the step would jump as its start moves. Here the jump is found by
bisection, and the step goes on from there. Where the rates on both sides point at the jump, the
state slides along it, under a mix of them: Filippov's solution. That is how friction holds a body
at rest.

A `StepPlan` holds the choice, so that nearby starts can be stepped in just the same way: only then
do differences between them give derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: From times, states, inputs and parameters to the states' rates. Points are the last axis.
Rates = Callable[[Array, Array, Array, Array], Array]

#: The relative change by which the rates are differentiated. It is wide: J need not be exact, but
#: its rounding would spoil the derivatives that are taken of a whole step.
_DIFFERENCE = 1e-4
#: Euler's method with 1, 2, 3 and 4 steps, mixed in these weights, is of fourth order.
_EXTRAPOLATION = (-1 / 6, 4, -27 / 2, 32 / 3)

#: Points in one call of the function.
_BATCH = 2**13

#: Halvings that locate a jump.
_BISECTIONS = 20
#: A change of the rates that they bring down to this share was smooth.
_SMOOTH = 0.1
#: One that they raise this many times is a pole, which the line crosses and the plant does not.
_AT_A_POLE = 1e3
#: One that moves the states by this share of their size in a step is rounding.
_NEGLIGIBLE_JUMP = 1e-9
#: A jump is sought this many steps ahead, since a path that curves can meet it sooner than a line.
_AHEAD = 1.5

#: Unless less is asked for, a step's error may be this share of that state's mean change in one...
TOLERANCE = 1e-5
#: ...or this share of the state's size, for a plant at rest.
_ROUNDING = 1e-12
#: The first of those, for the steps that are differentiated.
_FOR_DERIVATIVES = 1e-3
#: Jumps are located less exactly.
_RESOLUTION_ACROSS_JUMPS = 3e-4
#: An error that a fast mode forgets at once counts this much.
_PASSING = 0.01
#: Twice the substeps leave a 16th of the error if the plant is smooth. This is counted on.
_GAIN = 8
#: A point that is left with this many times the tolerance is rough.
_ROUGH = 10
#: The most substeps: explicit, implicit and across jumps. A step that needs more has a kink in it.
_MOST_EXPLICIT, _MOST_IMPLICIT, _MOST_ACROSS_JUMPS = 32, 64, 4
#: A point is stiff if its fastest time constant goes into a step more than so many times.
_STIFF = 8.0
#: Of the Jacobian, to find its fastest mode.
_SQUARINGS = 5
#: A difference so many times as narrow tells a jump from a steep slope.
_NARROWER = 100.0


class Starts(NamedTuple):
    """The last axis of each array is that of the points."""

    times: Array
    durations: Array
    states: Array
    inputs: Array
    slopes: Array  # of the inputs, over time
    parameters: Array

    def pick(self, points: Array | slice) -> "Starts":
        return Starts(*(array[..., points] for array in self))

    def moved(self, after: Array | float, change: Array | float) -> "Starts":
        """To a time `after` the start, when the states have moved by `change`."""
        inputs = self.inputs + after * self.slopes
        return self._replace(times=self.times + after, states=self.states + change, inputs=inputs)

    def rates(self, function: Rates, after: Array | float = 0, change: Array | float = 0) -> Array:
        """Where `moved` leads."""
        inputs = self.inputs + after * self.slopes
        times = self.times + np.minimum(after, self.durations)  # what comes later is another step's
        return function(times, self.states + change, inputs, self.parameters)


def explicit(function: Rates, starts: Starts, sizes: Array) -> Array:
    """The classical Runge–Kutta method."""
    h, first = starts.durations, starts.rates(function)
    second = starts.rates(function, h / 2, h / 2 * first)
    third = starts.rates(function, h / 2, h / 2 * second)
    fourth = starts.rates(function, h, h * third)
    return h / 6 * (first + 2 * (second + third) + fourth)


def implicit(function: Rates, starts: Starts, sizes: Array, copies: int = 1) -> Array:
    """For stiff plants: the linearly implicit Euler method, extrapolated.

    Each Euler step of length τ solves ``(I − τ J) Δx = τ f``, with the inputs at its end. J is
    taken anew each time: an old one can send a fast state that moves far to another equilibrium.
    Any matrix near J will do, though, so `copies` of the points that were moved a little share it.
    """
    identity, total = np.eye(len(sizes)), np.zeros(starts.states.shape)
    originals = slice(len(starts.times) // copies)
    for steps, weight in enumerate(_EXTRAPOLATION, start=1):
        tau, change = starts.durations / steps, np.zeros(total.shape)
        for step in range(1, steps + 1):
            there = starts.moved(step * tau, change)
            rates, jacobians = rates_and_jacobians(function, there.pick(originals), sizes)
            rates = rates if copies == 1 else there.rates(function)
            matrices = identity - tau[originals, None, None] * (jacobians * sizes / sizes[:, None])
            sides = (tau * rates / sizes[:, None]).reshape(len(sizes), copies, -1)
            solved = np.linalg.solve(matrices, sides.transpose(2, 0, 1)).transpose(1, 2, 0)
            change = change + solved.reshape(total.shape) * sizes[:, None]
        total += weight * change
    return total


def rates_and_jacobians(function: Rates, starts: Starts, sizes: Array) -> tuple[Array, Array]:
    """f; and ``∂f/∂x`` as ``(points, states, states)``, which is zero where the function fails."""
    n, count = starts.states.shape
    moves, rates = np.diag(_DIFFERENCE * sizes, 1)[:n], np.empty((n, n + 1, count))
    for points in in_batches(count, n + 1):
        each = starts.pick(np.tile(np.arange(count)[points], n + 1))
        found = each.rates(function, 0, moves.repeat(points.stop - points.start, axis=1))
        rates[..., points] = found.reshape(n, n + 1, points.stop - points.start)
    jacobians = ((rates[:, 1:] - rates[:, :1]) / (_DIFFERENCE * sizes[:, None])).transpose(2, 0, 1)
    return rates[:, 0], np.where(np.isfinite(jacobians), jacobians, 0)


def in_batches(count: int, copies: int) -> list[slice]:
    """So many points, in parts whose copies stay in the processor's cache."""
    edges = np.linspace(0, count, -(-count * copies // _BATCH) + 1).astype(int).tolist()
    return list(map(slice, edges, edges[1:]))


class _Jumps(NamedTuple):
    """Along straight lines, in those `points` that have one."""

    points: Array
    shares: Array  # of the line, before the jump
    before: Array  # the rates just there
    after: Array


def has_jumps(function: Rates, starts: Starts, rates: Array, sizes: Array) -> bool:
    """Whether any step would meet one. `rates` are those at the starts."""
    return bool(len(_ahead(function, starts, rates, sizes).points))


def across_jumps(function: Rates, starts: Starts, sizes: Array) -> Array:
    """As `explicit`, which it is in the points that meet no jump. The others are of lower order."""
    changes, rates = explicit(function, starts, sizes), starts.rates(function)
    points, shares, before, after = _ahead(function, starts, rates, sizes)
    starts, rates = starts.pick(points), rates[:, points]
    reached = _AHEAD * shares * starts.durations
    time = np.minimum(reached, starts.durations)
    so_far = time * (rates + (before - rates) * time / (2 * reached + TINY))
    left = starts.durations - time
    changes[:, points] = so_far + left * _mixed_rates(
        function, starts.moved(starts.durations, so_far), left, (before, after), sizes
    )
    return changes


def _mixed_rates(
    function: Rates, at_jump: Starts, left: Array, sides: tuple[Array, Array], sizes: Array
) -> Array:
    """For the time that is `left`: those beyond the jump, or the mix that ends on it."""
    before, after = sides
    ends = at_jump.moved(0, left * after)
    there = ends.rates(function)
    back = np.flatnonzero(_distance(there, before, sizes) < _distance(there, after, sizes))
    line = (left * (before - after))[:, back]
    found = _located(function, ends.pick(back), there[:, back], 0 * left[back], line, sizes)
    shares = np.ones(len(back))  # of the rates before
    shares[found.points] = found.shares
    mean = (after + there) / 2  # Heun's method
    mean[:, back] = after[:, back] + shares * (before - after)[:, back]
    return mean


def _ahead(function: Rates, starts: Starts, rates: Array, sizes: Array) -> _Jumps:
    time = _AHEAD * starts.durations
    return _located(function, starts, rates, time, time * rates, sizes)


def _located(
    function: Rates, starts: Starts, rates: Array, time: Array, change: Array, sizes: Array
) -> _Jumps:
    """On the lines that take `time` and make this `change`. Keep the half that changes more."""
    points: Array = np.arange(len(time))
    shares: Array = np.zeros(len(time))
    width = 1.0
    before, after = rates, starts.rates(function, time, change)
    whole = _distance(before, after, sizes)
    least = _SMOOTH * whole + _NEGLIGIBLE_JUMP / starts.durations
    for _ in range(_BISECTIONS):
        if not len(points):
            break
        width /= 2
        middle = starts.rates(function, (shares + width) * time, (shares + width) * change)
        first, second = _distance(before, middle, sizes), _distance(middle, after, sizes)
        later = second > first
        before, after = np.where(later, middle, before), np.where(later, after, middle)
        shares = shares + later * width
        kept = (np.maximum(first, second) > least) & (first + second < _AT_A_POLE * whole[points])
        if not kept.all():
            starts, points, shares, least = (
                starts.pick(kept),
                points[kept],
                shares[kept],
                least[kept],
            )
            time, change, before, after = (
                time[kept],
                change[:, kept],
                before[:, kept],
                after[:, kept],
            )
    return _Jumps(points, shares + width / 2, before, after)


def _distance(rates: Array, others: Array, sizes: Array) -> Array:
    return np.asarray(1 / sizes @ np.abs(rates - others))


class StepPlan(NamedTuple):
    """How each point is stepped."""

    substeps: Array
    stiff: Array
    #: What is left of the step's error, as a share of the states' mean change in a step.
    errors: Array
    #: Whether the rates jump anywhere. Then every point that is not stiff looks out for that.
    jumps: bool = False
    #: If it was checked: the error that is left in each state, ``(states, points)``.
    leftover: Array | None = None
    #: And the substeps that derivatives need, whose error only slows a fit and does not bias it.
    fewer_substeps: Array | None = None

    @classmethod
    def exact(cls, points: int) -> "StepPlan":
        return cls(np.ones(points, int), np.zeros(points, bool), np.zeros(points))

    @property
    def rough(self) -> Array:
        """The points that may have a jump or a kink in their step."""
        return np.asarray((self.errors > _ROUGH * TOLERANCE) | self.jumps)

    @property
    def resolution(self) -> float:
        """Of a run of steps and of its derivatives, as a share of the signals' variation."""
        return _RESOLUTION_ACROSS_JUMPS if self.jumps else TOLERANCE

    def for_derivatives(self) -> "StepPlan":
        return self if self.fewer_substeps is None else self._replace(substeps=self.fewer_substeps)

    def pick(self, points: Array | slice) -> "StepPlan":
        return StepPlan(self.substeps[points], self.stiff[points], self.errors[points], self.jumps)


def planned(
    function: Rates, starts: Starts, sizes: Array, tolerance: float | None = TOLERANCE
) -> StepPlan:
    """Enough substeps for each point's fastest mode. `sizes` are those of the states.

    They are then doubled until that changes the step by less than `tolerance`, if there is one.
    """
    rates, jacobians = rates_and_jacobians(function, starts, sizes)
    speeds = _speeds(jacobians, starts, sizes)
    if (speeds > _STIFF).any():  # a jump looks steep too, but not equally so over each difference
        _, narrower = rates_and_jacobians(function, starts, sizes / _NARROWER)
        least, most = np.sort(np.abs([narrower, jacobians]), axis=0)
        is_jump = most > _NARROWER / 2 * least
        jacobians = np.where(is_jump, 0, jacobians)
        speeds = _speeds(jacobians, starts, sizes)
    stiff = speeds > _STIFF
    substeps = np.where(stiff, 1, 2 ** np.ceil(np.log2(np.clip(speeds, 1, _STIFF)))).astype(int)
    jumps = has_jumps(function, starts.pick(~stiff), rates[:, ~stiff], sizes)
    plan, open_points = (
        StepPlan(substeps, stiff, np.zeros(len(stiff)), jumps),
        np.arange(len(stiff)),
    )
    if tolerance is None:
        return plan
    most = np.where(stiff, _MOST_IMPLICIT, _MOST_ACROSS_JUMPS if jumps else _MOST_EXPLICIT)
    changes = stepped(function, starts, plan, sizes)
    units = _typical(changes) + _ROUNDING / TOLERANCE * sizes[:, None]
    scaled, leftover = jacobians * starts.durations[:, None, None], np.zeros(changes.shape)
    fewer = substeps.copy()
    while len(open_points):
        finer = plan.pick(open_points)._replace(substeps=2 * substeps[open_points])
        better = stepped(function, starts.pick(open_points), finer, sizes)
        lasting = _lasting(better - changes[:, open_points], scaled[open_points], finer.stiff)
        errors = (np.abs(lasting) / units).max(0, initial=0)
        changes[:, open_points] = better
        doubled = ~(errors <= tolerance)
        substeps[open_points[doubled]] *= 2
        fewer[open_points[doubled & ~(errors <= _FOR_DERIVATIVES)]] *= 2
        plan.errors[open_points] = errors = np.where(doubled, errors / _GAIN, errors)
        leftover[:, open_points] = np.where(doubled, lasting / _GAIN, lasting)
        # Substeps cannot help where the function fails, but one that overshot may have led there.
        hopeless = np.isnan(errors) & (finer.substeps > _STIFF)
        going_on = ~(errors <= tolerance) & ~hopeless & (finer.substeps < most[open_points])
        open_points = open_points[going_on]
        if errors[going_on].sum() <= tolerance * len(stiff):  # a few kinks do not add up to much
            break
    leftover = np.nan_to_num(leftover, posinf=0, neginf=0)
    return plan._replace(leftover=leftover, fewer_substeps=np.where(plan.rough, substeps, fewer))


def stepped(
    function: Rates, starts: Starts, plan: StepPlan, sizes: Array, copies: int = 1
) -> Array:
    """The change of the states. The points may be several `copies`, one after the other."""
    changes = np.zeros(starts.states.shape)
    substeps = starts._replace(durations=starts.durations / plan.substeps)
    methods: list[Callable[[Rates, Starts, Array], Array]]
    methods = [across_jumps if plan.jumps else explicit, partial(implicit, copies=copies)]
    for stiff, method in enumerate(methods):
        counts = np.where(plan.stiff == stiff, plan.substeps, 0)
        points: Array | slice = slice(None)
        going = substeps
        for done in range(counts.max(initial=0)):
            if done & (done - 1) == 0 and (counts <= done).any():  # counts are powers of two
                points = np.flatnonzero(counts > done)
                going = substeps.pick(points)
            here = going.moved(done * going.durations, changes[:, points]) if done else going
            changes[:, points] += method(function, here, sizes)
    return changes


def _speeds(jacobians: Array, starts: Starts, sizes: Array) -> Array:
    """The largest eigenvalue of h J in size, from above, by Gelfand's ``‖Mᵏ‖^(1/k)``."""
    power = jacobians * (sizes / sizes[:, None]) * starts.durations[:, None, None]
    speeds = np.ones(len(power))
    for squarings in range(_SQUARINGS + 1):
        power = power @ power if squarings else power
        norms = np.abs(power).sum(2).max(1, initial=0) + TINY
        speeds, power = speeds * norms ** (0.5**squarings), power / norms[:, None, None]
        if (speeds <= 1).all():  # one step is enough, whatever they are
            break
    return np.nan_to_num(speeds)


def _lasting(errors: Array, jacobians: Array, stiff: Array) -> Array:
    """Less most of what fast modes forget at once: Shampine's ``(I − h J)⁻¹ e``, from h J."""
    if stiff.any():
        matrices, own = np.eye(len(errors)) - jacobians[stiff], errors[:, stiff]
        lasting = np.linalg.solve(matrices, own.T[..., None])[..., 0].T
        errors[:, stiff] = np.maximum(np.abs(lasting), _PASSING * np.abs(own))
    return errors


def _typical(changes: Array) -> Array:
    finite = np.isfinite(changes)
    total = np.abs(changes).sum(1, where=finite, keepdims=True)
    return np.asarray(total / np.maximum(finite.sum(1, keepdims=True), 1) + TINY)
