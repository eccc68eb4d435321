"""A bank of cumulative sum tests on the healthy plant's residual.

Each test adds up the logarithm of a likelihood ratio, and never falls below zero::

    S[k] = max(0, S[k − 1] + l[k])

For a change of size δ along a regressor e, in white noise of variance 1, ``l = δ e r − δ² e² / 2``.
Each regressor has tests of both signs, and of sizes that double. A channel's mean is tested in the
same way, with ``e = 1``. A variance that has grown γ times has ``l = (r² (1 − 1/γ) − log γ) / 2``.
So whatever a change is like, one test is about the best there is for it, and has no window.

E. S. Page, *Continuous inspection schemes*, 1954. D. Siegmund, *Sequential Analysis*, 1985.
"""

from functools import cached_property

import numpy as np

from aemf.base.types import TINY, Array
from aemf.baseline.contents import SHIFTS, VARIANCE_RATIOS

#: The share of the false alarms that goes to the listed faults. The rest is for anything else.
_FOR_FAULTS = 0.8
#: Tests of neighbouring sizes often pass their thresholds together, and then count once.
_OVERLAP = 2.5
#: A test's share goes with this power of its slowness, down to so few excursions in a period.
_FAVOUR, _FEW_EXCURSIONS = 0.3, 3.0
#: From this period on, the shares stay the same.
_VERY_LONG = 1e30
#: Siegmund's allowance for the overshoot, in standard deviations of a step. It holds up to so much
#: information in a step.
_OVERSHOOT, _MOST_INFORMATION = 1.166, 1.5


class Bank:
    """The tests' order is: each channel's mean, each fault, and each channel's variance.

    They add up `hop` samples at a time: a *look*.
    """

    def __init__(self, channels: int, faults: int, hop: int) -> None:
        self.channels, self.faults, self.hop = channels, faults, hop
        self.directions = channels + faults
        along = 2 * len(SHIFTS)
        #: For each test, its direction; the variances are counted on from there.
        self.owners = np.r_[
            np.repeat(np.arange(self.directions), along),
            self.directions + np.repeat(np.arange(channels), len(VARIANCE_RATIOS)),
        ]
        self.of_faults = (self.owners >= channels) & (self.owners < self.directions)
        information = np.r_[
            np.tile(SHIFTS**2 / 2, 2 * self.directions),
            np.tile((VARIANCE_RATIOS - 1 - np.log(VARIANCE_RATIOS)) / 2, channels),
        ]
        information = np.minimum(information * hop, _MOST_INFORMATION)
        #: A sum passes h about ``exp(−h)`` times as often as this, in each sample.
        self.excursions = information * np.exp(-_OVERSHOOT * np.sqrt(2 * information)) / hop

    def __len__(self) -> int:
        return len(self.owners)

    def increments(
        self,
        *,
        scores: Array,
        doubts: Array,
        energies: Array,
        mean_energies: Array,
        squares: tuple[Array, Array],
        counts: Array,
    ) -> Array:
        """Each test's l at each look, from sums over the looks' samples.

        `scores` is ``Σ e r`` for each direction, of which a healthy plant may explain `doubts`.
        `energies` is ``Σ e²``. `squares` are each channel's ``Σ r²`` for each γ, and `counts`
        its ``Σ 1``.
        """
        units = 1 / np.sqrt(mean_energies + TINY)
        up, down = (scores - doubts) * units, (-scores - doubts) * units
        lined_up = np.concatenate([up, down, energies * units * units, *squares, counts], axis=1)
        return lined_up @ self._weights

    @staticmethod
    def are_alike(test: int, other: int | None) -> bool:
        """Whether they differ in their size at most."""
        return other is not None and test // len(SHIFTS) == other // len(SHIFTS)

    def pooled(self, excesses: Array) -> Array:
        """From how far each test's sum has gone in health, to how far it might.

        The error that took it there might have had either sign, have met any fault's regressor, and
        have been twice as large.
        """
        means, faults, variances = self.by_kind(excesses)
        along = np.r_[means, np.tile(faults.max(0), (self.faults, 1))]
        along[:, :-1] = np.maximum(along[:, :-1], along[:, 1:])
        return self.for_each_test(along[: self.channels], along[self.channels :], variances)

    def levels(self, samples: float | Array) -> Array:
        """What each test passes once in so many samples of white noise."""
        excursions = self.excursions * samples
        return np.asarray(np.log1p(excursions + np.sqrt(2 * excursions)))

    def thresholds(self, period: float) -> Array:
        """Those of which any is passed once in `period` samples of white noise.

        A test for a small change has a low threshold, and suffers most from sharing the false
        alarms. So it gets more of them, unless it is too slow for the period.
        """
        excursions = self.excursions * min(period, _VERY_LONG)
        shares = excursions / (excursions + _FEW_EXCURSIONS) ** (1 + _FAVOUR)
        for kind, share in ((self.of_faults, _FOR_FAULTS), (~self.of_faults, 1 - _FOR_FAULTS)):
            shares[kind] *= share / shares[kind].sum()
        return self.levels(period / (_OVERLAP * shares))

    def by_kind(self, values: Array) -> tuple[Array, Array, Array]:
        """The larger of the two signs: for the means, for the faults, and for the variances."""
        along, variances = np.split(values, [2 * len(SHIFTS) * self.directions])
        along = along.reshape(self.directions, 2, -1).max(1)
        return along[: self.channels], along[self.channels :], variances.reshape(self.channels, -1)

    def for_each_test(self, means: Array, faults: Array, variances: Array) -> Array:
        """The reverse of `by_kind`."""
        return np.r_[np.tile(np.r_[means, faults], 2).ravel(), variances.ravel()]

    @cached_property
    def _weights(self) -> Array:
        """From the columns that `increments` lines up, to the tests."""
        none, shifts, ratios = 0 * SHIFTS, SHIFTS, VARIANCE_RATIOS
        along = [np.r_[shifts, none], np.r_[none, shifts], -(np.r_[shifts, shifts] ** 2) / 2]
        along_all = np.vstack([np.kron(np.eye(self.directions), row) for row in along])
        of_size = [*np.diag((1 - 1 / ratios) / 2), -np.log(ratios) / 2]
        of_all_sizes = np.vstack([np.kron(np.eye(self.channels), row) for row in of_size])
        weights = np.zeros((len(along_all) + len(of_all_sizes), len(self)))
        weights[: len(along_all), : along_all.shape[1]] = along_all
        weights[len(along_all) :, along_all.shape[1] :] = of_all_sizes
        return weights


def accumulated(start: Array, increments: Array) -> Array:
    """S at each look, ``(looks, tests)``: the total so far, less the least that it has been."""
    if len(increments) == 1:
        return np.maximum(start + increments, 0)
    totals = np.cumsum(increments, 0)
    return np.asarray(totals - np.minimum(np.minimum.accumulate(totals), -start))
