"""Naming the cause: a study on six rigs, the measured heater, and the cost on the gantry."""

import numpy as np

from benchmarks.common import seconds, table
from tests.support import study_of_causes as study
from tests.support.causes import GANTRY, RIGS, Trouble, calibrated

RUNS = 50


def the_study():
    outcomes = {
        rig.name: [study.outcome(rig, seed)[0] for seed in range(100, 100 + RUNS)] for rig in RIGS
    }
    outcomes["all"] = sum(outcomes.values(), [])
    scores = {name: study.scores(own) for name, own in outcomes.items()}
    rows = [
        [name, *(f"{held} of {count}" for held, count in x.values())] for name, x in scores.items()
    ]
    table("Naming the cause", ["rig", *scores["all"]], rows)


def the_heater():
    rows = []
    for power in (0.5, 0.7, 0.8):
        for cause, rankings in study.heater_rankings(power).items():
            truth = () if cause == "healthy" else (cause,)
            held = [x for x in rankings if truth in [each.causes for each in x.plausible]]
            counts = len(held), sum(len(x.plausible) <= 3 for x in held)
            if cause == "power" or power == 0.5:
                rows.append([f"power × {power}" if cause == "power" else cause, *counts])
    table("The measured heater's eight runs", ["cause", "plausible", "among three at most"], rows)


def the_cost():
    monitor, rng, rows = calibrated(GANTRY), np.random.default_rng(0), []
    names = list(GANTRY.nominal)
    for troubles in (
        [],
        [Trouble("k_py", -0.02)],
        [Trouble("y1.bias", 2e-6, 2500)],
        [Trouble("k_py", -0.02), Trouble("Kfx", 0.02)],
        [Trouble("i1.tone", 0.05)],
    ):
        record = GANTRY.record(rng, *troubles)
        estimate = seconds(lambda record=record: monitor.estimate(record), 2)
        explain = seconds(lambda record=record: monitor.explain(record), 2)
        rows.append(
            [
                " + ".join(x.name for x in troubles) or "healthy",
                estimate,
                explain,
                explain / estimate,
            ]
        )
    table(
        "The cost on the gantry, among all candidates",
        ["cause", "estimate, s", "explain, s", "ratio"],
        rows,
    )

    record, rows = GANTRY.record(rng, Trouble("k_py", -0.02)), []
    signals = [
        f"{y}.{x}" for x in ("gain", "bias", "drift", "stuck", "noise") for y in GANTRY.outputs
    ]
    signals += [f"{u}.{x}" for x in ("gain", "bias", "stuck", "delay") for u in GANTRY.inputs]
    ordered = sorted(names, key=lambda name: name != "k_py") + signals
    for count in (7, 14, 28, len(ordered)):
        rows.append(
            [count, seconds(lambda n=count: monitor.explain(record, candidates=ordered[:n]), 2)]
        )
    table("By the number of candidates", ["candidates", "explain, s"], rows)


def main():
    the_cost()
    the_heater()
    the_study()
