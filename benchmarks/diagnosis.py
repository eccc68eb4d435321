"""Inputs that separate causes, tests that run until they are sure, and plans for a rig."""

import warnings

import numpy as np
from scipy import integrate, optimize

import aemf
from benchmarks.common import seconds, table
from tests.support import gantry, separating
from tests.support.separating import GANTRY_EXPLANATIONS, GANTRY_FAULTS, ROOM, SHAFT, BruteForce

CASES = {"shaft": SHAFT, "room": ROOM}


def gantry_designer(period=500):
    estimator = aemf.FaultEstimator(aemf.examples.gantry(), dt=gantry.DT)
    return aemf.InputDesigner(estimator, period=period, controller=gantry.controller())


def gains(separation, design, period, energy, rng):
    """Over white binary noise and a chirp over the whole band; and over the best tuned ones."""
    plain, tuned = (
        separating.usual_inputs(period, energy, rng, x) for x in ([1], 2 ** np.arange(6))
    )
    return [
        design / max(np.median([separation(x) for x in draws]) for draws in family)
        for family in (*plain, *tuned)
    ]


def linear_row(name, design, brute_force, energy, rng):
    found = brute_force.separation(design.inputs[-1])
    share = f"{100 * found / brute_force.optimum(energy):.1f} %"
    return name, share, *gains(brute_force.separation, found, brute_force.period, energy, rng)


def pendulum_row(rng, period=150, dt=0.04, energy=150 * 4.0):
    """Each rival's best size is found on an integrator of its own, over the first two periods."""
    nominal = {"gravity": 9.0, "drag": 0.6, "inertia": 1.0}
    explanations = [{"gravity": -0.03}, {"inertia": 0.03}, {"drag": 0.1}]
    system = separating.swinging_arm(nominal)

    def angles(sizes, inputs):
        p, states = {k: x * (1 + sizes.get(k, 0)) for k, x in nominal.items()}, [np.zeros(2)]
        for torque in np.tile(inputs, 2)[:-1]:
            rates = lambda x, _, u=torque: separating.arm_rates(0, x, [u], p)  # noqa: E731
            states.append(integrate.odeint(rates, states[-1], [0, dt], rtol=1e-9)[-1])
        return np.array(states)[:, 0] / 0.05

    def separation(inputs):
        found = []
        for truth in explanations:
            target = angles(truth, inputs)
            for (name,) in (x for x in explanations if x is not truth):
                left = lambda b, k=name, y=target: angles({k: b[0]}, inputs) - y  # noqa: E731
                found.append(optimize.least_squares(left, [0.0], diff_step=1e-4, xtol=1e-3).cost)
        return min(found)

    designer = aemf.InputDesigner(aemf.FaultEstimator(system, dt=dt), period=period)
    design = designer.separate(explanations, aemf.EnergyLimit(energy), progress=False)
    return (
        "swinging arm",
        "-",
        *gains(separation, separation(design.inputs[0]), period, energy, rng),
    )


def separation_rows(rng):
    for name, case in CASES.items():
        designer = aemf.InputDesigner(case.estimator(), period=case.period)
        design = designer.separate(case.explanations, aemf.EnergyLimit(case.period))
        brute_force = BruteForce(case.errors, case.explanations, case.period)
        yield linear_row(name, design, brute_force, case.period, rng)
    limit = aemf.EnergyLimit({"i1": 0, "i2": 0, "ix": 0.5})
    for explanations in (GANTRY_EXPLANATIONS, GANTRY_EXPLANATIONS[2:4]):
        design = gantry_designer().separate(explanations, limit)
        brute_force = BruteForce(separating.gantry_errors(500), explanations, 500)
        yield linear_row(f"gantry, {len(explanations)} causes", design, brute_force, 0.5, rng)
    yield pendulum_row(rng)


