import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aemf
from tests.support.marks import slow
from tests.support.reference import SMALL, rich_input


@pytest.fixture(scope="module")
def study(estimator, pipeline):
    def run(runs, executor=None):
        inputs = {"designed": pipeline.design.signal(200)}
        given = {"faults": [SMALL, {"motor": 0.1}], "disturbances": lambda t: 0.1 * np.sin(t)}
        return aemf.monte_carlo(
            estimator, inputs, **given, runs=runs, rng=7, executor=executor, progress=False
        )

    return run


@pytest.mark.slow
@pytest.mark.parametrize("runs", [6, slow(12)])
def test_a_process_pool_gives_the_same_numbers(study, runs):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(study(runs, pool).errors, study(runs).errors)


@pytest.mark.slow
@pytest.mark.parametrize("workers, runs", [(1, 6), slow(2, 12)])
def test_a_dask_cluster_gives_the_same_numbers(study, workers, runs):
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        for executor in (client, client.get_executor()):
            assert_array_equal(study(runs, executor).errors, study(runs).errors)


@pytest.mark.parametrize(
    "using, runs", [("track", 60), ("estimate", 25), slow("track", 200), slow("estimate", 50)]
)
@pytest.mark.slow
def test_statistics_match_the_prediction(estimator, pipeline, using, runs):
    inputs = {"designed": pipeline.design.signal(800), "lines": rich_input(800)}
    study = aemf.monte_carlo(
        estimator, inputs, noise_levels=[0.1, 1], runs=runs, using=using, rng=0, progress=False
    )
    assert_allclose(study.ratio.mean(1), 1, atol=3 * np.sqrt(2 / runs))
    assert_allclose(study.coverage.mean(), 0.95, atol=0.03)
    assert_allclose(study.variance, study.errors.var(1, ddof=1))
    table = study.to_pandas().set_index(["input", "noise", "fault"])
    assert table.bias["lines", 0.1, "mass"] == pytest.approx(study.errors[2, :, 1].mean())


def test_failed_runs_are_counted(estimator):
    with pytest.warns(aemf.AemfWarning, match="3 runs gave no estimate"):
        study = aemf.monte_carlo(estimator, np.zeros((2, 100)), runs=3)
    assert study.failed[0] == 3 and np.isnan(study.coverage).all()
