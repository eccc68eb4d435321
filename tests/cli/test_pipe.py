"""A live log outlasts what loggers and ports do to it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import rigs

MODEL = """import aemf, control
def lag(K, tau):
    return control.tf(K, [tau, 1], inputs="u", outputs="y")
model = aemf.DAESystem.from_parameters(lag, dict(K=2, tau=5), noise_std=0.02)
"""
TRACK, ROWS = "track lag.py:model {} --window 300 --operating-point zero", np.arange(3000)
NOISE = bytes.fromhex("00f000e0000d0a")


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lag.py").write_text(MODEL)


def lines(stamps=100_000 * ROWS, dead=slice(0)):
    """Stamps are in microseconds. The gain drops at t = 200."""
    rng = np.random.default_rng(0)
    u = rigs.binary(rng, 3000, 20, 30)
    y = rigs.lag_outputs(u * np.where(ROWS < 2000, 1, 0.7)) + 0.02 * rng.standard_normal(3000)
    y[dead] = -127
    return ["time_us,u,y\n", *(f"{t},{a},{b:.5f}\n" for t, a, b in zip(stamps, u, y))]


def assert_one_timely_alarm(end):
    (alarm,) = end["alarms"]
    assert 200 < alarm["onset"] < 203 and alarm["faults"] == ["K"]


CLOCKS = {
    "wraps": (2**32 + 100_000 * (ROWS - 1000)) % 2**32,
    "one stamp is late": 100_000 * np.where(ROWS == 1000, 1400, ROWS),
    "one stamp is early": 100_000 * np.where(ROWS == 1000, 7, ROWS),
    "is set back": 100_000 * np.where(ROWS < 1000, ROWS, ROWS - 300),
    "restarts": 100_000 * np.where(ROWS < 1000, ROWS, ROWS - 1000),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_clock_is_found_again(shell, clock):
    log = lines(CLOCKS[clock])
    if clock == "restarts":
        log[1001:1001] = [*(f"boot: loading part {k}\n" for k in range(60)), log[0]]
    printed = shell.run(TRACK.format("- --json"), "".join(log))
    end = json.loads(printed.out.splitlines()[-1])
    assert_one_timely_alarm(end)
    assert end["samples"] == 3000
    assert ("clock starts anew" in printed.err) == (clock in ("is set back", "restarts"))


@pytest.mark.slow
def test_absent_rows_and_a_gap_read_as_in_a_file(shell):
    kept = [line for k, line in enumerate(lines()) if k % 100 != 57 and not 900 < k < 960]
    Path("log.csv").write_text("".join(kept))
    of_file = shell.json(TRACK.format("log.csv"))
    *_, end = shell.events(TRACK.format("-"), "".join(kept))
    assert_one_timely_alarm(end)
    assert all(end[key] == of_file[key] for key in ("alarms", "blind", "watched", "verdict"))
    assert len(end["blind"]) == 1


def test_an_overrange_input_is_lost(shell):
    log = lines()
    log[1001] = log[1001].split(",")[0] + ",9.9e37," + log[1001].split(",")[2]
    assert_one_timely_alarm(shell.events(TRACK.format("-"), "".join(log))[-1])


@pytest.mark.slow
def test_blindness_is_told_when_it_begins_and_ends(shell):
    log = "".join(lines(dead=slice(500, 900)))
    events = shell.events(TRACK.format("- --false-alarm-every 86400"), log)
    assert [event["event"] for event in events] == ["blind", "watching", "raised", "named", "end"]
    assert [event["time"] for event in events[:2]] == pytest.approx([50, 90], abs=0.11)
    printed = shell.run(TRACK.format("-"), "".join(lines(dead=slice(1500, None)))).out.splitlines()
    assert printed[0].startswith("t = 150: blind")
    assert printed[1].startswith("Blind for 149.9 of 299.9 s, and still at the end.")


def test_the_period_and_the_rate_are_not_both_taken(shell):
    flags = "- --false-alarm-every 10 --false-alarm-rate 0.1"
    assert "each sets the same" in shell.refusal(TRACK.format(flags), "".join(lines()))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")
@pytest.mark.parametrize("by_name", [False, True])
def test_a_serial_port_with_noise_before_the_log(by_name):
    import termios
    import time

    board, port = os.openpty()
    command = [
        sys.executable,
        "-m",
        "aemf",
        *TRACK.format(os.ttyname(port) if by_name else "-").split(),
    ]
    stdin = subprocess.DEVNULL if by_name else port
    with subprocess.Popen([*command, "--json"], stdin=stdin, stdout=subprocess.PIPE) as process:
        while termios.tcgetattr(port)[3] & termios.ECHO and process.poll() is None:
            time.sleep(0.05)  # until the port is open
        os.write(board, NOISE)
        time.sleep(0.2)
        for line in lines():
            os.write(board, line.replace("\n", "\r\n").encode())
        first = json.loads(process.stdout.readline())
        os.close(board)
        end = json.loads(process.stdout.readlines()[-1])
    os.close(port)
    assert first["event"] == "raised" and 200 < first["time"] < 203
    assert end["event"] == "end" and process.returncode == 0
