"""The errors and the warning that users meet."""

import os
import sys
import warnings
from collections.abc import Iterable


class AemfError(ValueError):
    """A mistake in a model, a record or an argument. The message gives the cause and a remedy."""


class IdentifiabilityError(AemfError):
    """The model or the data cannot determine some faults, which ``.names`` lists."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


class AemfWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue an `AemfWarning` that points at the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AemfWarning, stacklevel=level)


def quoted(names: Iterable[object], most: int = 24) -> str:
    """Names as they read in a message: ``'a', 'b'``."""
    shown = [repr(str(name) if isinstance(name, str) else name) for name in names]
    if len(shown) > most:
        shown = [*shown[:most], "..."]
    return ", ".join(shown) or "none"
