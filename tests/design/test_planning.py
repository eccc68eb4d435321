"""What is predicted before a rig is built, beside what its runs then show."""

import numpy as np
import pytest

import aemf
from aemf import AemfError
from tests.support import gantry, separating
from tests.support.separating import GANTRY_FAULTS, ROOM, SHAFT


@pytest.mark.slow
@pytest.mark.parametrize("case", [SHAFT, ROOM], ids=["shaft", "room"])
def test_the_table_is_what_explain_does(case, rng):
    estimator, inputs = case.estimator(), rng.choice([-1.0, 1.0], 300).repeat(2)
    sizes = {estimator.names[0]: 0.018 if case is SHAFT else 0.12}
    table = estimator.isolability(inputs, sizes)
    runs = separating.runs_of(case, inputs, rng)
    found = separating.named_by_explain(estimator, runs, table, sizes, 150)
    assert 0.2 < table.chances[0, 0] < 0.9 and np.abs(found - table.chances).max() < 0.1


def test_the_table_follows_the_input_and_the_candidates(rng):
    estimator, tone = SHAFT.estimator(), 0.2 * np.sin(0.42 * np.arange(400))
    narrow, broad = (estimator.isolability(u, 0.1) for u in (tone, rng.choice([-3, 3], 2000)))
    assert narrow.causes == ("k", "J", "J_motor", "healthy") == narrow.named[:4]
    assert narrow["J", "J"] < 0.9 < 0.97 < broad.chances.diagonal().min()
    np.testing.assert_allclose(broad.to_pandas().sum(axis=1), 1)
    twins = estimator.isolability(tone, {"u.gain": 0.2}, candidates=["u.gain", "y.gain"])
    assert (
        twins.named == ("u.gain", "healthy", "y.gain") and 0.45 < twins["u.gain", "y.gain"] < 0.55
    )
    assert [x.get_text() for x in twins.plot().get_xticklabels()] == list(twins.named)
    for size in (0, {"u.stuck": 1}, "big"):
        with pytest.raises(AemfError, match="size"):
            estimator.isolability(tone, size)


def test_the_gantry_s_payload_is_the_place_for_an_accelerometer(rng):
    def estimator(sensors):
        return aemf.FaultEstimator(gantry.with_accelerometers(sensors, GANTRY_FAULTS), dt=gantry.DT)

    candidates, inputs = ["a_frame", "a_pay"], gantry.dither(2500).T
    ranking = aemf.rank_sensors(
        estimator(candidates), inputs, candidates, controller=gantry.controller()
    )
    assert [choice.sensors for choice in ranking] == [("a_pay",), ("a_frame",)]
    for sensors, stderr in [*ranking, ((), ranking.without)]:
        found = estimator(sensors).estimate(gantry.linear_scan({}, 2500, rng, 0, sensors))
        np.testing.assert_allclose(found.stderr, stderr, rtol=0.1)
        assert (np.abs(found.faults) < 4 * stderr).all()


def test_too_few_sensors_for_a_disturbance_determine_nothing():
    motor = aemf.FaultEstimator(aemf.examples.dc_motor(), dt=0.001, offsets=["current"])
    voltage, both = np.tile(np.repeat([9, -3], 50), 10), ["current", "speed"]
    alone, together = (aemf.rank_sensors(motor, voltage, both, count) for count in (1, 2))
    assert np.isinf(alone.to_pandas()).all(axis=None) and "undetermined" in str(alone)
    found = motor.estimate(motor.simulate(voltage, rng=0))
    np.testing.assert_allclose(together[0].stderr, found.stderr, rtol=0.1)
    alone.plot()
    for candidates, count, message in (
        [["torque"], 1, "'torque'"],
        [both, 3, "count"],
        [[], 1, "number"],
    ):
        with pytest.raises(AemfError, match=message):
            aemf.rank_sensors(motor, voltage, candidates, count)


def test_a_nonlinear_plant_s_sensors_are_ranked(rng):
    tanks = aemf.examples.nonlinear_quadruple_tank()
    estimator = aemf.FaultEstimator(tanks, dt=5)
    inputs = rng.choice([2.0, 4.0], (2, 20)).repeat(15, axis=1)
    ranking = aemf.rank_sensors(estimator, inputs, tanks.outputs[:1])
    found = estimator.estimate(estimator.simulate(inputs, rng=0))
    np.testing.assert_allclose(ranking[0].stderr, found.stderr, rtol=0.25)
    assert (ranking.without > ranking[0].stderr).all()
