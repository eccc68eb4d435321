"""Export a monitor, compile it, and set its alarms beside the stream's."""

import os
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import aemf
from aemf.estimator import scheme_of
from aemf.monitor.screening import hop_of

HERE = Path(__file__).parent
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wdouble-promotion"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def require(*programs):
    """.ci/run sets AEMF_NEEDS_COMPILERS, so that nothing is skipped there."""
    for program in programs:
        if not shutil.which(program):
            assert not os.environ.get("AEMF_NEEDS_COMPILERS"), f"{program} is not installed"
            pytest.skip(f"{program} is not installed")


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:3000]
    return done.stdout


class Results(NamedTuple):
    """Each has a row for each sample."""

    samples: np.ndarray
    watching: np.ndarray
    alarm: np.ndarray
    cause: np.ndarray
    faults: np.ndarray
    errors: np.ndarray


def switches(is_up):
    return np.flatnonzero(np.diff(np.r_[0, is_up]))


def rows_of(record, conditions=()):
    """With NaN for what is lost."""
    signals = np.vstack([record.outputs, record.inputs])
    if record.missing is not None:
        signals[record.missing] = np.nan
    more = [np.broadcast_to(record.conditions[name], len(record)) for name in conditions]
    return np.vstack([signals, *more]).T


class Compiled:
    """One estimator's monitor."""

    def __init__(self, estimator, precision="double", flags=SANITIZED, **settings):
        self.estimator, self.settings = estimator, {"false_alarm_every": 30 * 86400.0} | settings
        self._kept = tempfile.TemporaryDirectory()
        self.folder, self.look = Path(self._kept.name), hop_of(scheme_of(estimator))
        self.conditions = () if estimator.baseline is None else tuple(estimator.baseline.conditions)
        aemf.export_c(estimator, self.folder, precision=precision, **self.settings)
        self._build(["-std=c99", *STRICT, *flags, "-I.", "monitor.c", HERE / "driver.c"])

    def _build(self, arguments):
        require("gcc")
        call("gcc", *arguments, "-lm", "-o", "driver", cwd=self.folder)

    def _execute(self, *arguments):
        self.state_bytes = int(call("./driver", *arguments, cwd=self.folder))

    def run(self, rows, after=None, repeats=0):
        """`after` repeats of other rows, only changes of `watching` and `alarm` are given."""
        np.asarray(rows, float).tofile(self.folder / "in")
        if after is not None:
            after.tofile(self.folder / "before")
        self._execute("in", "out", *([] if after is None else ["before", repeats]))
        found = np.fromfile(self.folder / "out").reshape(-1, 4 + 2 * len(self.estimator.names))
        return Results(*found[:, :4].T.astype(int), *np.split(found[:, 4:], 2, axis=1))

    def stated_bytes(self, what):
        """As its page has them."""
        found = re.search(rf"{what}.*? ([\d,]+) bytes", (self.folder / "monitor.md").read_text())
        return int(found[1].replace(",", ""))

    def streamed(self, rows):
        """The stream, and its updates."""
        system, stream = self.estimator.system, self.estimator.stream(**self.settings)
        y, u, more = np.split(rows.T, np.cumsum([len(system.outputs), len(system.inputs)]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)
            return stream, stream.feed(y, u, conditions=dict(zip(self.conditions, more)) or None)

    def both_switches(self, rows):
        """The samples at which alarms rise and clear: the monitor's, and the stream's."""
        return switches(self.run(rows).alarm), switches(self.streamed(rows)[1].alarm)

    def assert_same_alarms(self, rows):
        """Gives how often they rose or cleared."""
        own, theirs = self.both_switches(rows)
        assert len(own) == len(theirs) and (np.abs(own - theirs) <= self.look).all(), (own, theirs)
        return len(own)


class Emulated(Compiled):
    """The same on a Cortex-M4. A run also gives its steps' instructions, and the stack's bytes."""

    def __init__(self, estimator, precision="single", **settings):
        super().__init__(estimator, precision, ["-O2", *CORTEX_M4], **settings)

    def _build(self, arguments):
        require("arm-none-eabi-gcc", "qemu-system-arm")
        linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=monitor_step"]
        call(
            "arm-none-eabi-gcc",
            *arguments,
            HERE / "board.c",
            *linking,
            "-lm",
            "-o",
            "driver",
            cwd=self.folder,
        )

    def _execute(self, *arguments):
        words = ",".join(f"arg={word}" for word in ("driver", *arguments))
        options = ["-icount", "shift=6", "-semihosting-config", f"enable=on,target=native,{words}"]
        board = ["-machine", "mps2-an386", "-nodefaults", "-display", "none", "-kernel", "driver"]
        printed = call("qemu-system-arm", *board, *options, cwd=self.folder, timeout=400)
        self.state_bytes, self.mean_step, self.longest_step, self.stack_bytes = map(
            int, printed.split()
        )
