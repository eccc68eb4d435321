"""Open a file, and hand it to its reader. The content decides which, and not the name."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from aemf.base.errors import AemfError
from aemf.data.files import loggers
from aemf.data.files.arrays import Leaf, from_leaves, leaves_of
from aemf.data.files.frames import from_parquet
from aemf.data.files.matlab import from_matlab
from aemf.data.files.workbook import from_workbook
from aemf.data.table import MAX_BYTES, LogColumns, Request, require_size, too_large
from aemf.data.text.reading import from_text

_REFUSED = (b"\x89HDF", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05")
_MAT = (b"MATLAB 5", b"MATLAB 7.3")
_ZIP, _NUMPY, _PARQUET = b"PK\x03\x04", b"\x93NUMPY", b"PAR1\x15"
_JSON = re.compile(rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"')


@contextmanager
def columns_in(path: str, request: Request, notes: list[str]) -> Iterator[LogColumns]:
    """Of a file, which stays open meanwhile; or of the folder of a ROS 2 bag."""
    if loggers.is_a_bags_folder(path):
        yield loggers.from_a_logger(path, b"", request, notes)
        return
    with opened(path) as file:
        yield from_file(file, path, request, notes)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that is within the limit. What comes from a pipe is read into memory."""
    try:
        with open(path, "rb") as file:
            whole = file if os.path.isfile(path) else io.BytesIO(file.read(MAX_BYTES + 1))
            require_size(whole.seek(0, io.SEEK_END))
            whole.seek(0)
            yield whole
    except OSError as error:
        raise AemfError(f"cannot open it: {error.strerror}. Check the path.") from None


def is_binary(start: bytes) -> bool:
    """Whether a file that begins so is of a kind that is known not to be text."""
    return start.startswith((*_REFUSED, *_MAT, _ZIP, _NUMPY, _PARQUET, *loggers.SIGNATURES))


def is_text(start: bytes, path: str) -> bool:
    """By the first 128 bytes or more."""
    return not is_binary(start) and not _is_mat(start, path)


def _is_mat(start: bytes, path: str) -> bool:
    """One without the usual header is known by its name."""
    looks_binary = b"\0" in start[:20] or start[126:128] in (b"IM", b"MI")
    return start.startswith(_MAT) or (path.lower().endswith(".mat") and looks_binary)


def from_file(file: IO[bytes], path: str, request: Request, notes: list[str]) -> LogColumns:
    start = file.read(128)
    file.seek(0)
    if start.startswith(_REFUSED):
        raise AemfError(
            "HDF5, xls, gzip and pickle files are not read. Save it as CSV, xlsx, MAT, NPZ or "
            "Parquet."
        )
    if _JSON.match(start):
        raise AemfError(
            "it is JSON, which is not read. Load it with pandas.read_json, and give that DataFrame "
            "to read_log, or save it as CSV."
        )
    if is_text(start, path):
        return from_text(file, request, notes)
    if start.startswith(loggers.SIGNATURES):
        return loggers.from_a_logger(path, start, request, notes)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if _is_mat(start, path):
                return from_matlab(file, path, request)
            if start.startswith(_PARQUET):
                return from_parquet(file, request)
            if start.startswith(_NUMPY):
                array = np.load(file, allow_pickle=False)
                return from_leaves(list(leaves_of("array", array)), request)
            return _from_archive(file, request, notes)
    except AemfError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise AemfError(
            f"it is damaged, or holds more than plain arrays ({error}). Save it again."
        ) from None


def _from_archive(file: IO[bytes], request: Request, notes: list[str]) -> LogColumns:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if "xl/workbook.xml" in archive.namelist():
            require_size(sum(member.file_size for member in members), "its unpacked size")
            return from_workbook(file, archive, request, notes)
        if not all(member.filename.endswith(".npy") for member in members):
            raise AemfError(
                "it is an archive, but neither xlsx nor NPZ. Unpack it, or save it as CSV."
            )
        leaves, total = list[Leaf](), 0
        for member in sorted(members, key=lambda member: member.file_size):
            name, total = member.filename.removesuffix(".npy"), total + member.file_size
            if total > MAX_BYTES:
                leaves.append(Leaf(name, problem=too_large(total, "its unpacked size")))
                continue
            try:
                leaves += leaves_of(
                    name, np.lib.format.read_array(archive.open(member), allow_pickle=False)
                )
            except ValueError:
                problem = (
                    "it is damaged, or holds objects, which are never unpickled. Save vectors."
                )
                leaves.append(Leaf(name, problem=problem))
        return from_leaves(leaves, request)