def test_row(name, case, tests=100):
    estimator, truths = case.estimator(), case.explanations

    def outcomes(count):
        for seed in range(count):
            truth = truths[seed % len(truths)]
            test = separating.active_test(case, estimator, truth, seed)
            is_wrong = test.reached and test.ranking[0].causes != tuple(truth)
            yield is_wrong, not test.reached, len(test.record) / case.period

    wrong, open_, lengths = np.transpose(list(outcomes(tests)))
    with separating.under_random_binary_inputs():
        rival = np.transpose(list(outcomes(30)))[2]
    return name, tests, int(wrong.sum()), int(open_.sum()), np.median(lengths), np.median(rival)


def isolability_rows(rng, runs=200):
    for name, case in CASES.items():
        estimator, inputs = case.estimator(), rng.choice([-1.0, 1.0], 300).repeat(2)
        predicted = estimator.isolability(inputs)
        sizes, record = dict.fromkeys(predicted.causes, 0.05), separating.runs_of(case, inputs, rng)
        found = separating.named_by_explain(estimator, record, predicted, sizes, runs)
        yield name, runs, 100 * np.abs(found - predicted.chances).max()
    estimator = aemf.FaultEstimator(gantry.with_accelerometers([], GANTRY_FAULTS), dt=gantry.DT)
    sizes, inputs = {"Kfx": 0.05, "c_x": 0.05, "d_px": 0.005}, gantry.dither(2500).T
    predicted = estimator.isolability(inputs, sizes, controller=gantry.controller())
    found = separating.named_by_explain(
        estimator, lambda x: gantry.linear_scan(x, 2500, rng, 0), predicted, sizes, runs
    )
    yield "gantry", runs, 100 * np.abs(found - predicted.chances).max()


def sensor_rows(rng, runs=100):
    def estimator(sensors):
        return aemf.FaultEstimator(gantry.with_accelerometers(sensors, GANTRY_FAULTS), dt=gantry.DT)

    candidates, inputs = list(gantry.ACCELEROMETERS), gantry.dither(2500).T
    ranking = aemf.rank_sensors(
        estimator(candidates), inputs, candidates, controller=gantry.controller()
    )
    for sensors, stderr in ranking:
        fitted = estimator(sensors)
        records = (gantry.linear_scan({}, 2500, rng, 0, sensors) for _ in range(runs))
        errors = np.sqrt(np.mean([fitted.estimate(x).faults ** 2 for x in records], axis=0))
        yield sensors[0], *(f"{100 * a:.2g} ({100 * b:.2g})" for a, b in zip(stderr, errors))


def cost_rows():
    limits = aemf.TotalEnergyLimit(5), aemf.EnergyLimit(5), aemf.AmplitudeLimit(-0.1, 0.1)
    for limit in limits:
        design = seconds(lambda x=limit: gantry_designer().design(x, progress=False), 7)
        separate = seconds(
            lambda x=limit: gantry_designer().separate(GANTRY_EXPLANATIONS, x, progress=False), 7
        )
        yield type(limit).__name__, design, separate, separate / design


def main(parts="separation cost sensors isolability tests"):
    warnings.simplefilter("ignore", aemf.AemfWarning)
    rng = np.random.default_rng(0)
    if "separation" in parts:
        header = [
            "Plant",
            "Of the optimum",
            "Over binary",
            "Over a chirp",
            "Tuned binary",
            "Tuned chirp",
        ]
        table("Separation under an energy limit", header, separation_rows(rng))
    if "cost" in parts:
        table("Seconds on the gantry", ["Limit", "design", "separate", "Ratio"], cost_rows())
    if "sensors" in parts:
        header = ["Sensor", *GANTRY_FAULTS]
        table("Predicted (and found) errors in per cent", header, sensor_rows(rng))
    if "isolability" in parts:
        table(
            "Isolability beside explain",
            ["Plant", "Runs", "Worst, in points"],
            isolability_rows(rng),
        )
    if "tests" in parts:
        header = ["Plant", "Tests", "Wrong", "Left open", "Median periods", "Under random binary"]
        table("Tests at 99 %", header, [test_row(*each) for each in CASES.items()])
