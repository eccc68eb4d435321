"""How a fault enters a model, and the three usual ones ready made."""

from numbers import Integral

import control
import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.numerics.polynomial import PolynomialLike, PolynomialMatrix


class Fault:
    """The matrices H′(q) and L′(q) that one fault multiplies in equation (1).

    Parameters
    ----------
    H, L : PolynomialMatrix or array_like, optional
        Of the shapes of the system's H and L. One left out is zero.
    """

    def __init__(self, H: PolynomialLike | None = None, L: PolynomialLike | None = None) -> None:
        if H is None and L is None:
            raise AemfError("A Fault needs H, L or both: the matrices that it multiplies.")
        self.H = None if H is None else PolynomialMatrix(H)
        self.L = None if L is None else PolynomialMatrix(L)

    def __repr__(self) -> str:
        return f"Fault with\nH: {self.H!r}\nL: {self.L!r}"


def actuator_gain(plant: control.StateSpace, input: str | int) -> dict[str, Array]:
    """The fault for `DAESystem.from_state_space` that multiplies an input by ``1 + f``.

    `plant` is the `control.StateSpace`, and `input` a label or an index from 0.
    """
    checks.instance(plant, "plant", control.StateSpace)
    mask = np.arange(plant.ninputs) == _index(input, plant.input_labels, "input")
    return {"B": plant.B * mask, "D": plant.D * mask}


def sensor_gain(plant: control.StateSpace, output: str | int) -> dict[str, Array]:
    """The fault for `DAESystem.from_state_space` that multiplies an output by ``1 + f``.

    `plant` is the `control.StateSpace`, and `output` a label or an index from 0.
    """
    checks.instance(plant, "plant", control.StateSpace)
    mask = np.arange(plant.noutputs)[:, None] == _index(output, plant.output_labels, "output")
    return {"C": plant.C * mask, "D": plant.D * mask}


def matrix_entry(
    plant: control.StateSpace,
    matrix: str,
    row: str | int,
    column: str | int,
    *,
    scale: float | None = None,
) -> dict[str, Array]:
    """The fault for `DAESystem.from_state_space` that adds ``f * scale`` to one entry.

    `matrix` is "A", "B", "C" or "D"; `row` and `column` are labels or indices from 0. `scale` is
    the entry itself by default, so that f is its relative change.
    """
    checks.instance(plant, "plant", control.StateSpace)
    checks.choice(matrix, "matrix", ("A", "B", "C", "D"))
    i = _index(row, plant.state_labels if matrix in "AB" else plant.output_labels, "row")
    j = _index(column, plant.state_labels if matrix in "AC" else plant.input_labels, "column")
    change = np.zeros(getattr(plant, matrix).shape)
    change[i, j] = (
        getattr(plant, matrix)[i, j] if scale is None else checks.shaped(scale, "scale", ())
    )
    if not change.any():
        raise AemfError(
            f"{matrix}[{i}, {j}] is zero, so it has no relative change. Give a non-zero scale: "
            "the change of the entry at f = 1."
        )
    return {matrix: change}


def _index(key: str | int, labels: list[str], name: str) -> int:
    if isinstance(key, Integral):
        return checks.count(key, name, 0, len(labels) - 1)
    return checks.positions([key], labels, name)[0]
