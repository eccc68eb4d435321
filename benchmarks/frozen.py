"""Today's estimates beside those of a release, on the imperfect experiments and the measured logs.

``frozen.jsonl`` holds the release's faults, errors, notes and numbers of trials, a case a line. To
freeze the code as it stands instead, run ``python -m benchmarks.frozen``.
"""

import json
import re
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np

import aemf
from aemf.base.progress import StepCounter
from benchmarks import fitting
from benchmarks.common import table
from benchmarks.imperfect import DRAWS
from benchmarks.nonlinear import PARTS_OF_THE_LOGS, PENDULUMS
from tests.support import measured, nonlinear, rigs
from tests.support.imperfect import Experiment

FILE = Path(__file__).with_suffix(".jsonl")
#: In the release's standard errors.
ALLOWED_MOVE = 0.3
#: Their capacities when new, in Ah.
CELLS = {"B0005": 1.857, "B0006": 2.035}
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def estimating(system, record, **options):
    return fitting.estimating(system, [record], **options)


def experiment(seed):
    return Experiment(seed).estimate


def heater_cases():
    runs, model = rigs.heater_runs(), rigs.heater_model()

    @cache
    def calibrated_without(i):
        return aemf.FaultEstimator(model, dt=1).calibrate(runs[:i] + runs[i + 1 :])

    for i, run in enumerate(runs):
        yield f"heater {i}, the README's model", partial(estimating, model, run)
        for power in (1, 0.8):
            record = rigs.with_input_scaled(run, power)
            yield (
                f"heater {i} at a power of {power}, by the others",
                lambda i=i, record=record: partial(calibrated_without(i).estimate, record),
            )


def nonlinear_cases():
    for label, whole, pushes in PARTS_OF_THE_LOGS:
        for bob, (name, swing_up) in PENDULUMS.items():
            record = nonlinear.measured_pendulum(name, np.inf if whole else swing_up)
            system = aemf.examples.pendulum(pushes=pushes)
            yield f"{bob} nonlinear pendulum, {label}", partial(estimating, system, record)
    for i, record in enumerate(nonlinear.measured_tanks()):
        yield f"cascaded tanks {i}", partial(estimating, aemf.examples.cascaded_tanks(), record)
    for cell, capacity in CELLS.items():
        frames = measured.discharges(cell)
        system = measured.battery_model(frames[0], capacity)
        for cycle in list(frames)[2::20]:
            record = measured.discharge_log(frames[cycle])
            yield f"battery {cell}, cycle {cycle}", partial(estimating, system, record)


def faulty_rig_cases():
    for name, record in measured.incubator_logs().items():
        yield f"incubator, {name}", partial(estimating, measured.incubator_model(), record)
    aircraft = measured.aircraft_model()
    for name, record in measured.flight_logs().items():
        yield f"flight, {name}", partial(estimating, aircraft, record, offsets=["p", "q"])
    for cycle, record in list(measured.pump_logs().items())[::20]:
        yield f"pump, cycle {cycle}", partial(estimating, measured.pump_model(), record)


def cases():
    """Each one's name, and a function that prepares it. That gives the function that estimates."""
    for seed in range(DRAWS):
        yield f"experiment {seed}", partial(experiment, seed)
    for name, *case in fitting.measured_logs():
        yield name, partial(fitting.estimating, *case)
    yield from heater_cases()
    yield from nonlinear_cases()
    yield from faulty_rig_cases()


def result_of(prepare):
    """As JSON holds it. The trials are those that the progress bar counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)
        estimate = prepare()
        with mock.patch.object(StepCounter, "update") as counted:
            try:
                found = estimate()
            except aemf.AemfError as refusal:
                return {"trials": counted.call_count, "refusal": str(refusal)}
    return {
        "trials": counted.call_count,
        "faults": [None if np.isnan(x) else float(f"{x:.9g}") for x in found.faults],
        "stderr": [None if np.isnan(x) else float(f"{x:.4g}") for x in found.stderr],
        "outliers": len(found.outliers),
        "notes": list(found.notes),
    }


def frozen():
    return dict(map(json.loads, FILE.read_text("utf-8").splitlines()))


def true_faults(name):
    """NaN where it is not known, and None where none is."""
    if battery := re.fullmatch(r"battery (\w+), cycle (\d+)", name):
        capacity = measured.capacities()[battery[1], int(battery[2])]
        return np.array([capacity / CELLS[battery[1]] - 1, np.nan])
    if not name.startswith("experiment"):
        return None
    known = Experiment(int(name.split()[1]))
    return np.array([known.truth[key] / known.guess[key] - 1 for key in known.truth])


def movement(name, then, now):
    """The largest move of a fault in the release's errors, but for moves towards the truth."""
    if "refusal" in then or "refusal" in now:
        return 0.0 if then.keys() == now.keys() else np.inf
    before, after, stderr = np.array([then["faults"], now["faults"], then["stderr"]], float)
    if not np.array_equal(np.isnan(before), np.isnan(after)):
        return np.inf
    moves, truth = np.nan_to_num(np.abs(after - before) / stderr), true_faults(name)
    if truth is not None and moves.max() > ALLOWED_MOVE:
        nearer = np.abs(after - truth) < np.abs(before - truth)
        moves[nearer | (np.isnan(truth) & nearer.any())] = 0
    return float(moves.max())


def wording(result):
    return [NUMBER.sub("#", note).replace("# to #", "#") for note in result.get("notes", [])]


def main():
    release, totals, differing = frozen(), {}, []
    for name, prepare in cases():
        then, now = release[name], result_of(prepare)
        move, other_notes = movement(name, then, now), wording(then) != wording(now)
        kind = "imperfect experiments" if name.startswith("experiment") else "measured logs"
        totals.setdefault(kind, Counter()).update(
            {
                "cases": 1,
                "moved": int(move > ALLOWED_MOVE),
                "with other notes": int(other_notes),
                "the release's trials": then["trials"],
                "today's trials": now["trials"],
            }
        )
        if move > ALLOWED_MOVE or other_notes:
            differing.append([name, move, "differ" if other_notes else "the same"])
    header = ["", *totals["measured logs"]]
    table("Beside the release", header, [[kind, *row.values()] for kind, row in totals.items()])
    table("The cases that differ", ["", "move, in standard errors", "notes"], differing)


if __name__ == "__main__":
    lines = [json.dumps([name, result_of(prepare)]) + "\n" for name, prepare in cases()]
    FILE.write_text("".join(lines), "utf-8")
