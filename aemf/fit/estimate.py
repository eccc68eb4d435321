"""The result of estimating faults from whole records."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular, table_of
from aemf.base.types import Array, Faults, Panels, PerSignal
from aemf.baseline.baseline import Baseline, contents_of
from aemf.data.outliers import Outlier
from aemf.fit.causes.explain import Blame, Explainer
from aemf.fit.curves import curves_of
from aemf.fit.descent import Fit
from aemf.fit.determinacy import determined
from aemf.fit.notes import notes_on
from aemf.fit.outliers import listed
from aemf.fit.profile import Profile, profile_of
from aemf.fit.remedies import remedies
from aemf.fit.uncertainty import origin_error, uncertainty
from aemf.fit.verdict import Diagnosis, checked_tolerance, diagnose, with_blame
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.warm_start import WarmStart
from aemf.models.interface import PhysicalValues
from aemf.models.parameters import Parameters
from aemf.numerics.residuals import Evidence, autocorrelation
from aemf.plots import estimates as plots
from aemf.plots import signals as signal_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Lags of the autocorrelation that are drawn.
_PLOTTED_LAGS = 40
#: The variance that tests take for a fault that is undetermined.
_OPEN_VARIANCE = 1e12


class Minimum(NamedTuple):
    """Where a fit ended, without its regression, which can be large."""

    likelihood: Likelihood
    parameters: Parameters
    values: Array
    warm: WarmStart

    def fit(self) -> Fit:
        linearization = self.likelihood.linearize(self.values, self.warm)
        return Fit(self.likelihood, self.parameters, linearization, [self.values])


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
    _minimum: Minimum
    noise: dict[str, tuple[float, float]] = field(default_factory=dict)
    _baseline: Baseline | None = None
    _skips_outliers: bool = True
    #: In what the records are unlike the baseline's, as sentences.
    _unfamiliar: str = ""
    #: Of several records with a baseline: what is left once each has its own healthy values.
    _apart_from_wander: Evidence | None = None
    #: By the suspects and the tolerance, since each costs several fits.
    _blames: dict[tuple[object, ...], Blame] = field(default_factory=dict, init=False)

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
        parameters = self._minimum.parameters
        shapes = parameters.shapes(checks.real_array(time, "time").ravel())[:, parameters.faults]
        return np.where(shapes != 0, shapes * self.faults[:, None], 0).sum(1)

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one fault: the best fit at each of its values.

        Its interval holds where the usual one does not: far from the estimate, near a bound, or for
        a fault that is undetermined. It costs about as much as ten estimates.

        Returns
        -------
        Profile
            The deviance along the fault, which gives intervals.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> estimate = estimator.estimate(estimator.simulate(power, rng=0))
        >>> low, high = estimate.profile("CpS").interval()
        >>> bool(low < 0 < high)
        True
        """
        (index,) = checks.positions([name], self.names, "profile")
        fit = self._minimum.fit()
        position = fit.parameters.faults.start + index
        estimate, stderr = float(self.faults[index]), float(self.stderr[index])
        return profile_of(fit, position, estimate=estimate, stderr=stderr)

    def diagnose(
        self, false_alarm_rate: float = 0.01, tolerance: PerSignal | None = None
    ) -> Diagnosis:
        """Test whether anything changed, isolate what, and check that this explains the data.

        If something did change, all other causes are weighed against the listed faults.

        Parameters
        ----------
        false_alarm_rate : float
        tolerance : float, or one per fault, or some by name, optional
            The change that does not matter. The test is then of "more than this".

        Returns
        -------
        Diagnosis
            Whether anything changed, which faults did, and whether they explain the data.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> record = estimator.simulate(power, faults={"CpH": 0.2}, rng=0)
        >>> estimator.estimate(record).diagnose().changed
        ('CpH',)
        """
        rate = checks.probability(false_alarm_rate, "false_alarm_rate")
        sizes = checked_tolerance(tolerance, self.names)
        diagnosis = self._of_the_listed_faults(rate, sizes)
        if not diagnosis.detected and diagnosis.explained:
            return diagnosis
        if self._evidence.noiseless and len(diagnosis.changed) == 1:  # none could be better
            return diagnosis
        blame = self._blame(diagnosis.changed, sizes)
        return with_blame(diagnosis, blame, has_baseline=self._baseline is not None)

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

        Readings that were left out are marked. The healthy model starts where the fitted one does.
        But a linear plant that is unstable or disturbed cannot run by itself: each model then has
        the start, the offsets and the disturbances that suit it best.
        """
        likelihood, _, values, warm = self._minimum
        curves = curves_of(likelihood, values, warm)
        return signal_plots.fit(likelihood.scheme.ports.outputs, curves, ax)

    def plot_residuals(self, *, ax: Panels | None = None) -> Array:
        """Draw the residual and its autocorrelation, on two axes. Gives them."""
        segments = self._evidence.residuals
        residuals = np.hstack(segments)
        lags = max(1, min(_PLOTTED_LAGS, residuals.shape[1] // 4))
        correlation = np.array(
            [
                autocorrelation([segment[j, ~np.isnan(segment[j])] for segment in segments], lags)
                for j in range(len(residuals))
            ]
        )
        dt = self._minimum.likelihood.runs[0].dt
        return plots.residuals(dt, residuals, correlation, self._evidence.whiteness, ax)

    def plot_convergence(self, *, truth: Faults | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the iterates' distance from `truth`, or else from the estimate. Gives the axes."""
        truth = None if truth is None else checks.fault_vector(truth, self.names, "truth")
        return plots.convergence(self.iterates, truth, ax)

    def _of_the_listed_faults(self, rate: float, tolerance: Array) -> Diagnosis:
        diagnosis = diagnose(
            self.names,
            np.nan_to_num(self.faults),
            self._apart_from_wander or self._evidence,
            rate=rate,
            tolerance=tolerance,
            baseline=self._baseline,
            offsets=self.offsets,
        )
        notes = list(diagnosis.notes)
        if not self.converged:
            notes.insert(0, "The fit did not converge, so this verdict is not to be trusted.")
        if self.undetermined:
            notes.append(f"Nothing is said of {quoted(self.undetermined)}: undetermined.")
        p_values = np.where(np.isnan(self.faults), np.nan, diagnosis.p_values)
        return replace(
            diagnosis,
            p_values=p_values,
            notes=tuple(notes),
            _converged=self.converged,
            _unfamiliar=self._unfamiliar,
        )

    def _blame(self, suspects: tuple[str, ...], tolerance: Array) -> Blame:
        key, likelihood = (suspects, tolerance.tobytes()), self._minimum.likelihood
        if key not in self._blames:
            healthy = None if self._baseline is None else contents_of(self._baseline)
            explainer = Explainer(
                likelihood.scheme.problem, healthy, skip_outliers=self._skips_outliers
            )
            sizes = {name: self[name] for name in suspects}
            self._blames[key] = explainer.blame(likelihood.runs, sizes, tolerance)
        return self._blames[key]

    def _table(self) -> Table:
        return table_with_verdict(self, self.diagnose())


