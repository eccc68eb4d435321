"""Monte Carlo studies of an estimator."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import AemfError, IdentifiabilityError, warn
from aemf.base.functions import Portable
from aemf.base.progress import progress_bar
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, Faults, Seed, TimeSignals
from aemf.estimator import FaultEstimator, at_the_centre, estimate_quietly, memory_of, scheme_of
from aemf.generators.scheme import FilterScheme
from aemf.models.boundary import Controller
from aemf.models.plant import plan_experiment
from aemf.models.simulation import Experiment, Schedule
from aemf.monitor.bounds import predict_errors
from aemf.monitor.setup import Memory

if TYPE_CHECKING:
    import pandas as pd

MAX_RUNS = 10_000_000
_BATCH = 10  # runs handed to a worker at a time
_HALF_WIDTH_95 = float(special.ndtri(0.975))


@dataclass(frozen=True, repr=False, eq=False)
class Study(Tabular):
    """What `monte_carlo` measured. Its table has a row for each case and fault.

    Attributes
    ----------
    names : tuple of str
    cases : tuple of (input name, fault case name, noise level)
    errors, stderr : ndarray, shape (cases, runs, faults)
        Each run's estimate minus the truth, and the standard error that it reported. Both are
        NaN where a run was refused, invalid or not converged; the statistics leave those out.
    predicted : ndarray, shape (cases, faults)
        The variance expected beforehand. A nonlinear plant has no formula for it, so there it is
        the mean of the variances that the runs reported.
    """

    names: tuple[str, ...]
    cases: tuple[tuple[str, str, float], ...]
    errors: Array
    stderr: Array
    predicted: Array

    @property
    def failed(self) -> Array:
        """The number of runs without an estimate, shape (cases,)."""
        return np.isnan(self.errors[..., 0]).sum(1)

    @property
    def bias(self) -> Array:
        """The mean error, shape (cases, faults)."""
        return self._mean(self.errors)

    @property
    def variance(self) -> Array:
        """The variance of the estimates, shape (cases, faults)."""
        return self._mean((self.errors - self.bias[:, None]) ** 2, fitted=1)

    @property
    def coverage(self) -> Array:
        """The share of 95 % intervals that held the truth, shape (cases, faults)."""
        return self._mean(np.abs(self.errors) <= _HALF_WIDTH_95 * self.stderr)

    @property
    def ratio(self) -> Array:
        """`variance` over `predicted`, shape (cases, faults)."""
        return self.variance / np.where(self.predicted > 0, self.predicted, np.nan)

    def to_pandas(self) -> "pd.DataFrame":
        """The table as a `pandas.DataFrame`."""
        return super().to_pandas().reset_index()

    def _mean(self, values: Array, fitted: int = 0) -> Array:
        kept = (self.errors.shape[1] - self.failed - fitted)[:, None]
        return np.nansum(values, 1) / np.where(kept > 0, kept, np.nan)

    def _table(self) -> Table:
        rows = [(*case, name) for case in self.cases for name in self.names]
        columns: dict[str, Any] = dict(zip(("input", "case", "noise", "fault"), zip(*rows)))
        for key in ("bias", "variance", "coverage", "ratio"):
            columns[key] = getattr(self, key).ravel()
        columns["failed"] = np.repeat(self.failed, len(self.names))
        runs = self.errors.shape[1]
        shown = columns | {
            "bias": digits.fault_column(
                columns["fault"], columns["bias"], np.sqrt(columns["variance"] / runs)
            ),
            "variance": [f"{variance:.2g}" for variance in columns["variance"]],
            "coverage": [f"{100 * share:.1f} %" for share in columns["coverage"]],
            "ratio": [f"{ratio:.2f}" for ratio in columns["ratio"]],
        }
        return Table(f"Monte Carlo study, {runs} runs a case", shown, data=columns)


def monte_carlo(
    estimator: FaultEstimator,
    inputs: ArrayLike | Mapping[str, ArrayLike],
    *,
    faults: Faults | Sequence[Faults] | Mapping[str, Faults] | None = None,
    noise_levels: Sequence[float] = (1.0,),
    runs: int = 200,
    using: str = "estimate",
    disturbances: TimeSignals | None = None,
    controller: Controller | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Study:
    """Simulate and estimate many times, for every mix of input, faults and noise level.

    Each run has a seed of its own, so the numbers do not depend on how the work is split.

    Parameters
    ----------
    estimator : FaultEstimator
    inputs : array_like, shape (inputs, time), or a mapping of names to such
    faults : constant faults, a list of such cases, or a mapping of names to cases
    noise_levels : sequence of float
        Multiples of the model's stated noise.
    runs : int
    using : {"estimate", "track"}
        Judge the whole-record estimate, or the last window of the track.
    disturbances, controller
        As in `DAESystem.simulate`.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Such as a process pool, or a Dask client.
    progress : bool
        Show a bar if the study takes more than two seconds.

    Returns
    -------
    Study
        The bias, the variance and the coverage in each case.

    Examples
    --------
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
    >>> power = np.tile(np.repeat([60, 0], 150), 6)
    >>> study = aemf.monte_carlo(estimator, power, runs=10, rng=0, progress=False)
    >>> study.coverage.shape
    (1, 3)
    """
    scheme = scheme_of(estimator)
    runs = checks.count(runs, "runs", least=2, most=MAX_RUNS)
    if checks.choice(using, "using", ("estimate", "track")) == "track":
        memory_of(estimator, "track")
    if scheme.parameters.varying:
        raise AemfError("A study takes constant faults. Leave signatures out of the estimator.")
    if executor is not None and not hasattr(executor, "submit"):
        raise AemfError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
    levels = [
        checks.positive(x, "noise_levels")
        for x in checks.real_array(noise_levels, "noise_levels").ravel()
    ]
    signals = inputs if isinstance(inputs, Mapping) else {"input": inputs}
    truths = _fault_cases(faults, estimator.names)
    cases = list(itertools.product(signals, truths, levels))
    checks.count(len(cases), "The number of cases")
    entropy = int(checks.generator(rng).integers(2**63))
    jobs, predicted = [], []
    for index, (signal, truth, level) in enumerate(cases):
        experiment = plan_experiment(
            scheme.model,
            signals[signal],
            dt=estimator.dt,
            faults=truths[truth],
            disturbances=disturbances,
            noise=False,  # each run draws its own
            input_hold=scheme.problem.input_hold,
            controller=controller,
        )
        case = _Case(estimator, experiment, level, using, seed=(entropy, index))
        if isinstance(scheme, FilterScheme):
            predicted.append(case.predicted_variance(scheme))
        batches = [range(first, min(first + _BATCH, runs)) for first in range(0, runs, _BATCH)]
        jobs += [_Job(index, Portable(case), batch) for batch in batches]

    errors, stderr = np.empty((2, len(cases), runs, len(estimator.names)))
    with progress_bar(len(cases) * runs, "Monte Carlo", shown=progress) as bar:
        for job, outcome in _finished(jobs, executor):
            errors[job.case, job.runs], stderr[job.case, job.runs] = outcome
            bar.update(len(job.runs))
    named = tuple((str(signal), truth, level) for signal, truth, level in cases)
    study = Study(estimator.names, named, errors, stderr, np.array(predicted))
    if not predicted:
        study = replace(study, predicted=study._mean(stderr**2))
    if study.failed.any():
        warn(f"{study.failed.sum()} runs gave no estimate and are left out: see 'failed'.")
    return study


class _RunResults(NamedTuple):
    """Of some runs, ``(runs, faults)``."""

    errors: Array
    stderr: Array


class _Job(NamedTuple):
    case: int
    run: Callable[[range], _RunResults]
    runs: range


def _finished(jobs: list[_Job], executor: Executor | None) -> Iterator[tuple[_Job, _RunResults]]:
    """In their order: `concurrent.futures.as_completed` would not take a Dask client's futures."""
    if executor is None:
        return ((job, job.run(job.runs)) for job in jobs)
    futures = [executor.submit(job.run, job.runs) for job in jobs]
    return ((job, future.result()) for job, future in zip(jobs, futures))


