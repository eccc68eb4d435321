"""Programs as users wrote them against 0.2.0, under the same rules as those for 0.1.0."""

import io
import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import control
import numpy as np

import aemf
from tests.released.programs_0_1 import binary, command, mass_on_spring, spring

HEATER, RIG = "heater.py:model", ("--baseline", "rig.json")


def about(values, errors):
    """Estimates that another way to the same minimum may move by a tenth of their errors."""
    return {"about": np.asarray(values), "within": 0.1 * np.asarray(errors)}


def summary(estimate):
    return {
        "faults": about(estimate.faults, estimate.stderr),
        "stderr": about(estimate.stderr, estimate.stderr),
        "flags": [estimate.converged, estimate.coloured, estimate.undetermined],
    }


def shape_of(data):
    """The keys of some JSON, and the kind of each value."""
    if isinstance(data, dict):
        return {key: shape_of(value) for key, value in data.items()}
    if isinstance(data, list):
        return {"list of": shape_of(data[0])} if data else {}
    return "number" if type(data) in (int, float) else type(data).__name__


def as_json(*words):
    status, text = command(*words, "--json")
    assert status == 0
    return json.loads(text)


def swing():
    def rates(t, x, u, p):
        return [x[1], p["gain"] * u[0] - p["G"] * math.sin(x[0]) - p["b"] * x[1]]

    values = {"G": 9.0, "b": 0.5, "gain": 4.0}
    plant = control.nlsys(
        rates, lambda t, x, u, p: x[0], inputs="torque", outputs="angle", states=2, params=values
    )
    return aemf.NonlinearSystem(plant, noise_std=0.01)


def healthy_springs():
    wander = 0.01 * np.random.default_rng(0).standard_normal((6, 3))
    model, u = spring(), binary(1, 600)
    return [model.simulate(u, dt=0.02, faults=f, rng=seed) for seed, f in enumerate(wander)]


def a_baseline_saved_and_used():
    plain = aemf.FaultEstimator(spring(), dt=0.02, window=200)
    plain.calibrate(healthy_springs()).baseline.save("rig.json")
    baseline = aemf.Baseline.load("rig.json")
    estimator = aemf.FaultEstimator(spring(), dt=0.02, window=200, baseline=baseline)
    soft = spring().simulate(binary(1, 600), dt=0.02, faults={"k": -0.2}, rng=9)
    estimate = estimator.estimate(soft)
    diagnosis, tolerant = estimate.diagnose(), estimate.diagnose(tolerance={"k": 0.5})
    aemf.write_report(estimate, "soft.html")
    return {
        "baseline": [baseline.names, baseline.runs, baseline.dt, list(baseline.to_pandas())],
        "healthy": about(baseline.faults, baseline.spread),
        "spread": about(baseline.spread, baseline.spread),
        "detectable": about(baseline.detectable, baseline.detectable),
        "noise": baseline.noise,
        "estimate": summary(estimate),
        "verdicts": [diagnosis.changed, diagnosis.explained, tolerant.detected],
        "report": "<html" in Path("soft.html").read_text("utf-8"),
    }


def a_change_alarmed_and_located():
    plain = aemf.FaultEstimator(spring(), dt=0.02, window=200)
    estimator = plain.calibrate(healthy_springs())
    record = spring().simulate(
        binary(1, 1500), dt=0.02, faults={"k": lambda t: -0.3 * (t >= 15)}, rng=9
    )
    stream = estimator.stream(false_alarm_rate=1e-4, tolerance=0.02)
    for y, u in zip(record.outputs.T, record.inputs.T):
        stream.update(y, u)
    (change,), tracked = plain.locate(record), estimator.track(record).alarms(1e-4, 0.02)
    return {
        "alarms": [[15 <= x.onset < 17, x.end, x.faults] for x in (*tracked, *stream.alarms)],
        "change": [change.changed, change.interval[0] <= 15 <= change.interval[1]],
        "after": summary(change.estimate),
    }


def outliers_delays_bounds_and_profiles():
    def model(delay):
        return aemf.DAESystem.from_parameters(
            mass_on_spring,
            {"m": 2, "k": 50, "c": 3, "late": delay},
            noise_std=0.002,
            delays={"force": "late"},
            bounds={"c": (1, None)},
        )

    run = model(0.05).simulate(binary(1, 1000), dt=0.02, faults={"c": 0.2}, rng=0)
    outputs = run.outputs.copy()
    outputs[0, [100, 600]] = 85, -9999
    estimate = aemf.FaultEstimator(model(0.03), dt=0.02).estimate(
        aemf.Record(outputs, run.inputs, 0.02)
    )
    return {
        "estimate": summary(estimate),
        "outliers": [list(outlier) for outlier in estimate.outliers],
        "profile": about(estimate.profile("c").interval(), estimate.stderr[2]),
    }


def fitted_noise_and_a_drift():
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["u", "d"], outputs="y")

    def model(rate):
        faults, drift = {"gain": aemf.actuator_gain(plant, "u")}, {"d": aemf.Drift(rate)}
        return aemf.DAESystem.from_state_space(plant, faults, noise_std=0.01, process_noise=drift)

    record = model(0.05).simulate(binary(1, 2000), dt=0.25, faults=[-0.1], rng=0)
    estimate = aemf.FaultEstimator(model(1), dt=0.25, fit_noise=True).estimate(record)
    return [summary(estimate), {name: about(*pair) for name, pair in estimate.noise.items()}]