def estimate_of(fit: Fit, start: Fit, *, on_its_own: bool = True) -> Estimate:
    """The result of a fit, with its errors.

    One that is not `on_its_own` is only compared with others of the same rig. It needs no
    remedies, and the noise of its operating point is common to them or part of their spread.
    """
    result = determined(fit, start)
    fit, errors, _ = result
    likelihood, parameters, scheme, values = (
        fit.likelihood,
        fit.parameters,
        fit.likelihood.scheme,
        fit.values,
    )
    minimum = Minimum(
        likelihood, parameters, fit.linearization.values, fit.linearization.warm_start
    )
    origin = origin_error(fit) if on_its_own and not scheme.problem.calibrated else None
    added = np.zeros(errors.covariance.shape) if origin is None else origin.covariance
    if origin is not None and origin.without_offset is not None:
        fit, errors = origin.without_offset, uncertainty(origin.without_offset)
    covariance, outliers = errors.covariance + added, listed(likelihood)
    stderr = np.sqrt(covariance.diagonal())
    notes = notes_on(result._replace(errors=errors), outliers, origin_variances=added.diagonal())
    if on_its_own:
        notes += remedies(fit, stderr)

    earlier = fit.path[:-1] or fit.path
    if earlier[0][parameters.faults].any():  # a restart
        earlier = [np.zeros(len(values)), *fit.path[:-1]]
    iterates = np.array([*earlier, values]).T[parameters.faults]
    is_open = ~parameters.domain.free
    values, stderr = np.where(is_open, np.nan, values), np.where(is_open, np.nan, stderr)
    covariance = np.where(is_open | is_open[:, None], np.nan, covariance)
    covariance = covariance[parameters.faults, parameters.faults]
    offsets = zip(parameters.rows[parameters.offsets], values.tolist(), stderr.tolist())
    return Estimate(
        names=parameters.fault_names,
        faults=values[parameters.faults],
        covariance=covariance,
        converged=fit.converged,
        coloured=errors.coloured and not fit.linearization.noiseless,
        noise_level=float(np.sqrt(fit.linearization.noise_ratio)),
        offsets={offset.name: (value, error) for offset, value, error in offsets},
        iterates=iterates,
        notes=tuple(notes),
        outliers=outliers,
        _physical=None if parameters.varying else scheme.model.physical_values(),
        _evidence=_evidence(fit, covariance, errors.inflation[~is_open]),
        _minimum=minimum,
    )


