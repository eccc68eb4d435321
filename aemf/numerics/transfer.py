"""State-space forms of transfer matrices, and changes of state that undo an arbitrary choice."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from aemf.base.types import TINY, Array
from aemf.numerics.lti import LTI, balancing, resolvent, transposed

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


def _by_free_responses(reference: LTI, plant: LTI, discrete: bool) -> LTI | None:
    poles = np.linalg.eigvals(reference.A).astype(complex)
    rates = np.abs(np.log(poles + TINY) if discrete else poles)
    fastest = (min(rates.max(), 1.0) if discrete else rates.max()) or 1.0
    slowest = rates[rates > _HIDDEN * fastest].min(initial=fastest)
    points = _RAY * np.geomspace(slowest / 2, 2 * fastest, 2 * plant.order + 1)
    plant = plant.rescaled(balancing(plant.A))
    wanted, own = (
        transposed(resolvent(system.A.T, system.C.T, np.exp(points) if discrete else points))
        for system in (reference, plant)
    )
    weights = 1 / np.maximum(np.linalg.norm(wanted, axis=2, keepdims=True), TINY)
    wanted, own = (
        np.vstack([*(weights * responses).real, *(weights * responses).imag])
        for responses in (wanted, own)
    )
    norms = np.maximum(np.linalg.norm(own, axis=0), TINY)
    T, _, rank, _ = np.linalg.lstsq(own / norms, wanted, rcond=_HIDDEN)
    if rank < plant.order:
        return None
    T = T / norms[:, None]  # the plant's states are T times the new ones
    return LTI(np.linalg.solve(T, plant.A @ T), np.linalg.solve(T, plant.B), plant.C @ T, plant.D)
