"""The time of `estimate`: beside SciPy's, when it is hopeless, and with lost samples."""

import warnings

import control
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lsim

import aemf
from benchmarks.common import TRUTH, cart_pipeline, megabytes, seconds, table
from tests.support import reference, rigs
from tests.support.plants import chain_case


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)
        beside_scipy()
        hopeless()
        lost_samples()


def output_error_fit(system, records, offsets):
    """What a user would write: the same faults and offsets, from rest at the first reading."""

    def errors(unknowns):
        plant, parts = system.at(unknowns[: len(system.names)]).sys, []
        offset = unknowns[-1] if offsets else 0.0
        matrices = (
            plant.A,
            plant.B[:, : len(system.inputs)],
            plant.C,
            plant.D[:, : len(system.inputs)],
        )
        for record in records:
            start = np.linalg.pinv(plant.C) @ (record.outputs[:, 0] - offset)
            y = lsim(matrices, record.inputs.T, record.time, X0=start, interp=False)[1]
            parts.append(y + offset - record.outputs[0])
        return np.nan_to_num(np.concatenate(parts), nan=1e9).clip(-1e9, 1e9)

    with np.errstate(all="ignore"):
        return least_squares(errors, np.zeros(len(system.names) + len(offsets)))


def measured_logs():
    """The nonlinear rigs are linearised, and so fit poorly. That is what makes them hard."""
    for i, record in enumerate(rigs.heater_runs()):
        yield f"heater {i}", aemf.examples.tclab(), [record], ()
    yield "drive", rigs.drive_model(process_noise={"w": 2}), [rigs.drive_record()], ()
    yield "drive, sensor noise alone", rigs.drive_model(), [rigs.drive_record()], ()

    def pendulum(J, G, b):
        return control.ss([[0, 1], [-G / J, -b / J]], [[0], [1 / J]], [[1, 0]], 0)

    system = aemf.DAESystem.from_parameters(
        pendulum, {"J": 0.17, "G": 3.3, "b": 0.03}, noise_std=1e-3
    )
    for name, file in (
        ("pendulum", "data_measured.csv"),
        ("heavy pendulum", "data_measured_1kg.csv"),
    ):
        frame = pd.read_csv(reference.shared("logs", "pendulum", file))
        yield name, system, [aemf.Record(frame["position"], frame["torque"], 0.005)], ()

    def tanks(K, upper, lower):
        A = [[-1 / upper, 0], [1 / lower, -1 / lower]]
        return control.ss(A, [[K / upper], [0]], [[0, 1]], 0, outputs="level")

    nominal = {"K": 3.0, "upper": 150.0, "lower": 80.0}
    system = aemf.DAESystem.from_parameters(tanks, nominal, noise_std=0.02)
    frame = pd.read_csv(reference.shared("logs", "tanks", "dataBenchmark.csv"))
    for part in ("Est", "Val"):
        yield (
            f"tanks, {part}",
            system,
            [aemf.Record(frame[f"y{part}"], frame[f"u{part}"], 4)],
            ["level"],
        )


def ladder(R1, L1, C1, R2, L2, C2):
    A = [
        [-R1 / L1, -1 / L1, 0, 0],
        [1 / C1, 0, -1 / C1, 0],
        [0, 1 / L2, -R2 / L2, -1 / L2],
        [0, 0, 1 / C2, 0],
    ]
    return control.ss(A, [[1 / L1], [0], [0], [0]], [[0, 0, 0, 1]], 0)


LADDER = {"R1": 60.0, "L1": 0.01, "C1": 1e-6, "R2": 30.0, "L2": 0.02, "C2": 0.5e-6}


