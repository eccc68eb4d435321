"""Generators and input, designed together."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks, digits
from aemf.base.errors import AemfError
from aemf.base.tables import Table, Tabular, table_of
from aemf.base.types import Faults, PerSignal, Seed, Signatures, TimeSignals
from aemf.design.designer import InputDesigner
from aemf.design.limits import Limits
from aemf.design.results import InputDesign
from aemf.estimator import FaultEstimator, scheme_of
from aemf.generators.polynomial import AnalogScheme
from aemf.models.boundary import Controller, controller_matrices
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem
from aemf.monitor.bounds import Bounds
from aemf.monitor.track import Track
from aemf.numerics.lti import LTI

#: How long `Pipeline.simulate` runs by default: the last window is then in steady state.
_DEFAULT_WINDOWS = 3


class _Goal(NamedTuple):
    """What the input was designed for."""

    limits: Limits
    criterion: str
    weights: PerSignal | None


@dataclass(frozen=True, repr=False, eq=False)
class Pipeline(Tabular):
    """An estimator with the input that suits it best. Make one with `Pipeline.fit`.

    Attributes
    ----------
    estimator : FaultEstimator
    design : InputDesign
    """

    estimator: FaultEstimator
    design: InputDesign
    _goal: _Goal
    _controller: LTI | None

    @classmethod
    def fit(
        cls,
        system: DAESystem | NonlinearSystem,
        *,
        dt: float | None = None,
        window: int,
        period: int,
        limits: Limits,
        method: str = "optimal",
        poles: ArrayLike | None = None,
        degree: int | None = None,
        signatures: Signatures | None = None,
        offsets: Sequence[str] = (),
        criterion: str = "E",
        weights: PerSignal | None = None,
        design_method: str = "auto",
        controller: Controller | None = None,
        rng: Seed = None,
    ) -> "Pipeline":
        """Design the generators, then the input.

        The arguments are those of `FaultEstimator`, `InputDesigner` and `InputDesigner.design`,
        whose `method` is `design_method` here.

        Returns
        -------
        Pipeline
            The estimator and its input.

        Examples
        --------
        >>> heater, limit = aemf.examples.tclab(), aemf.AmplitudeLimit(0, 100)
        >>> pipeline = aemf.Pipeline.fit(heater, dt=5, window=240, period=60, limits=limit, rng=0)
        >>> track = pipeline.simulate(faults={"Ua": 0.3}, rng=0)
        >>> print(f"{track['Ua'][-1]:+.2f}")
        +0.30
        """
        estimator = FaultEstimator(
            system,
            dt=dt,
            window=checks.count(window, "window"),
            method=method,
            poles=poles,
            degree=degree,
            signatures=signatures,
            offsets=offsets,
        )
        feedback = None
        if controller is not None:
            feedback = controller_matrices(controller, scheme_of(estimator).sizes, estimator.dt)
        design = InputDesigner(estimator, period=period, controller=feedback).design(
            limits, criterion=criterion, weights=weights, method=design_method, rng=rng
        )
        return cls(estimator, design, copy.deepcopy(_Goal(limits, criterion, weights)), feedback)

    def simulate(
        self,
        samples: int | None = None,
        *,
        inputs: ArrayLike | None = None,
        faults: TimeSignals | None = None,
        disturbances: TimeSignals | None = None,
        noise: bool = True,
        rng: Seed = None,
        relinearize_every: int | None = None,
    ) -> Track:
        """Run the plant under the designed input, and track its faults.

        It runs for `samples`, three windows by default, or under `inputs` of your own. The other
        arguments are those of `DAESystem.simulate` and `FaultEstimator.track`. The log is the
        result's ``.record``.

        Returns
        -------
        Track
            The faults and their standard errors at every sample.
        """
        record = self.estimator.simulate(
            self._inputs(samples, inputs),
            faults=faults,
            disturbances=disturbances,
            noise=noise,
            rng=rng,
            controller=self._controller,
        )
        return self.estimator.track(record, relinearize_every=relinearize_every)

    def bounds(
        self,
        faults: Faults | None = None,
        *,
        disturbances: TimeSignals | None = None,
        samples: int | None = None,
    ) -> Bounds:
        """The errors to expect at the end of `simulate`; see `FaultEstimator.bounds`."""
        return self.estimator.bounds(
            self._inputs(samples, None),
            faults=faults,
            disturbances=disturbances,
            controller=self._controller,
        )

    def discretize(self) -> "Pipeline":
        """The pipeline with filters that run on samples, for a rig.

        Analog filters are designed anew on the exactly sampled plant, with their poles mapped by
        ``exp(pole * dt)``: sampling the filters themselves would bias the estimates. The input
        stays; its value and bound are those for the new filters.
        """
        scheme, system, dt = scheme_of(self.estimator), self.estimator.system, self.estimator.dt
        if not isinstance(scheme, AnalogScheme) or not isinstance(system, DAESystem):
            return self
        sampled = system.sample(dt)

        def digital(poles: ArrayLike | None) -> FaultEstimator:
            return FaultEstimator(
                sampled,
                window=self.estimator.window,
                method="polynomial",
                poles=poles,
                signatures={
                    fault: [x.function for x in listed]
                    for fault, listed in scheme.problem.signatures.items()
                },
                offsets=scheme.problem.offsets,
            )

        # The sampled plant may need more poles. Those are as fast as the fastest.
        poles = np.exp(scheme.poles * dt)
        lacking = max(0, digital(poles=None).residual_generator.d.degree - len(poles))
        estimator = digital(poles=np.r_[poles, np.full(lacking, np.abs(poles).min())])
        designer = InputDesigner(
            estimator, period=self.design.inputs.shape[1], controller=self._controller
        )
        limits, criterion, weights = self._goal
        design = designer.assess(self.design.inputs, criterion=criterion, weights=weights)
        bound = designer.relaxation_bound(limits, criterion=criterion, weights=weights)
        return replace(self, estimator=estimator, design=replace(design, upper_bound=bound))

    def _inputs(self, samples: int | None, inputs: ArrayLike | None) -> ArrayLike:
        if inputs is not None and samples is not None:
            raise AemfError("Give samples or inputs, not both: inputs sets the length.")
        if inputs is not None:
            return inputs
        if samples is None:
            samples = _DEFAULT_WINDOWS * (self.estimator.window or 0)
        return self.design.signal(samples)

    def _table(self) -> Table:
        estimator, design = self.estimator, self.design
        analog = ", analog filters" if scheme_of(estimator).analog else ""
        title = f"Pipeline: {estimator.method} method{analog}, dt = {estimator.dt:g}"
        title += f", window {estimator.window}"
        errors = design.stderr((estimator.window or 0) * estimator.dt)
        data = {"fault": design.names, "planned stderr per window": errors}
        columns = data | {"planned stderr per window": digits.size_column(design.names, errors)}
        return Table(title, columns, [table_of(design).title], data)
