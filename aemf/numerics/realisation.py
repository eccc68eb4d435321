"""State-space forms of polynomial equations ``M(q) [x; y; u] = 0`` and of transfer matrices.

Equations are reduced by Gaussian elimination, for a stack of systems in one set of states, which
the first of them chooses. That keeps the states physical, so they stay continuous when a fault
changes the plant during a run. An entry counts as zero only where its terms cancel, which makes no
decision depend on units.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.numerics.lti import LTI, balancing, resolvent, transposed

_CANCELLED = 1e-11

#: Polynomials in descending powers, by output and input.
Polynomials = Sequence[Sequence[Array]]
#: The ``(output, input)`` of entries that share a denominator, all in one row or in one column.
Group = tuple[tuple[int, int], ...]

#: Denominators whose coefficients agree to this share are the same.
_SAME = 1e-12
#: A state that shows less than this beside the others cannot be followed from plant to plant.
_HIDDEN = 1e-9
#: The direction in the s-plane along which plants are compared: clear of every stable pole.
_RAY = 0.3 + 0.95j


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


def shared_denominators(denominators: Sequence[Polynomials]) -> tuple[Group, ...]:
    """The entries that share a denominator in each of several plants, by columns or by rows.

    Whichever needs fewer states is taken. Two plants tell a shared denominator from a coincidence.
    """
    rows, columns = len(denominators[0]), len(denominators[0][0])

    def same(first: tuple[int, int], second: tuple[int, int]) -> bool:
        pairs = [(d[first[0]][first[1]], d[second[0]][second[1]]) for d in denominators]
        return all(
            len(a) == len(b) and np.allclose(a / a[0], b / b[0], rtol=_SAME, atol=0)
            for a, b in pairs
        )

    def grouped(lines: list[list[tuple[int, int]]]) -> tuple[Group, ...]:
        groups: list[Group] = []
        for line in lines:
            while line:
                groups.append(tuple(entry for entry in line if same(line[0], entry)))
                line = [entry for entry in line if entry not in groups[-1]]
        return tuple(groups)

    def order(groups: tuple[Group, ...]) -> int:
        return sum(len(denominators[0][i][j]) - 1 for (i, j), *_ in groups)

    by_column = grouped([[(i, j) for i in range(rows)] for j in range(columns)])
    by_row = grouped([[(i, j) for j in range(columns)] for i in range(rows)])
    return min(by_column, by_row, key=order)


def companion_form(
    numerators: Polynomials, denominators: Polynomials, groups: Sequence[Group]
) -> LTI:
    """A proper transfer matrix, with one companion block for each group.

    A column's block is in controller form, and a row's in observer form. The matrices are smooth in
    the coefficients, and none is dropped however small it is.
    """
    rows, columns = len(numerators), len(numerators[0])
    A, B, C, D = [], [np.zeros((0, columns))], [np.zeros((rows, 0))], np.zeros((rows, columns))
    for group in groups:
        row, column = group[0]
        monic = denominators[row][column] / denominators[row][column][0]
        order = len(monic) - 1
        companion = np.eye(order, k=-1)
        companion[:1] = -monic[1:]
        to_states, to_outputs = np.zeros((order, columns)), np.zeros((rows, order))
        in_one_column = all(j == column for _, j in group)
        for i, j in group:
            numerator = np.zeros(order + 1)
            numerator[order + 1 - len(numerators[i][j]) :] = numerators[i][j]
            numerator /= denominators[i][j][0]
            D[i, j] = numerator[0]
            remainder = numerator[1:] - numerator[0] * monic[1:]
            if in_one_column:
                to_states[:1, j], to_outputs[i] = 1, remainder
            else:
                to_states[:, j], to_outputs[i, :1] = remainder, 1
        A.append(companion if in_one_column else companion.T)
        B.append(to_states)
        C.append(to_outputs)
    order = sum(map(len, A))
    return LTI(block_diag(*A).reshape(order, order), np.vstack(B), np.hstack(C), D)


def in_states_of(reference: LTI, plant: LTI, *, discrete: bool) -> LTI | None:
    """`plant` in the states that make it most like `reference`; None if that is not unique.

    The states are those whose free responses ``C (s I − A)⁻¹`` come nearest to the reference's. The
    result depends on the plant's transfer matrix alone, and smoothly, whatever states it came in.
    """
    aligned = _by_free_responses(reference, plant, discrete)
    if aligned is not None:
        return aligned
    dual = _by_free_responses(_dual(reference), _dual(plant), discrete)
    return None if dual is None else _dual(dual)


def _dual(system: LTI) -> LTI:
    return LTI(*map(transposed, (system.A, system.C, system.B, system.D)))


def change_of_states(
    reference: LTI, plant: LTI, derivatives: LTI, *, discrete: bool
) -> tuple[Array, Array]:
    """T, whose columns are the reference's states among the plant's; and its derivatives.

    Those are along a stack of the plant's. As the plant moves away from the reference, each free
    response keeps its numerator, as the noise of an ARMAX model does. With O the plant's free
    responses, and W the reference's over the plant's denominator, T solves ``O T = W`` at best.
    """
    scales = balancing(plant.A)
    plant, derivatives = plant.rescaled(scales), derivatives.rescaled(scales)
    points, weights = _points_to_match(reference, discrete)
    resolvents = resolvent(plant.A, np.eye(plant.order), points)
    responses = plant.C @ resolvents
    own = _real_rows(weights * responses)
    changes = _real_rows(
        weights * (derivatives.C[:, None] + responses @ derivatives.A[:, None]) @ resolvents
    )
    ratios = np.exp(_log_denominator(reference, points) - _log_denominator(plant, points))
    targets = weights * ratios[:, None, None] * _free_responses(reference, points)
    of_ratios = np.einsum("pij,kji->kp", resolvents, derivatives.A)[..., None, None]
    wanted, wanted_changes = _real_rows(targets), _real_rows(of_ratios * targets)
    norms = np.maximum(np.linalg.norm(own, axis=0), TINY)
    inverse = np.linalg.pinv(own / norms, _HIDDEN) / norms[:, None]
    T = inverse @ wanted
    by_misfit = inverse.T @ transposed(changes) @ (wanted - own @ T)
    T_derivatives = inverse @ (by_misfit + wanted_changes - changes @ T)
    return T / scales[:, None], T_derivatives / scales[:, None]


def _log_denominator(system: LTI, points: Array) -> Array:
    return np.asarray(np.log(points[:, None] - np.linalg.eigvals(system.A)).sum(1))


def _by_free_responses(reference: LTI, plant: LTI, discrete: bool) -> LTI | None:
    plant = plant.rescaled(balancing(plant.A))
    points, weights = _points_to_match(reference, discrete)
    own, wanted = (_real_rows(weights * _free_responses(x, points)) for x in (plant, reference))
    norms = np.maximum(np.linalg.norm(own, axis=0), TINY)
    T, _, rank, _ = np.linalg.lstsq(own / norms, wanted, rcond=_HIDDEN)
    if rank < plant.order:
        return None
    T = T / norms[:, None]  # the plant's states are T times the new ones
    return LTI(np.linalg.solve(T, plant.A @ T), np.linalg.solve(T, plant.B), plant.C @ T, plant.D)


def _points_to_match(reference: LTI, discrete: bool) -> tuple[Array, Array]:
    """Points that span its poles, and a weight for each point and output."""
    poles = np.linalg.eigvals(reference.A).astype(complex)
    rates = np.abs(np.log(poles + TINY) if discrete else poles)
    fastest = (min(rates.max(), 1.0) if discrete else rates.max()) or 1.0
    slowest = rates[rates > _HIDDEN * fastest].min(initial=fastest)
    points = _RAY * np.geomspace(slowest / 2, 2 * fastest, 2 * reference.order + 1)
    points = np.exp(points) if discrete else points
    norms = np.linalg.norm(_free_responses(reference, points), axis=2, keepdims=True)
    return points, 1 / np.where(norms > 0, norms, np.inf)


def _free_responses(system: LTI, points: Array) -> Array:
    return transposed(resolvent(system.A.T, system.C.T, points))


def _real_rows(responses: Array) -> Array:
    """From ``(..., points, outputs, states)`` to ``(..., rows, states)``."""
    *stack, points, outputs, states = responses.shape
    rows = responses.reshape(*stack, points * outputs, states)
    return np.concatenate([rows.real, rows.imag], axis=-2)
