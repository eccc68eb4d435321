"""From records to their best fit: screen, descend, look further, and reconcile."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from aemf.base.errors import AemfError
from aemf.base.progress import Progress
from aemf.data.record import RecordLike
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.offsets import lacks_an_offset
from aemf.estimation.batch.fitting.quality import is_poor, is_unusual
from aemf.estimation.batch.fitting.rates import STEPS_IN_A_TURN, with_rates_settled
from aemf.estimation.batch.fitting.reconciling import (
    holding_lost_inputs,
    with_inputs_settled,
    with_runs_weighted,
)
from aemf.estimation.batch.fitting.screening import Screen
from aemf.estimation.batch.fitting.search import escaped
from aemf.estimation.batch.fitting.starting import Start, is_weak, start_of
from aemf.estimation.batch.solvers.objective import Objective, band_can_solve
from aemf.estimation.batch.solvers.runs import Run, runs_of
from aemf.generators.scheme import Scheme

#: A long record is first fitted on this many rows, which saves steps on the whole.
_FIRST_ROWS = 4096
#: They must give every fault to this relative standard error.
_ROUGHLY = 0.05
#: From there each step is a small share of the last, so one of so many variances may end it.
_NEAR_ENOUGH = 0.25
#: That pays from so many rows on: in a band, and with filters.
_LONG_FOR_A_BAND, _LONG_FOR_FILTERS = 2**14, 2**17


class Fit(NamedTuple):
    descent: Descent
    start: Start


def objective_of(
    scheme: Scheme,
    given: RecordLike | Sequence[RecordLike],
    *,
    share_offsets: bool = True,
    progress: Progress | None = None,
) -> Objective:
    """One record or a list of them, each matched to the model."""
    runs = runs_of(given, scheme, own_times=not scheme.ports.dt)
    if scheme.noise.colours and any(run.is_sparse for run in runs):
        # A baseline's colour is that of neighbouring samples, and would keep the band out.
        scheme = scheme.with_noise(replace(scheme.noise, colours=()))
    if any(run.times is not None for run in runs) and not band_can_solve(scheme):
        runs = runs_of(given, scheme, own_times=False)
    return Objective(scheme, tuple(runs), share_offsets=share_offsets, progress=progress)


def best_fit(objective: Objective, *, skip_outliers: bool) -> Fit:
    """Its objective says which readings count in the end, and how much."""
    objective = holding_lost_inputs(objective)
    screen = Screen(objective) if skip_outliers and not objective.runs[0].signals.analog else None
    nearest, start = _nearest_minimum(objective, screen)
    nearest = with_inputs_settled(nearest)
    looked_further = is_poor(nearest)
    descent = nearest
    if objective.nonlinear or not (looked_further and lacks_an_offset(nearest)):
        descent = escaped(nearest, start.regression)
    on_the_first_data = descent
    if descent is not nearest:
        descent = with_inputs_settled(descent)
    descent = with_runs_weighted(descent)
    if screen is not None:
        descent = screen.settled(descent)
    if descent is not on_the_first_data:
        if not looked_further and is_poor(descent):  # the data's defects hid a local minimum
            descent = escaped(descent, start.regression)
        descent = with_runs_weighted(with_rates_settled(descent))
    if not descent.converged and not is_unusual(descent):  # it is all but there
        descent = descent.continued()
    return Fit(descent, start)


def _nearest_minimum(objective: Objective, screen: Screen | None) -> tuple[Descent, Start]:
    screened = objective if screen is None else screen.without_suspects(objective)
    if max(map(len, screened.runs)) > (_LONG_FOR_A_BAND if screened.banded else _LONG_FOR_FILTERS):
        with suppress(AemfError):  # the first rows may be at rest
            early = screened.with_runs(run.during(range(_FIRST_ROWS)) for run in screened.runs)
            first, start = _from_the_start(early)
            if not is_poor(first) and not is_weak(early, first.regression, _ROUGHLY):
                screened = first.objective.with_runs(screened.runs)
                whole = descend(screened, screened.regress(first.values), tolerance=_NEAR_ENOUGH)
                return with_rates_settled(whole.after(first.path)), start
    if any(run.left_out is not None for run in screened.runs):
        with suppress(AemfError):  # the suspects may be all that there is
            return _from_the_start(screened)
    return _from_the_start(objective)


def _from_the_start(objective: Objective) -> tuple[Descent, Start]:
    start = start_of(objective)
    steps = (
        STEPS_IN_A_TURN if objective.scheme.fitted_drifts and not start.objective.slowed else None
    )
    return with_rates_settled(descend(start.objective, start.regression, steps=steps)), start


def without_spikes(objective: Objective) -> Run:
    """The one run of a plant that may change, less the readings that stand out by themselves.

    No one model can clear the suspects there, so a sensor at rest keeps its readings.
    """
    return Screen(objective).without_suspects(objective, stuck=False).runs[0]
