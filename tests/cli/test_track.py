import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aemf

pytestmark = pytest.mark.usefixtures("lab")
FLAGS = "--baseline rig.json --window 300"
LIVE = f"track heater.py:model - {FLAGS}"


@pytest.mark.slow
def test_a_file_and_a_stream_agree(shell):
    found = shell.json(f"track heater.py:model failing.csv {FLAGS} --plot track.png")
    ((alarm,), (change,)) = found["alarms"], found["changes"]
    assert 400 < alarm["onset"] < 450 and alarm["faults"] == change["changed"] == ["power"]
    assert change["interval"][0] <= 400 <= change["interval"][1]
    last = found["last_window"]["faults"]
    assert last == pytest.approx({"power": -0.5, "loss": 0, "lag": 0}, abs=0.1)
    *events, end = shell.events(LIVE, Path("failing.csv").read_text())
    assert (events[0]["event"], events[0]["time"]) == ("raised", alarm["onset"])
    assert [(event["event"], event["faults"]) for event in events[1:]] == [("named", ["power"])]
    assert end["alarms"] == found["alarms"] and end["changes"][0]["time"] == change["time"]
    assert end["last_window"]["faults"] == pytest.approx(last, abs=1e-6)
    assert end["watched"] == found["watched"] and Path("track.png").exists()


@pytest.mark.slow
def test_an_alarm_comes_while_the_pipe_is_open_and_ctrl_c_gives_the_findings():
    lines = Path("failing.csv").read_text().splitlines(keepends=True)
    # A program that a script starts in the background inherits that Ctrl-C is to be ignored.
    as_in_a_terminal = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('aemf', run_name='__main__')"
    )
    command = [sys.executable, "-c", as_in_a_terminal, *LIVE.split(), "--json"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        process.stdin.writelines(lines[:470])
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["event"] == "raised"
        if sys.platform != "win32":
            process.send_signal(signal.SIGINT)
            assert json.loads(process.stdout.readlines()[-1])["event"] == "end"
            assert process.wait() == 130


def test_a_stream_outlasts_garbled_lost_and_empty_rows(shell):
    lines = Path("today.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    lines[401], lines[501], lines[601] = "4\x0000;2?;", "500;;6,7", "12;30,0;50"
    del lines[700:702]
    printed = shell.run(LIVE + " --json", "\r\n".join(["# rig 2", *lines, ""]))
    (end,) = map(json.loads, printed.out.splitlines())
    assert end["samples"] == 901 and not end["alarms"] and not end["changes"]
    assert printed.err.count("a row is lost") == 2


@pytest.mark.slow
def test_a_stream_that_turns_to_nonsense_still_gives_its_findings(shell):
    *_, end = shell.events(LIVE, Path("failing.csv").read_text() + "a,b,c\n" * 60, status=2)
    assert end["event"] == "end" and end["alarms"]


@pytest.mark.slow
def test_an_alarm_clears(shell):
    power = np.tile(np.repeat([100.0, 0.0], 50), 20)
    faults = {"Ua": lambda t: 0.3 * (500 <= t < 900)}
    log = aemf.examples.tclab().simulate(power, dt=1, faults=faults, rng=0).to_pandas()
    *events, end = shell.events("track tclab - --window 200", log.to_csv())
    assert events[-1]["event"] == "cleared" and events[-1]["end"] > 900
    assert [change["time"] for change in end["changes"]] == pytest.approx([500, 900], abs=15)


def test_a_noisy_first_sample_raises_no_alarm(shell):
    power = np.tile(np.repeat([100.0, 0.0], 100), 5)
    log = aemf.examples.tclab().simulate(power, dt=1, rng=0).to_pandas() + [21, 0]
    log.iloc[0, 0] = 21.4
    log.to_csv("log.csv")
    found = shell.json("track tclab log.csv --window 400")
    assert found["operating_point"] == "first-outputs" and found["verdict"].startswith("No alarm")


def test_silence_without_excitation_is_no_verdict(shell):
    noise = np.random.default_rng(0).normal(0, 0.15, 500)
    pd.DataFrame({"T1": noise, "Q1": 0}).to_csv("rest.csv", index_label="time")
    found = shell.json("track tclab rest.csv --window 100")
    assert found["verdict"].startswith("No verdict") and found["last_window"] is None
    pd.DataFrame({"T1": 21 + noise, "Q1": 0}).to_csv("rest.csv", index_label="time")
    assert "--operating-point" in shell.refusal("track tclab rest.csv --window 100")


@pytest.mark.parametrize(
    "flags, piped, message",
    [
        ("", "", "empty"),
        ("", "Time,T1,Q1\n0,1,2\n1,2,3\n2,3,4\n", "fewer than the window"),
        ("", "Time,temp,Q1\n0,1,2\n1,2,3\n", "--outputs for 'T1'"),
        ("--plot a.png", "", "needs a file"),
        ("--operating-point mean", None, "not known until it ends"),
    ],
)
def test_a_stream_is_refused(shell, flags, piped, message):
    piped = Path("today.csv").read_text() if piped is None else piped
    assert message in shell.refusal(f"{LIVE} {flags}", piped)
