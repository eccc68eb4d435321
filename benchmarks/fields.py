"""Random nonlinear plants, units and guesses: how often the estimate is right, or says why not."""

from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import table
from benchmarks.imperfect import OUTCOMES
from tests.support.fields import Experiment

#: The first 130 seeds were in view while the solver was written, and these were not.
SEEDS = range(1000, 1200)


def outcome_of(seed):
    experiment = Experiment(seed)
    return experiment.name, len(experiment.plant.start), experiment.outcome()[0]


def main():
    outcomes, orders = defaultdict(Counter), defaultdict(set)
    with ProcessPoolExecutor() as pool:
        for plant, order, outcome in pool.map(outcome_of, SEEDS):
            for name in ("all", plant):
                outcomes[name][outcome] += 1
                orders[name].add(order)
    rows = []
    for name, counts in outcomes.items():
        states = " to ".join(map(str, sorted({min(orders[name]), max(orders[name])})))
        rows.append([name, states, counts.total(), *(counts[x] for x in OUTCOMES)])
    table("Nonlinear experiments", ["plant", "states", "draws", *OUTCOMES], rows)
