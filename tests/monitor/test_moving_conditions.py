"""A monitor follows the healthy rig as its conditions move."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import AemfError, AemfWarning, FaultEstimator
from tests.support import rigs
from tests.support.life import motor_record, warm_motor
from tests.support.marks import slow

#: Over 8000 samples.
TEMPERATURES = {
    "ramp": np.repeat(np.linspace(20, 60, 400), 20),
    "steps": np.repeat([25.0, 55, 30, 50], 2000),
}


@pytest.mark.parametrize(
    "name, runs", [("ramp", 1), ("steps", 1), slow("ramp", 8), slow("steps", 8)]
)
def test_a_motor_that_warms_is_quiet_until_it_fails(rng, name, runs):
    for _ in range(runs):
        record = motor_record(rng, TEMPERATURES[name], samples=8000, since=6900, R=0.03)
        track = warm_motor().track(record)
        first = track.alarms(false_alarm_every=1e5)[0]
        assert 6.9 <= first.onset < 7.1 and first.causes == ("R",)
        assert (np.abs(track.faults / track.stderr)[:, 500:6900] < 5).all()
        assert track["R"][-1] == pytest.approx(0.03, abs=0.008)


def test_a_stream_agrees_with_the_track_however_it_is_fed(rng):
    temperature = np.r_[np.repeat(np.linspace(30, 36, 100), 10), np.full(1000, 50)]
    record = motor_record(rng, temperature, samples=2000, since=1600, K=-0.05)
    track, stream = warm_motor().track(record), warm_motor().stream(false_alarm_every=1e5)
    y, u, found = record.outputs, record.inputs, []
    for k in range(700):  # it is given only when it changes
        conditions = None if k % 10 else {"temperature": temperature[k]}
        found.append(stream.update(y[:, k], u[:, k], conditions=conditions))
    sparse = np.where(np.arange(2000) % 10 == 0, temperature, np.nan)
    blocks = [
        stream.feed(y[:, part], u[:, part], conditions={"temperature": sparse[part]})
        for part in (slice(700, 1003), slice(1003, 2000))
    ]
    for kind in ("faults", "stderr"):
        updates = np.transpose([getattr(each, kind) for each in found])
        both = np.hstack([updates, *(getattr(block, kind) for block in blocks)])
        assert_allclose(both, getattr(track, kind), atol=1e-7)
    assert stream.alarms == track.alarms(false_alarm_every=1e5) and len(stream.alarms) == 1
    assert vars(stream.alarms[0])["faults"] == ("K",)


def test_a_stream_says_when_it_leaves_the_range(rng):
    record, stream = motor_record(rng, 30), warm_motor().stream()
    stream.feed(record.outputs, record.inputs, conditions={"temperature": 30})
    with pytest.warns(AemfWarning, match="Near t = 1 the stream is unlike .* is 90"):
        stream.update([0, 0], [0], conditions={"temperature": 90})
    stream.update([0, 0], [0], conditions={"temperature": 91})  # once is enough
    for conditions, message in (({"temp": 30}, "Check their names"), (30, "by name")):
        with pytest.raises(AemfError, match=message):
            stream.update([0, 0], [0], conditions=conditions)


def test_a_long_stream_forgets_old_conditions_alone(rng):
    temperature = 40 + np.sin(np.arange(60_000) // 200)
    record, stream = motor_record(rng, temperature, samples=60_000), warm_motor().stream()
    noisy = temperature + 0.01 * rng.standard_normal(60_000)
    for part in np.split(np.arange(60_000), 30):
        y, u = record.outputs[:, part], record.inputs[:, part]
        last = stream.feed(y, u, conditions={"temperature": noisy[part]})
    track = warm_motor().track(record.under(temperature=noisy))
    assert_allclose(last.faults, track.faults[:, -2000:], atol=1e-7)


@pytest.mark.slow
def test_a_nonlinear_plant_follows_them_too(rng):
    def rates(t, x, u, p):
        return p["inflow"] * u - p["outlet"] * np.sqrt(np.abs(x))

    def run(degrees, samples=400, since=0, inflow=0.0):
        u, degrees = 1 + 0.6 * rigs.binary(rng, samples, 15, 40), np.broadcast_to(degrees, samples)
        wander, level, y = rng.normal(1, 0.003), 1.0, []
        for k in range(samples):
            y.append(level + 0.003 * rng.standard_normal())
            p = {"inflow": 0.05 * (1 + inflow * (k >= since))}
            p["outlet"] = 0.05 * wander * (1 + 0.01 * (degrees[k] - 30))
            for _ in range(10):
                level += 0.1 * rates(0, level + 0.05 * rates(0, level, u[k], p), u[k], p)
        return aemf.Record(y, u, 1).under(oil=degrees)

    plant = control.nlsys(rates, states=1, inputs=1, params={"inflow": 0.05, "outlet": 0.05})
    tank = aemf.NonlinearSystem(plant, noise_std=0.003, initial_state=[1])
    monitor = FaultEstimator(tank, dt=1, window=200).calibrate([run(x) for x in range(15, 46, 3)])
    record = run(np.linspace(18, 42, 2000), 2000, since=1600, inflow=-0.05)
    (alarm,) = monitor.track(record).alarms(false_alarm_every=1e6)
    assert 1600 <= alarm.onset < 1650 and alarm.causes == ("inflow",)
    assert monitor.estimate(run(40, inflow=-0.03)).diagnose().changed == ("inflow",)
