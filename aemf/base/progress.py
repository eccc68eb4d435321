"""A progress bar that appears only once a run has proved long."""

from typing import Any


def progress_bar(total: int, description: str, shown: bool) -> Any:
    """A `tqdm` bar on standard error, to use as a context manager."""
    from tqdm import tqdm

    return tqdm(total=total, desc=description, delay=2, leave=False, disable=not shown)
