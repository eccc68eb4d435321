"""What the compiled monitor says beside its alarms, and what can be set while it runs."""

import numpy as np
import pytest

import aemf
from tests.support import exported, gantry
from tests.support.compiled import Compiled, call, rows_of, switches

POWER = np.tile(np.repeat([100.0, 0.0], 75), 20)
HEATER = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=300)


@pytest.fixture(scope="module")
def monitor():
    return Compiled(HEATER, "single")


def heater_log(fault=None, size=0.0):
    faults = None if fault is None else {fault: lambda t: size * (t >= 1500)}
    return rows_of(HEATER.simulate(POWER, faults=faults, rng=0))


@pytest.mark.parametrize("size", [0.1, -0.4])
@pytest.mark.parametrize("place, fault", list(enumerate(HEATER.names)))
def test_it_names_the_fault_and_no_other(monitor, place, fault, size):
    found = monitor.run(heater_log(fault, size))
    assert set(found.cause) == {-1, place} and (found.cause[2000:] == place).all()


def test_a_bias_is_named_and_a_hum_is_not(monitor):
    for error, cause in ((2.0, 3), (np.sin(np.arange(1500)), -1)):
        rows = heater_log()
        rows[1500:, 0] += error
        found = monitor.run(rows)
        assert found.alarm[1510:].all() and set(found.cause) == {-1, cause}


def test_small_faults_are_sized_with_their_errors(monitor):
    found, (_, updates) = monitor.run(heater_log("CpH", 0.02)), monitor.streamed(heater_log())
    assert np.isnan(found.faults[:300]).all()
    assert (np.abs(found.faults[-1] - [0, 0.02, 0]) < 4 * found.errors[-1]).all()
    np.testing.assert_allclose(found.errors[1400], updates.stderr[:, 1400], rtol=0.1)
    at_rest = rows_of(HEATER.simulate(0 * POWER, rng=0))
    assert np.isnan(monitor.run(at_rest).faults).all()


def test_it_skips_lone_outliers_and_says_when_it_is_blind(monitor):
    rows = heater_log()
    rows[[400, 601, 1200], 0] = 85, np.inf, 1e30
    rows[700:900, 0], rows[2000:2100, 0], rows[2500:2510, 1] = -127, np.nan, np.nan
    found, (stream, _) = monitor.run(rows), monitor.streamed(np.where(np.isinf(rows), np.nan, rows))
    assert not found.alarm.any() and stream.blind[:2] == [(700, 901), (2000, 2101)]
    assert switches(found.watching).tolist() == [31, 716, 901, 2016, 2101, 2503, 2541]


def test_signals_too_large_for_single_precision_blind_it(monitor):
    found = monitor.run(rows_of(HEATER.simulate(1000 * POWER, rng=0)))
    assert not found.watching.any()


def test_the_page_gives_the_memory(monitor):
    monitor.run(heater_log()[:1])
    assert (
        monitor.state_bytes <= monitor.stated_bytes("`monitor_state`") < 1.1 * monitor.state_bytes
    )


def test_the_operating_point_can_be_set_while_it_runs(monitor):
    (monitor.folder / "moved.c").write_text(
        """#include <math.h>
        #include <stdio.h>
        #include "monitor.h"
        int main(void) {
            static monitor_state state;
            monitor_result result;
            const monitor_real room = 21, moved_room = 35, first = NAN;
            int alarms = 0, watched = 0;
            monitor_real y, u;
            monitor_init(&state);
            monitor_set_operating_point(&state, &first, 0);
            for (int k = 0; scanf("%f %f", &y, &u) == 2; k++) {
                if (k == 1500) monitor_set_operating_point(&state, &moved_room, 0);
                y += k < 1500 ? room : moved_room;
                monitor_step(&state, &y, &u, &result);
                alarms += result.alarm, watched += result.watching;
            }
            return printf("%d %d", alarms, watched) < 0;
        }"""
    )
    call("gcc", "monitor.c", "moved.c", "-lm", "-o", "moved", cwd=monitor.folder)
    lines = "\n".join(f"{y} {u}" for y, u in heater_log())
    assert call("./moved", cwd=monitor.folder, input=lines) == f"0 {3000 - 2 * 31}"


@pytest.mark.slow
def test_a_tolerance_holds():
    tolerant = Compiled(HEATER, tolerance=0.05)
    assert tolerant.assert_same_alarms(heater_log("Ua", 0.03)) == 0
    assert tolerant.assert_same_alarms(heater_log("Ua", 0.3)) == 1
    own, theirs = tolerant.both_switches(heater_log("Ua", 0.07))  # only a window can tell
    assert len(own) == len(theirs) == 1 and 1500 < own[0] < theirs[0] + HEATER.window


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_motor_that_warms_is_quiet_until_it_fails(precision):
    estimator, logs, settings = exported.warming_motor()
    monitor = Compiled(estimator, precision, **settings)
    for rows in logs:
        found = monitor.run(rows)
        assert 6900 <= switches(found.alarm)[0] < 7100 and found.cause[-1] == 0
        assert found.watching[50:].all() and found.faults[-1, 0] == pytest.approx(0.03, abs=0.008)
    rows[:, -1] = 40  # a thermometer that is wrong, and then one that gives nothing
    assert monitor.run(rows).alarm[:6900].any()
    rows[:, -1] = np.nan
    assert not monitor.run(rows).watching.any()


@pytest.mark.slow
def test_the_gantry_s_faults_are_named(rng):
    estimator = exported.stage(0.02, True).estimator
    monitor = Compiled(estimator, flags=["-O1"])
    for name, size in {"k_px": -0.05, "m_pay": 0.05, "Kf1": -0.05, "c_x": 0.5}.items():
        found = monitor.run(rows_of(gantry.linear_scan({name: size}, 3000, rng)))
        assert set(found.cause) == {-1, estimator.names.index(name)}
