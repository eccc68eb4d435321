"""The designer of periodic inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError, IdentifiabilityError, quoted, warn
from aemf.base.types import Array, Faults, PerSignal, Seed
from aemf.design import criteria, published
from aemf.design.constraints import usual_signals
from aemf.design.limits import Limits
from aemf.design.plants import PossiblePlants, Prior
from aemf.design.problems import CertifiedProblem, DesignProblem
from aemf.design.results import Comparison, InputDesign, WithPrior
from aemf.design.rivals import Hypothesis
from aemf.design.separation import SeparationProblem, has_pairs
from aemf.design.steady_state import MAX_DENSE, SteadyState
from aemf.design.trajectories import PlannedRuns
from aemf.design.whole_run import WholeRun
from aemf.estimator import FaultEstimator, explainer_of, require_plain, scheme_of
from aemf.fit.causes.ranking import Explanation, Ranking, posterior_of
from aemf.fit.estimate import Estimate
from aemf.generators.scheme import Scheme
from aemf.models.boundary import Controller, controller_matrices
from aemf.numerics.lti import LTI

MAX_PERIOD = 2_000_000
#: So many explanations are separated at most; and of a ranking, so many.
_MOST_EXPLANATIONS, _MOST_OF_A_RANKING = 12, 6


class InputDesigner:
    """Finds the periodic input that makes an estimator's answer sharpest.

    The information of an input is ``EᵀE`` over one period in steady state, from the estimator's
    own regressors. For the optimal method that is the Fisher information at the stated noise.

    A nonlinear plant need have no steady state. Its information is the mean over the first two
    periods from its `initial_state`, and its design is a local optimum, without an upper bound.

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
    prior : Estimate, optional
        Design for what this estimate leaves unknown: its information adds to the input's. The
        input must then suit the estimated plant and others two standard errors from it, and
        output limits hold on all of them. Estimate from the old and the new records together.
    duration : float, optional
        With a prior, how long the new input will run: by default, as long as the prior's records.
        The shorter it is, the more the input aims at the prior's weak directions alone.

    Attributes
    ----------
    estimator, period

    References
    ----------
    G. de A. Gleizer, P. Mohajerin Esfahani and T. Keviczky, *Active estimation of multiplicative
    faults in dynamical systems*, 2025, Section 4.

    Examples
    --------
    >>> designer = aemf.InputDesigner(aemf.FaultEstimator(aemf.examples.tclab(), dt=5), period=60)
    >>> design = designer.design(aemf.AmplitudeLimit(0, 100), rng=0)
    >>> design.signal(120).shape
    (1, 120)
    >>> bool(design.value <= design.upper_bound)
    True
    """

    def __init__(
        self,
        estimator: FaultEstimator,
        *,
        period: int,
        faults: Faults | None = None,
        controller: Controller | None = None,
        prior: Estimate | None = None,
        duration: float | None = None,
    ) -> None:
        scheme = scheme_of(estimator)
        self.estimator, self.period = estimator, checked_period(period, scheme)
        self._ports, self._names = scheme.ports, scheme.parameters.fault_names
        self._feedback = feedback = feedback_of(controller, scheme)
        self._is_about_healthy = faults is None and prior is None
        if isinstance(faults, Estimate) and scheme.parameters.varying:
            faults = np.nan_to_num(faults.trajectory(np.arange(period) * estimator.dt).mean(1))
        if faults is not None:
            scheme = scheme.at(checks.fault_vector(faults, self._ports.faults))
        self._scheme, self._model, self._prior = scheme, scheme.model, None
        if prior is None:
            if duration is not None:
                raise AemfError("duration weighs a prior against the new input. Leave it out.")
            self._plants = PossiblePlants.single(scheme, self.period, feedback)
        else:
            if faults is not None:
                raise AemfError("A prior says what the faults are. Leave faults out.")
            require_plain(estimator, "A prior")
            scheme.require_identifiable()
            self._prior = Prior.of(prior, scheme)
            duration = self._prior.duration if duration is None else duration
            periods = max(checks.positive(duration, "duration") / (self.period * scheme.dt), 1.0)
            self._plants = PossiblePlants.around(
                self._prior, self.period, feedback, periods=periods
            )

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
        """The best input within the limits, and for a linear plant a proven bound on any other.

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

        Returns
        -------
        InputDesign
            One period of the input, its value, and the upper bound.
        """
        subgradient = checks.choice(method, "method", ("auto", "subgradient")) == "subgradient"
        if subgradient and criterion != "E":
            raise AemfError('Algorithm 1 knows only criterion="E". Use method="auto".')
        if step is not None and not (subgradient and checks.positive(step, "step")):
            raise AemfError('step belongs to method="subgradient". Leave it out.')
        if subgradient:
            self._steady('method="subgradient"')
            linear = self._certified(limits, criterion, weights, 'method="subgradient"')
            inputs = linear.by_subgradient(repeatable(rng), step=step, progress=progress)
            return self._result(linear, inputs)
        problem = self._problem(limits, criterion, weights)
        return self._result(problem, problem.by_search(repeatable(rng), progress=progress))

    def separate(
        self,
        explanations: Ranking | Sequence[Mapping[str, float] | Explanation],
        limits: Limits,
        *,
        rng: Seed = None,
        progress: bool = True,
    ) -> InputDesign:
        """The input that best tells some explanations apart, each rival taking its best size.

        It maximises the separation of the worst pair: the sum of squares, in units of the noise,
        that the rival leaves of the other's response. A baseline's spread is on the rival's side.

        Parameters
        ----------
        explanations : Ranking, or a list such as ``[{"k": -0.02}, {"J": 0.03}]``
            Of a ranking, the plausible ones; two at least, and six at most. The causes are any
            candidates of `FaultEstimator.explain`, and need not be identifiable together.
        limits, rng, progress
            As in `design`.

        Returns
        -------
        InputDesign
            Its ``duration(confidence=0.99)`` says how long to run. Pairs that no input separates
            are left out, with a warning; its `notes` say what to measure.

        Raises
        ------
        IdentifiabilityError
            If no input separates any of them. It says what to measure.

        Examples
        --------
        >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=5)
        >>> designer = aemf.InputDesigner(estimator, period=60)
        >>> design = designer.separate([{"CpH": 0.02}, {"CpS": 0.1}], aemf.AmplitudeLimit(0, 100))
        >>> design.duration(confidence=0.99) < 3600
        True
        """
        require_plain(self.estimator, "separate")
        if not self._is_about_healthy:
            raise AemfError("The explanations say what the faults are. Leave faults and prior out.")
        all_sizes, seconds = _sizes_in(explanations), self.period * self._scheme.dt
        expected = explainer_of(self.estimator).expectations_of(set().union(*all_sizes))
        if isinstance(explanations, Ranking) and self.estimator.baseline is None:
            expected = expected._replace(variance=posterior_of(explanations).variance)
        hypotheses = [Hypothesis.of(x, expected.table, seconds) for x in all_sizes]
        if not has_pairs(hypotheses):
            raise AemfError(
                f"No input suits {quoted(x.label for x in hypotheses)} better than another. Any "
                "that moves shows what is stuck or noisy: record for longer. Other causes need a "
                "size that is not 0."
            )
        period, feedback = self.period, self._feedback
        separation = SeparationProblem(
            expected, hypotheses, hypotheses, limits=limits, period=period, feedback=feedback
        )
        notes = _refusals(separation, hypotheses)
        found = separation.designed(repeatable(rng), progress=progress, quick=False)
        design = self._described(
            separation.constraints.expand(found.inputs),
            value=found.value,
            upper_bound=found.upper_bound,
            criterion=criteria.SEPARATION,
        )
        return replace(design, _outlook=separation.outlook(found.inputs), notes=notes)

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

        Returns
        -------
        Comparison
            An `InputDesign` for each input, by its name.
        """
        problem, random = self._problem(limits, criterion, weights), repeatable(rng)
        found = {"designed": problem.by_search(random, progress=True)}
        constraints = problem.constraints
        for name, signals in usual_signals(constraints, random).items():
            found[name] = problem.best_of(signals)
        for name, own in dict(inputs or {}).items():
            allowed = constraints.project(self._period(own)[constraints.used])
            stretched = constraints.stretched(allowed - constraints.centre[:, None])
            found[str(name)] = problem.best_of([stretched])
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
        self._scheme.require_identifiable()
        scale = self._weights(weights)
        return criteria.value(criterion, self._plants.matrix(self._period(inputs), scale))

    def subgradient(self, inputs: ArrayLike | InputDesign) -> Array:
        """The subgradient of the E-criterion (Theorem 4.1), shape (inputs, period)."""
        information = self._steady("subgradient").information
        _, subgradient = published.objective_and_subgradient(information, self._period(inputs))
        return subgradient

    def lifted(self) -> Array:
        """The matrices P′ᵢ of (18), shape (period, faults × residuals, period × inputs).

        Each takes ``inputs.T.ravel()`` to one sample of the regressors.
        """
        count, information = len(self._ports.inputs), self._steady("lifted").information
        size = checks.count(self.period * count, "period times inputs, for lifted,", 1, MAX_DENSE)
        impulses = np.eye(size).reshape(size, self.period, count).swapaxes(1, 2)
        return information.regressors(impulses).reshape(size, -1, self.period).T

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
        problem = self._certified(limits, criterion, weights, "relaxation_bound")
        if full:
            self._steady("full=True")
            return published.full_relaxation(
                problem.information, problem.constraints, problem.bound
            )
        return problem.bound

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

    def _steady(self, purpose: str) -> SteadyState:
        """The one linear plant that the paper's forms take."""
        self._model.linear(purpose)
        self._scheme.require_identifiable()
        if self._prior is not None:
            raise AemfError(f"{purpose} is as in the paper, which has no prior. Use faults=.")
        (plant,) = self._plants.plants
        assert isinstance(plant, SteadyState)
        return plant

    def _problem(self, limits: Limits, criterion: str, weights: PerSignal | None) -> DesignProblem:
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        self._scheme.require_identifiable()
        return self._plants.problem(limits, criterion, self._weights(weights))

    def _certified(
        self, limits: Limits, criterion: str, weights: PerSignal | None, purpose: str
    ) -> CertifiedProblem:
        checks.choice(criterion, "criterion", criteria.CRITERIA)
        self._model.linear(purpose)
        self._scheme.require_identifiable()
        return self._plants.certified(limits, criterion, self._weights(weights))

    def _result(self, problem: DesignProblem, inputs: Array) -> InputDesign:
        return self._described(
            problem.constraints.expand(inputs),
            value=problem.score(inputs),
            upper_bound=problem.bound,
            criterion=problem.criterion,
        )

    def _described(
        self, inputs: Array, *, value: float, upper_bound: float, criterion: str
    ) -> InputDesign:
        likeliest, with_prior = self._plants.plants[0], None
        if self._prior is not None:
            with_prior = WithPrior(self._prior, likeliest.matrix(inputs))
        return InputDesign(
            inputs=inputs,
            value=value,
            upper_bound=upper_bound,
            criterion=criterion,
            covariance=likeliest.covariance(inputs),
            names=self._names,
            input_labels=self._ports.inputs,
            dt=self.estimator.dt,
            _with_prior=with_prior,
            _whole_run=WholeRun(likeliest.scheme, inputs)
            if isinstance(likeliest, PlannedRuns)
            else None,
        )


