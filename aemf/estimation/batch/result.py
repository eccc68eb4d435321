"""The result of estimating faults from whole records."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular, table_of
from aemf.base.types import Array, Faults, Panels, PerSignal
from aemf.baseline.baseline import Baseline, contents_of
from aemf.data.outliers import Outlier
from aemf.estimation.batch.fitting.covariance import uncertainty
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.judging.outputs import modelled_outputs
from aemf.estimation.batch.judging.profile import Profile, profile_of
from aemf.estimation.batch.judging.reliability import Reliability
from aemf.estimation.batch.solvers.objective import Objective
from aemf.fit.verdict import Diagnosis, checked_tolerance, diagnose
from aemf.models.interface import PhysicalValues
from aemf.numerics.residuals import Evidence, autocorrelation
from aemf.plots import estimates as plots
from aemf.plots import signals as signal_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Lags of the autocorrelation that are drawn.
_PLOTTED_LAGS = 40
#: The variance that tests take for a fault that is undetermined.
_OPEN_VARIANCE = 1e12


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Tabular):
    """What `FaultEstimator.estimate` found. ``estimate["mass"]`` gives one fault.

    Attributes
    ----------
    names : tuple of str
        A fault with several signatures has one entry for each, as ``name[j]``.
    faults : ndarray, shape (faults,)
        For a fault with signatures, their coefficients; see `trajectory`. NaN for one that is
        `undetermined`, as its errors are.
    covariance : ndarray, shape (faults, faults)
        With a baseline, it includes the spread between healthy runs.
    converged : bool
    coloured : bool
        Whether the residual failed the test for whiteness. The errors then allow for its spectrum.
    noise_level : float
        The noise found, over the model's stated noise; with a baseline, over the healthy rig's.
    noise : dict of label to (level, standard error)
        With `fit_noise`, each source's standard deviation, or a drift's rate. Noise that the model
        left out, and that was found on a state, is listed as ``state <label>``.
    offsets : dict of signal label to (value, standard error)
        Without `share_offsets`, record i has its own under ``label[i]``.
    outliers : tuple of Outlier
        The readings that were left out.
    iterates : ndarray, shape (faults, iterations + 1)
        The Gauss–Newton path, from zero.
    notes : tuple of str
    """

    names: tuple[str, ...]
    faults: Array
    covariance: Array
    converged: bool
    coloured: bool
    noise_level: float
    offsets: dict[str, tuple[float, float]]
    iterates: Array
    notes: tuple[str, ...]
    outliers: tuple[Outlier, ...]
    _physical: PhysicalValues | None
    _evidence: Evidence
    _objective: Objective
    _values: Array  # of all unknowns, where the fit ended
    noise: dict[str, tuple[float, float]] = field(default_factory=dict)
    _baseline: Baseline | None = None

    @property
    def stderr(self) -> Array:
        """The standard errors, shape (faults,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The faults that the data leaves open, as a dead actuator does its lag."""
        return tuple(name for name, fault in zip(self.names, self.faults) if np.isnan(fault))

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each physical value and its standard error; empty unless built `from_parameters`."""
        if self._physical is None:
            return {}
        healthy, per_fault = self._physical
        values = per_fault * (healthy / per_fault + self.faults)
        errors = np.abs(per_fault) * self.stderr
        return {name: (float(v), float(e)) for name, v, e in zip(self.names, values, errors)}

    @property
    def residuals(self) -> Array:
        """What the fit leaves, shape (residuals, time): the records end to end, 0 where unknown."""
        return np.nan_to_num(np.hstack(self._evidence.residuals))

    def __getitem__(self, name: str) -> float:
        return float(self.faults[checks.positions([name], self.names, "estimate[...]")[0]])

    def interval(self, confidence: float = 0.95) -> Array:
        """Each fault's lower and upper confidence limit, shape (2, faults).

        With a baseline, the limits allow for its spread having been learnt from few runs.
        """
        rate, dof = 1 - checks.probability(confidence, "confidence"), max(self._evidence.dof, 1)
        if self._baseline is None:
            half = special.stdtrit(dof, 1 - rate / 2) * self.stderr
        else:
            spread = contents_of(self._baseline).spread
            window = spread.of_record(self._evidence.samples)
            variances = spread.along_faults(self._evidence.covariance.diagonal(), window)
            half = variances.margin(spread.quantiles(rate, dof, window.dof))
        return np.array([self.faults - half, self.faults + half])

    def trajectory(self, time: ArrayLike) -> Array:
        """Each of the system's faults at these times, shape (faults, time), signatures applied."""
        unknowns = self._objective.scheme.unknowns
        shapes = unknowns.shapes(checks.real_array(time, "time").ravel())[
            :, unknowns.offset_count :
        ]
        return np.where(shapes != 0, shapes * self.faults[:, None], 0).sum(1)

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one fault: the best fit at each of its values.

        Its interval holds where the usual one does not: far from the estimate, near a bound, or for
        a fault that is undetermined. It costs about as much as ten estimates.
        """
        (index,) = checks.positions([name], self.names, "profile")
        objective, position = self._objective, self._objective.offset_count + index
        regression, undetermined = objective.regress(self._values), tuple(objective.fixed)
        descent = Descent(objective, regression, [self._values], self.converged)
        fit = Reliability(
            descent, uncertainty(objective, regression, undetermined), undetermined, ()
        )
        estimate, stderr = float(self.faults[index]), float(self.stderr[index])
        return profile_of(fit, position, estimate=estimate, stderr=stderr)

    def diagnose(
        self, false_alarm_rate: float = 0.01, tolerance: PerSignal | None = None
    ) -> Diagnosis:
        """Test whether anything changed, isolate what, and check that this explains the data.

        Parameters
        ----------
        false_alarm_rate : float
        tolerance : float, or one per fault, or some by name, optional
            The change that does not matter. The test is then of "more than this".
        """
        diagnosis = diagnose(
            self.names,
            np.nan_to_num(self.faults),
            self._evidence,
            rate=checks.probability(false_alarm_rate, "false_alarm_rate"),
            tolerance=checked_tolerance(tolerance, self.names),
            baseline=self._baseline,
        )
        notes = list(diagnosis.notes)
        if not self.converged:
            notes.insert(0, "The fit did not converge, so this verdict is not to be trusted.")
        if self.undetermined:
            notes.append(f"Nothing is said of {quoted(self.undetermined)}: undetermined.")
        p_values = np.where(np.isnan(self.faults), np.nan, diagnosis.p_values)
        return replace(diagnosis, p_values=p_values, notes=tuple(notes), _converged=self.converged)

    def plot(
        self, *, truth: Faults | None = None, confidence: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each fault with its confidence interval, and `truth` if given. Gives the axes."""
        truth = None if truth is None else checks.fault_vector(truth, self.names, "truth")
        return plots.intervals(
            self.names,
            self.faults,
            limits=self.interval(confidence),
            confidence=confidence,
            truth=truth,
            ax=ax,
        )

    def plot_fit(self, *, ax: Panels | None = None) -> Array:
        """Draw each measured output beside the healthy and the fitted model's. Gives the axes.

        Readings that were left out are marked. Each model has the initial state, offsets and
        disturbances that suit it best.
        """
        outputs = modelled_outputs(self._objective, self._values)
        return signal_plots.fit(self._objective.scheme.ports.outputs, outputs, ax)

    def plot_residuals(self, *, ax: Panels | None = None) -> Array:
        """Draw the residual and its autocorrelation, on two axes. Gives them."""
        pieces = self._evidence.residuals
        residuals = np.hstack(pieces)
        lags = max(1, min(_PLOTTED_LAGS, residuals.shape[1] // 4))
        correlation = np.array(
            [
                autocorrelation([piece[j, ~np.isnan(piece[j])] for piece in pieces], lags)
                for j in range(len(residuals))
            ]
        )
        dt = self._objective.runs[0].dt
        return plots.residuals(dt, residuals, correlation, self._evidence.whiteness, ax)

    def plot_convergence(self, *, truth: Faults | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the iterates' distance from `truth`, or else from the estimate. Gives the axes."""
        truth = None if truth is None else checks.fault_vector(truth, self.names, "truth")
        return plots.convergence(self.iterates, truth, ax)

    def _table(self) -> Table:
        return table_with_verdict(self, self.diagnose())


def table_with_verdict(estimate: Estimate, diagnosis: Diagnosis) -> Table:
    """The verdict first, then each fault, and then all that the fit and the tests have to say."""
    faults, stderr, (low, high) = estimate.faults, estimate.stderr, estimate.interval()
    data: dict[str, Any] = {"fault": estimate.names, "estimate": faults, "stderr": stderr}
    data |= {"95% from": low, "95% to": high}
    columns = {
        "fault": estimate.names,
        "estimate": digits.percents(faults, stderr),
        "stderr": digits.percent_sizes(stderr),
        "95 % interval": [digits.percent_range(*row) for row in zip(low, high, stderr)],
    }
    if estimate.parameters:
        data["value"], data["value stderr"] = zip(*estimate.parameters.values())
        columns["value"] = [digits.with_error(*pair) for pair in estimate.parameters.values()]
    reference = "stated" if estimate._baseline is None else "healthy rig's"
    notes = [
        f"From {estimate._evidence.samples} samples, whose noise is {estimate.noise_level:#.3g} "
        f"times the {reference}.",
        *table_of(diagnosis).notes,
        *(f"Offset of {n}: {digits.with_error(*pair)}" for n, pair in estimate.offsets.items()),
        *(f"Noise of {n}: {digits.with_error(*pair)}" for n, pair in estimate.noise.items()),
        *estimate.notes,
    ]
    return Table(diagnosis.verdict, columns, notes, data)


def evidence_of(estimate: Estimate) -> Evidence:
    """What the fit left, for tests that compare estimates."""
    return estimate._evidence


def objective_behind(estimate: Estimate) -> Objective:
    """What was minimised, with the readings that counted in the end."""
    return estimate._objective


def baseline_behind(estimate: Estimate) -> Baseline | None:
    """The healthy rig from which its faults are changes."""
    return estimate._baseline


def unknowns_of(estimate: Estimate) -> Array:
    """The offsets and then the faults. One that is undetermined has the value that the fit held."""
    found = np.r_[[value for value, _ in estimate.offsets.values()], estimate.faults]
    return np.where(np.isnan(found), estimate._values, found)


def with_unknowns_open(covariance: Array) -> Array:
    """A covariance that tests can use: a huge variance in place of NaN."""
    return np.nan_to_num(covariance) + np.diag(np.isnan(covariance.diagonal()) * _OPEN_VARIANCE)


def against_baseline(estimate: Estimate, baseline: Baseline) -> Estimate:
    """An estimate that was made about the healthy rig, with the errors that go with its spread."""
    spread = contents_of(baseline).spread
    window = spread.of_record(evidence_of(estimate).samples)
    note = "Faults are changes from the baseline, and their errors include its spread."
    return replace(
        estimate,
        covariance=spread.covariance(estimate.covariance, window),
        notes=(*estimate.notes, note),
        _baseline=baseline,
    )
