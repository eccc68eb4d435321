"""The linear regression ``r ≈ E δ`` that any likelihood gives at one value θ of the parameters.

r is the whitened error of prediction, the regressors E are minus its derivatives by θ, and δ is the
Gauss–Newton step. The states and the lost values are projected out of both. With n values in r, and
S the covariance of the errors at the stated noise, the likelihood at its best noise level is::

    −2 log L = n log(‖r‖² det(S)^(1/n)) + constant
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.likelihood.run import Run
from aemf.likelihood.timeline import Segment
from aemf.likelihood.warm_start import Trajectory, WarmStart
from aemf.numerics.lti import r_factor
from aemf.numerics.residuals import SIGNIFICANCE, slowness, whiteness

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
#: The errors of an integrator's steps add up along a record, to about this many times their energy.
_ERROR_GROWTH = 100


def is_noiseless(
    noise_ratio: Numbers, residual_energy: Numbers, signal_energy: Numbers
) -> bool | Array:
    """Whether a residual is down to the error of the arithmetic and the sampling."""
    below_stated = noise_ratio < _NOISELESS_RATIO
    return below_stated & (residual_energy <= _NOISELESS_ENERGY * signal_energy)


class Innovations(NamedTuple):
    """One segment's regression in the order of time. It is white where the model is right."""

    #: ``[E r]`` as ``(parameters + 1, channels, time)``. NaN where a channel has no value.
    columns: Array
    inputs: Array  # (inputs, time)


class Predictions(NamedTuple):
    """Of the outputs, ``(outputs, time)``. NaN within a gap that was skipped."""

    from_all: Array
    from_the_others: Array  # each without its own reading


class RunLinearization(ABC):
    """The regression of one run. A subclass adds its segments one by one."""

    #: From each output to the residual.
    output_gains: Array
    #: The mean square of a value at the stated noise, and of a noisy one: some may be exact.
    mean_square: float = 1.0
    stated_variance: float = 1.0
    #: Whether every channel has unit variance at the stated noise.
    unit_variance: bool = True
    #: The peak of the residual's spectrum over its mean, where the model is right.
    spectral_peak: float = 1.0

    # These five are for a nonlinear plant, whose equations are solved by iteration and in steps.

    #: The one that was found for each segment, and whether all obey the equations.
    trajectories: tuple[Trajectory, ...] = ()
    feasible: bool = True
    #: The relative error of the regressors, and the energy of that in the residual.
    resolution: float = 0.0
    error_energy: float = 0.0
    #: The mean error that was left in the steps, as a share of the states' change in one.
    step_error: float = 0.0

    def __init__(self, run: Run, segments: list[Segment], parameters: int) -> None:
        self.run, self.segments = run, segments
        #: The R factor of ``[E r]``.
        self.factor = np.zeros((parameters + 1, parameters + 1))
        #: More rows of ``[E r]``, for what the residual's covariance tells about the parameters.
        self.scoring_rows = np.zeros((0, parameters + 1))
        #: The residual's values, less those that states and lost values use up.
        self.dof = 0.0
        #: Each regressor's energy before the states took their share.
        self.unprojected_energy = np.zeros(parameters)
        #: The signals' energy, as the residual would see it if nothing cancelled.
        self.signal_energy = 0.0
        #: ``log det S / n``, up to a constant, if it is known; and its gradient.
        self.log_det: float | None = None
        self.log_det_gradient = np.zeros(parameters)

    @property
    @abstractmethod
    def innovations(self) -> list[Innovations]:
        """Those of each segment."""

    @abstractmethod
    def predictions(self) -> Predictions:
        """What the model makes of the outputs."""

    @abstractmethod
    def responses(self, errors: Array) -> list[Array]:
        """What errors in the log add to the residual, to first order.

        They are ``(count, signals, rows)``, and each segment's are ``(count, channels, time)``.
        """

    def varying_regressors(self, places: Sequence[int], profiles: Array) -> list[Array]:
        """As `responses`, for some parameters that each follow a profile over the rows.

        Unless a subclass knows better, this leaves out the plant's memory.
        """
        pairs = zip(self.innovations, self.segments)
        return [x.columns[list(places)] * profiles[:, None, segment.rows] for x, segment in pairs]

    @property
    def cost(self) -> float:
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @property
    def variation(self) -> float:
        """The outputs' sum of squares about their means, in the residual's units."""
        return float(self.run.variation @ self.output_gains**2)

    def noise_gramian(self) -> Array | None:
        """What the stated sensor noise adds to each regressor's product with each column."""
        return None

    def _add_rows(self, columns: Array) -> None:
        """`columns` is ``[E r]`` of one segment, with the parameters on its first axis."""
        self.factor = r_factor(np.vstack([self.factor, columns.reshape(len(columns), -1).T]))
        if not np.isfinite(self.factor).all() or not np.isfinite(self.signal_energy):
            raise AemfError("The signals are so large that the fit overflows. Check their units.")


