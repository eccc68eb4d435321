"""Find the runs that repeat another, in whole or in part. They would pass for a rig without spread.

Runs are compared by the second differences of their outputs. Those keep the noise, which no two
runs share, and do not change when an operating point is subtracted.
"""

from collections.abc import Sequence

import numpy as np

from aemf.base.types import Array
from aemf.likelihood.run import Run

#: Copies agree to this share of those differences, and to the second share of the stated noise.
_SAME, _WITHIN_THE_NOISE = 1e-4, 0.1


def copies_among(runs: Sequence[Run], noise_std: Array) -> dict[int, int]:
    """For each run of which half or more is a copy, the place of the original: the longer one."""
    second_differences = [np.diff(run.outputs, 2) for run in runs]
    sizes = [np.abs(each).sum(0) for each in second_differences]
    everywhere = np.concatenate(sizes)
    order = everywhere.argsort()
    ordered, ends = everywhere[order], np.cumsum([len(each) for each in sizes])
    originals, copies = set[int](), {}

    def original_of(index: int) -> int | None:
        """One of its halves lies within the original, with that half's largest difference."""
        for half in np.array_split(np.arange(len(sizes[index])), 2):
            if not sizes[index][half].any():
                continue
            row = half[sizes[index][half].argmax()]
            first, stop = ordered.searchsorted(sizes[index][row] * np.array([1 - _SAME, 1 + _SAME]))
            for place in order[first:stop]:
                other = int(ends.searchsorted(place, side="right"))
                lag = place - (ends[other] - len(sizes[other])) - row
                if other in originals and _agree(
                    second_differences[index], second_differences[other], lag, noise_std
                ):
                    return other
        return None

    for index in sorted(range(len(runs)), key=lambda i: -len(runs[i])):
        if (original := original_of(index)) is None:
            originals.add(index)
        else:
            copies[index] = original
    return copies


def _agree(second_differences: Array, others: Array, lag: int, noise_std: Array) -> bool:
    """Whether each equals ``others[t + lag]`` where both are known, and that is half of them."""
    start, stop = max(-lag, 0), min(second_differences.shape[1], others.shape[1] - lag)
    if 2 * (stop - start) < second_differences.shape[1]:
        return False
    own = second_differences[:, start:stop]
    differences = np.abs(own - others[:, start + lag : stop + lag]).mean(1)
    within_the_noise = np.where(noise_std > 0, _WITHIN_THE_NOISE * noise_std, np.inf)
    return bool((differences <= np.minimum(_SAME * np.abs(own).mean(1), within_the_noise)).all())
