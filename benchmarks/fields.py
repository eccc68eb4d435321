"""Random nonlinear plants, units and guesses: how often the estimate is right, or says why not."""

import signal
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import table
from benchmarks.imperfect import OUTCOMES
from tests.support.fields import Experiment

#: The solver was tuned on lower seeds.
SEEDS = range(1000, 1200)


PATIENCE, LATE = 50, "no answer in time"  # seconds


class Late(BaseException):
    """No `Exception`, which a fit would take for a failure of the plant's function."""


def give_up(*_):
    raise Late


def outcome_of(seed):
    experiment = Experiment(seed)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(PATIENCE)
    try:
        outcome = experiment.outcome()[0]
    except Late:
        outcome = LATE
    signal.alarm(0)
    return experiment.name, len(experiment.plant.start), outcome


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
        rows.append([name, states, counts.total(), *(counts[x] for x in (*OUTCOMES, LATE))])
    table("Nonlinear experiments", ["plant", "states", "draws", *OUTCOMES, LATE], rows)
