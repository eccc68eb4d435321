"""Monte Carlo studies of an estimator."""

import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aemf.base import checks
from aemf.base.checks import Array, Seed
from aemf.base.errors import AemfError, IdentifiabilityError, warn
from aemf.base.functions import Portable
from aemf.base.progress import progress_bar
from aemf.base.tables import Table, Tabular
from aemf.estimation.batch import fit_records
from aemf.estimation.bounds import bounds
from aemf.estimation.estimator import FaultEstimator
from aemf.estimation.window import Memory
from aemf.model.experiment import Experiment, Schedule

_BATCH = 10  # runs handed to a worker at a time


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
        The variance expected beforehand.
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
        return self._mean(np.abs(self.errors) <= 1.959964 * self.stderr)

    @property
    def ratio(self) -> Array:
        """`variance` over `predicted`, shape (cases, faults)."""
        return self.variance / np.where(self.predicted > 0, self.predicted, np.nan)

    def to_pandas(self) -> Any:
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
        return Table(f"Monte Carlo study, {self.errors.shape[1]} runs a case", columns)


def monte_carlo(
    estimator: FaultEstimator,
    inputs: Any,
    *,
    faults: Any = None,
    noise_levels: Sequence[float] = (1.0,),
    runs: int = 200,
    using: str = "estimate",
    disturbances: Any = None,
    controller: Any = None,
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
        Such as a process pool, or a Dask client's ``get_executor()``.
    progress : bool
        Show a bar if the study takes more than two seconds.
    """
    checks.instance(estimator, "estimator", FaultEstimator)
    runs = checks.count(runs, "runs", 2, 10_000_000)
    if checks.choice(using, "using", ("estimate", "track")) == "track":
        estimator._needs_memory("track")
    if estimator._scheme.unknowns.varying:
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
    hold, entropy = estimator._scheme.input_hold, int(checks.generator(rng).integers(2**63))
    jobs, predicted = [], []
    for index, (signal, truth, level) in enumerate(cases):
        given = truths[truth], disturbances, False, None, None, hold, controller
        experiment = Experiment.of(estimator.system, signals[signal], estimator.dt, *given)
        predicted.append(_prediction(estimator, experiment, using, level))
        job = Portable(_Case(estimator, experiment, level, using, (entropy, index)))
        jobs += [(index, job, range(k, min(k + _BATCH, runs))) for k in range(0, runs, _BATCH)]

    results = np.empty((2, len(cases), runs, len(estimator.names)))
    with progress_bar(len(cases) * runs, "Monte Carlo", progress) as bar:
        if executor is None:
            finished: Any = ((index, batch, job(batch)) for index, job, batch in jobs)
        else:
            futures = {executor.submit(job, batch): (index, batch) for index, job, batch in jobs}
            finished = ((*futures[future], future.result()) for future in as_completed(futures))
        for index, batch, values in finished:
            results[:, index, batch] = values
            bar.update(len(batch))
    named = tuple((str(signal), truth, level) for signal, truth, level in cases)
    study = Study(estimator.names, named, results[0], results[1], np.array(predicted))
    if study.failed.any():
        warn(f"{study.failed.sum()} runs gave no estimate and are left out: see 'failed'.")
    return study


@dataclass(frozen=True)
class _Case:
    """Runs of one case. It travels to the workers."""

    estimator: FaultEstimator
    experiment: Experiment
    level: float
    using: str
    seed: tuple[int, int]

    def __call__(self, runs: range) -> Array:
        estimator, experiment = self.estimator, self.experiment
        results = np.full((2, len(runs), len(estimator.names)), np.nan)
        for i, run in enumerate(runs):
            noise = np.random.default_rng([*self.seed, run]).standard_normal(experiment.noise.shape)
            record = estimator._scheme.simulate(replace(experiment, noise=self.level * noise))
            if self.using == "track":
                track = estimator.track(record)
                results[:, i] = track.faults[:, -1], track.stderr[:, -1]
                continue
            try:
                estimate = fit_records(estimator._scheme, record)
            except IdentifiabilityError:
                continue
            if estimate.converged:
                results[:, i] = estimate.faults, estimate.stderr
        results[0] -= experiment.faults.samples[:, 0]
        return results


def _prediction(
    estimator: FaultEstimator, experiment: Experiment, using: str, level: float
) -> Array:
    """`estimate` ends linearised at the truth and uses the whole record; `track` does neither."""
    scheme, memory, truth = estimator._scheme, estimator._memory, experiment.faults.samples
    if using == "estimate" or memory is None:
        scheme, memory = scheme.at(truth[:, 0]), Memory(experiment.inputs.shape[1])
        experiment = replace(experiment, faults=Schedule(0 * truth))
    scheme.require_identifiable()
    try:
        return bounds(scheme, memory, experiment, level).covariance.diagonal()
    except IdentifiabilityError:
        return np.full(len(truth), np.inf)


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
