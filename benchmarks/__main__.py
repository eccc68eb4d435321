"""``python -m benchmarks [rigs] [changes] [speed] [accuracy] [design] [plants]``; else all."""

import importlib
import os
import sys

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # one core for all rivals

for name in sys.argv[1:] or ["rigs", "changes", "speed", "accuracy", "design", "plants"]:
    importlib.import_module(f"benchmarks.{name}").main()
