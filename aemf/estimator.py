"""The estimator: a system, its generators, and the ways to run them."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial

import control
import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError, quoted, warn
from aemf.base.progress import StepCounter
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Faults, PerSignal, Seed, Signatures, TimeSignals
from aemf.baseline.baseline import Baseline, contents_of
from aemf.baseline.contents import Healthy
from aemf.baseline.reference import Reference
from aemf.calibration.learn import learn_baseline
from aemf.data.record import Record, RecordLike, as_record
from aemf.fit.causes.explain import Explainer
from aemf.fit.causes.isolability import Isolability, isolability_of
from aemf.fit.causes.ranking import Ranking
from aemf.fit.change import Change
from aemf.fit.estimate import Estimate
from aemf.fit.locate import Locator
from aemf.fit.matching import MatchedRuns, unfamiliar
from aemf.fit.outliers import Screen
from aemf.fit.records import fit_records
from aemf.fit.verdict import checked_tolerance
from aemf.generators.methods import METHODS, scheme_for
from aemf.generators.public import Generators, RegressorGenerator, ResidualGenerator
from aemf.generators.scheme import FilterScheme, Problem, Scheme, with_filters
from aemf.history.entries import Time
from aemf.history.history import History, history_of
from aemf.likelihood.run import Run, records_of
from aemf.models.boundary import Controller, sample_time
from aemf.models.interface import model_of
from aemf.models.noise import NoiseModel
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.parameters import Parameters, checked_signatures
from aemf.models.plant import plan_experiment
from aemf.models.system import DAESystem
from aemf.monitor.block import Block
from aemf.monitor.bounds import Bounds, predict_errors
from aemf.monitor.setup import Memory, Setup
from aemf.monitor.stream import Stream
from aemf.monitor.track import Track

#: The filters forget within a window, but no faster than this many samples: the notch that hurries
#: a slow pole would grow wide.
_LEAST_FILTER_MEMORY = 100
#: How long they may remember where there is no window.
_DEFAULT_FILTER_MEMORY = 1e4


class FaultEstimator(Tabular):
    """Estimates a system's faults from its inputs and outputs, whatever the disturbances do.

    Parameters
    ----------
    system : DAESystem or NonlinearSystem
        A nonlinear one takes no `method`, `poles`, `degree`, `signatures` or `forgetting`.
    dt : float
        The sample time; needed for a continuous system.
    window : int, optional
        The samples in the moving window of `track`, `stream` and `to_iosystem`.
    method : {"optimal", "polynomial"}
        Whitened state-space filters on samples, or the paper's filters in the system's time base.
    poles : array_like, optional
        The roots of d(q), for the polynomial method.
    signatures : mapping of fault name to list of functions of time, optional
        Such a fault is an unknown mix of its functions. List 1 among them for a constant part.
    input_hold : {"zoh", "foh"}
        Whether the plant's inputs are held between samples, or follow straight lines. A record
        that knows its own hold overrules this.
    forgetting : float, optional
        Instead of a window: the factor, just under 1, by which each sample's weight shrinks.
    offsets : sequence of str
        Signals whose log is off by an unknown constant, to estimate beside the faults.
    degree : int, optional
        The degree of N(q), for the polynomial method; the least that works by default.
    fit_noise : bool
        Let `estimate` fit the level of each noise by maximum likelihood, and look for noise that
        the model leaves out. Tracks and streams need the levels beforehand: see `calibrate`.
    outliers : {"skip", "keep"}
        Whether spikes, error markers and stuck readings are found, left out and listed.
    baseline : Baseline, optional
        What `calibrate` learnt. Faults are then changes from the healthy rig, the filters suit its
        noise, which is not fitted again, and errors and tests allow for its spread.

    Attributes
    ----------
    system, dt, window, forgetting, method, fit_noise, outliers, baseline
    names : tuple of str
        The faults.

    References
    ----------
    G. de A. Gleizer, P. Mohajerin Esfahani and T. Keviczky, *Active estimation of multiplicative
    faults in dynamical systems*, 2025, Section 3: the polynomial method.

    Examples
    --------
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
    >>> power = np.tile(np.repeat([60, 0], 150), 6)
    >>> record = estimator.simulate(power, faults={"Ua": 0.3}, rng=0)
    >>> print(f"{estimator.estimate(record)['Ua']:+.2f}")
    +0.30
    """

    def __init__(
        self,
        system: DAESystem | NonlinearSystem,
        *,
        dt: float | None = None,
        window: int | None = None,
        method: str = "optimal",
        poles: ArrayLike | None = None,
        signatures: Signatures | None = None,
        input_hold: str = "zoh",
        forgetting: float | None = None,
        offsets: Sequence[str] = (),
        degree: int | None = None,
        fit_noise: bool = False,
        outliers: str = "skip",
        baseline: Baseline | None = None,
    ) -> None:
        model = model_of(system)
        self.system, self.names, self.dt = system, system.names, sample_time(system.dt, dt)
        self.method = checks.choice(method, "method", METHODS)
        if checks.choice(input_hold, "input_hold", ("zoh", "foh")) == "foh" and system.dt:
            raise AemfError(
                "input_hold applies to a continuous system, and this one is discrete. Give it to "
                "system.sample instead."
            )
        if not self.names:
            raise AemfError("system has no faults to estimate. List some when you build it.")
        varying, offsets = checked_signatures(model, signatures), checks.labels(offsets, "offsets")
        parameters = Parameters.of(model, self.dt, offsets, varying)
        self._memory = Memory.of(window, forgetting, len(parameters))
        self.window, self.forgetting, self.baseline = window, forgetting, baseline
        self.fit_noise = checks.flag(fit_noise, "fit_noise")
        self.outliers = checks.choice(outliers, "outliers", ("skip", "keep"))
        filter_memory = _DEFAULT_FILTER_MEMORY
        if self._memory is not None:
            filter_memory = max(self._memory.length, _LEAST_FILTER_MEMORY)
        #: The problem as the user stated it, whatever a baseline makes of it.
        self._stated = problem = Problem(
            model=model,
            dt=self.dt,
            input_hold=input_hold,
            offsets=offsets,
            signatures=varying,
            memory=filter_memory,
            noise=NoiseModel.stated(model.noise_sources),
        )
        if fit_noise and method != "optimal":
            raise AemfError(
                'fit_noise needs method="optimal": the paper\'s filters ignore the noise.'
            )
        #: The baseline as it was learnt, and what it is at this sample time.
        self._reference: Reference | None = None
        self._healthy: Healthy | None = None
        if baseline is not None:
            checks.instance(baseline, "baseline", Baseline, "Read a file with Baseline.load(path).")
            require_plain(self, "A baseline")
            self._reference = Reference.of(problem, contents_of(baseline))
            problem, self._healthy = self._reference.for_samples(self.dt)
        self._scheme = scheme_for(problem, method, poles=poles, degree=degree)

    @property
    def residual_generator(self) -> ResidualGenerator:
        """The filter from [y; u] to the residual."""
        return self._generators.residual

    @property
    def regressor_generator(self) -> RegressorGenerator:
        """The filter from [y; u] to the regressors."""
        return self._generators.regressor

    def estimate(
        self, records: RecordLike | Sequence[RecordLike], *, share_offsets: bool = True
    ) -> Estimate:
        """The faults that best explain one record, or a list of them together.

        The plant may start each record in any state. Faults of any size are found by iteration.
        Each record may have its own sample time, gaps and level of noise.

        Parameters
        ----------
        records : Record, or a list of them
        share_offsets : bool
            Whether all records have the same `offsets`, or each its own.

        Returns
        -------
        Estimate
            The maximum likelihood estimate, its covariance, and notes on the fit.

        Raises
        ------
        IdentifiabilityError
            If the model or the data cannot show a fault, or tell some apart.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> records = [estimator.simulate(power, faults={"Ua": 0.3}, rng=i) for i in range(2)]
        >>> estimator.estimate(records).diagnose().changed
        ('Ua',)
        """
        share_offsets = checks.flag(share_offsets, "share_offsets")
        with StepCounter("Fitting", " trials"):
            estimate = estimate_quietly(self, records, share_offsets)
        if not estimate.converged:
            warn(estimate.notes[0])
        return estimate

    def explain(
        self,
        records: RecordLike | Sequence[RecordLike],
        *,
        candidates: Sequence[str] | None = None,
        most: int = 2,
    ) -> Ranking:
        """Rank all that could have gone wrong by its probability, or say that nothing fits.

        The candidates need not be listed as faults, nor be identifiable together. In a single
        record, a cause may also begin part of the way through.

        Parameters
        ----------
        records : Record, or a list of them
        candidates : sequence of str, optional
            By default every parameter of the model; ``"<output>.gain"``, ``".bias"``, ``".drift"``,
            ``".stuck"`` and ``".noise"``; and ``"<input>.gain"``, ``".bias"``, ``".stuck"`` and
            ``".delay"``.
        most : int
            The causes that one explanation may have.

        Returns
        -------
        Ranking
            The explanations, "healthy" among them, the likeliest first.

        Examples
        --------
        >>> motor = aemf.FaultEstimator(aemf.examples.dc_motor(faults=["R", "K"]), dt=0.001)
        >>> record = motor.simulate(np.tile(np.repeat([9, -3], 50), 10), rng=0)
        >>> slipped = record.outputs + np.outer([0.5, 0], record.time > 0.4)
        >>> ranking = motor.explain(aemf.Record(slipped, record.inputs, dt=0.001))
        >>> ranking[0].causes, ranking[0].sizes.round(2)
        (('current.bias',), array([0.5]))
        """
        names = None if candidates is None else checks.labels(candidates, "candidates")
        most = checks.count(most, "most")
        with StepCounter("Explaining", " trials"):
            return explain_quietly(self, records, names, most)

    def isolability(
        self,
        inputs: ArrayLike,
        size: float | Mapping[str, float] = 0.05,
        *,
        candidates: Sequence[str] | None = None,
        controller: Controller | None = None,
    ) -> Isolability:
        """For each true cause, the chance that `explain` names each, after an experiment.

        It needs no rig. It holds to first order, for one cause that is there throughout.

        Parameters
        ----------
        inputs, controller
            The experiment, as in `simulate`.
        size : float or mapping
            The change of each listed fault, as a share of its value; or, if it is absolute, of its
            typical size. A mapping, such as ``{"k": -0.02, "y.bias": 0.1}``, chooses the causes.
        candidates : sequence of str, optional
            As in `explain`.

        Returns
        -------
        Isolability
            A table, with a row for each true cause and one for the healthy rig.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> table = estimator.isolability(np.tile(np.repeat([60, 0], 150), 6))
        >>> table["Ua", "Ua"] > 0.95
        True
        """
        names = None if candidates is None else checks.labels(candidates, "candidates")
        simulated = self.simulate(inputs, rng=0, controller=controller)
        explainer = self._explainer
        run = Run.matched(simulated, explainer.candidates.scheme)
        healthy = explainer.start([run], explainer.allowed(names))
        return isolability_of(healthy, size, explainer.expectations.variance)

    def calibrate(
        self,
        healthy_records: RecordLike | Sequence[RecordLike],
        *,
        fit: Sequence[str] = (),
        like: Baseline | Sequence[Baseline] = (),
    ) -> "FaultEstimator":
        """A new estimator with a `baseline`, learnt from records of the rig while it was healthy.

        It learns the healthy parameters, the noise and its colour, and how far estimates scatter
        between runs and between windows. Give separate runs, five or more, on different days and
        with the inputs that you will use. If they have conditions, from `Record.under`, it learns
        how the parameters follow those.

        Parameters
        ----------
        healthy_records : Record, or a list of them
        fit : sequence of str
            Parameters that are no faults, and may be wrong in the model. They are learnt once, and
            then held.
        like : sequence of Baseline
            Those of sister rigs with the same model. This one shares their spread and how they
            follow their conditions, so a single record of its own will do.

        Returns
        -------
        FaultEstimator
            Its faults are changes from the healthy rig. This estimator stays as it is.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> rig = {"Ua": 0.1}  # the healthy rig differs from its model
        >>> healthy = [estimator.simulate(power, faults=rig, rng=i) for i in range(5)]
        >>> today = estimator.simulate(power, faults=rig, rng=5)
        >>> estimator.calibrate(healthy).estimate(today).diagnose().detected
        False
        """
        require_plain(self, "calibrate")
        skip_outliers = self.outliers == "skip"
        baseline = learn_baseline(
            self._stated, healthy_records, fit=fit, like=like, skip_outliers=skip_outliers
        )
        return FaultEstimator(
            self.system,
            dt=self.dt,
            window=self.window,
            input_hold=self._stated.input_hold,
            forgetting=self.forgetting,
            offsets=self._stated.offsets,
            fit_noise=self.fit_noise,
            outliers=self.outliers,
            baseline=baseline,
        )

    def history(
        self,
        records: Sequence[RecordLike],
        times: Iterable[Time] | None = None,
        *,
        executor: Executor | None = None,
    ) -> History:
        """Estimate each of many runs on its own, to follow the faults through a rig's life.

        Parameters
        ----------
        records : list of Record
        times : sequence of float, or of dates, optional
            When each was taken, as in hours of use or in cycles; 0, 1, 2, ... by default.
        executor : concurrent.futures.Executor, optional
            Such as a process pool, or a Dask client.

        Returns
        -------
        History
            It gives each fault's trend, and the time to a limit.
        """
        if self._stated.signatures:
            raise AemfError("A history takes constant faults. Leave signatures out.")
        self._scheme.require_identifiable()
        estimate = partial(estimate_quietly, self)
        return history_of(estimate, self.names, self._healthy, records_of(records), times, executor)

    def locate(
        self,
        record: RecordLike,
        *,
        false_alarm_rate: float = 0.01,
        tolerance: PerSignal | None = None,
    ) -> list[Change]:
        """Each change within a record, abrupt or gradual: when it happened, and what changed.

        It needs no window, but the stretches on both sides of a change must each excite the
        faults. A fault that is there from the start is no change: `Estimate.diagnose` finds that.

        Parameters
        ----------
        record : Record
        false_alarm_rate : float
            The chance of finding any change in a record that has none.
        tolerance : float, or one per fault, or some by name, optional
            The step that does not matter.

        Returns
        -------
        list of Change
            In the order of time; empty if nothing changed.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> step = {"CpH": np.repeat([0, 0.3], 900)}
        >>> changes = estimator.locate(estimator.simulate(power, faults=step, rng=0))
        >>> len(changes)
        1
        """
        require_plain(self, "locate")
        record = as_record(record)
        given = MatchedRuns.of(self._scheme, record, self._reference)
        run = Run.of(record, given.scheme, "record", own_times=False)
        if given.runs[0].times is None:
            run = replace(run, healthy_moves=given.runs[0].healthy_moves)
        scheme, healthy = given.scheme.for_samples(run.dt, run.input_hold), given.healthy
        if self.outliers == "skip":  # no one model could clear a sensor at rest, so that stays
            (run,) = Screen(scheme, [run]).without_suspects([run], stuck=False)
        if doubt := unfamiliar(self._reference, [run]):
            warn(doubt)
        locator = Locator(
            scheme,
            run,
            rate=checks.probability(false_alarm_rate, "false_alarm_rate"),
            tolerance=checked_tolerance(tolerance, self.names) + self._moved_within(record),
            baseline=None if healthy is None else Baseline(healthy),
            explainer=self._explainer_for(given),
        )
        return locator.changes()

    def track(self, record: RecordLike, *, relinearize_every: int | None = None) -> Track:
        """Follow the faults through a record, by least squares over the moving window.

        The optimal method moves its point of linearisation whenever first order no longer
        suffices, so faults may be large. With `relinearize_every`, either method moves it to the
        latest estimate after each so many samples, and at no other time (Remark 3.2).

        Returns
        -------
        Track
            The faults and their standard errors at every sample.

        References
        ----------
        Gleizer, Mohajerin Esfahani and Keviczky (2025), Section 3.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> track = estimator.track(estimator.simulate(power, faults={"Ua": 0.3}, rng=0))
        >>> print(f"{track['Ua'][-1]:+.2f}")
        +0.30
        """
        if relinearize_every is not None:
            relinearize_every = checks.count(relinearize_every, "relinearize_every (in samples)")
            with_filters(self._scheme, "relinearize_every")
        record = as_record(record)
        hold = self._scheme.for_record(record).problem.input_hold
        setup = replace(self._setup("track"), scheme=self._scheme.for_samples(self.dt, hold))
        return Track(setup, Run.matched(record, setup.scheme), relinearize_every)

    def stream(
        self,
        *,
        false_alarm_rate: float | None = None,
        tolerance: PerSignal | None = None,
        false_alarm_every: float | None = None,
    ) -> Stream:
        """A fresh running state for live samples.

        It raises alarms with `false_alarm_every` or `false_alarm_rate`: see `Track.alarms`.

        Returns
        -------
        Stream
            Give each sample to its `update`, or blocks of them to its `feed`.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> record = estimator.simulate(power, faults={"Ua": 0.3}, rng=0)
        >>> stream = estimator.stream(false_alarm_every=30 * 86400)
        >>> for y, u in zip(record.outputs.T, record.inputs.T):
        ...     update = stream.update(y, u)
        >>> len(stream.alarms)
        1
        """
        return Stream(self._setup("stream"), false_alarm_rate, false_alarm_every, tolerance)

    def to_iosystem(self, *, name: str | None = None) -> control.NonlinearIOSystem:
        """The stream as a discrete block for `control.interconnect`.

        Its inputs are [y; u]. Its outputs are the faults, each ``<fault>_stderr``, and ``valid``;
        a fault and its error are 0 while undetermined. Start it from the zero state. An output
        that would be named like one of the plant's signals gets the ending ``_estimate``.
        It looks for no outliers, and raises no alarms.

        Returns
        -------
        control.NonlinearIOSystem
            With the estimator's sample time.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> estimator.to_iosystem().output_labels[:4]
        ['Ua', 'CpH', 'CpS', 'Ua_stderr']
        """
        with_filters(self._scheme, "to_iosystem")
        require_fixed_conditions(self, "A block")
        return Block(self._setup("to_iosystem")).system(name)

    def simulate(
        self,
        inputs: ArrayLike,
        *,
        faults: TimeSignals | None = None,
        disturbances: TimeSignals | None = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: ArrayLike | None = None,
        controller: Controller | None = None,
    ) -> Record:
        """`DAESystem.simulate` at this estimator's sample time and input hold.

        Analog filters are integrated with the plant, and the record carries their samples. With a
        baseline, the rig is under the mean of its conditions, and the record says so.

        Returns
        -------
        Record
            The logged outputs and inputs.
        """
        experiment = plan_experiment(
            self._scheme.model,
            inputs,
            dt=self.dt,
            faults=faults,
            disturbances=disturbances,
            noise=noise,
            rng=rng,
            initial_state=initial_state,
            input_hold=self._scheme.problem.input_hold,
            controller=controller,
        )
        return at_the_centre(self, self._scheme.simulate(experiment))

    def bounds(
        self,
        inputs: ArrayLike,
        *,
        faults: Faults | None = None,
        disturbances: TimeSignals | None = None,
        controller: Controller | None = None,
    ) -> Bounds:
        """The error to expect from `track` at the end of an experiment, and the paper's bounds.

        The arguments describe the experiment as in `simulate`, with constant faults. Let it last
        longer than the window, so that the plant has settled.

        Returns
        -------
        Bounds
            The bias and the covariance of the last window's estimate.

        References
        ----------
        Gleizer, Mohajerin Esfahani and Keviczky (2025), Theorem 3.2.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
        >>> power = np.tile(np.repeat([60, 0], 150), 6)
        >>> print(f"{estimator.bounds(power).stderr.max():.1%}")
        0.4%
        """
        scheme = with_filters(self._scheme, "bounds")
        experiment = plan_experiment(
            scheme.model,
            inputs,
            dt=self.dt,
            faults=checks.fault_vector(faults, self.names),
            disturbances=disturbances,
            noise=False,
            input_hold=self._scheme.problem.input_hold,
            controller=controller,
        )
        return predict_errors(scheme, memory_of(self, "bounds"), experiment)

    @cached_property
    def _generators(self) -> Generators:
        return with_filters(self._scheme, "A generator").generators()

    @cached_property
    def _explainer(self) -> Explainer:
        return Explainer(self._scheme.problem, self._healthy, skip_outliers=self.outliers == "skip")

    def _explainer_for(self, given: MatchedRuns) -> Explainer:
        if given.healthy is self._healthy:
            return self._explainer
        assert given.reference is not None
        return Explainer(*given.reference, skip_outliers=self.outliers == "skip")

    def _moved_within(self, record: Record) -> Array | float:
        """How far its conditions move each healthy parameter, which is no change."""
        if self.baseline is None:
            return 0.0
        conditions = contents_of(self.baseline).conditions
        moves = np.ptp(conditions.moves(conditions.values_over_time(record.conditions)), axis=1)
        if hidden := [x for x, is_so in zip(self.names, moves > self.baseline.detectable) if is_so]:
            warn(
                f"The record's conditions move {quoted(hidden)} by more than could else be "
                "detected, and locate finds only changes beyond that. track follows the conditions."
            )
        return moves

    def _setup(self, purpose: str) -> Setup:
        healthy = None if self._healthy is None else self._healthy.anywhere()
        memory = memory_of(self, purpose)
        return Setup(self._scheme, memory, healthy, skip_outliers=self.outliers == "skip")

    def _table(self) -> Table:
        settings = {
            "method": f"{self.method}, analog filters" if self._scheme.analog else self.method,
            "faults": ", ".join(self._scheme.parameters.names),
            "dt": self.dt,
            "forgetting" if self.forgetting else "window": self.forgetting or self.window,
        }
        if isinstance(self._scheme, FilterScheme):
            filters = self._scheme.nominal()
            settings |= {"residuals": filters.channels, "filter order": filters.base.order}
        else:
            settings["nonlinear states"] = self._scheme.model.order
        if self.baseline is not None:
            settings["healthy records"] = self.baseline.runs
        return Table(
            "FaultEstimator", {"setting": list(settings), "value": list(settings.values())}
        )


def scheme_of(estimator: FaultEstimator) -> Scheme:
    """The model and the filters behind an estimator, for the layers above."""
    checks.instance(estimator, "estimator", FaultEstimator)
    return estimator._scheme


def explainer_of(estimator: FaultEstimator) -> Explainer:
    """What weighs its causes."""
    return estimator._explainer


def setup_of(estimator: FaultEstimator) -> Setup:
    """What its monitors are set up with."""
    return estimator._setup("A monitor")


def reference_of(estimator: FaultEstimator) -> Reference | None:
    """Its baseline, about its model."""
    return estimator._reference


def at_the_centre(estimator: FaultEstimator, record: Record) -> Record:
    """A record of its healthy rig's model, with the conditions that this stands for."""
    if estimator._healthy is None:
        return record
    return record.under(**estimator._healthy.conditions.centre)


