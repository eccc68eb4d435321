"""The ``--plot`` flag."""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aemf.base.errors import AemfError


def add_plot_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--plot", metavar="FILE", help="save a figure, such as faults.png")


def save_plot(path: str | None, draw: Callable[[], Any]) -> None:
    """If a path was given, draw without a screen and save. `draw` gives any of its axes."""
    if path is None:
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = np.ravel(draw())[0].figure
    try:
        image = io.BytesIO()  # so that a failure leaves no file, and spoils none
        figure.savefig(image, dpi=150, format=Path(path).suffix[1:] or "png")
        Path(path).write_bytes(image.getvalue())
    except (OSError, ValueError, RuntimeError) as error:  # the last, if a format lacks its program
        raise AemfError(f"Cannot save the plot to {path}: {error}") from None
    finally:
        plt.close(figure)
