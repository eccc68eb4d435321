"""The designer of periodic inputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.progress import progress_bar
from aemf.base.types import Array, Faults, PerSignal, Seed
from aemf.design import criteria, published, search
from aemf.design.blocks import Blocks, by_frequency
from aemf.design.certificate import Certificate, certify
from aemf.design.constraints import Constraints
from aemf.design.information import Information, matrix
from aemf.design.limits import Limits
from aemf.design.results import Comparison, InputDesign
from aemf.design.steady_state import MAX_DENSE, steady_state
from aemf.design.usual_signals import usual_signals
from aemf.estimation.batch.result import Estimate
from aemf.estimation.estimator import FaultEstimator, scheme_of
from aemf.model.boundary import Controller, controller_matrices
from aemf.model.identifiability import dependent

_DESIGNING = "Designing the input"
MAX_PERIOD = 2_000_000
#: Faults whose regressors are dependent to this share, under every input, cannot be told apart.
_DEPENDENT = 1e-7


@dataclass(frozen=True)
class _Problem:
    """A criterion and limits, with their certificate."""

    criterion: str
    information: Information  # of the inputs in use, and the weighted faults
    constraints: Constraints
    blocks: Blocks
    certificate: Certificate

    def score(self, inputs: Array) -> float:
        return criteria.value(self.criterion, matrix(self.information, inputs))

    def by_search(self, rng: np.random.Generator, *, progress: bool) -> Array:
        """The best input that the default method finds."""
        with progress_bar(search.rounds(self.constraints), _DESIGNING, shown=progress) as bar:
            return search.search(
                self.information, self.blocks, self.certificate, self.criterion, rng=rng, bar=bar
            )

    def by_subgradient(
        self, rng: np.random.Generator, *, step: float | None, progress: bool
    ) -> Array:
        """The best input that Algorithm 1 finds."""
        with progress_bar(published.MAX_ITERATIONS, _DESIGNING, shown=progress) as bar:
            return published.subgradient_ascent(
                self.information,
                self.constraints,
                bound=self.certificate.bound,
                step=step,
                rng=rng,
                bar=bar,
            )


class InputDesigner:
    """Finds the periodic input that makes an estimator's answer sharpest.

    The information of an input is ``EᵀE`` over one period in steady state, from the estimator's
    own regressors. For the optimal method that is the Fisher information at the stated noise.

    Parameters
    ----------
    estimator : FaultEstimator
    period : int
        In samples.
    faults : Estimate, mapping or array_like, optional
        Design for the plant with these faults, so that one experiment can plan the next.
    controller : control.StateSpace or array_like, optional
        Negative feedback from the outputs; needed if the plant is unstable or integrates. The
        designed signal is added to the controller's output, and the input limits apply to it alone.

    Attributes
    ----------
    estimator, period
    """

    def __init__(
        self,
        estimator: FaultEstimator,
        *,
        period: int,
        faults: Faults | None = None,
        controller: Controller | None = None,
    ) -> None:
        scheme = scheme_of(estimator)
        self.estimator = estimator
        self.period = checks.count(period, "period", most=MAX_PERIOD)
        self._ports, self._names = scheme.ports, scheme.unknowns.coefficient_names
        if not self._ports.inputs:
            raise AemfError("The system has no known inputs, so there is nothing to design.")
        if isinstance(faults, Estimate) and scheme.unknowns.varying:
            faults = np.nan_to_num(faults.trajectory(np.arange(period) * estimator.dt).mean(1))
        if faults is not None:
            scheme = scheme.at(checks.fault_vector(faults, self._ports.faults))
        scheme.require_identifiable()
        feedback = None
        if controller is not None:
            feedback = controller_matrices(controller, scheme.sizes, estimator.dt)
        self._state = steady_state(scheme, self.period, feedback)

    def design(
        self,
        limits: Limits,
        *,
        criterion: str = "E",
        method: str = "auto",
        rng: Seed = None,
        weights: PerSignal | None = None,
        step: float | None = None,
        progress: bool = True,
    ) -> InputDesign:
        """The best input within the limits, with a proven bound on any other.

        Parameters
        ----------
        limits : one limit, or a list
        criterion : {"E", "A", "D"}
            Maximise the information's least eigenvalue (the worst direction), their harmonic mean
            (the total variance), or their geometric mean (the confidence region's volume).
        method : {"auto", "subgradient"}
            "subgradient" is the paper's Algorithm 1.
        rng : int or numpy.random.Generator, optional
            Draws the starting points. Without it, a fixed seed makes the design repeatable.
        weights : one per fault, or a mapping by name, optional
            A fault's error counts this many times over; 1 by default.
        step : float, optional
            The step τ of Algorithm 1; scaled to the problem by default.
        progress : bool
            Show a bar if the run takes more than two seconds.
        """
        subgradient = checks.choice(method, "method", ("auto", "subgradient")) == "subgradient"
        if subgradient and criterion != "E":
            raise AemfError('Algorithm 1 knows only criterion="E". Use method="auto".')
        if step is not None and not (subgradient and checks.positive(step, "step")):
            raise AemfError('step belongs to method="subgradient". Leave it out.')
        problem, random = self._problem(limits, criterion, weights), _generator(rng)
        if subgradient:
            inputs = problem.by_subgradient(random, step=step, progress=progress)
        else:
            inputs = problem.by_search(random, progress=progress)
        return self._result(problem, inputs)

    def compare(
        self,
        limits: Limits,
        *,
        criterion: str = "E",
        rng: Seed = None,
        weights: PerSignal | None = None,
        inputs: Mapping[str, ArrayLike | InputDesign] | None = None,
    ) -> Comparison:
        """The designed input beside a sine, a multisine, a chirp and a random binary signal.

        Each is tuned over its frequency or bandwidth, and scaled to the same limits. `inputs` maps
        names to periods of your own, shape (inputs, period), which are scaled likewise.
        """
        problem, random = self._problem(limits, criterion, weights), _generator(rng)
        found = {"designed": problem.by_search(random, progress=True)}
        constraints = problem.constraints
        found |= usual_signals(constraints, problem.score, random)
        for name, own in dict(inputs or {}).items():
            allowed = constraints.project(self._period(own)[constraints.used])
            found[str(name)] = constraints.stretched(allowed - constraints.centre[:, None])
        return Comparison({name: self._result(problem, signal) for name, signal in found.items()})

    def assess(
        self,
        inputs: ArrayLike | InputDesign,
        *,
        criterion: str = "E",
        weights: PerSignal | None = None,
    ) -> InputDesign:
        """Any period of input as an `InputDesign`, to plan with. Its upper bound is infinite."""
        inputs = self._period(inputs)
        value = self.objective(inputs, criterion=criterion, weights=weights)
        return self._described(inputs, value=value, upper_bound=np.inf, criterion=criterion)

    def objective(
        self,
        inputs: ArrayLike | InputDesign,
        *,
        criterion: str = "E",
        weights: PerSignal | None = None,
    ) -> float:
        """The criterion for one period of input, shape (inputs, period): equation (19)."""
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        scale = self._weights(weights)
        information = matrix(self._state.information, self._period(inputs))
        return criteria.value(criterion, information / np.outer(scale, scale))

    def subgradient(self, inputs: ArrayLike | InputDesign) -> Array:
        """The subgradient of the E-criterion (Theorem 4.1), shape (inputs, period)."""
        inputs = self._period(inputs)
        _, subgradient = published.objective_and_subgradient(self._state.information, inputs)
        return subgradient

    def lifted(self) -> Array:
        """The matrices P′ᵢ of (18), shape (period, faults × residuals, period × inputs).

        Each takes ``inputs.T.ravel()`` to one sample of the regressors.
        """
        count = len(self._ports.inputs)
        size = checks.count(self.period * count, "period times inputs, for lifted,", 1, MAX_DENSE)
        impulses = np.eye(size).reshape(size, self.period, count).swapaxes(1, 2)
        return self._state.information.regressors(impulses).reshape(size, -1, self.period).T

    def relaxation_bound(
        self,
        limits: Limits,
        *,
        criterion: str = "E",
        weights: PerSignal | None = None,
        full: bool = False,
    ) -> float:
        """The value of the relaxation (20): no input within the limits does better.

        With `full`, cvxpy solves (20) as printed, slowly and only to its solver's tolerance.
        """
        if full and criterion != "E":
            raise AemfError('The full relaxation knows only criterion="E". Leave out full=True.')
        problem = self._problem(limits, criterion, weights)
        bound = problem.certificate.bound
        return (
            published.full_relaxation(problem.information, problem.constraints, bound)
            if full
            else bound
        )

    def __repr__(self) -> str:
        return f"InputDesigner for {quoted(self._names)}, period {self.period}"

    def _period(self, inputs: ArrayLike | InputDesign) -> Array:
        inputs = checks.signals(getattr(inputs, "inputs", inputs), "inputs", self._ports.inputs)
        if inputs.shape[1] != self.period:
            raise AemfError(
                f"inputs must be one period, {self.period} samples; got {inputs.shape[1]}."
            )
        return inputs

    def _weights(self, weights: PerSignal | None) -> Array:
        scale = checks.per_signal(1 if weights is None else weights, "weights", self._names, 1.0)
        if (scale <= 0).any():
            raise AemfError(f"weights must be positive; got {weights!r}.")
        return scale

    def _problem(self, limits: Limits, criterion: str, weights: PerSignal | None) -> _Problem:
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        constraints = Constraints(
            limits,
            self._ports,
            period=self.period,
            dt=self.estimator.dt,
            outputs=self._state.outputs,
        )
        information = self._state.information.restricted(constraints.used, self._weights(weights))
        blocks = by_frequency(information, constraints)
        # Each fault's gains at all allowed frequencies, real and imaginary parts side by side.
        by_fault = np.ascontiguousarray(blocks.T.swapaxes(0, 1))
        rows = by_fault.reshape(len(self._names), -1).view(float)
        lost = dependent(rows, self._names, _DEPENDENT)
        if lost:
            raise IdentifiabilityError(
                f"No input of period {self.period} within these limits can excite {quoted(lost)} "
                "and tell them apart. Use a longer period, a wider band or more inputs.",
                lost,
            )
        certificate = certify(blocks, criterion, rows @ rows.T)
        return _Problem(criterion, information, constraints, blocks, certificate)

    def _result(self, problem: _Problem, inputs: Array) -> InputDesign:
        return self._described(
            problem.constraints.expand(inputs),
            value=problem.score(inputs),
            upper_bound=problem.certificate.bound,
            criterion=problem.criterion,
        )

    def _described(
        self, inputs: Array, *, value: float, upper_bound: float, criterion: str
    ) -> InputDesign:
        return InputDesign(
            inputs=inputs,
            value=value,
            upper_bound=upper_bound,
            criterion=criterion,
            covariance=self._state.covariance(inputs),
            names=self._names,
            input_labels=self._ports.inputs,
            dt=self.estimator.dt,
        )


def _generator(rng: Seed) -> np.random.Generator:
    return checks.generator(0 if rng is None else rng)
