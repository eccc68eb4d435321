"""The study in benchmarks/imperfect.py."""

from collections import Counter

import pytest

from tests.support.imperfect import DEFECTS, Experiment
from tests.support.marks import slow


@pytest.mark.slow
@pytest.mark.parametrize("draws", [20, slow(300)])
def test_estimates_are_right_or_say_why_not(draws):
    experiments = [Experiment(seed) for seed in range(draws)]
    assert {defect for x in experiments for defect in x.defects} == set(DEFECTS)
    outcomes = Counter(experiment.outcome()[0] for experiment in experiments)
    assert outcomes["right"] >= draws - 1 and not outcomes["wrong"]
