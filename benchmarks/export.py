"""The C monitor: its time beside the stream's, its instructions, and its memory on a Cortex-M4.

It needs gcc, valgrind, gcc-arm-none-eabi and qemu-system-arm.
"""

import re
from pathlib import Path

import numpy as np

from benchmarks.common import seconds, table
from tests.support import exported, reference, rigs
from tests.support.compiled import Compiled, Emulated, call, rows_of


def step_seconds(monitor, rows):
    rows.tofile(monitor.folder / "rows")
    sources = "monitor.c", Path(__file__).with_name("timed.c").resolve()
    call("gcc", "-O2", "-I.", *sources, "-lm", "-o", "timed", cwd=monitor.folder)
    return float(call("./timed", "rows", cwd=monitor.folder))


def update_seconds(monitor, rows):
    y, u = np.split(rows, [len(monitor.estimator.system.outputs)], axis=1)

    def updates():
        stream = monitor.estimator.stream(**monitor.settings)
        for sample in zip(y, u):
            stream.update(*sample)

    return seconds(updates) / len(rows)


def instructions(monitor, rows):
    """Of each step, as callgrind counts them."""
    rows.tofile(monitor.folder / "in")
    options = ["--toggle-collect=monitor_step", "--dump-after=monitor_step", "--combine-dumps=yes"]
    tool = ["valgrind", "--tool=callgrind", *options, "--callgrind-out-file=counts"]
    call(*tool, "./driver", "in", "out", cwd=monitor.folder)
    counts = re.findall(r"^totals: (\d+)", (monitor.folder / "counts").read_text(), re.M)
    return np.array(counts[: len(rows)], float)


def host_row(name, estimator, rows, eventful):
    """Means are of a healthy run that has settled. The longest is among alarms, losses and gaps."""
    monitor = Compiled(estimator, flags=["-O2", "-Wl,-z,now"])
    step, update = step_seconds(monitor, rows), update_seconds(monitor, rows[:20_000])
    mean, longest = (
        instructions(monitor, rows[:5000])[3000:].mean(),
        instructions(monitor, eventful).max(),
    )
    return name, 1e6 * step, 1e6 * update, update / step, mean, longest, longest / mean


def host_rows():
    cart, inputs = exported.cart(), reference.rich_input(40_000)
    healthy = rows_of(rigs.cart_record(np.random.default_rng(0), inputs, {0: np.zeros(3)}))
    yield host_row("cart", cart.estimator, healthy, cart.logs[1])
    for name, with_a_baseline in (("gantry", False), ("gantry, with a baseline", True)):
        stage = exported.stage(0.02, with_a_baseline)
        yield host_row(name, stage.estimator, stage.logs[0], stage.logs[2])


def emulated_rows():
    cases = {
        "heater": exported.heater(),
        "cart": exported.cart(),
        "gantry": exported.stage(0, True),
    }
    for name, (estimator, logs, _) in cases.items():
        for precision in ("single", "double"):
            monitor = Emulated(estimator, precision)
            monitor.run(logs[-1][: 2000 if name == "gantry" else None])
            sizes = (
                monitor.mean_step,
                monitor.longest_step,
                monitor.state_bytes,
                monitor.stack_bytes,
            )
            yield name, precision, *(f"{size:,}" for size in sizes)


def main():
    header = [
        "",
        "Step, µs",
        "`update`, µs",
        "Times as fast",
        "Mean instructions",
        "Longest",
        "Ratio",
    ]
    table("The C monitor in double precision, by gcc -O2", header, host_rows())
    header = ["", "Precision", "Mean instructions", "Longest", "State, bytes", "Stack, bytes"]
    table("On an emulated Cortex-M4", header, emulated_rows())
