"""Where numbers stop meaning anything. Whole-record and online estimation share these."""

from typing import TypeVar

from aemf.base.types import Array

#: One number for a stream, or an array of them over time for a track.
Numbers = TypeVar("Numbers", float, Array)

#: Differences below this share of the signals' size are rounding.
RESOLUTION = 1e-9
#: A standard error this many times a fault's natural size means that nothing excited it.
HOPELESS = 100.0
#: A wrong model inflates the noise found, so no more than this times the stated variance counts as
#: noise in the regressors.
MOST_NOISE_RATIO = 9.0
#: A residual holds no noise if its variance is below this share of the stated one...
_NOISELESS_RATIO = 1e-4
#: ...and its energy below this share of the signals': the error of sampling and of the filters.
_NOISELESS_ENERGY = 1e-11


def is_noiseless(
    noise_ratio: Numbers, residual_energy: Numbers, signal_energy: Numbers
) -> bool | Array:
    """Whether a residual is down to the error of the arithmetic and the sampling."""
    below_stated = noise_ratio < _NOISELESS_RATIO
    return below_stated & (residual_energy <= _NOISELESS_ENERGY * signal_energy)
