"""The cart experiment, and ways to measure."""

import time
import tracemalloc

import numpy as np

import aemf

DT, WINDOW = 0.05, 400
TRUTH = np.array([-0.05, 0.02, -0.03])


def cart_pipeline():
    cart, limit = aemf.examples.pendulum_cart(), aemf.EnergyLimit(40)
    return aemf.Pipeline.fit(cart, dt=DT, window=WINDOW, period=40, limits=limit)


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