@dataclass(frozen=True, eq=False)
class Linearization:
    """The regression of all runs together."""

    values: Array
    runs: Sequence[RunLinearization]
    #: Of each run's parameters among all.
    places: Sequence[Array]

    @cached_property
    def weights(self) -> Array:
        return np.array([each.run.weight for each in self.runs])

    @cached_property
    def factor(self) -> Array:
        """The R factor of ``[E r]``."""
        return self._stacked([run.factor for run in self.runs])

    @cached_property
    def step_equations(self) -> Array:
        """``[R b]``, so that the Gauss–Newton step solves ``R δ = b``.

        Where the residual's covariance moves with the parameters, the residual's scatter tells
        about them too. Fisher's scoring takes that in as extra rows.
        """
        if not any(len(run.scoring_rows) for run in self.runs):
            return self.factor[:-1]
        return self._stacked([np.vstack([run.factor, run.scoring_rows]) for run in self.runs])[:-1]

    @property
    def information_root(self) -> Array:
        """The triangular R for which ``RᵀR / variance`` is the Fisher information."""
        return self.step_equations[:, :-1]

    @property
    def cost(self) -> float:
        """``‖r‖²``."""
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @property
    def least_cost(self) -> float:
        """What the next step would leave of it, if the regression were exact."""
        return float(self.factor[-1, -1] ** 2)

    @cached_property
    def dof(self) -> float:
        """The residual's degrees of freedom."""
        return sum(run.dof for run in self.runs) - len(self.values)

    @property
    def noise_ratio(self) -> float:
        """The noise variance that is left after the next step, over the stated one."""
        energy = max(self.least_cost, self.error_energy, TINY)
        return energy / max(self.dof, 1) / self.runs[0].mean_square

    @property
    def variance(self) -> float:
        """The variance of one noisy residual."""
        return self.noise_ratio * self.runs[0].stated_variance

    @property
    def cost_unit(self) -> float:
        """A move of one standard error changes the cost by this, if the residual is white."""
        return self.variance

    def cost_beside(self, other: "Linearization") -> float:
        """The cost, with the determinant's change from `other` in it, so that the two compare."""
        with np.errstate(over="ignore"):
            growth = np.exp(self.log_det_beside(other))
        return float(self.cost * growth * max(other.dof, 1) / max(self.dof, 1))

    def log_det_beside(self, other: "Linearization") -> float:
        """The change of ``log det S / n``; by the trapezoid rule, if only its gradient is known."""
        changes = []
        for mine, theirs, places in zip(self.runs, other.runs, self.places):
            if mine.log_det is not None and theirs.log_det is not None:
                changes.append(mine.log_det - theirs.log_det)
            else:
                gradient = (mine.log_det_gradient + theirs.log_det_gradient) / 2
                changes.append(gradient @ (self.values - other.values)[places])
        return float(np.average(changes, weights=[max(run.dof, 1) for run in self.runs]))

    def fall_from(self, other: "Linearization") -> float:
        """The cost of a trajectory that does not obey the equations means nothing."""
        return other.cost - self.cost_beside(other) if other.feasible else np.inf

    def is_negligible(self, fall: float, tolerance: float) -> bool:
        """A slow residual inflates the errors' variances, by about its `slowness`.

        That is at most the degrees of freedom, which spares working it out far from a minimum.
        """
        limit = tolerance * self.variance
        return fall <= limit or (fall <= limit * self.dof and fall <= limit * self.slowness)

    @cached_property
    def innovations(self) -> list[Innovations]:
        """Every segment's, weighted, and with a regressor for each of all the parameters."""
        if len(self.runs) == 1 and self.weights[0] == 1:
            return self.runs[0].innovations
        channels = max(x.columns.shape[1] for run in self.runs for x in run.innovations)
        found = []
        for run, places, weight in zip(self.runs, self.places, self.weights):
            for own, inputs in run.innovations:
                columns = np.zeros((len(self.values) + 1, channels, own.shape[2]))
                columns[np.r_[places, -1], : own.shape[1]] = weight * own
                columns[:, own.shape[1] :] = np.nan  # a run may lack a sensor
                found.append(Innovations(columns, inputs))
        return found

    @property
    def residuals(self) -> list[Array]:
        """Of each segment, ``(channels, time)``."""
        return [segment.columns[-1] for segment in self.innovations]

    @property
    def should_be_white(self) -> bool:
        """Where the model is right. The paper's filters colour the noise."""
        return self.runs[0].spectral_peak == 1

    @cached_property
    def whiteness(self) -> float:
        """The p-value of the residual being white."""
        return whiteness(self.residuals)

    @property
    def is_coloured(self) -> bool:
        """Whether noise that should be white is not."""
        return self.should_be_white and not self.noiseless and self.whiteness < SIGNIFICANCE

    @cached_property
    def slowness(self) -> float:
        """See `numerics.residuals.slowness`."""
        return slowness(self.residuals)

    @property
    def smooth_cost(self) -> float:
        """The part of the cost that is not white noise, as far as the residual's changes show."""
        return self.cost * (1 - 1 / self.slowness)

    @cached_property
    def variation(self) -> float:
        return float(self.weights**2 @ [run.variation for run in self.runs]) + TINY

    @property
    def unexplained(self) -> float:
        """The error of prediction over the outputs' standard deviation."""
        return float(np.sqrt(self.cost / self.variation))

    @cached_property
    def signal_energy(self) -> float:
        return float(self.weights**2 @ [run.signal_energy for run in self.runs])

    @cached_property
    def error_energy(self) -> float:
        """What the solver's own error may add to the cost."""
        beyond_rounding = self.weights**2 @ [run.error_energy for run in self.runs]
        return float(RESOLUTION**2 * self.signal_energy + beyond_rounding)

    @property
    def noiseless(self) -> bool:
        beyond_error = self.cost - _ERROR_GROWTH * self.error_energy
        return bool(is_noiseless(self.noise_ratio, beyond_error, self.signal_energy))

    @property
    def feasible(self) -> bool:
        """Whether the states obey the model, as those of a linear one always do."""
        return all(run.feasible for run in self.runs)

    @property
    def warm_start(self) -> WarmStart:
        return tuple(run.trajectories for run in self.runs)

    @property
    def unprojected_energy(self) -> Array:
        energy = np.zeros(len(self.values))
        for run, places, weight in zip(self.runs, self.places, self.weights):
            energy[places] += weight**2 * run.unprojected_energy
        return energy

    @cached_property
    def noise_gramian(self) -> Array | None:
        """The sum of the runs'. A run's noise is in inverse proportion to its weight."""
        total = None
        for run, places in zip(self.runs, self.places):
            gramian = run.noise_gramian()
            if gramian is not None:
                total = np.zeros(self.step_equations.shape) if total is None else total
                total[np.ix_(places, np.r_[places, -1])] += gramian
        return total

    def _stacked(self, own_rows: list[Array]) -> Array:
        size, stacked = len(self.values) + 1, []
        for rows, places, weight in zip(own_rows, self.places, self.weights):
            stacked.append(np.zeros((len(rows), size)))
            stacked[-1][:, np.r_[places, -1]] = weight * rows
        return r_factor(np.vstack([*stacked, np.zeros((size, size))]))
