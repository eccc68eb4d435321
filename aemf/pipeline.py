"""Generators and input, designed together."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aemf.base import checks
from aemf.base.checks import Seed
from aemf.base.errors import AemfError
from aemf.base.tables import Table, Tabular
from aemf.design.designer import InputDesigner
from aemf.design.results import InputDesign
from aemf.estimation.bounds import Bounds
from aemf.estimation.estimator import FaultEstimator
from aemf.estimation.track import Track
from aemf.generators.analog import AnalogScheme
from aemf.model.boundary import controller_matrices
from aemf.model.system import DAESystem
from aemf.numerics.lti import LTI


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
    _designing: dict[str, Any]  # the limits, criterion and weights
    _controller: LTI | None

    @classmethod
    def fit(
        cls,
        system: DAESystem,
        *,
        dt: float | None = None,
        window: int,
        period: int,
        limits: Any,
        method: str = "optimal",
        poles: Any = None,
        degree: int | None = None,
        signatures: Any = None,
        offsets: Any = (),
        criterion: str = "E",
        weights: Any = None,
        design_method: str = "auto",
        controller: Any = None,
        rng: Seed = None,
    ) -> "Pipeline":
        """Design the generators, then the input.

        The arguments are those of `FaultEstimator`, `InputDesigner` and `InputDesigner.design`,
        whose `method` is `design_method` here.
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
        if controller is not None:
            controller = controller_matrices(controller, system._sizes, estimator.dt)
        designing = copy.deepcopy({"limits": limits, "criterion": criterion, "weights": weights})
        designer = InputDesigner(estimator, period=period, controller=controller)
        design = designer.design(**designing, method=design_method, rng=rng)
        return cls(estimator, design, designing, controller)

    def simulate(
        self,
        samples: int | None = None,
        *,
        inputs: Any = None,
        faults: Any = None,
        disturbances: Any = None,
        noise: bool = True,
        rng: Seed = None,
        relinearize_every: int | None = None,
    ) -> Track:
        """Run the plant under the designed input, and track its faults.

        It runs for `samples`, three windows by default, or under `inputs` of your own. The other
        arguments are those of `DAESystem.simulate` and `FaultEstimator.track`. The log is the
        result's ``.record``.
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
        self, faults: Any = None, *, disturbances: Any = None, samples: int | None = None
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
        scheme, dt = self.estimator._scheme, self.estimator.dt
        if not isinstance(scheme, AnalogScheme):
            return self
        sampled = self.estimator.system.sample(dt)
        same: dict[str, Any] = {"window": self.estimator.window, "method": "polynomial"}
        same |= {"signatures": scheme.unknowns.by_fault(), "offsets": scheme.unknowns.offsets}
        order = FaultEstimator(sampled, **same).residual_generator.d.degree
        poles = np.exp(scheme.poles * dt)
        poles = np.r_[poles, np.full(max(0, order - len(poles)), np.abs(poles).min())]
        estimator = FaultEstimator(sampled, poles=poles, **same)
        designer = InputDesigner(
            estimator, period=self.design.inputs.shape[1], controller=self._controller
        )
        criterion = {key: self._designing[key] for key in ("criterion", "weights")}
        design = replace(
            designer.assess(self.design.inputs, **criterion),
            upper_bound=designer.relaxation_bound(**self._designing),
        )
        return replace(self, estimator=estimator, design=design)

    def _inputs(self, samples: int | None, inputs: Any) -> Any:
        if inputs is not None and samples is not None:
            raise AemfError("Give samples or inputs, not both: inputs sets the length.")
        default = 3 * (self.estimator.window or 0)
        return (
            self.design.signal(default if samples is None else samples)
            if inputs is None
            else inputs
        )

    def _table(self) -> Table:
        estimator, design = self.estimator, self.design
        analog = ", analog filters" * estimator._scheme.analog
        title = f"Pipeline: {estimator.method} method{analog}, dt = {estimator.dt:g}"
        title += f", window {estimator.window}"
        errors = design.stderr((estimator.window or 0) * estimator.dt)
        return Table(
            title,
            {"fault": design.names, "planned stderr per window": errors},
            [design._table().title],
        )
