"""The cart experiment, and ways to measure."""

import subprocess
import time
import tracemalloc
from pathlib import Path

import numpy as np

import aemf
from aemf.examples import gantries

DT, WINDOW = 0.05, 400
TRUTH = np.array([-0.05, 0.02, -0.03])
#: The commit of version 0.2.0.
RELEASE = "57347f4"


def cart_pipeline():
    cart, limit = aemf.examples.pendulum_cart(), aemf.EnergyLimit(40)
    return aemf.Pipeline.fit(cart, dt=DT, window=WINDOW, period=40, limits=limit)


def release_in(folder):
    """Put it there from the repository's history, with today's equations of the gantry."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "aemf"])
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    lines = Path(gantries.__file__).read_text().splitlines()
    kept = [line for line in lines if not line.startswith("from aemf")]
    kept.insert(kept.index("import control"), "from aemf import *; PerSignal = None")
    Path(folder, "gantries.py").write_text("\n".join(kept))


def seconds(function, repeats=3):
    """The shortest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(function):
    """The peak of what the call allocates."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table(title, header, rows):
    """Print Markdown, ready for docs/benchmarks.md."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = [f"{x:,.0f}" if isinstance(x, float) and x >= 1000 else x for x in row]
        print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|")
