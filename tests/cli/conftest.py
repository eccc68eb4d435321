import io
import json
import shutil
import sys

import pytest

from aemf.cli import main


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    assert main(["demo", "--all-logs", str(folder)]) == 0
    logs, model = f"{folder}/healthy*.csv", f"{folder}/heater.py:model"
    assert main(["calibrate", model, logs, "-o", f"{folder}/rig.json"]) == 0
    return folder


@pytest.fixture
def lab(calibrated, tmp_path, monkeypatch):
    """The present folder: the demo's model and logs, and their baseline `rig.json`."""
    shutil.copytree(calibrated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


class Shell:
    def __init__(self, capsys, monkeypatch):
        self._capsys, self._monkeypatch = capsys, monkeypatch

    def run(self, line, piped=None, status=0):
        if piped is not None:
            stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped.encode())))
            self._monkeypatch.setattr(sys, "stdin", stdin)
        self._capsys.readouterr()
        ended, printed = main(line.split()), self._capsys.readouterr()
        assert ended == status, printed.err
        return printed

    def json(self, line):
        return json.loads(self.run(line + " --json").out, parse_constant=pytest.fail)

    def events(self, line, piped, status=0):
        return list(map(json.loads, self.run(line + " --json", piped, status).out.splitlines()))

    def refusal(self, line, piped=None):
        printed = self.run(line, piped, status=2)
        assert not printed.out and printed.err.count("\n") == 1
        return printed.err


@pytest.fixture
def shell(capsys, monkeypatch):
    return Shell(capsys, monkeypatch)
