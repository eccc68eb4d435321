"""A progress bar that appears only once a run has proved long."""

from contextlib import AbstractContextManager
from typing import Protocol

_QUIET_SECONDS = 2


class Progress(Protocol):
    """What a long computation reports to."""

    def update(self, steps: int = 1, /) -> object: ...


def progress_bar(total: int, description: str, *, shown: bool) -> AbstractContextManager[Progress]:
    """A `tqdm` bar on standard error."""
    from tqdm import tqdm

    return tqdm(total=total, desc=description, delay=_QUIET_SECONDS, leave=False, disable=not shown)
