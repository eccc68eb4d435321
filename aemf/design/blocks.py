"""The relaxation (20) as independent blocks: one per frequency, or one in all for signatures.

Every limit implies a quadratic one on the mean square. A box on each sample loses nothing by that
in (20), because shifting a solution in time gives another, and their mean spreads evenly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from aemf.base.types import Array
from aemf.design.constraints import Constraints
from aemf.design.information import Information, Spectral, bin_weights


@dataclass(frozen=True)
class Blocks:
    """With coefficients cₖ, ``Qᵢⱼ = Σ Re (Tₖᵢ cₖ)* (Tₖⱼ cₖ)``, and for each group of rows
    ``Σ |Rₖ cₖ − middle|² ≤ 1``, where only the block that holds the mean has a middle.
    """

    T: Array  # (blocks, faults, rows, coefficients)
    R: Array  # (blocks, rows, coefficients)
    middle: Array  # (rows,)
    groups: Array  # (limits, rows), of 0 and 1
    has_mean: bool  # in block 0
    basis: Array | None  # the signal of each coefficient, if there is one dense block
    constraints: Constraints

    def signal(self, coefficients: Array) -> Array:
        """The input ``(inputs, period)`` with the coefficients ``(blocks, coefficients)``."""
        if self.basis is not None:
            return np.tensordot(coefficients[0].real, self.basis, 1)
        limits = self.constraints
        spectra = np.zeros((len(limits.allowed), len(limits.scale)), complex)
        spectra[limits.allowed] = coefficients * limits.scale * np.sqrt(limits.period)
        return fft.irfft(spectra.T / bin_weights(limits.period), limits.period)

    def real(self) -> Array:
        """Which blocks have real coefficients."""
        if self.basis is not None:
            return np.ones(1, bool)
        return 2 * np.flatnonzero(self.constraints.allowed) % self.constraints.period == 0


def by_frequency(information: Information, constraints: Constraints) -> Blocks:
    """The smallest blocks that the problem allows."""
    if not isinstance(information, Spectral):
        return in_one(information, constraints, each_sample=False)
    allowed, bounds = constraints.allowed, constraints.bounds
    gains = [np.broadcast_to(b.gain, (len(allowed), *b.gain.shape[-2:]))[allowed] for b in bounds]
    return Blocks(
        T=information.gain[allowed] * (constraints.scale * np.sqrt(constraints.period)),
        R=np.concatenate(gains, 1) * constraints.scale,
        middle=np.concatenate([bound.middle for bound in bounds]),
        groups=_groups(constraints, 1, each_sample=False),
        has_mean=bool(allowed[0]),
        basis=None,
        constraints=constraints,
    )


def in_one(information: Information, constraints: Constraints, *, each_sample: bool) -> Blocks:
    """One real block. With `each_sample`, a box limits every sample, as (20) has it."""
    period, bounds = constraints.period, constraints.bounds
    bins = np.flatnonzero(constraints.allowed)
    angles = 2 * np.pi * np.outer(bins, np.arange(period)) / period
    waves = np.vstack([np.cos(angles), np.sin(angles)[2 * bins % period > 0]])
    waves /= np.sqrt((waves**2).mean(1, keepdims=True))
    basis = np.einsum("wt,uv->wuvt", waves, np.diag(constraints.scale))
    basis = basis.reshape(-1, len(constraints.scale), period)
    regressors = information.regressors(basis)
    shrink = [1 if each_sample and bound.box else period**-0.5 for bound in bounds]
    rows = [bound.linear(basis).reshape(len(basis), -1) * k for bound, k in zip(bounds, shrink)]
    return Blocks(
        T=regressors.reshape(len(basis), regressors.shape[1], -1).transpose(1, 2, 0)[None],
        R=np.hstack(rows).T[None],
        middle=np.concatenate(
            [np.repeat(bound.middle, period) * k for bound, k in zip(bounds, shrink)]
        ),
        groups=_groups(constraints, period, each_sample=each_sample),
        has_mean=True,
        basis=basis,
        constraints=constraints,
    )


def _groups(constraints: Constraints, repeats: int, *, each_sample: bool) -> Array:
    labels: list[int] = []
    for bound in constraints.bounds:
        rows = np.arange(len(bound.middle) * repeats)
        own = rows if each_sample else rows // repeats
        if not bound.box:  # one limit on all its rows together
            own = np.zeros_like(rows)
        labels += list(own + (labels[-1] + 1 if labels else 0))
    return (np.arange(labels[-1] + 1)[:, None] == labels).astype(float)
