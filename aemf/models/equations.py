"""Equation (1) as users write it, and how a fault enters it. Three usual faults are ready made."""

from collections.abc import Mapping
from numbers import Integral
from typing import NamedTuple

import control
import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.models.families import AffineEquations
from aemf.models.ports import Sizes
from aemf.numerics.polynomial import PolynomialLike, PolynomialMatrix, joined, padded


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

    Returns
    -------
    dict
        The changes of the plant's matrices for f = 1.

    Examples
    --------
    >>> aemf.actuator_gain(control.ss(-1, 2, 1, 0), 0)["B"]
    array([[2.]])
    """
    checks.instance(plant, "plant", control.StateSpace)
    mask = np.arange(plant.ninputs) == _index(input, plant.input_labels, "input")
    return {"B": plant.B * mask, "D": plant.D * mask}


def sensor_gain(plant: control.StateSpace, output: str | int) -> dict[str, Array]:
    """The fault for `DAESystem.from_state_space` that multiplies an output by ``1 + f``.

    `plant` is the `control.StateSpace`, and `output` a label or an index from 0.

    Returns
    -------
    dict
        The changes of the plant's matrices for f = 1.

    Examples
    --------
    >>> aemf.sensor_gain(control.ss(-1, 1, 3, 0), 0)["C"]
    array([[3.]])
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

    Returns
    -------
    dict
        The change of that matrix for f = 1.

    Examples
    --------
    >>> aemf.matrix_entry(control.ss(-4, 1, 1, 0), "A", 0, 0)["A"]
    array([[-4.]])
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


class Equations(NamedTuple):
    """The matrices of ``H ξ + L z + W w = 0``, or their derivatives by one fault."""

    H: PolynomialMatrix
    L: PolynomialMatrix
    W: PolynomialMatrix


def affine_equations(
    H: PolynomialLike,
    L: PolynomialLike,
    W: PolynomialLike | None,
    faults: Mapping[str, Fault],
    sizes: Sizes,
) -> AffineEquations:
    """Check the shapes of equation (1) and pack it."""
    H, L = _matrix(H, "H"), _matrix(L, "L")
    rows = H.shape[0]
    W = _matrix(np.zeros((rows, 0)) if W is None else W, "W")
    if L.shape != (rows, sizes.y + sizes.u) or W.shape[0] != rows:
        raise AemfError(
            f"H has {rows} rows, so L must have shape {(rows, sizes.y + sizes.u)}, a column for "
            f"each output and input, and W {rows} rows; their shapes are {L.shape} and {W.shape}."
        )
    if H.shape[1] - sizes.d + sizes.y != rows or H.shape[1] < sizes.d:
        raise AemfError(
            f"H has shape {H.shape}: {rows} equations for {H.shape[1] - sizes.d} internal signals "
            f"and {sizes.y} outputs, and the counts must match. Name H's last columns in "
            "disturbances if nothing determines them."
        )
    packed = [joined([H, L, W], 1)]
    for name, fault in faults.items():
        checks.instance(fault, f"faults[{name!r}]", Fault, "Use Fault(H=..., L=...).")
        parts = [0 * H if fault.H is None else fault.H, 0 * L if fault.L is None else fault.L]
        for key, part, whole in zip("HL", parts, (H, L)):
            if part.shape != whole.shape:
                raise AemfError(
                    f"faults[{name!r}].{key} must have the shape of {key}, {whole.shape}, "
                    f"but has shape {part.shape}."
                )
        packed.append(joined([*parts, 0 * W], 1))
    terms = max(matrix.degree for matrix in packed) + 1
    stacked = np.stack([padded(matrix, terms) for matrix in packed])
    return AffineEquations(stacked[0], stacked[1:], sizes)


def unpacked(equations: Array, sizes: Sizes) -> Equations:
    """H, L and W of one packed array."""
    latent = equations.shape[1] - sizes.y + sizes.d
    pieces = np.split(equations, [latent, latent + sizes.y + sizes.u], -1)
    return Equations(*(PolynomialMatrix(piece) for piece in pieces))


def _matrix(value: PolynomialLike, name: str) -> PolynomialMatrix:
    try:
        return PolynomialMatrix(value)
    except AemfError as error:
        raise AemfError(f"{name}: {error}") from None
