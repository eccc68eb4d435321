"""Check a designed filter against the plant's frequency response, apart from how it was made."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.models.ports import Sizes
from aemf.numerics.lti import (
    LTI,
    radius,
    response,
    response_derivatives,
    transposed,
    with_inputs_shown,
)

#: Frequencies in radians per sample: spread over three decades, and none a round number, where a
#: plant might have a pole or a zero.
_POINTS = np.exp(1j * np.r_[0.0031, 0.0123, 0.0457, 0.131, 0.317, 0.71, 1.39, 2.17, 2.89])
#: A leak is judged beside its input's effect at that frequency, plus this share of its peak.
_SHARE_OF_PEAK = 1e-2
#: A regressor this small beside the derivative of the plant's matrices is rounding.
_ROUNDING = 1e-8


class FilterErrors(NamedTuple):
    """Relative errors in what a pair of generators must satisfy."""

    leak: float  # inputs and disturbances must not reach the residual
    colour: float  # noise must reach it white
    regressors: float  # they must be the residual's response to the faults

    @property
    def over_limit(self) -> float:
        """The largest ratio of an error to its limit."""
        return float(np.nan_to_num(np.max(np.divide(self, _LIMITS)), nan=np.inf))

    @property
    def acceptable(self) -> bool:
        return self.over_limit <= 1

    @property
    def excellent(self) -> bool:
        """Whether it is pointless to look for a better filter."""
        far_within = self.leak < _LIMITS.leak / 10 and self.colour < _LIMITS.colour / 10
        return self.acceptable and far_within

    @property
    def residual_acceptable(self) -> bool:
        """Whether the residual filter passes, whatever the regressors do."""
        return self._replace(regressors=0.0).acceptable

    def __str__(self) -> str:
        return (
            f"relative errors: {self.leak:.1e} in decoupling, {self.colour:.1e} in whiteness, "
            f"{self.regressors:.1e} in the regressors"
        )


#: A leak biases the faults outright. The other two only move standard errors and step lengths.
_LIMITS = FilterErrors(leak=1e-5, colour=3e-2, regressors=2e-2)


def check_filter(
    plant: LTI,
    derivatives: LTI,
    sizes: Sizes,
    base: LTI,
    terms: LTI,
    *,
    white: LTI | None = None,
    points: Array = _POINTS,
) -> FilterErrors:
    """Measure the errors. `white` is the filter that should whiten the noise, if one should."""
    signals, outputs = sizes.signal_columns, slice(sizes.y)
    to_z = response(with_inputs_shown(plant, sizes.u), points)
    driven, residual_filter = to_z[..., signals], response(base, points)
    from_outputs = residual_filter[..., outputs]

    # What each input would put into the residual at each frequency, if nothing cancelled.
    uncancelled = np.linalg.norm(from_outputs, axis=(1, 2))[:, None]
    uncancelled = uncancelled * np.linalg.norm(driven[:, outputs], axis=1)
    floor = np.maximum(_SHARE_OF_PEAK * uncancelled.max(0), TINY)
    leaks = np.linalg.norm(residual_filter @ driven, axis=1) / (uncancelled + floor)
    leak = float(leaks.max(initial=0))

    input_scales = 1 / np.maximum(uncancelled.max(0), TINY)  # take out the inputs' units
    output_derivatives = response_derivatives(
        plant.inputs(signals), derivatives.inputs(signals), points
    )
    mismatch = response_derivatives(base, terms, points, driven) - from_outputs @ output_derivatives
    error = np.linalg.norm(mismatch * input_scales, axis=(2, 3)).max(1)
    effect = np.abs(from_outputs) @ np.abs(output_derivatives) * input_scales
    size = np.linalg.norm(effect, axis=(2, 3)).max(1)
    matrix_derivatives = derivatives.inputs(signals).after(np.diag(input_scales)).packed()
    rounding = _ROUNDING * np.abs(matrix_derivatives).max((1, 2))
    regressors = float((error / np.maximum(size + rounding, TINY)).max())

    colour = 0.0
    if white is not None:
        noise = response(white, points) @ to_z[..., sizes.noise_columns]
        spectrum = noise @ transposed(noise).conj()
        colour = float(np.abs(spectrum - np.eye(len(white.C))).max())
        if not radius(base.A) < 1:
            leak = np.inf
    return FilterErrors(leak, colour, regressors)
