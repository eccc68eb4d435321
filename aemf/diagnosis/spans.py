"""Sums over the latest few samples, in spans of doubling length.

A change that has only just happened is diluted in a whole window, and stands out in a span about as
long as its age. For each span and fault, the *score* ``eᵀr`` is the product of that fault's
regressor with the residual. It is the best test of that fault alone, and needs no inverse.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: The shortest span, in samples. Fewer cannot tell a fault from a burst of noise.
_SHORTEST = 16
#: The longest, as a share of the window, which tests the rest itself.
_LONGEST_SHARE = 0.7
#: Neighbouring differences share a sample, which leaves this share of the degrees of freedom.
_DIFFERENCE_EFFICIENCY = 2 / 3
#: Keeps the offsets' Gramian invertible where a span does not show them.
_RIDGE = 1e-12


class Spans(NamedTuple):
    """At each look. Every array begins with the axes ``(looks, spans)``."""

    scores: Array  # Eᵀr, (..., faults)
    gramian: Array  # EᵀE, (..., faults, faults)
    #: The noise variance where each regressor is large, from the residual's differences, which a
    #: smooth fault hardly moves: White's estimator with von Neumann's squares. (..., faults)
    local_variance: Array
    local_dof: Array


def span_lengths(window: int, hop: int) -> list[int]:
    """``hop × 2ᵏ``, as far as they are useful."""
    lengths = (hop * 2**k for k in range(window.bit_length()))
    return [length for length in lengths if _SHORTEST <= length <= _LONGEST_SHARE * window]


def without_offsets(gramian: Array, offsets: int) -> Array:
    """Gramians ``(..., columns, columns)`` of the other columns, less what the first explain."""
    if not offsets:
        return gramian
    own, cross = gramian[..., :offsets, :offsets], gramian[..., :offsets, offsets:]
    explained = cross.swapaxes(-1, -2) @ np.linalg.solve(
        own + (_RIDGE * own + TINY) * np.eye(offsets), cross
    )
    return gramian[..., offsets:, offsets:] - explained


class SpanSums:
    """Takes the regression's columns as they come, and gives the spans after every `hop` samples.

    The first look comes once the longest span is full.
    """

    def __init__(self, lengths: list[int], hop: int, offsets: int) -> None:
        self._hop, self._offsets = hop, offsets
        self._skipped_doublings = (lengths[0] // hop).bit_length() - 1
        self._spans, self._blocks_in_longest = len(lengths), lengths[-1] // hop
        self._blocks: Array | None = None

    def extend(self, rows: Array) -> Spans:
        """`rows` is ``(samples, channels, columns)``, for a whole number of hops."""
        blocks = self._block_sums(rows)
        if self._blocks is not None:
            blocks = np.concatenate([self._blocks, blocks])
        looks = len(blocks) - self._blocks_in_longest + 1
        self._blocks = blocks[looks:]
        # Each span is two of the last length, so nothing is subtracted and a spike leaves no trace.
        sums = np.empty((looks, self._spans, *blocks.shape[1:]))
        for doubling in range(self._skipped_doublings + self._spans):
            if doubling:
                half = 2 ** (doubling - 1)
                blocks = blocks[half:] + blocks[:-half]
            if doubling >= self._skipped_doublings:
                sums[:, doubling - self._skipped_doublings] = blocks[len(blocks) - looks :]
        return self._unpacked(sums)

    def _block_sums(self, rows: Array) -> Array:
        """For each hop, the columns' Gramian, and below it two rows: ``Σ e² d²`` and ``Σ e⁴``."""
        _, channels, width = rows.shape
        rows = rows.reshape(-1, self._hop, channels, width)
        half_squares = np.empty((*rows.shape[:3], 1))
        half_squares[:, 1:] = (rows[:, 1:, :, -1:] - rows[:, :-1, :, -1:]) ** 2 / 2
        half_squares[:, 0] = half_squares[:, 1]
        flat = rows.reshape(len(rows), -1, width)
        squares = flat * flat
        sums = np.empty((len(rows), width + 2, width))
        sums[:, :width] = flat.swapaxes(1, 2) @ flat
        sums[:, width : width + 1] = half_squares.reshape(len(rows), 1, -1) @ squares
        sums[:, width + 1] = (squares * squares).sum(1)
        return sums

    def _unpacked(self, sums: Array) -> Spans:
        faults = slice(self._offsets, -1)
        energy = sums.diagonal(axis1=-2, axis2=-1)[..., faults] + TINY
        gramian = without_offsets(sums[..., :-2, :], self._offsets)
        return Spans(
            scores=gramian[..., :-1, -1],
            gramian=gramian[..., :-1, :-1],
            local_variance=sums[..., -2, faults] / energy,
            local_dof=_DIFFERENCE_EFFICIENCY * energy * (energy / (sums[..., -1, faults] + TINY)),
        )
