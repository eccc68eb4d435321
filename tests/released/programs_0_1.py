"""Small programs as users wrote them against 0.1.0. Each gives its results as plain data.

They use public names alone, and run in an empty folder. Add programs; never edit one.
"""

import contextlib
import io
import json
from pathlib import Path

import control
import numpy as np

import aemf
from aemf.cli import main

SMALL = {"friction": -0.02, "mass": 0.01, "motor": -0.015}


def mass_on_spring(m, k, c):
    A, B = [[0, 1], [-k / m, -c / m]], [[0], [1 / m]]
    return control.ss(A, B, [[1, 0]], 0, inputs="force", outputs="position")


def spring():
    return aemf.DAESystem.from_parameters(
        mass_on_spring, {"m": 2, "k": 50, "c": 3}, noise_std=0.002
    )


def binary(inputs, samples, hold=10):
    levels = np.random.default_rng(0).choice([-1.0, 1.0], (inputs, samples // hold))
    return np.repeat(levels, hold, axis=1)


def hill(t):
    return 0.1 * np.sin(t)


def command(*words):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        status = main([str(word) for word in words])
    return status, printed.getvalue()


def log_to_verdict():
    model = spring()
    run = model.simulate(binary(1, 2000), dt=0.02, faults={"k": -0.1}, rng=0)
    run.to_pandas().to_csv("log.csv")
    record = aemf.read_log("log.csv", outputs=["position"], inputs=["force"], time="time")
    estimate = aemf.FaultEstimator(model, dt=0.02).estimate(record)
    diagnosis = estimate.diagnose(0.001)
    return {
        "record": [len(record), record.dt, record.outputs[0, -3:], record[5:9].time],
        "faults": [estimate.names, estimate.faults, estimate["k"], estimate.parameters],
        "errors": [estimate.stderr, estimate.interval(0.9), estimate.noise_level],
        "flags": [estimate.converged, estimate.coloured, estimate.notes],
        "verdict": [diagnosis.detected, diagnosis.changed, diagnosis.explained],
        "p-values": diagnosis.p_values,
        "columns": [list(estimate.to_pandas()), list(diagnosis.to_pandas())],
    }


def state_space_faults_and_noise():
    A, B = [[-1, 1], [0, -2]], [[0, 1, 0], [1, 0, 1]]
    plant = control.ss(
        A, B, np.eye(2), 0, inputs=["valve", "wind", "ripple"], outputs=["level", "flow"]
    )
    faults = {
        "valve": aemf.actuator_gain(plant, "valve"),
        "drain": aemf.matrix_entry(plant, "A", 1, 1),
    }
    system = aemf.DAESystem.from_state_space(
        plant, faults, disturbances=["wind"], noise_std=[0.01, 0.02], process_noise={"ripple": 0.05}
    )
    runs = [
        system.simulate(binary(1, 500), dt=0.1, faults=[-0.2, 0.1], disturbances=hill, rng=seed)
        for seed in (0, 1)
    ]
    estimate = aemf.FaultEstimator(system, dt=0.1).estimate(runs)
    return {
        "sampled": system.at([0.1, 0.2]).sample(0.1).sys.A,
        "sensor fault": aemf.sensor_gain(plant, "flow")["C"],
        "estimate": [estimate.faults, estimate.stderr],
    }


def equations_and_identifiability():
    lag = aemf.DAESystem(
        [[[1], [1]], [[2], [0]]],
        [[0, -1], [-1, 0]],
        [[0], [0.1]],
        {"tau": aemf.Fault(H=[[[0], [0]], [[2], [0]]])},
        outputs=["y"],
        inputs=["u"],
    )
    report = aemf.examples.tclab(faults=["Ua", "Ub", "CpH", "CpS"]).identifiability()
    G = aemf.PolynomialMatrix([[[1, 1]], [[1, 0]], [[1, 0]]])
    return {
        "lag": [lag.at([0.5]).sys.poles().real, lag.H.coefficients, lag.faults["tau"].H(2.0)],
        "report": [bool(report), report.invisible, report.confounded, report.helpful_states],
        "commuted": G.commute()[1].block_row(),
    }


def offsets_signatures_and_gaps():
    cart = aemf.examples.pendulum_cart()
    estimator = aemf.FaultEstimator(
        cart, dt=0.05, signatures={"motor": [1, np.sin]}, offsets=["angle"]
    )
    run = estimator.simulate(binary(2, 800), faults={"motor": lambda t: 0.05 * np.sin(t)}, rng=0)
    outputs = run.outputs + [[0], [3]]
    outputs[0, 100:103] = np.nan
    estimate = estimator.estimate(aemf.Record(outputs, run.inputs, 0.05, missing="bridge"))
    return [estimate.names, estimate.faults, estimate.offsets, estimate.trajectory([0, 1.5])]


def track_stream_and_block():
    estimator = aemf.FaultEstimator(aemf.examples.pendulum_cart(), dt=0.05, window=200)
    record = estimator.simulate(binary(2, 400), faults=SMALL, disturbances=hill, rng=0)
    track, stream = estimator.track(record), estimator.stream()
    updates = [stream.update(y, u) for y, u in zip(record.outputs.T, record.inputs.T)]
    block, last = estimator.to_iosystem(name="monitor"), updates[-1]
    signals = np.vstack([record.outputs, record.inputs])
    response = control.input_output_response(block, record.time, signals)
    return {
        "track": [track.faults[:, -1], track.stderr[:, -1], track["mass"][300], track.valid.sum()],
        "tests": [track.p_value[-1], track.richness[-1], track.coloured.any()],
        "columns": list(track.to_pandas()),
        "stream": [last.time, last.faults, last.stderr, last.valid, last.alarm],
        "block": [block.input_labels, block.output_labels, response.outputs[:, -1]],
    }


def relinearising_and_forgetting():
    cart = aemf.examples.pendulum_cart()
    estimator = aemf.FaultEstimator(cart, dt=0.05, window=400)
    large = estimator.simulate(binary(2, 2000), faults=[-0.2, 0.2, -0.5], rng=0)
    track = estimator.track(large, relinearize_every=400)
    small = estimator.simulate(binary(2, 800), faults=SMALL, rng=0)
    fading = aemf.FaultEstimator(cart, dt=0.05, forgetting=0.99).track(small)
    return {
        "relinearised": [track.iterates, track.iterate_times, track.faults[:, -1]],
        "fading": [fading.faults[:, -1], fading.stderr[:, -1]],
    }


def alarms():
    cart, limit = aemf.examples.pendulum_cart(), aemf.EnergyLimit(40)
    pipeline = aemf.Pipeline.fit(cart, dt=0.05, window=400, period=40, limits=limit)
    track = pipeline.simulate(2400, faults={"motor": lambda t: -0.15 * (t >= 50)}, rng=0)
    return [[50 < alarm.onset < 56, alarm.end, alarm.faults] for alarm in track.alarms(1e-6)]


def the_papers_method():
    estimator = aemf.FaultEstimator(
        aemf.examples.pendulum_cart(), dt=0.05, window=400, method="polynomial",
        poles=[-10, -20, -30],
    )  # fmt: skip
    inputs = binary(2, 1200)
    record = estimator.simulate(inputs, faults=[-0.2, 0.2, -0.5], disturbances=hill, rng=0)
    track, bounds = estimator.track(record), estimator.bounds(inputs, faults=SMALL)
    return {
        "N": estimator.residual_generator.N.block_row(),
        "M": estimator.regressor_generator.M.block_row(),
        "track": [track.faults[:, -1], track.stderr[:, -1]],
        "bounds": [bounds.bias, bounds.stderr, bounds.bias_bound, bounds.variance_bound],
    }


def input_design():
    estimator = aemf.FaultEstimator(aemf.examples.pendulum_cart(), dt=0.05)
    designer = aemf.InputDesigner(estimator, period=40)
    design, plan = designer.design(aemf.EnergyLimit(40)), designer.assess(binary(2, 40, hold=5))
    limits = [aemf.AmplitudeLimit(-1, 1), aemf.SlewLimit(10), aemf.ZeroMean()]
    limits += [aemf.BandLimit(0, 30), aemf.TotalEnergyLimit(50), aemf.OutputLimit(amplitude=40)]
    plan.to_csv("input.csv", samples=2)
    return {
        "design": [design.value, design.upper_bound, design.signal(90).shape],
        "bound": designer.relaxation_bound(limits, criterion="A"),
        "plan": [plan.value, plan.stderr(60), plan.duration(0.002)],
        "file": Path("input.csv").read_text(),
    }


def a_study():
    estimator = aemf.FaultEstimator(spring(), dt=0.02)
    study = aemf.monte_carlo(estimator, binary(1, 500), faults={"k": -0.1}, runs=4, rng=0)
    return [study.cases, study.bias, study.variance, study.predicted, list(study.to_pandas())]


def the_command():
    power = [0] * 20 + [80] * 300 + [20] * 300
    run = aemf.examples.tclab().simulate(power, dt=1, faults={"Ua": 0.1}, rng=0)
    (run.to_pandas() + [21, 0]).to_csv("heater.csv")
    columns = "--outputs", "T1", "--inputs", "Q1", "--time", "time"
    status, text = command("estimate", "tclab", "heater.csv", *columns, "--offsets", "T1", "--json")
    mistake = command("estimate", "tclab", "none.csv", *columns)
    return {"status": status, "json": json.loads(text), "mistake": mistake}


def instances():
    """One object of each public class, by its name."""
    estimator = aemf.FaultEstimator(spring(), dt=0.02, window=100)
    record = estimator.simulate(binary(1, 300), faults={"k": -0.1}, rng=0)
    estimate, track = estimator.estimate(record), estimator.track(record)
    limit, designer = aemf.EnergyLimit(1), aemf.InputDesigner(estimator, period=50)
    paper = aemf.Pipeline.fit(
        spring(), dt=0.02, window=100, period=50, limits=limit, method="polynomial"
    )
    found = [
        *(estimator, estimator.system, estimator.system.H, estimator.system.faults["k"]),
        *(estimator.system.identifiability(), estimator.bounds(record.inputs), record),
        *(estimate, estimate.diagnose(), track, track.alarms()[0]),
        *(estimator.stream(), estimator.stream().update(0, 0)),
        *(paper, paper.design, designer, designer.compare(limit)),
        *(paper.estimator.residual_generator, paper.estimator.regressor_generator),
        *(limit, aemf.TotalEnergyLimit(1), aemf.AmplitudeLimit(-1, 1), aemf.SlewLimit(1)),
        *(aemf.ZeroMean(), aemf.BandLimit(0, 9), aemf.OutputLimit(energy=5)),
        *(aemf.AemfError("a"), aemf.AemfWarning("b"), aemf.IdentifiabilityError("c", ["d"])),
        aemf.monte_carlo(estimator, record.inputs, runs=2, rng=0),
    ]
    return {type(instance).__name__: instance for instance in found}


PROGRAMS = [
    log_to_verdict,
    state_space_faults_and_noise,
    equations_and_identifiability,
    offsets_signatures_and_gaps,
    track_stream_and_block,
    relinearising_and_forgetting,
    alarms,
    the_papers_method,
    input_design,
    a_study,
    the_command,
]
