"""The one door to all solvers: some records and a model, as a function of the unknowns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aemf.base.progress import Progress
from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.filtered import FilteredPart
from aemf.estimation.batch.solvers.nonlinear.part import NonlinearPart
from aemf.estimation.batch.solvers.part import Part
from aemf.estimation.batch.solvers.regression import Regression
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.smoothed import SmoothedPart
from aemf.estimation.batch.solvers.steps import Layout, ScaledPlant
from aemf.generators.filter_scheme import FilterScheme, with_filters
from aemf.generators.scheme import Scheme
from aemf.models.noise import NoiseModel
from aemf.models.nominal import Ranges

#: Up to this many lost values in a record, filters with a dense projection are faster than a band.
_FEW_LOST = 32
#: A band costs the cube of the states at every sample, and beyond this many is the slower way.
_MOST_BAND_STATES = 32
#: No parameter is sought beyond this many times its nominal value, or below its inverse.
_WIDEST_FACTOR = 1e6
#: Nor a delay beyond both this many samples and this many times its own. Filters hold a state for
#: each sample, so the band takes over from the last number on.
_LONGEST_DELAY, _LONGEST_DELAY_FACTOR, _MOST_DELAY_STATES = 64, 25, 40


def band_can_solve(scheme: Scheme) -> bool:
    """The paper's filters, signatures and a baseline's colour exist as filters alone.

    Filters also remove a distant disturbance exactly, where a band loses it in rounding.
    """
    if not isinstance(scheme, FilterScheme):
        return True
    states = scheme.model.order + 2 * scheme.sizes.d + len(scheme.noise.drifts)
    plain = scheme.optimal and not scheme.unknowns.varying and not scheme.noise.colours
    if not plain or states > _MOST_BAND_STATES:
        return False
    return not scheme.sizes.d or Layout.of(scheme).shows_disturbances_promptly()


@dataclass(frozen=True, eq=False)
class Objective:
    """The unknowns are the offsets, run by run unless they are shared, and then the faults."""

    scheme: Scheme
    runs: tuple[Run, ...]
    share_offsets: bool = True
    #: The positions of the unknowns that a descent leaves where they are.
    fixed: frozenset[int] = frozenset()
    #: Whether the band is to solve it, where it can, or the filters. By default the data decides.
    by_band: bool | None = None
    #: Whether it only leads a nonlinear fit nearer, so that rough regressions will do.
    rough: bool = False
    #: The cost of moving a parameter from its healthy value by a factor of e.
    tether: float = 0.0
    #: Whether the noise on a nonlinear plant's states stands for pushes that the model lacks.
    pushed: bool = False
    #: Whether the rates of those and of its disturbances were set below the likeliest.
    slowed: bool = False
    #: It is told of every regression.
    progress: Progress | None = None
    #: For each run, once the band has counted them.
    _dofs: dict[int, float] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.offset_count + len(self.scheme.unknowns.owners)

    @property
    def offset_count(self) -> int:
        """The place of the first fault."""
        return self.scheme.unknowns.offset_count * (1 if self.share_offsets else len(self.runs))

    @property
    def offset_labels(self) -> tuple[str, ...]:
        """A signal's own, or ``label[i]`` for that of record i alone."""
        labels = self.scheme.unknowns.offsets
        if self.offset_count == len(labels):
            return labels
        return tuple(f"{label}[{i}]" for i in range(len(self.runs)) for label in labels)

    @property
    def names(self) -> tuple[str, ...]:
        offsets = (f"offset of {label}" for label in self.offset_labels)
        return (*offsets, *self.scheme.unknowns.coefficient_names)

    @cached_property
    def scales(self) -> Array:
        """Times an unknown, the relative change that it makes in the model; 0 for offsets."""
        scheme = self.scheme
        return np.r_[np.zeros(self.offset_count), scheme.scales[scheme.unknowns.offset_count :]]

    @cached_property
    def ranges(self) -> Ranges:
        """The user's bounds, within those beyond which no result would mean anything."""
        unknowns = self.scheme.unknowns
        lower, upper, zero = self.scheme.model.ranges.at(unknowns.owners)
        varies = np.array([signature is not None for signature in unknowns.signatures])
        widest = _WIDEST_FACTOR / self.scales[self.offset_count :]
        samples = self.scheme.model.delays.slopes.max(1)[list(unknowns.owners)] / self.scheme.dt
        longest = np.maximum(_LONGEST_DELAY / (samples + TINY), _LONGEST_DELAY_FACTOR)
        upper = np.where(samples > 0, np.minimum(upper, longest), upper)
        faults = Ranges(
            np.where(varies, -widest, np.maximum(lower, -widest)),
            np.where(varies, widest, np.minimum(upper, widest)),
            np.where(varies, np.nan, zero),
        )
        return Ranges.unlimited(self.offset_count).followed_by(faults)

    @cached_property
    def free(self) -> Array:
        return ~np.isin(np.arange(len(self)), list(self.fixed))

    @property
    def nonlinear(self) -> bool:
        return not isinstance(self.scheme, FilterScheme)

    @cached_property
    def banded(self) -> bool:
        """Whether the band solves it, and not the filters."""
        if self.nonlinear:
            return True
        if self.by_band is not None:
            return self.by_band and band_can_solve(self.scheme)
        irregular = any(
            run.times is not None or run.unknown_values > _FEW_LOST for run in self.runs
        )
        delayed = self.scheme.model.delays.seconds.sum() > _MOST_DELAY_STATES * self.scheme.dt
        return (irregular or delayed) and band_can_solve(self.scheme)

    def regress(self, values: Array, *, doubt_states: bool = False) -> Regression:
        """With `doubt_states`, a state within the noise counts as zero: it is no excitation."""
        if self.progress is not None:
            self.progress.update()
        solve = self._by_band if self.banded else self._by_filters
        solve = self._along_a_course if self.nonlinear else solve
        with np.errstate(over="ignore", invalid="ignore"):  # the solvers refuse what overflows
            parts = solve(values, doubt_states)
        weights = [run.weight for run in self.runs]
        return self.with_prior(Regression(values, parts, self._places, weights))

    def try_regress(self, values: Array, *, doubt_states: bool = False) -> Regression | None:
        """The regression; or None where the model has no sound filter or course."""
        try:
            with np.errstate(all="ignore"):
                regression = self.regress(values, doubt_states=doubt_states)
        except ValueError:
            return None
        return regression if regression.settled else None

    def near(self, regression: Regression) -> "Objective":
        """The same, with a nonlinear plant's next course sought from this regression's."""
        pairs = list(zip(self.runs, regression.parts))
        if all(run.paths is part.paths or not part.paths for run, part in pairs):
            return self
        return self.with_runs(replace(run, paths=part.paths) for run, part in pairs)

    def unexplained(self, regression: Regression) -> float:
        """The error of prediction over the outputs' standard deviation, in the residual's units."""
        variations = [
            run.weight**2 * run.variation @ part.output_gains**2
            for run, part in zip(self.runs, regression.parts)
        ]
        return float(np.sqrt(regression.cost / (sum(variations) + TINY)))

    def with_runs(self, runs: Iterable[Run]) -> "Objective":
        return replace(self, runs=tuple(runs))

    def with_noise(self, noise: NoiseModel) -> "Objective":
        return replace(self, scheme=self.scheme.with_noise(noise))

    def fixing(self, positions: Sequence[int] | range) -> "Objective":
        """With these unknowns fixed too."""
        other = replace(self, fixed=self.fixed | set(positions))
        other._dofs.update(self._dofs)
        return other

    def scheme_of(self, run: Run) -> Scheme:
        return self.scheme.for_samples(run.dt, run.input_hold)

    def with_prior(self, regression: Regression) -> Regression:
        """That of the `tether`."""
        if not self.tether:
            return regression
        values = regression.values
        ratios = 1 - values / self.ranges.zero  # NaN for what may change its sign
        logarithmic = ratios > 0
        distances = np.where(logarithmic, np.log(np.abs(ratios) + TINY), values * self.scales)
        slopes = np.where(logarithmic, 1 / (values - self.ranges.zero + TINY), self.scales)
        rows = np.sqrt(self.tether) * np.c_[np.diag(slopes), -distances]
        return replace(regression, prior=np.pad(rows, ((0, 1), (0, 0))))

    @cached_property
    def _places(self) -> list[Array]:
        own, faults = self.scheme.unknowns.offset_count, np.arange(self.offset_count, len(self))
        firsts = [0 if self.share_offsets else own * i for i in range(len(self.runs))]
        return [np.r_[first + np.arange(own), faults] for first in firsts]

    @cached_property
    def _layouts(self) -> dict[Scheme, Layout]:
        schemes = set(map(self.scheme_of, self.runs))
        return {scheme: Layout.of(with_filters(scheme)) for scheme in schemes}

    def _along_a_course(self, values: Array, doubt_states: bool) -> list[Part]:
        with np.errstate(all="ignore"):  # a function that fails gives NaN, which is seen to
            return [
                NonlinearPart(
                    self.scheme_of(run),
                    run,
                    values[places],
                    doubt_states=doubt_states,
                    rough=self.rough,
                )
                for run, places in zip(self.runs, self._places)
            ]

    def _by_filters(self, values: Array, doubt_states: bool) -> list[Part]:
        unknowns, analog = self.scheme.unknowns, self.runs[0].signals.analog
        without_offsets = np.r_[np.zeros(unknowns.offset_count), values[self.offset_count :]]
        longest = range(max(map(len, self.runs)))
        filters = {
            scheme: with_filters(scheme).for_whole_records(
                unknowns.point(without_offsets, longest, scheme.dt), analog
            )
            for scheme in set(map(self.scheme_of, self.runs))
        }
        parts: list[Part] = []
        for run, places in zip(self.runs, self._places):
            scheme = with_filters(self.scheme_of(run))
            parts.append(
                FilteredPart(scheme, filters[scheme], run.usable, values[places], doubt_states)
            )
        return parts

    def _by_band(self, values: Array, doubt_states: bool) -> list[Part]:
        faults, own = values[self.offset_count :], self.scheme.unknowns.offset_count
        plants = {
            scheme: ScaledPlant.of(layout, faults) for scheme, layout in self._layouts.items()
        }
        parts: list[Part] = []
        for i, (run, places) in enumerate(zip(self.runs, self._places)):
            scheme = self.scheme_of(run)
            part = SmoothedPart(
                self._layouts[scheme],
                plants[scheme],
                run,
                values[places[:own]],
                doubt_states=doubt_states,
                dof=self._dofs.get(i),
            )
            if not scheme.model.delays.estimated.any():  # a longer one uses up more readings
                self._dofs[i] = part.dof
            parts.append(part)
        return parts