@dataclass(frozen=True)
class _Case:
    """Runs of one case. It travels to the workers."""

    estimator: FaultEstimator
    experiment: Experiment
    noise_level: float
    using: str
    seed: tuple[int, int]

    def __call__(self, runs: range) -> _RunResults:
        scheme, experiment = scheme_of(self.estimator), self.experiment
        faults, stderr = np.full((2, len(runs), len(self.estimator.names)), np.nan)
        for i, run in enumerate(runs):
            noise = np.random.default_rng([*self.seed, run]).standard_normal(experiment.noise.shape)
            record = scheme.simulate(replace(experiment, noise=self.noise_level * noise))
            record = at_the_centre(self.estimator, record)
            if self.using == "track":
                track = self.estimator.track(record)
                faults[i], stderr[i] = track.faults[:, -1], track.stderr[:, -1]
                continue
            try:
                estimate = estimate_quietly(self.estimator, record)
            except IdentifiabilityError:
                continue
            if estimate.converged and not estimate.undetermined:
                faults[i], stderr[i] = estimate.faults, estimate.stderr
        return _RunResults(faults - experiment.constant_faults, stderr)

    def predicted_variance(self, scheme: FilterScheme) -> Array:
        """Of each fault; infinite if the experiment does not excite them all."""
        experiment = self.experiment
        if self.using == "track":
            memory = memory_of(self.estimator, "track")
        else:  # an estimate ends linearised at the truth, and its window is the whole record
            scheme = scheme.at(experiment.constant_faults)
            memory = Memory(experiment.inputs.shape[1])
            no_faults = Schedule(np.zeros_like(experiment.faults.samples))
            experiment = replace(experiment, faults=no_faults)
        scheme.require_identifiable()
        try:
            bounds = predict_errors(scheme, memory, experiment, noise_level=self.noise_level)
        except IdentifiabilityError:
            return np.full(len(self.estimator.names), np.inf)
        return bounds.covariance.diagonal()


def _fault_cases(faults: Any, names: tuple[str, ...]) -> dict[str, Array]:
    def single(case: Any) -> bool:
        return not isinstance(case, Mapping) and np.ndim(case) == 0

    if isinstance(faults, Mapping) and not all(map(single, faults.values())):
        return {str(key): checks.fault_vector(case, names) for key, case in faults.items()}
    several = isinstance(faults, list | tuple | np.ndarray) and not all(map(single, faults))
    return {
        str(i): checks.fault_vector(case, names)
        for i, case in enumerate(faults if several else [faults])
    }
