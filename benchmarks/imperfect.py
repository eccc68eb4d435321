"""Random plants, guesses and mixes of defects: how often the estimate is right, or says why not."""

import time
from collections import Counter

import numpy as np

from benchmarks.common import table
from tests.support.imperfect import DEFECTS, Experiment

DRAWS, OUTCOMES = 300, ("right", "says so", "wrong")


def main():
    groups = {name: Counter() for name in ("all", *DEFECTS, "guesses up to 20 times off")}
    times = []
    for seed in range(DRAWS):
        experiment, start = Experiment(seed), time.perf_counter()
        outcome, _ = experiment.outcome()
        times.append(time.perf_counter() - start)
        far = ["guesses up to 20 times off"] if experiment.reach == 20 else []
        for name in ("all", *experiment.defects, *far):
            groups[name][outcome] += 1
    rows = [[name, c.total(), *(c[outcome] for outcome in OUTCOMES)] for name, c in groups.items()]
    table("Imperfect experiments", ["with", "draws", *OUTCOMES], rows)
    print(f"\nA draw takes {np.median(times):.2f} s (median), and {max(times):.1f} s at most.")
