"""Newton's method for equations whose unknowns and values may be in any units.

A step is halved until the one that would follow is shorter. Lengths are measured after the
Jacobian's rows and columns have been scaled alike, so that the units do not matter.
"""

from collections.abc import Callable

import numpy as np

from aemf.base.types import Array

#: Steps at most, and halvings of each.
_STEPS, _HALVINGS = 40, 30
#: The relative step of the differences. At zero it is absolute.
_DIFFERENCE = 1e-5
#: Directions that show less than this are the differences' error.
_DEPENDENT = 1e-8
#: A step of this share of each unknown is the last.
_ROUGHLY = 1e-4


def solve_equations(function: Callable[[Array], Array], start: Array) -> Array:
    """Roughly, a zero of `function` near `start`. It may raise a `ValueError` out of its range."""
    values, residual, step = start, function(start), 0 * start
    for _ in range(_STEPS if len(start) and len(residual) else 0):
        sizes = np.maximum(np.abs(values), np.abs(step))
        jacobian = _jacobian(function, values, residual, np.where(sizes > 0, sizes, 1.0))
        rows, columns = _scales(jacobian)
        inverse = np.linalg.pinv(jacobian * rows[:, None] * columns, _DEPENDENT) * rows
        step = -columns * (inverse @ residual)
        for share in 0.5 ** np.arange(_HALVINGS):
            there = _tried(function, values + share * step, residual)
            if np.linalg.norm(inverse @ there) < np.linalg.norm(inverse @ residual):
                break
        else:
            break
        values, residual = values + share * step, there
        if (np.abs(share * step) <= _ROUGHLY * np.abs(values)).all():
            break
    return values


def _jacobian(
    function: Callable[[Array], Array], values: Array, residual: Array, sizes: Array
) -> Array:
    """By central differences, which are exactly zero at a turning point; one-sided at an edge."""
    moves = _DIFFERENCE * sizes
    ahead, behind = (
        np.array([_tried(function, values + side * move, residual) for move in np.diag(moves)])
        for side in (1, -1)
    )
    changes = np.where(np.isfinite(behind), (ahead - behind) / 2, ahead - residual)
    return np.nan_to_num(changes.T / moves, posinf=0, neginf=0)


def _tried(function: Callable[[Array], Array], values: Array, like: Array) -> Array:
    try:
        return function(values)
    except ValueError:
        return np.nan * like


def _scales(matrix: Array) -> tuple[Array, Array]:
    """Those of the rows and columns that bring the logarithms of the entries nearest to zero."""
    present = matrix != 0
    logs = np.log(np.abs(matrix), where=present, out=np.zeros(matrix.shape))
    normal = np.block([[np.diag(present.sum(1)), present], [present.T, np.diag(present.sum(0))]])
    scales = np.exp(np.linalg.lstsq(normal, -np.r_[logs.sum(1), logs.sum(0)], rcond=None)[0])
    return scales[: len(matrix)], scales[len(matrix) :]
