"""The estimator: a system, its generators, and the ways to run them."""

from collections.abc import Sequence
from functools import cached_property

import control
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError, warn
from aemf.base.tables import Table, Tabular
from aemf.base.types import Courses, Faults, Seed, Signatures
from aemf.data.record import Record, RecordLike
from aemf.estimation.batch.records import fit_records
from aemf.estimation.batch.result import Estimate
from aemf.estimation.online.bounds import Bounds, predict_errors
from aemf.estimation.online.iosystem import Block
from aemf.estimation.online.memory import Memory
from aemf.estimation.online.stream import Stream
from aemf.estimation.online.track import Track
from aemf.estimation.signals import Signals
from aemf.generators.methods import METHODS, scheme_for
from aemf.generators.noise import NoiseModel
from aemf.generators.public import Generators, RegressorGenerator, ResidualGenerator
from aemf.generators.scheme import Problem, Scheme
from aemf.generators.unknowns import Unknowns
from aemf.model.boundary import Controller, sample_time
from aemf.model.interface import model_of
from aemf.model.planning import plan_experiment
from aemf.model.system import DAESystem

#: The filters forget within a window, but no faster than this many samples: the notch that hurries
#: a slow pole would grow wide.
_LEAST_FILTER_MEMORY = 100
#: How long they may remember where there is no window.
_DEFAULT_FILTER_MEMORY = 1e4


class FaultEstimator(Tabular):
    """Estimates a system's faults from its inputs and outputs, whatever the disturbances do.

    Parameters
    ----------
    system : DAESystem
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
        Whether the plant's inputs are held between samples, or follow straight lines.
    forgetting : float, optional
        Instead of a window: the factor, just under 1, by which each sample's weight shrinks.
    offsets : sequence of str
        Signals whose log is off by an unknown constant, to estimate beside the faults.
    degree : int, optional
        The degree of N(q), for the polynomial method; the least that works by default.

    Attributes
    ----------
    system, dt, window, forgetting, method
    names : tuple of str
        The faults.
    """

    def __init__(
        self,
        system: DAESystem,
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
    ) -> None:
        model = model_of(system).linear("FaultEstimator")
        self.system, self.names, self.dt = system, system.names, sample_time(system.dt, dt)
        self.method = checks.choice(method, "method", METHODS)
        if checks.choice(input_hold, "input_hold", ("zoh", "foh")) == "foh" and system.dt:
            raise AemfError(
                "input_hold applies to a continuous system, and this one is discrete. Give it to "
                "system.sample instead."
            )
        unknowns = Unknowns.of(model.ports, signatures, offsets)
        self._memory = Memory.of(window, forgetting, len(unknowns))
        self.window, self.forgetting, self.fit_noise = window, forgetting, fit_noise
        filter_memory = _DEFAULT_FILTER_MEMORY
        if self._memory is not None:
            filter_memory = max(self._memory.length, _LEAST_FILTER_MEMORY)
        problem = Problem(
            model=model,
            dt=self.dt,
            input_hold=input_hold,
            unknowns=unknowns,
            memory=filter_memory,
            noise=NoiseModel.stated(model),
        )
        self._scheme = scheme_for(problem, method, poles=poles, degree=degree)

    @property
    def residual_generator(self) -> ResidualGenerator:
        """The filter from [y; u] to the residual."""
        return self._generators.residual

    @property
    def regressor_generator(self) -> RegressorGenerator:
        """The filter from [y; u] to the regressors."""
        return self._generators.regressor

    def estimate(self, records: RecordLike | Sequence[RecordLike]) -> Estimate:
        """The faults that best explain one record, or a list of them together.

        The plant may start each record in any state. Faults of any size are found by iteration.

        Raises
        ------
        IdentifiabilityError
            If the model or the data cannot show a fault, or tell some apart.
        """
        estimate = fit_records(self._scheme, records, with_noise=self.fit_noise)
        if not estimate.converged:
            warn(estimate.notes[0])
        return estimate

    def track(self, record: RecordLike, *, relinearize_every: int | None = None) -> Track:
        """Follow the faults through a record, by least squares over the moving window.

        The result is right to first order in the distance from the point of linearisation. For
        large faults, `relinearize_every` moves that point to the latest estimate after each so
        many samples (Remark 3.2).
        """
        if relinearize_every is not None:
            relinearize_every = checks.count(relinearize_every, "relinearize_every (in samples)")
        memory = memory_of(self, "track")
        return Track(self._scheme, Signals.of(record, self._scheme), memory, relinearize_every)

    def stream(self, *, false_alarm_rate: float | None = None) -> Stream:
        """A fresh running state for live samples. With `false_alarm_rate`, it raises alarms."""
        return Stream(self._scheme, memory_of(self, "stream"), false_alarm_rate)

    def to_iosystem(self, *, name: str | None = None) -> control.NonlinearIOSystem:
        """The stream as a discrete block for `control.interconnect`.

        Its inputs are [y; u]. Its outputs are the faults, each ``<fault>_stderr``, and ``valid``;
        all are 0 while the estimate is invalid. Start it from the zero state.
        """
        return Block(self._scheme, memory_of(self, "to_iosystem")).system(name)

    def simulate(
        self,
        inputs: ArrayLike,
        *,
        faults: Courses | None = None,
        disturbances: Courses | None = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: ArrayLike | None = None,
        controller: Controller | None = None,
    ) -> Record:
        """`DAESystem.simulate` at this estimator's sample time and input hold.

        Analog filters are integrated with the plant, and the record carries their samples.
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
        return self._scheme.simulate(experiment)

    def bounds(
        self,
        inputs: ArrayLike,
        *,
        faults: Faults | None = None,
        disturbances: Courses | None = None,
        controller: Controller | None = None,
    ) -> Bounds:
        """The error to expect from `track` at the end of an experiment, and the paper's bounds.

        The arguments describe the experiment as in `simulate`, with constant faults. Let it last
        longer than the window, so that the plant has settled.
        """
        experiment = plan_experiment(
            self._scheme.model,
            inputs,
            dt=self.dt,
            faults=checks.fault_vector(faults, self.names),
            disturbances=disturbances,
            noise=False,
            input_hold=self._scheme.problem.input_hold,
            controller=controller,
        )
        return predict_errors(self._scheme, memory_of(self, "bounds"), experiment)

    @cached_property
    def _generators(self) -> Generators:
        return self._scheme.generators()

    def _table(self) -> Table:
        filters = self._scheme.nominal()
        settings = {
            "method": f"{self.method}, analog filters" if self._scheme.analog else self.method,
            "faults": ", ".join(self._scheme.unknowns.names),
            "dt": self.dt,
            "forgetting" if self.forgetting else "window": self.forgetting or self.window,
            "residuals": filters.channels,
            "filter order": filters.base.order,
        }
        return Table(
            "FaultEstimator", {"setting": list(settings), "value": list(settings.values())}
        )


def scheme_of(estimator: FaultEstimator) -> Scheme:
    """The model and the filters behind an estimator, for the layers above."""
    checks.instance(estimator, "estimator", FaultEstimator)
    return estimator._scheme


def memory_of(estimator: FaultEstimator, purpose: str) -> Memory:
    """An estimator's window, which `purpose` needs."""
    if estimator._memory is None:
        raise AemfError(f"{purpose} needs a window. Give FaultEstimator window= or forgetting=.")
    return estimator._memory
