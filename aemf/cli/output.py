"""What the commands print and draw, and where they may write."""

import argparse
import contextlib
import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from aemf.base.errors import AemfError, AemfWarning
from aemf.base.files import write_file
from aemf.base.types import Array
from aemf.fit.causes.ranking import Ranking, table_of_rivals

_MOST_WARNINGS = 5


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def kept_out_of_json(options: argparse.Namespace) -> AbstractContextManager[object]:
    """Within this, whatever the user's model prints goes to standard error if JSON is wanted."""
    return contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout)


@contextlib.contextmanager
def warnings_into(notes: list[str]) -> Iterator[None]:
    """For the calls that warn of what their result does not hold. Only the first few are kept."""
    show_others, kept = warnings.showwarning, list[str]()

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, AemfWarning):
            show_others(message, category, *where, **more)
        elif len(kept) < _MOST_WARNINGS:
            kept.append(str(message))
        elif len(kept) == _MOST_WARNINGS:
            kept.append("More such warnings followed.")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", AemfWarning)
            warnings.showwarning = keep
            yield
    finally:
        notes += kept


def as_json(value: dict[str, Any], *, one_line: bool = False) -> str:
    return json.dumps(_with_null_for_unknown(value), indent=None if one_line else 2)


def by_name(names: Sequence[str], values: Array) -> dict[str, Any]:
    return dict(zip(names, values.tolist()))


def rivals_in_words(ranking: Ranking | None) -> list[str]:
    return [] if ranking is None else [table_of_rivals(ranking).text()]


def counted(count: int, noun: str) -> str:
    """As ``1 alarm`` or ``3 alarms``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def require_folder_of(path: str) -> None:
    """Refuse at once, and not after a long fit."""
    if not Path(path).parent.is_dir():
        raise AemfError(f"Cannot write {path}: its folder does not exist. Choose another path.")


def require_replaceable(path: str, *, kind: str, own_start: str) -> None:
    """An earlier result may be replaced. Any other file, such as a log, is never."""
    require_folder_of(path)
    if not Path(path).is_file():
        return
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            start = file.read(len(own_start))
    except OSError as error:
        raise AemfError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    if start and start != own_start:
        raise AemfError(
            f"{path} exists, and is not {kind}, so it was left alone. Choose another name, or "
            "delete it first."
        )


def _with_null_for_unknown(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _with_null_for_unknown(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_null_for_unknown(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def add_plot_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--plot", metavar="FILE", help="save a figure, such as faults.png")


def save_plot(path: str | None, draw: Callable[[], Any]) -> None:
    """If a path was given, draw without a screen and save. `draw` gives any of its axes."""
    if path is None:
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = np.ravel(draw())[0].figure
    image = io.BytesIO()
    try:
        figure.savefig(image, dpi=150, format=Path(path).suffix[1:] or "png")
    except (OSError, ValueError, RuntimeError) as error:  # the last, if a format lacks its program
        raise AemfError(f"Cannot save the plot to {path}: {error}") from None
    finally:
        plt.close(figure)
    write_file(path, [image.getvalue()], may_be_a_pipe=True)