def _sizes_in(explanations: object) -> list[Mapping[str, float]]:
    if isinstance(explanations, Ranking):
        if not explanations.explained:
            raise AemfError(f"There is nothing to separate. {explanations.verdict}")
        count = min(max(len(explanations.plausible), 2), _MOST_OF_A_RANKING)
        explanations = explanations[:count]
    if not isinstance(explanations, list | tuple) or not all(
        isinstance(each, Mapping | Explanation) for each in explanations
    ):
        raise AemfError(
            'explanations must be a ranking from explain, or a list such as [{"k": -0.02}, '
            f'{{"J": 0.03}}]; got {explanations!r}.'
        )
    checks.count(len(explanations), "The number of explanations", most=_MOST_EXPLANATIONS)
    return [x if isinstance(x, Mapping) else dict(zip(x.causes, x.sizes)) for x in explanations]


def _refusals(separation: SeparationProblem, hypotheses: Sequence[Hypothesis]) -> tuple[str, ...]:
    """Warn of the pairs that no input separates; and refuse, if no other was asked for."""
    given = {hypothesis.causes for hypothesis in hypotheses}
    asked = [i for i, pair in enumerate(separation.pairs) if pair.rival.causes in given]
    notes = separation.refusals()
    if not separation.separable[asked or slice(None)].any():
        names = dict.fromkeys(name for hypothesis in hypotheses for name in hypothesis.causes)
        raise IdentifiabilityError(" ".join(notes), names)
    for note in notes:
        warn(note)
    return notes


def checked_period(period: int, scheme: Scheme) -> int:
    """The period of an input for a plant that has one."""
    period = checks.count(period, "period", most=MAX_PERIOD)
    if not scheme.ports.inputs:
        raise AemfError("The system has no known inputs, so there is nothing to design.")
    return period


def feedback_of(controller: Controller | None, scheme: Scheme) -> LTI | None:
    """A user's controller, as it runs on samples."""
    if controller is None:
        return None
    scheme.model.linear("A controller outside the plant (control.interconnect puts it in)")
    return controller_matrices(controller, scheme.sizes, scheme.dt)


def repeatable(rng: Seed) -> np.random.Generator:
    """Without a seed, a fixed one."""
    return checks.generator(0 if rng is None else rng)
