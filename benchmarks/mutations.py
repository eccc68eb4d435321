"""Read damaged logs for some minutes. Any exception but an AemfError, or a hang, is a finding."""

import collections
import faulthandler
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import table
from tests.support import loggers
from tests.support.mutations import damaged, originals, outcome

#: A read that lasts this long counts as a hang, and one of twice that ends the run.
SLOW = 40


def with_objects(folder):
    import matio

    logs, table = [], pd.DataFrame({"t": np.arange(9.0), "y": np.ones(9)})
    for version in ("v7", "v7.3"):
        matio.save_to_mat(folder / "a.mat", {"log": table}, version=version, do_compression=False)
        logs.append(
            (".mat", (folder / "a.mat").read_bytes(), {"outputs": "y", "inputs": None, "time": "t"})
        )
    return logs


def of_loggers(folder):
    t = np.arange(200) / 100
    signals = {"y": (t, np.sin(t)), "u": (t[::2], np.cos(t[::2]))}
    paths = [
        loggers.tdms(folder / "a.tdms", signals),
        loggers.mdf(folder / "a.mf4", signals),
        loggers.ulog(folder / "a.ulg", signals),
        loggers.bag(folder / "a.bag", signals),
        *loggers.bag(folder / "b", signals).glob("*.db3"),
        *loggers.bag(folder / "c", signals, mcap=True).glob("*.mcap"),
    ]
    return [(path.suffix, path.read_bytes(), {"outputs": "y", "inputs": "u"}) for path in paths]


def main(seconds=360, seed=0):
    folder, rng = Path(tempfile.mkdtemp(prefix="aemf-mutations-")), np.random.default_rng(seed)
    small = originals(folder)
    kinds = {
        "small text": [log for log in small if log[0] in (".csv", ".txt")],
        "large text": [log for log in originals(folder, 6000) if log[0] in (".csv", ".txt")],
        "xlsx": [log for log in small if log[0] == ".xlsx"],
        "MAT and NPZ": [log for log in small if log[0] in (".mat", ".npz")],
        "MAT objects and -v7.3": with_objects(folder),
        "TDMS, MDF, ULog and bags": of_loggers(folder),
    }
    rows = []
    for kind, logs in kinds.items():
        counts, stop = collections.Counter(), time.perf_counter() + seconds / len(kinds)
        while (start := time.perf_counter()) < stop:
            suffix, data, columns = logs[rng.integers(len(logs))]
            path = folder / f"damaged{suffix}"
            path.write_bytes(damaged(data, rng))
            faulthandler.dump_traceback_later(2 * SLOW, exit=True)
            try:
                found = outcome(path, **columns, missing=str(rng.choice(["refuse", "bridge"])))
                assert time.perf_counter() < start + SLOW, "it hung"
                counts["refused" if isinstance(found, str) else "read"] += 1
            except Exception:
                counts["other"] += 1
                kept = path.rename(folder / f"{kind} {counts['other']}{suffix}")
                print(kept, columns, traceback.format_exc(limit=-2))
        rows.append([kind, counts["read"], counts["refused"], counts["other"]])
    faulthandler.cancel_dump_traceback_later()
    table("Damaged files", ["", "read", "refused", "any other end"], rows)
