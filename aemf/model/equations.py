"""Equation (1) as users write it, to and from the one array that holds it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.model.families import AffineEquations
from aemf.model.faults import Fault
from aemf.model.ports import Sizes
from aemf.numerics.polynomial import PolynomialLike, PolynomialMatrix, joined, padded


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
