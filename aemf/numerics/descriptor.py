"""From polynomial equations to state space, for a stack of systems in one set of states.

Gaussian elimination keeps the states physical, so they stay continuous when a fault changes the
plant during a run. An entry counts as zero only where its terms cancel, which makes no decision
depend on units. The first system of the stack chooses which variables remain states.
"""

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.numerics.lti import LTI

_CANCELLED = 1e-11


def realise(equations: Array, unknown: int, outputs: list[int]) -> LTI:
    """Solve ``M(q) [ξ; v] = 0``, a stack ``(systems, degree + 1, rows, columns)``, for ξ.

    Gives the systems from v to ``ξ[outputs]``. Their states are the unknowns in order, each with
    its powers of q below the highest, less those that a constraint fixes.
    """
    systems, terms, rows, columns = equations.shape
    inputs = columns - unknown
    used = np.abs(equations).max((0, 2)) > 0
    degrees = [int(np.flatnonzero(used[:, j]).max(initial=0)) for j in range(unknown)]
    # One variable for each power of each unknown; all but the top power are states.
    origin = np.array([(j, k) for j in range(unknown) for k in range(degrees[j] + 1)])
    states = [i for i, (j, k) in enumerate(origin) if k < degrees[j]]
    free = [i for i in range(len(origin)) if i not in states]
    width, depth = len(origin), terms + len(states)
    # Each row is an expression in the variables and in v, q v, q² v, ...
    table = np.zeros((systems, rows + len(states) + len(outputs), width + depth * inputs), complex)
    table[:, :rows, :width] = equations[:, origin[:, 1], :, origin[:, 0]].transpose(1, 2, 0)
    given = equations[..., unknown:].transpose(0, 2, 1, 3).reshape(systems, rows, -1)
    table[:, :rows, width : width + terms * inputs] = given
    rate = {state: rows + i for i, state in enumerate(states)}
    shown = list(range(rows + len(states), table.shape[1]))
    table[:, list(rate.values()), [state + 1 for state in states]] = 1
    table[:, shown, np.searchsorted(origin[:, 0], outputs)] = 1

    pending = list(range(rows))
    while pending:
        while pivot := _pivot(table, pending, free):
            _eliminate(table, *pivot)
            pending.remove(pivot[0])
            free.remove(pivot[1])
        if table[:, pending][:, :, free].any():
            raise AemfError(
                "A fault changes the order of the plant: it adds a derivative that the healthy "
                "equations lack, or removes one. Give that term a non-zero value in both."
            )
        if pending:
            _use_constraint(table, pending, rate, width, inputs)

    kept = sorted(rate)
    top, bottom = table[:, [rate[state] for state in kept]], table[:, shown]
    A, C = top[:, :, kept], bottom[:, :, kept]
    B, D = np.split(top[..., width:], depth, -1), np.split(bottom[..., width:], depth, -1)
    for k in range(depth - 1, 0, -1):  # shift the state to absorb derivatives of the inputs
        B[k - 1] = _sum(B[k - 1], A, B[k])
        D[k - 1] = _sum(D[k - 1], C, B[k])
        if D[k].any():
            raise AemfError(
                "The plant is improper: an output follows a derivative, or a future value, of an "
                "input, disturbance or noise. Add the lag that the real plant has."
            )
    return LTI(A, B[0], C, D[0])


def _sum(base: Array, left: Array, right: Array) -> Array:
    """``base + left @ right``, exactly zero where the terms cancel."""
    result = base + left @ right
    x, a, b = np.abs(base.real), np.abs(left.real), np.abs(right.real)
    result.real[np.abs(result.real) <= _CANCELLED * (x + a @ b)] = 0
    size = np.abs(base.imag) + np.abs(left.imag) @ b + a @ np.abs(right.imag)
    result.imag[np.abs(result.imag) <= _CANCELLED * size] = 0
    return result


def _pivot(table: Array, rows: list[int], columns: list[int]) -> tuple[int, int] | None:
    """The entry that is largest for its row and column, in every system of the stack."""
    size = np.abs(table[:, rows][:, :, columns].real)
    if not size[0].any():
        return None
    size = size.min(0) if size.min(0).any() else size[0]
    for axis in (0, 1):
        size = size / np.maximum(size.max(axis, keepdims=True), 1e-300)
    fill = np.count_nonzero(size, 1)[:, None] * np.count_nonzero(size, 0)
    row, column = np.unravel_index(np.where(size > 0.1, fill, np.inf).argmin(), size.shape)
    return rows[row], columns[column]


def _eliminate(table: Array, row: int, column: int) -> None:
    """Solve one row for one variable, and substitute it everywhere."""
    pivot = table[:, row, column]
    if not pivot.real.all():
        raise AemfError(
            "The equations are singular at these faults: a leading coefficient, such as a mass, "
            "is zero. Use smaller faults."
        )
    solution = table[:, [row]] / pivot[:, None, None]
    touched = np.flatnonzero(table[:, :, column].any(0))
    table[:, touched] = _sum(table[:, touched], -table[:, touched][:, :, [column]], solution)
    table[:, :, column] = 0


def _use_constraint(
    table: Array, pending: list[int], rate: dict[int, int], width: int, inputs: int
) -> None:
    """Solve an equation among states for one of them, and put its derivative in its place."""
    states = sorted(rate)
    pivot = _pivot(table[:1], pending, states)
    if pivot is None:
        raise AemfError(
            "The equations do not determine the outputs: some are dependent, or E and A form a "
            "singular pencil. Remove the redundant equation, or declare the free signal a "
            "disturbance."
        )
    row, state = pivot
    advanced = np.zeros_like(table[:, [row]])
    advanced[:, 0, width + inputs :] = table[:, row, width : table.shape[2] - inputs]
    advanced = _sum(advanced, table[:, [row]][:, :, states], table[:, [rate[s] for s in states]])
    del rate[state]
    spare = np.concatenate([table, advanced], 1)
    _eliminate(spare, row, state)
    table[:] = spare[:, :-1]
    table[:, row] = spare[:, -1]
