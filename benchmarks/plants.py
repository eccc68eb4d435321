"""The public plants and the chains: error without noise, and calibration with 1 % noise."""

import time

import numpy as np
import pytest

import aemf
from benchmarks.common import table
from tests.support.plants import SHARED, chain_case, shared_case


def main():
    cases = {name: (lambda name=name: shared_case(name), 100) for name in SHARED}
    cases["chain of 10 masses"] = lambda: chain_case(10, 8, [0, 3, 6, 9], 4, 1000), 100
    cases["chain of 60 masses"] = lambda: chain_case(60, 20, range(0, 60, 6), 31, 1500), 20
    rows = []
    for name, (make, runs) in cases.items():
        try:
            case = make()
        except pytest.skip.Exception as reason:
            print(reason)
            continue
        estimator, rng = aemf.FaultEstimator(case.system(), dt=case.dt), np.random.default_rng(0)
        error = np.abs(estimator.estimate(case.record()).faults / case.truth - 1).max()
        records, start = [case.record(rng) for _ in range(runs)], time.perf_counter()
        found = [estimator.estimate(record) for record in records]
        each = (time.perf_counter() - start) / runs
        scores = np.array([(x.faults - case.truth) / x.stderr for x in found])
        calibration = np.sqrt(np.mean(scores**2)), 100 * np.mean(np.abs(scores) < 1.96)
        rows.append([name, len(case.A), len(case.truth), f"{error:.0e}", runs, *calibration, each])
    header = ["plant", "states", "faults", "relative error, no noise", "runs"]
    table("Hard plants", [*header, "rms error / stderr", "95 % coverage", "s a run"], rows)
