"""The estimator: a system, its generators, and the ways to run them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import control

from aemf.base import checks
from aemf.base.checks import Seed
from aemf.base.errors import AemfError, warn
from aemf.base.tables import Table, Tabular
from aemf.data.record import Record
from aemf.estimation.batch import fit_records
from aemf.estimation.block import Block
from aemf.estimation.bounds import Bounds, bounds
from aemf.estimation.estimate import Estimate
from aemf.estimation.signals import Signals
from aemf.estimation.stream import Stream
from aemf.estimation.track import Track
from aemf.estimation.window import Memory
from aemf.generators.analog import AnalogScheme
from aemf.generators.polynomial import MAX_DEGREE
from aemf.generators.polynomial_scheme import PolynomialScheme
from aemf.generators.public import RegressorGenerator, ResidualGenerator
from aemf.generators.scheme import OptimalScheme, Scheme
from aemf.generators.unknowns import Unknowns
from aemf.model.boundary import sample_time
from aemf.model.experiment import Experiment
from aemf.model.system import DAESystem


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
        poles: Any = None,
        signatures: Mapping[str, Sequence[Callable[..., Any] | float]] | None = None,
        input_hold: str = "zoh",
        forgetting: float | None = None,
        offsets: Sequence[str] = (),
        degree: int | None = None,
    ) -> None:
        checks.instance(
            system, "system", DAESystem, "Wrap a plant with DAESystem.from_state_space."
        )
        self.system, self.names, self.dt = system, system.names, sample_time(system.dt, dt)
        self.method = checks.choice(method, "method", ("optimal", "polynomial"))
        if checks.choice(input_hold, "input_hold", ("zoh", "foh")) == "foh" and system.dt:
            raise AemfError(
                "input_hold applies to a continuous system, and this one is discrete. Give it to "
                "system.sample instead."
            )
        unknowns = Unknowns.of(system, signatures, offsets)
        self._memory = Memory.of(window, forgetting, len(unknowns))
        self.window, self.forgetting = window, forgetting
        given = (
            system,
            self.dt,
            input_hold,
            unknowns,
            max(self._memory.length, 100) if self._memory else 1e4,
        )
        if method == "polynomial":
            degree = None if degree is None else checks.count(degree, "degree", 0, MAX_DEGREE)
            kind = PolynomialScheme if system.dt else AnalogScheme
            self._scheme: Scheme = kind(*given, poles, degree)
        elif poles is not None or degree is not None:
            raise AemfError(
                'poles and degree belong to method="polynomial"; the optimal method chooses its '
                "own. Leave them out, or change the method."
            )
        else:
            self._scheme = OptimalScheme(*given)
        self._scheme.nominal()  # design now, so that a filter that fails its check is refused now

    @property
    def residual_generator(self) -> ResidualGenerator:
        """The filter from [y; u] to the residual."""
        return self._generators[0]

    @property
    def regressor_generator(self) -> RegressorGenerator:
        """The filter from [y; u] to the regressors."""
        return self._generators[1]

    def estimate(self, records: Any) -> Estimate:
        """The faults that best explain one record, or a list of them together.

        The plant may start each record in any state. Faults of any size are found by iteration.

        Raises
        ------
        IdentifiabilityError
            If the model or the data cannot show a fault, or tell some apart.
        """
        estimate = fit_records(self._scheme, records)
        if not estimate.converged:
            warn(estimate.notes[0])
        return estimate

    def track(self, record: Any, *, relinearize_every: int | None = None) -> Track:
        """Follow the faults through a record, by least squares over the moving window.

        The result is right to first order in the distance from the point of linearisation. For
        large faults, `relinearize_every` moves that point to the latest estimate after each so
        many samples (Remark 3.2).
        """
        if relinearize_every is not None:
            relinearize_every = checks.count(relinearize_every, "relinearize_every (in samples)")
        memory = self._needs_memory("track")
        return Track(self._scheme, Signals.of(record, self._scheme), memory, relinearize_every)

    def stream(self, *, false_alarm_rate: float | None = None) -> Stream:
        """A fresh running state for live samples. With `false_alarm_rate`, it raises alarms."""
        return Stream(self._scheme, self._needs_memory("stream"), false_alarm_rate)

    def to_iosystem(self, *, name: str | None = None) -> control.NonlinearIOSystem:
        """The stream as a discrete block for `control.interconnect`.

        Its inputs are [y; u]. Its outputs are the faults, each ``<fault>_stderr``, and ``valid``;
        all are 0 while the estimate is invalid. Start it from the zero state.
        """
        return Block(Stream(self._scheme, self._needs_memory("to_iosystem"), None)).system(name)

    def simulate(
        self,
        inputs: Any,
        *,
        faults: Any = None,
        disturbances: Any = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: Any = None,
        controller: Any = None,
    ) -> Record:
        """`DAESystem.simulate` at this estimator's sample time and input hold.

        Analog filters are integrated with the plant, and the record carries their samples.
        """
        given = faults, disturbances, noise, rng, initial_state, self._scheme.input_hold, controller
        return self._scheme.simulate(Experiment.of(self.system, inputs, self.dt, *given))

    def bounds(
        self, inputs: Any, *, faults: Any = None, disturbances: Any = None, controller: Any = None
    ) -> Bounds:
        """The error to expect from `track` at the end of an experiment, and the paper's bounds.

        The arguments describe the experiment as in `simulate`, with constant faults. Let it last
        longer than the window, so that the plant has settled.
        """
        faults = checks.fault_vector(faults, self.names)
        given = faults, disturbances, False, None, None, self._scheme.input_hold, controller
        experiment = Experiment.of(self.system, inputs, self.dt, *given)
        return bounds(self._scheme, self._needs_memory("bounds"), experiment)

    @cached_property
    def _generators(self) -> tuple[ResidualGenerator, RegressorGenerator]:
        return self._scheme.generators()

    def _needs_memory(self, action: str) -> Memory:
        if self._memory is None:
            raise AemfError(f"{action} needs a window. Give FaultEstimator window= or forgetting=.")
        return self._memory

    def _table(self) -> Table:
        filters = self._scheme.nominal()
        settings = {
            "method": self.method + ", analog filters" * self._scheme.analog,
            "faults": ", ".join(self._scheme.unknowns.names),
            "dt": self.dt,
            "forgetting" if self.forgetting else "window": self.forgetting or self.window,
            "residuals": filters.channels,
            "filter order": filters.base.order,
        }
        return Table(
            "FaultEstimator", {"setting": list(settings), "value": list(settings.values())}
        )