def require_fixed_conditions(estimator: FaultEstimator, what: str) -> None:
    """Refuse a baseline that needs conditions, where none can be given."""
    if estimator._healthy is not None and (needed := estimator._healthy.conditions.needed):
        remedy = f"Build the estimator with baseline=baseline.under({needed[0]}=...)."
        estimator._healthy.conditions.require_needed({}, what, remedy)


def require_plain(estimator: FaultEstimator, purpose: str) -> None:
    """Refuse the paper's filters and signatures, with which `purpose` does not work."""
    if estimator.method != "optimal":
        raise AemfError(f'{purpose} needs method="optimal". Leave method out.')
    if estimator._stated.signatures:
        raise AemfError(f"{purpose} is for faults that are constant. Leave signatures out.")


def estimate_quietly(
    estimator: FaultEstimator,
    records: RecordLike | Sequence[RecordLike],
    share_offsets: bool = True,
) -> Estimate:
    """`FaultEstimator.estimate` without its warning, for callers that see to `converged`."""
    with_noise = estimator.fit_noise and estimator.baseline is None
    return fit_records(
        estimator._scheme,
        records,
        share_offsets=share_offsets,
        skip_outliers=estimator.outliers == "skip",
        with_noise=with_noise,
        reference=estimator._reference,
    )


def explain_quietly(
    estimator: FaultEstimator,
    records: RecordLike | Sequence[RecordLike],
    candidates: Sequence[str] | None,
    most: int = 2,
) -> Ranking:
    """`FaultEstimator.explain` without its count of trials."""
    given = MatchedRuns.of(estimator._scheme, records, estimator._reference)
    explainer = estimator._explainer_for(given)
    return explainer.ranking(given.runs, candidates, most, estimator._reference)


def memory_of(estimator: FaultEstimator, purpose: str) -> Memory:
    """An estimator's window, which `purpose` needs."""
    if estimator._memory is None:
        raise AemfError(f"{purpose} needs a window. Give FaultEstimator window= or forgetting=.")
    return estimator._memory
