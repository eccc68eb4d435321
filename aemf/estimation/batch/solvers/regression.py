"""The linear regression ``r ≈ E δ`` over all records, at one value of the unknowns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.part import Part, Piece
from aemf.likelihood.thresholds import RESOLUTION, is_noiseless
from aemf.numerics.lti import triangle
from aemf.numerics.residuals import slowness, whiteness

#: The largest exponent of a likelihood ratio; far enough to decide, and no overflow.
_MOST_EXPONENT = 50
#: The errors of the steps add up along a record, to about this many times their energy.
_SOLVER_ERROR = 100


@dataclass(frozen=True, eq=False)
class Regression:
    """Each record's part, weighted and put in its place, and what follows from them together."""

    values: Array  # of the unknowns
    parts: list[Part]
    places: list[Array]  # of each part's unknowns among all
    weights: list[float]
    #: More rows of ``[E r]``, for a prior on the unknowns.
    prior: Array | None = None

    @cached_property
    def factor(self) -> Array:
        """R of the QR factorisation of ``[E r]``."""
        return self._stacked([part.factor for part in self.parts])

    @cached_property
    def step_equations(self) -> Array:
        """``[R b]``, so that the Gauss–Newton step solves ``R δ = b``.

        Where the residual's covariance moves with the unknowns, the residual's scatter tells about
        them too. Fisher's scoring takes that in as extra rows.
        """
        if not any(len(part.scoring_rows) for part in self.parts):
            return self.factor[:-1]
        return self._stacked([np.vstack([p.factor, p.scoring_rows]) for p in self.parts])[:-1]

    @property
    def information_root(self) -> Array:
        """The triangular R for which ``RᵀR / variance`` is the Fisher information."""
        return self.step_equations[:, :-1]

    @cached_property
    def pieces(self) -> list[Piece]:
        """Every part's, with a regressor for each of all the unknowns."""
        if len(self.parts) == 1 and self.weights[0] == 1:
            return self.parts[0].pieces
        found = []
        for part, places, weight in zip(self.parts, self.places, self.weights):
            for own, inputs in part.pieces:
                columns = np.zeros((len(self.values) + 1, *own.shape[1:]))
                columns[np.r_[places, -1]] = weight * own
                found.append(Piece(columns, inputs))
        channels = max(piece.columns.shape[1] for piece in found)  # a run may lack a sensor
        return [Piece(_padded(columns, channels), inputs) for columns, inputs in found]

    @property
    def residuals(self) -> list[Array]:
        """Of each piece, ``(channels, time)``."""
        return [piece.columns[-1] for piece in self.pieces]

    @property
    def cost(self) -> float:
        """The residual's sum of squares."""
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @property
    def least_cost(self) -> float:
        """What the next step would leave of it, if the regression were exact."""
        return float(self.factor[-1, -1] ** 2)

    @cached_property
    def dof(self) -> float:
        """The residual's degrees of freedom."""
        return sum(part.dof for part in self.parts) - len(self.values)

    @cached_property
    def signal_energy(self) -> float:
        return float(np.square(self.weights) @ [part.signal_energy for part in self.parts])

    @cached_property
    def error_energy(self) -> float:
        """What the solver's own error may add to the cost."""
        beyond_rounding = np.square(self.weights) @ [part.error_energy for part in self.parts]
        return float(RESOLUTION**2 * self.signal_energy + beyond_rounding)

    @property
    def settled(self) -> bool:
        """Whether the states obey the model, as those of a linear one always do."""
        return all(part.settled for part in self.parts)

    @property
    def unprojected_energy(self) -> Array:
        energy = np.zeros(len(self.values))
        for part, places, weight in zip(self.parts, self.places, self.weights):
            energy[places] += weight**2 * part.unprojected_energy
        return energy

    @property
    def noise_ratio(self) -> float:
        """The noise variance that is left after the next step, over the stated one."""
        energy = max(self.least_cost, self.error_energy, TINY)
        return energy / max(self.dof, 1) / self.parts[0].mean_square

    @property
    def variance(self) -> float:
        """The variance of one noisy residual."""
        return self.noise_ratio * self.parts[0].stated_variance

    @property
    def white(self) -> bool:
        """Whether the residual is white where the model is right."""
        return self.parts[0].spectral_peak == 1

    @cached_property
    def whiteness(self) -> float:
        """The p-value of the residual being white."""
        return whiteness(self.residuals)

    @cached_property
    def slowness(self) -> float:
        """See `numerics.residuals.slowness`."""
        return slowness(self.residuals)

    @property
    def smooth_cost(self) -> float:
        """The part of the cost that is not white noise, as far as the residual's changes show."""
        return self.cost * (1 - 1 / self.slowness)

    @property
    def noiseless(self) -> bool:
        """Whether the residual is down to the error of the arithmetic."""
        return bool(
            is_noiseless(
                noise_ratio=self.noise_ratio,
                residual_energy=self.cost - _SOLVER_ERROR * self.error_energy,
                signal_energy=self.signal_energy,
            )
        )

    @cached_property
    def noise_gramian(self) -> Array | None:
        """See `Part.noise_gramian`. A run's noise is in inverse proportion to its weight."""
        total = None
        for part, places in zip(self.parts, self.places):
            gramian = part.noise_gramian()
            if gramian is not None:
                total = np.zeros(self.step_equations.shape) if total is None else total
                total[np.ix_(places, np.r_[places, -1])] += gramian
        return total

    def cost_beside(self, other: "Regression") -> float:
        """The cost, made comparable to that of `other`.

        With the noise level free, maximum likelihood minimises ``cost × det(S)^(1 / channels)``,
        where S is the innovations' covariance. Where a solver gives only the slopes of log det S,
        its change follows from those at both ends, by the trapezoid rule.
        """
        changes = []
        for mine, theirs, places in zip(self.parts, other.parts, self.places):
            if mine.log_det is not None and theirs.log_det is not None:
                changes.append(mine.log_det - theirs.log_det)
            else:
                slopes = (mine.log_det_slopes + theirs.log_det_slopes) / 2
                changes.append(slopes @ (self.values - other.values)[places])
        change = np.average(changes, weights=[max(part.dof, 1) for part in self.parts])
        likelihood_factor = np.exp(np.clip(change, -_MOST_EXPONENT, _MOST_EXPONENT))
        return float(self.cost * likelihood_factor * max(other.dof, 1) / max(self.dof, 1))

    def _stacked(self, own_rows: list[Array]) -> Array:
        size = len(self.values) + 1
        stacked = [np.zeros((size, size)) if self.prior is None else self.prior]
        for rows, places, weight in zip(own_rows, self.places, self.weights):
            stacked.append(np.zeros((len(rows), size)))
            stacked[-1][:, np.r_[places, -1]] = weight * rows
        return triangle(np.vstack(stacked[::-1]))


def _padded(columns: Array, channels: int) -> Array:
    lacking = channels - columns.shape[1]
    return np.pad(columns, ((0, 0), (0, lacking), (0, 0)), constant_values=np.nan)
