"""Reading large text files, beside pandas."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import aemf
from benchmarks.common import megabytes, seconds, table

COLUMNS = {"outputs": "y", "inputs": "u", "time": "t"}
UNDER_A_CAP = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import aemf
start = time.perf_counter()
record = aemf.read_log(sys.argv[1], outputs="y", inputs="u", time="t")
print(len(record), time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def write(path, rows, dates):
    """With a fourth column that nobody asks for."""
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("t,y,other,u\n")
        for first in range(0, rows, 10**6):
            k = np.arange(first, min(first + 10**6, rows))
            times = np.datetime64("2024-03-04T12:00:00.000") + 10 * k if dates else k / 100
            y, other = (20 + rng.standard_normal((2, len(k)))).round(4).tolist()
            columns = times.astype(str).tolist(), y, other, rng.integers(0, 100, len(k)).tolist()
            file.writelines(map("{},{},{},{}\n".format, *columns))


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        beside_pandas(path)
        own_clocks(path)
        write(path, 18_800_000, dates=False)
        output = subprocess.run(
            [sys.executable, "-c", UNDER_A_CAP, path], capture_output=True, check=True
        )
        rows, took, kilobytes = map(float, output.stdout.split())
        row = [path.stat().st_size / 2**20, rows, took, kilobytes / 1e3]
        table("A long log under a cap of 4 GB", ["MiB", "rows", "seconds", "peak MB"], [row])


def beside_pandas(path):
    rows = []
    for dates in (False, True):
        for count in (10**6, 10**7):
            write(path, count, dates)

            def ours():
                return aemf.read_log(path, **COLUMNS)

            def theirs(dates=dates):
                return pd.read_csv(path, usecols=list("tyu"), parse_dates=["t"] if dates else None)

            assert (ours().dt, len(ours())) == (0.01, count)
            times, memory = (
                [seconds(f, 5) for f in (ours, theirs)],
                [megabytes(f) for f in (ours, theirs)],
            )
            stamps = "dates" if dates else "numbers"
            rows.append(
                [
                    stamps,
                    f"{count:,}",
                    times[0],
                    times[0] / times[1],
                    memory[0],
                    memory[0] / memory[1],
                ]
            )
    header = ["stamps", "rows", "seconds", "times pandas'", "MB", "times pandas'"]
    table("Reading three of four columns", header, rows)


def own_clocks(path):
    """A million rows: an output at 100 Hz and an input at 50 Hz, 3 ms later."""
    rng, rows = np.random.default_rng(0), []
    k = np.arange(10**6)
    is_input = k % 3 == 1
    milliseconds = 20 * (k // 3) + np.array([0, 3, 10])[k % 3]
    values = np.where(is_input, rng.integers(0, 2, len(k)), rng.normal(20, 1, len(k)).round(4))
    for dates in (False, True):
        start = np.datetime64("2024-03-04T12:00:00.000")
        t = (start + milliseconds).astype(str) if dates else milliseconds / 1000
        names = np.where(is_input, "rig/u", "rig/sensors/y")
        words = np.where(is_input, np.where(values == 1, "on", "off"), values.astype(str))
        long = {"names": "name", "values": "value"}
        y, u = np.where(is_input, np.nan, values), np.where(is_input, values, np.nan)
        for shape, columns, options in [
            ("merged rows", {"t": t, "y": y, "u": u}, {}),
            ("long", {"t": t, "name": names, "value": values}, long),
            ("long, with on and off", {"t": t, "name": names, "value": words}, long),
        ]:
            pd.DataFrame(columns).to_csv(path, index=False)

            def ours(options=options):
                return aemf.read_log(path, **COLUMNS, **options)

            def theirs(dates=dates):
                return pd.read_csv(path, parse_dates=["t"] if dates else None)

            def by_hand(theirs=theirs, options=options):
                """The plainest way to the same two signals, with the input held."""
                frame = theirs()
                if options:
                    frame = frame.pivot(index="t", columns="name", values="value")
                    frame = frame.set_axis(["y", "u"], axis=1).replace({"on": "1", "off": "0"})
                return frame.assign(u=frame.u.astype(float).ffill()).dropna().y.astype(float)

            assert (ours().dt, len(ours()), len(by_hand())) == (0.01, 666_666, 666_666)
            took, *others = (seconds(read, 5) for read in (ours, theirs, by_hand))
            rows.append([shape, "dates" if dates else "numbers", took, *np.divide(took, others)])
    header = ["shape", "stamps", "seconds", "times read_csv's", "times pandas' by hand"]
    table(f"Signals on their own clocks, with pandas {pd.__version__}", header, rows)
