"""Active tests on separate simulators: their length, their intervals, and what they cost."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import aemf
from benchmarks.common import seconds, table
from tests.support.active import plants, run, spring, time_under

RIVAL_RUNS, COVERAGE_RUNS = 24, 150
#: The oracle's planned length, in periods.
PERIODS = 10


def limit_for(plant, seed):
    return (aemf.AmplitudeLimit(-1, 1), aemf.EnergyLimit(plant.period))[seed % 2]


def oracle(plant, faults, limit):
    """The fastest design for the true plant: by E, or by A with the worst faults weighted up."""
    designer = aemf.InputDesigner(plant.estimator, period=plant.period, faults=faults)
    designs, weights = [designer.design(limit)], np.ones(3)
    for _ in range(4):
        designs.append(designer.design(limit, criterion="A", weights=weights))
        weights = weights * designs[-1].stderr(1) / designs[-1].stderr(1).max()
    return designer, min(designs, key=lambda design: design.stderr(1).max())


def against_rivals(name, seed):
    """The test's length over each rival's: as run from rest, and then as planned."""
    warnings.simplefilter("ignore", aemf.AemfWarning)  # a poor rival's fit may not converge
    plant = plants()[name]
    faults, limit = np.random.default_rng(seed).uniform(-0.5, 0.5, 3), limit_for(plant, seed)
    designer, best = oracle(plant, faults, limit)
    planned = PERIODS * plant.period * best.dt
    precision = best.stderr(planned).max()
    test = aemf.ActiveTest(plant.estimator, limit, period=plant.period, precision=precision)
    length = len(run(test, plant.rig(faults, seed)).record) * best.dt
    healthy = aemf.InputDesigner(plant.estimator, period=plant.period).design(limit)
    rivals = best, designer.assess(healthy), designer.compare(limit)["binary"]
    plans = [rival.duration(precision) for rival in rivals]
    runs = [
        time_under(rival, plant, faults, precision, guess=plan, most=20 * planned)
        for rival, plan in zip(rivals, plans)
    ]
    return length / np.array([*runs, *plans])


def covered(name, seed):
    plant = plants()[name]
    faults, limit = np.random.default_rng(seed).uniform(-0.5, 0.5, 3), limit_for(plant, seed)
    designer = aemf.InputDesigner(plant.estimator, period=plant.period, faults=faults)
    design = designer.design(limit)
    precision = design.stderr(PERIODS * plant.period * design.dt).max()
    test = aemf.ActiveTest(plant.estimator, limit, period=plant.period, precision=precision)
    low, high = run(test, plant.rig(faults, seed)).estimate.interval()
    return [*((low < faults) & (faults < high)), test.reached]


def lengths(pool):
    rows = []
    for name in plants():
        ratios = np.array(list(pool.map(against_rivals, [name] * RIVAL_RUNS, range(RIVAL_RUNS))))
        cells = [f"{np.median(column):.2f} ({column.max():.2f})" for column in ratios.T]
        rows.append([name, *cells])
    rivals = ["oracle", "healthy design", "binary"]
    header = ["plant", *rivals, *(f"{rival}, as planned" for rival in rivals)]
    table("The test's length over each rival's: median (worst)", header, rows)


def coverage(pool):
    rows = []
    for name in plants():
        found = np.array(list(pool.map(covered, [name] * COVERAGE_RUNS, range(COVERAGE_RUNS))))
        shares = 100 * found[:, :3].mean(0)
        each = ", ".join(f"{share:.1f}" for share in shares)
        rows.append([name, int(found[:, 3].sum()), float(shares.mean()), each])
    header = ["plant", "reached", "covered (%)", "by fault"]
    table(f"Final 95 % intervals, over {COVERAGE_RUNS} tests", header, rows)


def step_times():
    plant, faults, rows = spring(3.0), [0.3, -0.3, 0.2], []
    limits = [aemf.AmplitudeLimit(-1, 1), aemf.SlewLimit(20), aemf.OutputLimit(amplitude=0.1)]
    for kind in (ThreadPoolExecutor, ProcessPoolExecutor):
        for pause in (0.02, 0.002):
            with kind(1) as executor:
                options = {"period": plant.period, "precision": 0.002, "executor": executor}
                test = aemf.ActiveTest(plant.estimator, limits, **options)
                rig, times = plant.rig(faults, 0), []
                while not test.done:
                    y, start = rig.read(), time.perf_counter()
                    u = test.step(y)
                    times.append(time.perf_counter() - start)
                    rig.hold(u)
                    time.sleep(pause)
            shown = 1e3 * np.percentile(times, [50, 99, 100])
            rows.append([kind.__name__, f"{1e3 * pause:g}", len(times), *map(float, shown)])
    header = ["executor", "pause (ms)", "steps", "median (ms)", "99 % (ms)", "longest (ms)"]
    table("One step", header, rows)


def cost():
    plant, faults, rows = spring(3.0), [0.3, -0.3, 0.2], []
    for precision in (0.002, 0.002 / 10**0.5, 0.0002, 0.0002 / 10**0.5):
        options = {"period": plant.period, "precision": precision, "max_duration": 1e6}
        test = aemf.ActiveTest(plant.estimator, aemf.AmplitudeLimit(-1, 1), **options)
        took = seconds(lambda test=test: run(test, plant.rig(faults, 0), 10**7), repeats=1)
        samples = len(test.record)
        rows.append([f"{samples:,}", took, 1e6 * took / samples])
    table("A whole test, with its rig and no executor", ["samples", "seconds", "µs a sample"], rows)


def main():
    with ProcessPoolExecutor() as pool:
        lengths(pool)
        coverage(pool)
    step_times()
    cost()
