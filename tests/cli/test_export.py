"""From a baseline to a program that replays the lab's logs."""

import subprocess
from pathlib import Path

import pytest

from tests.support.compiled import SANITIZED, STRICT, call, require

LINE = "export heater.py:model --baseline rig.json --window 300 -o firmware"


@pytest.mark.slow
def test_the_exported_monitor_replays_the_logs_as_track_does(shell, lab):
    require("gcc")
    assert "monitor.md has the signals" in shell.run(f"{LINE} --precision single").out
    assert "the outputs' first sample was subtracted" in Path("firmware/monitor.md").read_text()
    sources = "firmware/monitor.c", "firmware/monitor_replay.c"
    call("gcc", "-std=c99", *STRICT, *SANITIZED, *sources, "-lm", "-o", "replay")
    track = "track heater.py:model failing.csv --baseline rig.json --window 300"
    (alarm,) = shell.json(f"{track} --false-alarm-every 2592000")["alarms"]
    printed = call("./replay", "failing.csv")
    assert f"t = {alarm['onset']:g}: alarm\n" in printed and "likeliest cause is power" in printed
    assert "alarm" not in call("./replay", "today.csv")

    header, *rows = Path("failing.csv").read_text().splitlines()
    as_excel = "\ufeff" + "\r\n".join(
        [",".join(f'"{x}"' for x in header.split(",")), *rows, "", ""]
    )
    for text in (as_excel, "\n".join([header, ",,", *rows]).replace(",", ";")):
        assert call("./replay", input=text) == printed
    mistakes = {
        header.replace("T1", "T2"): "0 columns called 'T1'",
        f"{header}\n1,2": "Sample 0 has 2 cells",
        f"{header}\n0,on,off": "is no number",
        "\0" * 9999: "0 columns",
    }
    for text, message in mistakes.items():
        done = subprocess.run("./replay", input=text, text=True, capture_output=True)
        assert done.returncode == 2 and message in done.stderr


def test_it_is_refused_or_noted(shell, lab):
    assert "Give --dt" in shell.refusal("export heater.py:model --window 300 -o out")
    assert "linearize" in shell.refusal("export pendulum --dt 0.02 --window 300 -o out")
    found = shell.json(
        "export heater.py:model --dt 1 --window 300 -o out --name lab --tolerance 5%"
    )
    assert found["files"][0] == str(Path("out/lab.h")) and "Without --baseline" in found["notes"][0]


def test_the_manual_s_loop_compiles(shell, lab):
    require("gcc")
    shell.run(f"{LINE} --precision single")
    page = (Path(__file__).parents[2] / "docs" / "deploying.md").read_text("utf-8")
    Path("control.c").write_text(page.split("```c\n")[1].split("```")[0])
    call("gcc", "-std=c99", *STRICT, "-Ifirmware", "-c", "control.c")