def _evidence(fit: Fit, covariance: Array, inflation: Array) -> Evidence:
    last, is_open = fit.linearization, np.isnan(covariance.diagonal())
    return Evidence(
        residuals=[residual.copy() for residual in last.residuals],  # frees the regressors
        inputs=[segment.inputs for segment in last.innovations],
        feedthrough=fit.likelihood.scheme.model.feedthrough,
        spectral_peak=last.runs[0].spectral_peak,
        whiteness=last.whiteness,
        dof=last.dof,
        noiseless=last.noiseless,
        noise_ratio=last.noise_ratio,
        unexplained=last.unexplained,
        inflation=float(np.median(inflation)) if len(inflation) else 1.0,
        covariance=np.nan_to_num(covariance) + np.diag(np.where(is_open, _OPEN_VARIANCE, 0)),
    )


def table_with_verdict(estimate: Estimate, diagnosis: Diagnosis) -> Table:
    """The verdict first, then each fault, and then all that the fit and the tests have to say."""
    faults, stderr, (low, high) = estimate.faults, estimate.stderr, estimate.interval()
    data: dict[str, Any] = {"fault": estimate.names, "estimate": faults, "stderr": stderr}
    data |= {"95% from": low, "95% to": high}
    columns = {
        "fault": estimate.names,
        "estimate": digits.fault_column(estimate.names, faults, stderr),
        "stderr": digits.size_column(estimate.names, stderr),
        "95 % interval": list(map(digits.interval_text, estimate.names, low, high, stderr)),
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


def minimum_behind(estimate: Estimate) -> Minimum:
    """What was minimised, with the readings that counted in the end."""
    return estimate._minimum


def baseline_behind(estimate: Estimate) -> Baseline | None:
    """The healthy rig from which its faults are changes."""
    return estimate._baseline


def is_familiar(estimate: Estimate) -> bool:
    """As its diagnosis would say."""
    return not estimate._unfamiliar


def values_of(estimate: Estimate) -> Array:
    """The offsets and then the faults. One that is undetermined has the value that the fit held."""
    found = np.r_[[value for value, _ in estimate.offsets.values()], estimate.faults]
    return np.where(np.isnan(found), estimate._minimum.values, found)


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
