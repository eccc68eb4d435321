"""The likelihood of some runs as a function of the parameters, however it is worked out.

The layers above use it through this class alone. `choice.py` says which subclass serves when.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from aemf.base import progress
from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.generators.scheme import Scheme, with_filters
from aemf.likelihood.linearization import Linearization, RunLinearization
from aemf.likelihood.run import Run
from aemf.likelihood.variances import VarianceComponents
from aemf.likelihood.warm_start import WarmStart
from aemf.models.noise import NoiseModel
from aemf.models.parameters import Parameters
from aemf.numerics.lti import LTI, visibility

#: The noise supposed of an exact output, as a share of its standard deviation.
NOISE_IF_EXACT = 1e-3
#: The homotopy: in each stage, the samples over which a model is held to its equations.
HORIZONS = (4, 32, 256)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The model and its noise are the scheme's. It never changes."""

    scheme: Scheme
    runs: tuple[Run, ...]
    share_offsets: bool = True

    #: From this many rows on, it pays to fit the first rows of a run before the whole.
    long_run: ClassVar[int]
    #: Whether it can take a colour out of the residual.
    takes_colour: ClassVar[bool] = False

    @cached_property
    def parameters(self) -> Parameters:
        shared = self.scheme.parameters
        alone = self.share_offsets or len(self.runs) == 1
        return shared if alone else shared.with_own_offsets(len(self.runs))

    def linearize(
        self, values: Array, warm: WarmStart = (), *, coarse: bool = False, at_rest: bool = False
    ) -> Linearization:
        """The residual and its derivatives at these values of the `parameters`.

        A nonlinear plant's trajectory is sought from `warm`; with `coarse`, only roughly. With
        `at_rest`, a first state that is within the noise counts as rest: it excites nothing.
        """
        progress.count_step()
        try:
            with np.errstate(all="ignore"):  # what overflows or is not a number is refused
                runs = self._linearize_runs(values, warm, coarse=coarse, at_rest=at_rest)
        except np.linalg.LinAlgError as error:
            raise AemfError(
                f"The fit's own equations could not be solved ({error}). Start from a model nearer "
                "the plant, check noise_std, or say where the record starts."
            ) from error
        return Linearization(values, runs, self._places)

    def try_linearize(
        self, values: Array, warm: WarmStart = (), *, coarse: bool = False, at_rest: bool = False
    ) -> Linearization | None:
        """None where the model has no sound filter, or no trajectory near the readings."""
        try:
            found = self.linearize(values, warm, coarse=coarse, at_rest=at_rest)
        except ValueError:
            return None
        return found if found.feasible else None

    @abstractmethod
    def _linearize_runs(
        self, values: Array, warm: WarmStart, *, coarse: bool, at_rest: bool
    ) -> Sequence[RunLinearization]:
        """See `linearize`."""

    @staticmethod
    @abstractmethod
    def variance_components(runs: Sequence[tuple[RunLinearization, Array]]) -> VarianceComponents:
        """The likelihood of the noise's variances, for runs that this class linearized.

        Each comes with the gain on each source of noise at a variance of 1.
        """

    def typical_plant(self, values: Array, near: Linearization | None = None) -> LTI:
        """A sampled linear plant like the model there, with outputs in units of their noise."""
        scheme = with_filters(self.scheme)
        faults = self.parameters.mean_faults(values, range(len(self.runs[0])), scheme.dt)
        plant = scheme.undelayed_plant(faults)
        noise_std = scheme.reading_noise_std(plant)
        output_std = np.sqrt(sum(run.variation for run in self.runs) / sum(map(len, self.runs)))
        noise_std = np.where(noise_std > 0, noise_std, NOISE_IF_EXACT * output_std + TINY)
        return plant._replace(C=plant.C / noise_std[:, None])

    def verify(self, fitted: Linearization) -> bool:
        """Whether the user's functions were evaluated rightly there. If not, they will be now."""
        return True

    def healthy_outputs(self, fitted: Linearization) -> list[Array]:
        """For each run: those of the model without faults, to draw beside the fitted one's."""
        healthy, offsets = np.zeros(len(self.parameters)), self.parameters.offsets
        if self.scheme.problem.offsets:  # it gets those that suit it best
            healthy[offsets] = fitted.values[offsets]
            equations = self.linearize(healthy).step_equations
            healthy[offsets] += np.linalg.lstsq(equations[:, offsets], equations[:, -1], None)[0]
        return [run.predictions().from_all for run in self.linearize(healthy).runs]

    def with_runs(self, runs: Iterable[Run]) -> Self:
        return replace(self, runs=tuple(runs))

    def with_noise(self, noise: NoiseModel) -> Self:
        return replace(self, scheme=self.scheme.with_noise(noise))

    def scheme_of(self, run: Run) -> Scheme:
        return self.scheme.for_samples(run.dt, run.input_hold).about(run.healthy)

    @cached_property
    def _places(self) -> list[Array]:
        return [self.parameters.of_record(i) for i in range(len(self.runs))]


def noise_that_shows(plant: LTI, horizon: int) -> Array:
    """On each state of a `typical_plant`, in each sample: as much as the sensors' in `horizon`."""
    shown = visibility(plant.A, plant.C, horizon)
    return np.where(shown > 0, 1 / (np.sqrt(horizon) * shown + TINY), 0)


def relaxed_noise(scheme: Scheme, plant: LTI, horizon: int) -> NoiseModel:
    """The scheme's, with so much on every state that the readings lead beyond `horizon` samples."""
    noise, each_sample = scheme.noise, noise_that_shows(plant, horizon)[: scheme.model.order]
    levels = each_sample if scheme.ports.dt else each_sample / scheme.dt
    if len(noise.on_states) and noise.realisation is None:
        levels = np.hypot(levels, noise.on_states)
    return replace(noise, on_states=levels, colours=(), realisation=None)
