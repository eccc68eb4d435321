"""A progress bar that appears only once a run has proved long, and only if someone is watching."""

import math
import sys
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Protocol

_QUIET_SECONDS = 2


class Progress(Protocol):
    """What a long computation reports to."""

    def update(self, steps: int = 1, /) -> object: ...


def is_watched() -> bool:
    """Whether standard error is a terminal, or a notebook's."""
    is_a_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_a_notebook or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(total: int, description: str, *, shown: bool) -> AbstractContextManager[Progress]:
    """A `tqdm` bar on standard error."""
    from tqdm import tqdm

    is_hidden = not (shown and is_watched())
    return tqdm(total=total, desc=description, delay=_QUIET_SECONDS, leave=False, disable=is_hidden)


class StepCounter:
    """Counts each `count_step` within its `with` block, on standard error once that proves long.

    Until then it costs nothing.
    """

    def __init__(self, description: str, unit: str) -> None:
        self._description, self._unit, self.steps = description, unit, 0
        self._bar: Any = None  # a `tqdm`, once it is shown

    def __enter__(self) -> "StepCounter":
        self._shown_from = time.monotonic() + _QUIET_SECONDS if is_watched() else math.inf
        self._outer = _COUNTER.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
        _COUNTER.reset(self._outer)

    def update(self, steps: int = 1, /) -> None:
        self.steps += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() >= self._shown_from:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._description, unit=self._unit, initial=self.steps, leave=False
            )


_COUNTER: ContextVar[StepCounter | None] = ContextVar("counter", default=None)


def count_step() -> None:
    """Tell the counter that is open, if one is."""
    if (counter := _COUNTER.get()) is not None:
        counter.update()
