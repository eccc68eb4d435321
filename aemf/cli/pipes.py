"""Let a pipe stand for a file, which the commands may read more than once."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from aemf.base.errors import AemfError
from aemf.data.files.kinds import opened
from aemf.data.logs import about_the_file
from aemf.data.table import MAX_BYTES

STANDARD_INPUT = "Standard input"


def standard_input() -> BinaryIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise AemfError("LOG is -, but nothing is piped in. Try: cat log.csv | aemf ...")
    return sys.stdin.buffer


def name_of(path: str) -> str:
    return STANDARD_INPUT if path == "-" else path


@contextmanager
def as_a_file(path: str) -> Iterator[str]:
    """The path itself, or that of a temporary copy of a pipe. Errors name the pipe."""
    if path != "-" and os.path.isfile(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "piped")
        copy.write_bytes(_contents(path))
        try:
            yield str(copy)
        except AemfError as error:
            raise AemfError(str(error).replace(str(copy), name_of(path))) from None


def _contents(path: str) -> bytes:
    if path == "-":
        return standard_input().read(MAX_BYTES + 1)
    try:
        with opened(path) as file:
            return file.read()
    except AemfError as error:
        raise about_the_file(error, path) from None
