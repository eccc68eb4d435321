"""Check a designed filter against the plant's frequency response, apart from how it was made."""

from typing import NamedTuple

import numpy as np

from aemf.base.checks import Array
from aemf.model.families import Sizes
from aemf.numerics.lti import LTI, radius, response, response_slopes, transposed, with_inputs_shown

_POINTS = np.exp(1j * np.r_[0.0031, 0.0123, 0.0457, 0.131, 0.317, 0.71, 1.39, 2.17, 2.89])


class Errors(NamedTuple):
    """Relative errors in what a pair of generators must satisfy."""

    leak: float  # inputs and disturbances must not reach the residual
    colour: float  # noise must reach it white
    slope: float  # regressors must be the residual's response to the faults

    @property
    def score(self) -> float:
        """The worst error over its limit: above 1, the filter is refused."""
        return float(np.nan_to_num(np.max(np.divide(self, (1e-5, 3e-2, 2e-2))), nan=np.inf))

    @property
    def good(self) -> bool:
        """Whether it is pointless to look for a better filter."""
        return self.score <= 1 and self.leak < 1e-6 and self.colour < 3e-3

    @property
    def sound(self) -> bool:
        """Whether the residual filter passes, whatever the regressors do."""
        return self._replace(slope=0.0).score <= 1

    def __str__(self) -> str:
        return (
            f"relative errors: {self.leak:.1e} in decoupling, {self.colour:.1e} in whiteness, "
            f"{self.slope:.1e} in the regressors"
        )


def check_filter(
    plant: LTI,
    slopes: LTI,
    sizes: Sizes,
    base: LTI,
    terms: LTI,
    white: LTI | None = None,
    points: Array = _POINTS,
) -> Errors:
    """Measure the errors. `white` is the filter that should whiten the noise, if one should."""
    signals, outputs = slice(sizes.u + sizes.d), slice(sizes.y)
    gain = response(with_inputs_shown(plant, sizes.u), points)
    driven, residual = gain[..., signals], response(base, points)
    size = np.linalg.norm(residual[..., outputs], axis=(1, 2))[:, None]
    size = size * np.linalg.norm(driven[:, outputs], axis=1)
    leak = _relative(residual @ driven, size)

    change = response_slopes(plant.inputs(signals), slopes.inputs(signals), points)
    effect = residual[..., outputs] @ change
    weights = 1 / np.maximum(size.max(0), 1e-300)  # takes out the inputs' units
    error = (response_slopes(base, terms, points, driven) - effect) * weights
    scale = np.linalg.norm(np.abs(residual[..., outputs]) @ np.abs(change) * weights, axis=(2, 3))
    rounding = 1e-8 * _relative_size(slopes, plant, weights)
    slope = np.linalg.norm(error, axis=(2, 3)).max(1) / np.maximum(scale.max(1) + rounding, 1e-300)

    colour = 0.0
    if white is not None:
        noise = response(white, points) @ gain[..., sizes.u + sizes.d :]
        colour = np.abs(noise @ transposed(noise).conj() - np.eye(len(white.C))).max()
        leak = leak if radius(base.A) < 1 else np.inf
    return Errors(leak, float(colour), float(slope.max()))


def _relative(error: Array, size: Array) -> float:
    """The worst error beside its input's effect at that frequency, or a share of its peak."""
    floor = np.maximum(1e-2 * size.max(0), 1e-300)
    return float((np.linalg.norm(error, axis=1) / (size + floor)).max(initial=0))


def _relative_size(slopes: LTI, plant: LTI, weights: Array) -> Array:
    changes = slopes.inputs(slice(len(weights))).after(np.diag(weights)).packed()
    return np.abs(changes).max((1, 2))
