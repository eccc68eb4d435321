"""What either solver gives for one record at one value of the unknowns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from aemf.base.types import Array
from aemf.estimation.batch.solvers.path import Path
from aemf.estimation.batch.solvers.segments import Segment


class Piece(NamedTuple):
    """A stretch of the regression in the order of time, white where the model is right."""

    #: The regressors and then the residual, ``(unknowns + 1, channels, time)``. NaN where a channel
    #: has no value.
    columns: Array
    inputs: Array  # (inputs, time)


class Predictions(NamedTuple):
    """Of the outputs, ``(outputs, time)``. NaN within a gap that was skipped."""

    from_all: Array
    from_the_others: Array  # each without its own reading


class Part(ABC):
    """The linear regression ``r ≈ E δ`` of one record.

    r is the prediction error, the regressors E are minus its derivatives by the unknowns, and δ is
    the Gauss–Newton step. The states and the lost values are projected out of both.
    """

    #: The stretches that each have an initial state of their own, and a piece.
    segments: list[Segment]
    #: R of the QR factorisation of ``[E r]``.
    factor: Array
    #: More rows of ``[E r]``, for what the residual's covariance tells about the unknowns.
    scoring_rows: Array
    #: The residual's values, less those that states and lost values use up.
    dof: float
    #: Each regressor's energy before the states took their share.
    unprojected_energy: Array
    #: The signals' energy, as the residual would see it if nothing cancelled.
    signal_energy: float
    #: Log det of the residual's covariance for each value, up to a constant, if it is known...
    log_det: float | None
    #: ...and its derivatives.
    log_det_slopes: Array
    #: From each output to the residual.
    output_gains: Array

    #: The mean square of a value at the stated noise, and of a noisy one: some may be exact.
    mean_square: float = 1.0
    stated_variance: float = 1.0
    #: Whether every channel has unit variance at the stated noise.
    unit_variance: bool = True
    #: The peak of the residual's spectrum over its mean, where the model is right.
    spectral_peak: float = 1.0

    # The rest is for nonlinear plants, whose equations are solved by iteration and in steps.

    #: The course that was found for each segment, and whether all obey the equations.
    paths: tuple[Path, ...] = ()
    settled: bool = True
    #: The relative error of the regressors, and the energy of that in the residual.
    resolution: float = 0.0
    error_energy: float = 0.0
    #: The mean error that was left in the steps, as a share of the states' change in one.
    step_error: float = 0.0

    @property
    @abstractmethod
    def pieces(self) -> list[Piece]:
        """The regression over time."""

    @abstractmethod
    def noise_gramian(self) -> Array | None:
        """What the stated sensor noise adds to each regressor's product with each column."""

    @abstractmethod
    def predictions(self) -> Predictions:
        """What the model makes of the outputs."""
