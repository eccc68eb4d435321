"""The search for a nonlinear plant's input: polish the best few of the usual signals."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.progress import progress_bar
from aemf.base.types import Array
from aemf.design import criteria
from aemf.design.constraints import Constraints, output_bounds, usual_signals
from aemf.design.limits import Limits, OutputLimit, as_list
from aemf.design.problems import DESIGNING, DesignProblem
from aemf.design.search import PolishingStage, Response, polish
from aemf.design.trajectories import PERIODS, PlannedRuns
from aemf.models.identifiability import dependent
from aemf.numerics.lti import root_of, transposed

#: So many times fewer of the usual signals are tried as starts than in a comparison.
_THINNING = 3
#: Each of so many starts gets the first stages, and the best of them the others.
_STARTS = 3
_FIRST_STAGES = (PolishingStage(sharpness=8, stiffness=25, iterations=15, evaluations=20),)
_LAST_STAGES = tuple(
    PolishingStage(sharpness=24, stiffness=stiffness, iterations=25, evaluations=35)
    for stiffness in (25, 150, 1000)
)
#: The outputs' limits are checked for this many periods.
_CHECKED_PERIODS = 10
#: A signal that breaks them is shrunk until it uses this share of them, in so many trials at most.
_FULL_USE, _SHRINKINGS = 0.98, 8
#: Each trial lies between these parts of the bracket, so that it always narrows.
_LEAST_PART, _MOST_PART = 0.25, 0.995
#: Faults whose regressors are dependent to this share cannot be told apart.
_DEPENDENT = 1e-5


class _Scored(NamedTuple):
    score: float
    inputs: Array


def input_constraints(limits: Limits, plant: PlannedRuns) -> Constraints:
    """Those on the inputs alone."""
    on_inputs = [limit for limit in as_list(limits) if not isinstance(limit, OutputLimit)]
    if not on_inputs:
        raise AemfError("A nonlinear plant's inputs need a limit too. Add an AmplitudeLimit.")
    return Constraints(on_inputs, plant.scheme.ports, period=plant.period, dt=plant.scheme.dt)


class LocalProblem(DesignProblem):
    """Its `constraints` are those on the inputs alone.

    The input must suit all `plants`, the likeliest of which comes first. Of each one's information
    Q, the criterion judges the stack ``Mᵀ Q M + known``, for each M among the `maps`. The faults in
    `names` must be told apart.
    """

    def __init__(
        self,
        plants: Sequence[PlannedRuns],
        limits: Limits,
        criterion: str,
        maps: Array,
        known: Array,
        names: tuple[str, ...] = (),
    ) -> None:
        self._plants, self._maps, self._known, self._names = plants, maps, known, names
        self._plant = plant = plants[0]
        self.criterion = criterion
        ports, self.constraints = plant.scheme.ports, input_constraints(limits, plant)
        self._on_outputs = [
            bound
            for limit in as_list(limits)
            if isinstance(limit, OutputLimit)
            for bound in output_bounds(limit, np.eye(ports.sizes.y), ports.outputs, plant.period)
        ]

    def score(self, inputs: Array) -> float:
        return criteria.value(self.criterion, self._respond(inputs).information)

    def best_of(self, signals: Sequence[Array]) -> Array:
        """A longer run can only shrink a signal further, so the best few need one at most."""
        best, top = self._calm, -np.inf
        for planned, inputs in self._ranked(signals):
            if planned <= top:
                break
            inputs = self._shrunk(inputs, self._use_in_the_long_run)
            if (score := self.score(inputs)) > top:
                best, top = inputs, score
        return best

    def by_search(self, rng: np.random.Generator, *, progress: bool, quick: bool = False) -> Array:
        """A `quick` search checks the outputs' limits in the planned periods alone."""
        tried = 1 if quick else _STARTS
        last_stages = _LAST_STAGES[:1] if quick and not self._on_outputs else _LAST_STAGES
        rounds = 2 + tried * len(_FIRST_STAGES) + len(last_stages)
        with progress_bar(rounds, DESIGNING, shown=progress) as bar:
            families = usual_signals(self.constraints, rng, _THINNING).values()
            starts = [self._ranked(family)[0] for family in families]
            found = [start.inputs for start in sorted(starts, key=lambda start: -start.score)]
            self._require_excitation(found[0])
            bar.update()

            def improve(start: Array, stages: Sequence[PolishingStage]) -> None:
                for inputs in polish(
                    self._respond,
                    self.constraints,
                    self.criterion,
                    start,
                    on_outputs=self._on_outputs,
                    stages=stages,
                ):
                    found.append(inputs)
                    bar.update()

            for start in found[:tried]:
                improve(start, _FIRST_STAGES)
            improve(self._ranked(found)[0].inputs, last_stages)
            return self._ranked(found)[0].inputs if quick else self.best_of(found)

    def _respond(self, inputs: Array) -> Response:
        """The plants' informations are stacked, and their outputs lie end to end."""
        each = [self._response_of(plant, inputs) for plant in self._plants]

        def gradient(by_information: Array, by_outputs: Array) -> Array:
            own = zip(np.split(by_information, len(each)), np.split(by_outputs, len(each), axis=1))
            return np.sum([x.gradient(*derivatives) for x, derivatives in zip(each, own)], axis=0)

        information = np.concatenate([response.information for response in each])
        return Response(information, np.hstack([response.outputs for response in each]), gradient)

    def _response_of(self, plant: PlannedRuns, inputs: Array) -> Response:
        """An input under which the plant fails shows nothing, and a search turns back from it."""
        used, maps = self.constraints.used, self._maps
        try:
            trajectory = plant.under(self.constraints.expand(inputs))
            information = transposed(maps) @ trajectory.information @ maps + self._known
        except ValueError:
            outputs = np.zeros((plant.scheme.sizes.y, PERIODS * plant.period))
            return Response(0 * self._known, outputs, lambda *_: 0 * inputs)

        def gradient(by_information: Array, by_outputs: Array) -> Array:
            by_own = np.sum(maps @ by_information @ transposed(maps), axis=0)
            by_nodes = trajectory.gradient(by_own, by_outputs)
            return np.nan_to_num(plant.by_samples(by_nodes)[used], posinf=0, neginf=0)

        return Response(information, trajectory.outputs, gradient)

    def _ranked(self, signals: Sequence[Array]) -> list[_Scored]:
        """Each within the outputs' limits in the planned periods, with its score; best first."""
        within = [self._shrunk(inputs, self._use_as_planned) for inputs in signals]
        scored = [_Scored(self.score(inputs), inputs) for inputs in within]
        return sorted(scored, key=lambda each: -each.score)

    def _require_excitation(self, inputs: Array) -> None:
        self._plant.matrix(self.constraints.expand(inputs))  # or say why it fails
        roots = root_of(self._respond(inputs).information[0])[: len(self._names)]
        lost = dependent(roots, self._names, _DEPENDENT)
        if lost:
            raise IdentifiabilityError(
                f"None of the usual inputs of period {self._plant.period} within these limits "
                f"excites {quoted(lost)} and tells them apart, so a design has nowhere to start. "
                "Use a longer period or wider limits, or list fewer faults.",
                lost,
            )

    @cached_property
    def _calm(self) -> Array:
        """A constant input that meets all limits: in the middle of the inputs', or near zero."""
        constraints = self.constraints
        middle = np.repeat(constraints.centre[:, None], constraints.period, axis=1)
        for inputs in (middle, constraints.feasible(0 * middle)):
            if not self._on_outputs or self._use_in_the_long_run(inputs) < 1:
                return inputs
        raise AemfError(
            f"The outputs break {self._on_outputs[0].source} even under a constant input. For a "
            "nonlinear plant it limits the outputs themselves, from initial_state on: widen it."
        )

    def _shrunk(self, inputs: Array, use: Callable[[Array], float]) -> Array:
        """Toward the calm input, until the outputs just meet their limits: by false position."""
        if not self._on_outputs or (too_much := use(inputs)) <= 1:
            return inputs
        (low, at_low), (high, at_high) = (0.0, self._use_when_calm), (1.0, too_much)
        for _ in range(_SHRINKINGS):
            part = ((1 + _FULL_USE) / 2 - at_low) / (at_high - at_low)
            share = low + (high - low) * float(np.clip(part, _LEAST_PART, _MOST_PART))
            there = use(self._calm + share * (inputs - self._calm))
            if there > 1:
                high, at_high = share, there
            else:
                low, at_low = share, there
            if at_low >= _FULL_USE and low:
                break
        return self._calm + low * (inputs - self._calm)

    @cached_property
    def _use_when_calm(self) -> float:
        return self._use_as_planned(self._calm)

    def _use_as_planned(self, inputs: Array) -> float:
        with suppress(AemfError):
            expanded = self.constraints.expand(inputs)
            return max(self._use(plant.under(expanded).outputs) for plant in self._plants)
        return np.inf

    def _use_in_the_long_run(self, inputs: Array) -> float:
        with suppress(AemfError):
            expanded = self.constraints.expand(inputs)
            runs = [plant.simulated_outputs(expanded, _CHECKED_PERIODS) for plant in self._plants]
            return max(map(self._use, runs))
        return np.inf

    def _use(self, outputs: Array) -> float:
        """The largest share of a limit, in any period."""
        shares = []
        for bound in self._on_outputs:
            values = bound.linear(outputs).reshape(len(bound.gain), -1, self._plant.period)
            shares.append(np.abs(values) if bound.box else np.sqrt((values**2).mean(2)))
        return max(float(share.max()) for share in shares)