def a_nonlinear_plant():
    system = swing()
    record = system.simulate(0.8 * binary(1, 400), dt=0.05, faults={"G": 0.2}, rng=0)
    estimator = aemf.FaultEstimator(system, dt=0.05, window=200)
    estimate, track = estimator.estimate(record), estimator.track(record)
    plan = aemf.InputDesigner(estimator, period=100).assess(0.8 * binary(1, 100))
    return {
        "simulated": record.outputs[0, -2:],
        "estimate": summary(estimate),
        "changed": estimate.diagnose().changed,
        "track": about(track.faults[:, -1], track.stderr[:, -1]),
        "linearised": np.sort(system.linearize([0, 0], [0]).sys.poles().imag),
        "planned": bool((plan.stderr(20) < 0.05).all()),
    }


def a_nonlinear_plant_on_a_hill():
    cart = aemf.examples.nonlinear_cart(noise_std=[0.02, 0.5])
    inputs = np.array([[1], [0.3]]) * binary(2, 400)
    record = cart.simulate(
        inputs, dt=0.05, faults=[0.3, -0.1, 0.1], disturbances=lambda t: 0.1 * np.sin(t), rng=0
    )
    return summary(aemf.FaultEstimator(cart, dt=0.05).estimate(record))


def an_active_test():
    limits = [aemf.AmplitudeLimit(-1, 1), aemf.OutputLimit(amplitude=0.1)]
    estimator = aemf.FaultEstimator(spring(), dt=0.02)
    with ThreadPoolExecutor(1) as executor:
        waiting = aemf.ActiveTest(estimator, limits, period=100, precision=0.01, executor=executor)
        first_input = waiting.step([0.0])
    test = aemf.ActiveTest(estimator, limits, period=100, precision=0.01, rng=0, max_duration=200)
    rig, state = mass_on_spring(m=2, k=30, c=3).sample(0.02), np.zeros(2)
    noise = np.random.default_rng(0)
    while not test.done:
        u = test.step(rig.C @ state + 0.002 * noise.standard_normal())
        state = rig.A @ state + rig.B @ u
    estimate, record = test.estimate, test.record
    return {
        "ended": [test.reached, first_input.shape, bool((estimate.stderr <= 0.01).all())],
        "right": bool((np.abs(estimate.faults - [0, -0.4, 0]) < 4 * estimate.stderr).all()),
        "limits": [np.abs(record.inputs).max() <= 1, np.abs(record.outputs).max() <= 0.1],
    }


def the_demo_and_show_commands():
    status, _ = command("demo", "--logs", ".")
    return {
        "logs": [status, sorted(path.name for path in Path().iterdir())],
        "demo": shape_of(as_json("demo")),
        "show": as_json("show", "weak.csv"),
    }


def the_commands_on_a_rig():
    command("demo", "--logs", ".")
    learnt = as_json("calibrate", HEATER, "healthy*.csv", "-o", "rig.json")
    files = "--plot", "weak.png", "--report", "weak.html"
    weak = as_json("estimate", HEATER, "weak.csv", *RIG, "--tolerance", "5%", *files)
    verdict = command("estimate", HEATER, "today.csv", *RIG)[1].split(" (")[0]
    tracked = as_json("track", HEATER, "failing.csv", *RIG, "--window", 300)
    piped = io.TextIOWrapper(io.BufferedReader(io.BytesIO(Path("failing.csv").read_bytes())))
    with mock.patch.object(sys, "stdin", piped):
        lines = command("track", HEATER, "-", *RIG, "--window", 300, "--json")[1].splitlines()
    events = {event["event"]: event for event in map(json.loads, lines)}
    limits = "--amplitude", "0:100", "--period", 200, "--precision", "1%"
    designed = as_json("design", HEATER, *RIG, *limits, "-o", "input.csv")
    return {
        "keys": shape_of({"calibrate": learnt, "estimate": weak, "track": tracked, **events}),
        "design": [shape_of(designed), Path("input.csv").read_text().splitlines()[0]],
        "verdicts": [weak["changed"], verdict],
        "alarms": [[400 < x["onset"] < 450, x["faults"]] for x in events["end"]["alarms"]],
        "files": [Path("weak.png").exists(), Path("weak.html").exists()],
    }


def instances():
    """One object of each public class that 0.1.0 lacked, by its name."""
    estimator = aemf.FaultEstimator(spring(), dt=0.02)
    record = spring().simulate(
        binary(1, 600), dt=0.02, faults={"k": lambda t: -0.3 * (t >= 6)}, rng=0
    )
    found = [
        *(estimator.calibrate(healthy_springs()[:2]).baseline, estimator.locate(record)[0]),
        *(estimator.estimate(record[:300]).profile("k"), aemf.Outlier("y", 1, 0.5, 85.0, False)),
        *(aemf.Drift(1), swing()),
        aemf.ActiveTest(estimator, aemf.AmplitudeLimit(-1, 1), period=50, precision=0.1),
    ]
    return {type(instance).__name__: instance for instance in found}


PROGRAMS = [
    a_baseline_saved_and_used,
    a_change_alarmed_and_located,
    outliers_delays_bounds_and_profiles,
    fitted_noise_and_a_drift,
    a_nonlinear_plant,
    a_nonlinear_plant_on_a_hill,
    an_active_test,
    the_demo_and_show_commands,
    the_commands_on_a_rig,
]
