"""``python -m benchmarks [PART ...]`` runs some of `PARTS`, or all."""

import importlib
import os
import sys

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # one core for all rivals

PARTS = (
    "monitor",
    "causes",
    "diagnosis",
    "export",
    "life",
    "rigs",
    "changes",
    "speed",
    "accuracy",
    "fitting",
    "imperfect",
    "design",
    "plants",
)
PARTS += ("active", "nonlinear", "nonlinear_speed", "fields", "large_plants")
PARTS += ("files", "mutations", "frozen")

for name in sys.argv[1:] or PARTS:
    importlib.import_module(f"benchmarks.{name}").main()
