"""Stand-ins for lost outputs, so that the filters go on as an observer of the sensors that remain.

The residual's statistics do not depend on the stand-ins, since lost values are solved for. But the
regressors run on them. Over a long gap, only the model's own prediction keeps those right.
"""

import numpy as np

from aemf.base.types import Array
from aemf.numerics.filtering import run
from aemf.numerics.lti import LTI, MARGINAL, radius

#: Lost outputs whose effects on the residual are dependent to this share cannot all be predicted.
_DEPENDENT = 1e-6
#: Up to this many samples between two losses, a loop is faster than filtering in blocks.
_SHORT_STRETCH = 128


class Filling:
    """For a whitening filter from ``[y; u; 1]``. A pattern marks the lost ones among ``[y; u]``."""

    def __init__(self, base: LTI, outputs: int) -> None:
        self._base, self._outputs = base, outputs
        self._predictors: dict[bytes, Array | None] = {}

    def bridges(self, pattern: Array) -> bool:
        """Whether the filters can go on like this for any time."""
        return self._predictor(pattern) is not None

    def unbridged(self, missing: Array) -> Array:
        """Which samples of ``(signals, time)`` have a pattern that is not."""
        (lossy,) = np.nonzero(missing.any(0))
        patterns, which = np.unique(missing[:, lossy], axis=1, return_inverse=True)
        result = np.zeros(missing.shape[1], bool)
        result[lossy] = np.array([not self.bridges(p) for p in patterns.T], bool)[which.ravel()]
        return result

    def filled(self, z: Array, missing: Array, state: Array) -> Array:
        """`z`, with the values that make each residual least where the pattern allows."""
        A, B, _, _ = self._base
        if not B[:, : self._outputs].any():  # the regressors do not run on the outputs
            return z
        samples, done = z.T.copy(), 0
        for k in np.flatnonzero(missing.any(0)).tolist():
            if k - done > _SHORT_STRETCH:
                done, state = k, run(self._base, samples[done:k].T, state)[1]
            for sample in samples[done:k]:
                state = A @ state + B @ sample
            done, predictor = k, self._predictor(missing[:, k])
            if predictor is not None:
                samples[k, :-1][missing[:, k]] = predictor @ np.concatenate([state, samples[k]])
        return samples.T

    def _predictor(self, pattern: Array) -> Array | None:
        """From the filter's state and z to the lost outputs; None if that would be unstable."""
        key = pattern.tobytes()
        if key not in self._predictors:
            self._predictors[key] = (
                None if pattern[self._outputs :].any() else self._design(pattern)
            )
        return self._predictors[key]

    def _design(self, pattern: Array) -> Array | None:
        (A, B, C, D), (lost,) = self._base, np.nonzero(pattern)
        norms = np.linalg.norm(D[:, lost], axis=0)
        if not norms.all() or np.linalg.matrix_rank(D[:, lost] / norms, _DEPENDENT) < len(lost):
            return None
        predictor = -np.linalg.pinv(D[:, lost] / norms) / norms[:, None] @ np.hstack([C, D])
        predictor[:, len(A) + lost] = 0
        return (
            predictor if radius(A + B[:, lost] @ predictor[:, : len(A)]) <= 1 + MARGINAL else None
        )
