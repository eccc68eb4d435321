"""The designer of periodic inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from aemf.base import checks
from aemf.base.checks import Array, Seed
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.progress import progress_bar
from aemf.design import criteria, published, search
from aemf.design.baselines import baselines
from aemf.design.blocks import Blocks, by_frequency
from aemf.design.certificate import Certificate, certify
from aemf.design.constraints import Constraints
from aemf.design.information import Information, bin_weights, matrix
from aemf.design.results import Comparison, InputDesign
from aemf.design.steady_state import MAX_DENSE, steady_state
from aemf.estimation.estimator import FaultEstimator
from aemf.model.boundary import controller_matrices
from aemf.model.identifiability import dependent

MAX_PERIOD = 2_000_000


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
        self, estimator: FaultEstimator, *, period: int, faults: Any = None, controller: Any = None
    ) -> None:
        checks.instance(estimator, "estimator", FaultEstimator)
        self.estimator, self.period = estimator, checks.count(period, "period", 1, MAX_PERIOD)
        scheme, system = estimator._scheme, estimator.system
        if not system.inputs:
            raise AemfError("The system has no known inputs, so there is nothing to design.")
        if hasattr(faults, "trajectory") and scheme.unknowns.varying:
            faults = faults.trajectory(np.arange(period) * estimator.dt).mean(1)
        if faults is not None:
            scheme = scheme.at(checks.fault_vector(faults, system.names))
        scheme.require_identifiable()
        if controller is not None:
            controller = controller_matrices(controller, system._sizes, estimator.dt)
        self._names = scheme.unknowns.coefficient_names
        self._state = steady_state(scheme, self.period, controller)

    def design(
        self,
        limits: Any,
        *,
        criterion: str = "E",
        method: str = "auto",
        rng: Seed = None,
        weights: Any = None,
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
        return self._result(problem, self._solve(problem, subgradient, step, random, progress))

    def compare(
        self,
        limits: Any,
        *,
        criterion: str = "E",
        rng: Seed = None,
        weights: Any = None,
        inputs: Any = None,
    ) -> Comparison:
        """The designed input beside a sine, a multisine, a chirp and a random binary signal.

        Each is tuned over its frequency or bandwidth, and scaled to the same limits. `inputs` maps
        names to periods of your own, shape (inputs, period), which are scaled likewise.
        """
        problem, random = self._problem(limits, criterion, weights), _generator(rng)
        found = {"designed": self._solve(problem, False, None, random, True)}
        constraints = problem.constraints
        found |= baselines(constraints, problem.score, random)
        for name, own in dict(inputs or {}).items():
            own = constraints.project(self._period(own)[constraints.used])
            found[str(name)] = constraints.stretched(own - constraints.centre[:, None])
        return Comparison({name: self._result(problem, signal) for name, signal in found.items()})

    def assess(self, inputs: Any, *, criterion: str = "E", weights: Any = None) -> InputDesign:
        """Any period of input as an `InputDesign`, to plan with. Its upper bound is infinite."""
        inputs = self._period(inputs)
        value = self.objective(inputs, criterion=criterion, weights=weights)
        return self._described(inputs, value, np.inf, criterion)

    def objective(self, inputs: Any, *, criterion: str = "E", weights: Any = None) -> float:
        """The criterion for one period of input, shape (inputs, period): equation (19)."""
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        scale = self._weights(weights)
        information = matrix(self._state.information, self._period(inputs))
        return criteria.value(criterion, information / np.outer(scale, scale))

    def subgradient(self, inputs: Any) -> Array:
        """The subgradient of the E-criterion (Theorem 4.1), shape (inputs, period)."""
        return published.objective_and_subgradient(self._state.information, self._period(inputs))[1]

    def lifted(self) -> Array:
        """The matrices P′ᵢ of (18), shape (period, faults × residuals, period × inputs).

        Each takes ``inputs.T.ravel()`` to one sample of the regressors.
        """
        count = len(self.estimator.system.inputs)
        size = checks.count(self.period * count, "period times inputs, for lifted,", 1, MAX_DENSE)
        impulses = np.eye(size).reshape(size, self.period, count).swapaxes(1, 2)
        return self._state.information.regressors(impulses).reshape(size, -1, self.period).T

    def relaxation_bound(
        self, limits: Any, *, criterion: str = "E", weights: Any = None, full: bool = False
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

    def _period(self, inputs: Any) -> Array:
        inputs = checks.signals(
            getattr(inputs, "inputs", inputs), "inputs", self.estimator.system.inputs
        )
        if inputs.shape[1] != self.period:
            raise AemfError(
                f"inputs must be one period, {self.period} samples; got {inputs.shape[1]}."
            )
        return inputs

    def _weights(self, weights: Any) -> Array:
        scale = checks.per_signal(1 if weights is None else weights, "weights", self._names, 1.0)
        if (scale <= 0).any():
            raise AemfError(f"weights must be positive; got {weights!r}.")
        return scale

    def _problem(self, limits: Any, criterion: str, weights: Any) -> _Problem:
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        estimator, state = self.estimator, self._state
        constraints = Constraints(
            limits, estimator.system, self.period, estimator.dt, state.outputs
        )
        information = state.information.restricted(constraints.used, self._weights(weights))
        blocks = by_frequency(information, constraints)
        rows = (
            np.ascontiguousarray(blocks.T.swapaxes(0, 1)).reshape(len(self._names), -1).view(float)
        )
        lost = dependent(rows, self._names, 1e-7)
        if lost:
            raise IdentifiabilityError(
                f"No input of period {self.period} within these limits can excite {quoted(lost)} "
                "and tell them apart. Use a longer period, a wider band or more inputs.",
                lost,
            )
        certificate = certify(blocks, criterion, rows @ rows.T)
        return _Problem(criterion, information, constraints, blocks, certificate)

    def _solve(
        self, problem: _Problem, subgradient: bool, step: float | None, rng: Any, progress: bool
    ) -> Array:
        information, constraints, certificate = (
            problem.information,
            problem.constraints,
            problem.certificate,
        )
        total = published.MAX_ITERATIONS if subgradient else search.rounds(constraints)
        with progress_bar(total, "Designing the input", progress) as bar:
            if subgradient:
                return published.subgradient_ascent(
                    information, constraints, certificate.bound, step, rng, bar
                )
            return search.search(
                information, problem.blocks, certificate, problem.criterion, rng, bar
            )

    def _result(self, problem: _Problem, inputs: Array) -> InputDesign:
        value, bound = problem.score(inputs), problem.certificate.bound
        return self._described(problem.constraints.expand(inputs), value, bound, problem.criterion)

    def _described(self, inputs: Array, value: float, bound: float, criterion: str) -> InputDesign:
        spectra = fft.rfft(self._state.information.regressors(inputs)) * bin_weights(self.period)
        information = np.einsum("ipk,jpk->ij", spectra.conj(), spectra).real
        noisy = np.einsum("kpq,jqk->jpk", self._state.noise, spectra)
        norms = np.sqrt(np.maximum(information.diagonal(), 1e-150))
        covariance = np.diag(np.full(len(norms), np.inf))
        if np.linalg.eigvalsh(information / np.outer(norms, norms))[0] > 1e-14:
            inverse = np.linalg.inv(information / np.outer(norms, norms)) / np.outer(norms, norms)
            covariance = inverse @ np.einsum("ipk,jpk->ij", spectra.conj(), noisy).real @ inverse
        labels, dt = self.estimator.system.inputs, self.estimator.dt
        return InputDesign(inputs, value, bound, criterion, covariance, self._names, labels, dt)


def _generator(rng: Seed) -> np.random.Generator:
    return checks.generator(0 if rng is None else rng)
