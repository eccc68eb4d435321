"""However a command ends, it says so in one line, and loses no file."""

import errno
import os
import signal
import subprocess
import sys
from unittest import mock

import pytest

from aemf import cli

COMMAND = [sys.executable, "-m", "aemf"]
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")


@pytest.mark.parametrize(
    "line",
    [
        "design heater.py:model --dt 1 --amplitude 0:100 --period 40 -o kept.csv",
        "estimate heater.py:model weak.csv --plot kept.png",
    ],
)
def test_L6_a_full_disk_keeps_the_old_file(line, lab, shell):
    shell.run(line)
    before = {path: path.read_bytes() for path in lab.iterdir() if path.is_file()}
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert "No space left" in shell.refusal(line)
    assert {path: path.read_bytes() for path in lab.iterdir() if path.is_file()} == before


@posix
@pytest.mark.parametrize(("redirection", "cause"), [(">&-", "closed"), (">/dev/full", "No space")])
def test_L7_standard_output_that_takes_nothing(redirection, cause, lab):
    line = ["sh", "-c", f'"$@" show weak.csv {redirection}', "sh", *COMMAND]
    ended = subprocess.run(line, capture_output=True, text=True)
    assert ended.returncode == 2 and cause in ended.stderr and ended.stderr.count("\n") == 1


@posix
def test_L7_ctrl_c_while_the_libraries_load():
    script = """
import os, signal, sys
class Impatient:
    def find_spec(self, name, *rest):
        if name == "numpy":
            os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Impatient())
from aemf.cli import main
sys.exit(main(["demo"]))
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (130, "aemf: interrupted.\n")


@posix
def test_L7_a_stream_that_is_terminated_gives_its_findings(lab):
    words = ["track", "heater.py:model", "-", "--baseline", "rig.json", "--window", "300"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *words], text=True, **pipes) as process:
        process.stdin.write((lab / "failing.csv").read_text())
        process.stdin.flush()
        assert "alarm" in process.stdout.readline()
        os.kill(process.pid, signal.SIGTERM)
        assert "1 alarm in" in process.stdout.read()
        assert (process.wait(), process.stderr.read()) == (143, "aemf: terminated.\n")


@pytest.mark.parametrize(("error", "status"), [(MemoryError(), 2), (KeyError("x"), 70)])
def test_an_error_of_any_kind_gives_one_line(error, status, shell, monkeypatch):
    monkeypatch.delenv("AEMF_TRACEBACK", raising=False)
    with mock.patch.object(cli, "_run", side_effect=error):
        assert shell.run("demo", status=status).err.count("\n") == 1


def test_L8_a_huge_window_is_refused_before_any_line_is_read(lab, shell):
    line = "track heater.py:model - --window 1000000000"
    assert "past the limit" in shell.refusal(line, piped="")


@pytest.mark.parametrize("filling", [" " * 60_000_000, "[]," * 2_000_000], ids=["bytes", "values"])
def test_L8_a_huge_baseline_is_refused_unparsed(filling, lab, shell):
    (lab / "rig.json").write_text(f'{{"format": "aemf baseline", "x": [{filling}0]}}')
    assert "too large" in shell.refusal("estimate heater.py:model weak.csv --baseline rig.json")


def test_a_live_stream_of_merged_rows_is_refused(lab, shell):
    rows = "".join(f"{k},,50\n{k + 0.3},{20 + k / 10},\n" for k in range(400))
    line = "track heater.py:model - --baseline rig.json --window 300"
    assert "own clocks" in shell.refusal(line, piped="Time,T1,Q1\n" + rows)
