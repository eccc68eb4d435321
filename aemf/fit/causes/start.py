"""Set up the explaining of some runs: which readings count, and what the healthy rig is like."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.baseline.contents import LEAST_NOISE_SCATTER, HealthyCandidates
from aemf.data.record import origin_of
from aemf.fit.causes.candidates import Candidate, CandidateTable
from aemf.fit.causes.evidence import NoiseLevel, Scoring
from aemf.fit.causes.regression import RecordRegression
from aemf.fit.causes.standstill import standstill
from aemf.fit.causes.trial import Setting, Trial
from aemf.fit.homotopy import approached
from aemf.fit.outliers import Screen
from aemf.fit.revisions import holding_lost_inputs
from aemf.generators.scheme import Problem
from aemf.likelihood.choice import likelihood_of, with_usable_noise
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.run import Run

#: An offset that the user listed may be this many times its signal's size.
ANY_OFFSET = 1e3
#: A cost is rounding below this share of the signals' energy, and this times the solver's error.
_ROUNDING, _ERROR_GROWTH = 1e-13, 100
#: Directions of the healthy spread whose variance is below this share of the largest are left out.
_NO_SPREAD = 1e-12
#: The level of a single run's noise says no more than that of so many runs and one.
_LEAST_DOF = 2
#: Beyond those that the first state uses up.
_LEAST_READINGS = 20


class Expectations(NamedTuple):
    """What is known of the healthy rig before any run, for planning one."""

    table: CandidateTable
    #: L in ``θ = mean + L z``: how its values differ from run to run.
    spread_root: Array
    #: The places of the biases that may have any value.
    free_offsets: tuple[int, ...]
    #: Of a white residual that would give as much evidence as the rig's.
    variance: float

    @classmethod
    def of(
        cls, table: CandidateTable, healthy: HealthyCandidates | None, free_offsets: Sequence[str]
    ) -> "Expectations":
        free = tuple(map(table.scheme.problem.offsets.index, free_offsets))
        if healthy is None:
            return cls(table, np.zeros((len(table.constants), 0)), free, 1.0)
        variance = healthy.inflation * float(np.exp(_noise_level(healthy).mean))
        return cls(table, _root_of_spread(table, healthy), free, variance)


def candidates_of(problem: Problem, healthy: HealthyCandidates | None) -> CandidateTable:
    """About the healthy rig and for its noise, if those are known."""
    if healthy is None:
        return CandidateTable(problem)
    names = [candidate.name for candidate in CandidateTable(problem).constants]
    if set(names) != set(healthy.names):
        raise AemfError(
            "The baseline is for a model with other parameters: the two differ in "
            f"{quoted(sorted(set(names) ^ set(healthy.names)))}. Use the model that it was learnt "
            "with, or calibrate again."
        )
    values = healthy.values[[healthy.names.index(name) for name in names]]
    return CandidateTable(healthy.noise.given_to(problem), values)


def without_outliers(candidates: CandidateTable, run: Run, *, skip_outliers: bool) -> Run:
    """Without its spikes and markers. A sensor that stands still keeps those readings."""
    if run.analog:  # the rivals take the samples as they were logged
        run = Run.matched(run.record, candidates.scheme)
    run = holding_lost_inputs(replace(run, weight=1.0).without(None))
    if not skip_outliers:
        return run
    return _without(run, Screen(candidates.scheme, [run]).without_suspects([run])[0].wrong)


def without_more_outliers(trial: Trial) -> list[Run] | None:
    """The runs without the spikes that only its model shows. None if there is none."""
    runs = [regression.run for regression in trial.regressions]
    solved = [regression.linearization.runs[0] for regression in trial.regressions]
    found = Screen(trial.setting.candidates.scheme, [x.run for x in solved]).wrong_readings(solved)
    again = [run if x is None else _without(run, run.wrong | x) for run, x in zip(runs, found)]
    return again if any((new.wrong > old.wrong).any() for new, old in zip(again, runs)) else None


def _without(run: Run, wrong: Array) -> Run:
    left_out = wrong.copy()
    for suspects, readings, is_lost in zip(left_out, run.outputs, run.lost_outputs):
        if (still := standstill(readings, is_lost)) and still.is_exact:
            suspects[still.rows.start : still.rows.stop] = False
    return run.without(left_out)


def first_regression(
    candidates: CandidateTable, run: Run, values: Array
) -> tuple[Likelihood, RecordRegression]:
    """A nonlinear plant may first need rates for its disturbances, and a way to its trajectory."""
    scheme = with_usable_noise(candidates.scheme, [run])
    likelihood = likelihood_of(scheme, [run])
    if not scheme.nonlinear:
        return likelihood, RecordRegression(candidates, likelihood, values, {})
    # A first tangent is taken at the readings. Their noise would be in the regressors.
    first = None
    if not scheme.fitted_drifts:
        first = RecordRegression(candidates, likelihood, values, {}).linearization
    if first is None or not first.feasible:
        near = approached(likelihood, near_healthy=True)
        likelihood, first = near.likelihood, near.linearization
    regression = RecordRegression(candidates, likelihood, values, {}, first.warm_start)
    if not regression.linearization.feasible:
        raise AemfError(
            "The healthy model has no trajectory near these readings, so no cause can be weighed "
            "against it. Check the record with estimate, or explain a shorter part of it."
        )
    return likelihood, regression


def healthy_trial(
    candidates: CandidateTable,
    runs: Sequence[Run],
    healthy: HealthyCandidates | None,
    allowed: Collection[Candidate],
    free_offsets: Sequence[str] = (),
) -> Trial:
    """Where every explanation begins. The signals in `free_offsets` may have any bias."""
    likelihoods, regressions = zip(
        *(first_regression(candidates, x, candidates.healthy) for x in runs)
    )
    solved = [regression.linearization for regression in regressions]
    dof = sum(each.runs[0].dof for each in solved)
    if dof < _LEAST_READINGS:
        raise AemfError(
            f"The data is too short to tell causes apart: that needs {_LEAST_READINGS - dof:.0f} "
            "more readings at the very least. Record for longer."
        )
    least_cost = sum(_ROUNDING * x.signal_energy + _ERROR_GROWTH * x.error_energy for x in solved)
    natural_sizes = candidates.natural_sizes(runs)
    if healthy is None:
        noise, inflation = None, 1.0
        variance = (sum(each.cost / each.slowness for each in solved) + least_cost) / dof + TINY
        root = _root_of_first_samples(candidates, runs, variance)
    else:
        noise, inflation = _noise_level(healthy), healthy.inflation
        variance, root = np.exp(noise.mean) + least_cost / dof, _root_of_spread(candidates, healthy)
    root = np.hstack([root, _root_of_offsets(candidates, runs, free_offsets)])
    scoring = Scoring(natural_sizes, frozenset(allowed), dof, least_cost, inflation, noise)
    setting = Setting(candidates, likelihoods, root, inflation * variance, scoring)
    return Trial(setting, {}, np.zeros((len(runs), root.shape[1])), regressions)


def _noise_level(healthy: HealthyCandidates) -> NoiseLevel:
    logs, runs = np.log(healthy.noise_ratios + TINY), len(healthy.noise_ratios)
    variance = logs.var(ddof=1) * (1 + 1 / runs) if runs > 1 else 0.0
    variance = max(variance, LEAST_NOISE_SCATTER**2) + (np.log(healthy.noise_doubt) / 2) ** 2
    return NoiseLevel(logs.mean(), variance, max(runs - 1, _LEAST_DOF))


def _root_of_spread(candidates: CandidateTable, healthy: HealthyCandidates) -> Array:
    order = [healthy.names.index(candidate.name) for candidate in candidates.constants]
    covariance = healthy.covariance[np.ix_(order, order)]
    stds = np.sqrt(covariance.diagonal()) + np.sqrt(TINY)
    variances, axes = np.linalg.eigh(covariance / stds / stds[:, None])
    kept = variances > _NO_SPREAD * variances[-1]
    return np.asarray((stds / candidates.units)[:, None] * axes[:, kept] * np.sqrt(variances[kept]))


def _root_of_first_samples(candidates: CandidateTable, runs: Sequence[Run], ratio: float) -> Array:
    """Without a baseline the model is exact, but for the noise of a reading that was subtracted."""
    stds = np.zeros(len(candidates.constants))
    if any(origin_of(run.record).relative_to_first for run in runs):
        stds[: candidates.outputs] = np.sqrt(ratio) * candidates.scheme.sensor_noise_std
    return np.diag(stds)[:, stds > 0]


def _root_of_offsets(
    candidates: CandidateTable, runs: Sequence[Run], labels: Sequence[str]
) -> Array:
    stds = np.zeros(len(candidates.constants))
    for j in map(candidates.scheme.problem.offsets.index, labels):
        stds[j] = ANY_OFFSET * (max(np.abs(run.signals[j]).max() for run in runs) or 1)
    return np.diag(stds)[:, stds > 0]
