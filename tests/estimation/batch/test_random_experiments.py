"""A slice of the study in benchmarks/imperfect.py."""

from collections import Counter

from tests.support.imperfect import DEFECTS, Experiment


def test_estimates_are_right_or_say_why_not():
    experiments = [Experiment(seed) for seed in range(20)]
    assert {defect for x in experiments for defect in x.defects} == set(DEFECTS)
    outcomes = Counter(experiment.outcome()[0] for experiment in experiments)
    assert outcomes["right"] >= 19 and not outcomes["wrong"]