def circuit(misfit):
    """Seven oscilloscope records. With `misfit`, the source has a lag and the probe compresses."""
    rng, time = np.random.default_rng(0), np.arange(2500) * 1e-5
    true = ladder(*np.array(list(LADDER.values())) * [1.2, 0.9, 1, 0.8, 1.15, 1])
    true = true * control.ss(control.tf(1, [3e-5, 1])) if misfit else true
    records = []
    for period in (100, 160, 250, 400, 600, 900, 1300):
        u = np.where(np.arange(2500) % period < period / 2, 1.0, -1.0)
        y = lsim((true.A, true.B, true.C, true.D), u, time, interp=False)[1]
        y = 6 * np.tanh(y / 6) if misfit else y
        records.append(aemf.Record(y + 0.01 * rng.standard_normal(2500), u, 1e-5))
    faults = ["R1", "L1", "R2", "L2"]
    return aemf.DAESystem.from_parameters(ladder, LADDER, faults=faults, noise_std=0.01), records


def estimating(system, records, offsets=()):
    return lambda: aemf.FaultEstimator(system, dt=records[0].dt, offsets=offsets).estimate(records)


def beside_scipy():
    cases = [("misfitted circuit, 7 records", *circuit(misfit=True), ())]
    try:
        cases = [*measured_logs(), *cases]
    except pytest.skip.Exception as reason:
        print(reason)
    rows = []
    for name, *case in cases:
        jobs = estimating(*case), lambda case=case: output_error_fit(*case)
        rounds = 7 if len(case[1][0]) < 2000 else 2
        ours, theirs = np.min([[seconds(job, 1) for job in jobs] for _ in range(rounds)], 0)
        rows.append([name, sum(map(len, case[1])), ours, theirs, theirs / ours])
    header = ["log", "samples", "`estimate` s", "`least_squares` over `lsim` s", "times as fast"]
    table("Beside SciPy", header, rows)


def hopeless():
    rng = np.random.default_rng(0)
    u = rigs.binary(rng, 3000, 20, 30)
    lag = aemf.Record(rigs.lag_from(rigs.TRUE_LAG, u) + rng.normal(0, 0.02, 3000), u, rigs.LAG_DT)
    spring = rigs.spring_record(rng, 3000, {0: np.array([0.1, -0.2, 0.2])})
    plants = {
        "lag": (rigs.lag_model(), [lag]),
        "spring": (rigs.spring_model(), [spring]),
        "circuit": circuit(misfit=False),
    }
    spoilers = {
        "a forgotten offset": lambda y: y + 300 * y.std(),
        "a random walk": lambda y: y.std() * rng.standard_normal(y.shape).cumsum(1),
        "time reversed": lambda y: y[:, ::-1],
        "a square": lambda y: y**2 / y.std(),
    }
    rows = []
    for name, (system, records) in plants.items():
        good = seconds(estimating(system, records), 7)
        rows.append([name, good])
        for spoil in spoilers.values():
            spoilt = [aemf.Record(spoil(r.outputs), r.inputs, r.dt) for r in records]
            rows[-1].append(seconds(estimating(system, spoilt)) / good)
    table("Hopeless fits, over a good one's time", ["plant", "good fit, s", *spoilers], rows)


def lost_samples():
    pipeline, rng, rows = cart_pipeline(), np.random.default_rng(0), []
    whole = pipeline.estimator.simulate(pipeline.design.signal(200_000), faults=TRUTH, rng=0)
    for length in (20_000, 200_000):
        lost = np.where(rng.random(length) < 0.02, np.nan, 0)
        part = whole[:length]
        record = aemf.Record(part.outputs + lost, part.inputs, part.dt, missing="bridge")

        def job(record=record):
            return pipeline.estimator.estimate(record)

        rows.append([f"{length:,}", seconds(job), megabytes(job)])
    rows.append(["ratio", rows[1][1] / rows[0][1], rows[1][2] / rows[0][2]])
    table("The cart with 2 % of its samples lost", ["samples", "s", "MB"], rows)
    chain = chain_case(60, 20, range(0, 60, 6), 31, 1500)
    estimator, record = aemf.FaultEstimator(chain.system(), dt=chain.dt), chain.record(rng)
    print(f"\nThe chain of 120 states takes {seconds(lambda: estimator.estimate(record)):.2f} s.")
