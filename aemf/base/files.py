"""Write a file whole, or not at all."""

import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from aemf.base.errors import AemfError

FilePath: TypeAlias = str | os.PathLike[str]

#: In seconds: a lock is tried again after the first, and is a dead program's after the second.
_WAIT, _ABANDONED = 0.02, 20.0
#: These name a file that the shell holds open, and that would stay empty if it were replaced.
_OPEN_FILES = ("/dev/stdout", "/dev/stderr", "/dev/fd/")


def checked_path(path: Any) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise AemfError(f"path must be a file's path; got {type(path).__name__}.")
    return path


def read_file(path: FilePath, most: int) -> bytes:
    """One byte more than `most` shows that it is too large."""
    try:
        with open(checked_path(path), "rb") as file:
            return file.read(most + 1)
    except OSError as error:
        raise AemfError(f"Cannot open {path}: {error.strerror}. Check the path.") from None


def write_text(path: FilePath, text: str) -> None:
    """As UTF-8."""
    write_file(path, [text.encode(errors="replace")])


def write_file(path: FilePath, parts: Iterable[bytes], *, may_be_a_pipe: bool = False) -> None:
    """Beside the file, and then renamed. A failure leaves an older file as it was.

    With `may_be_a_pipe`, a pipe or a device such as /dev/stdout is written to as it is.
    """
    target = Path(os.path.realpath(checked_path(path)))
    is_special = os.path.exists(path) and not os.path.isfile(path)
    if is_special and not may_be_a_pipe:  # renaming would replace it
        raise AemfError(f"Cannot write {path}: it is no ordinary file. Choose another path.")
    try:
        if may_be_a_pipe and (is_special or os.fspath(path).startswith(_OPEN_FILES)):
            with open(path, "wb") as file:
                file.writelines(parts)
        else:
            _replace(target, parts)
    except OSError as error:
        raise AemfError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _replace(target: Path, parts: Iterable[bytes]) -> None:
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        with temporary.open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def locked(path: FilePath) -> Iterator[None]:
    """Keep other programs that ask the same out, while a file is read and written again."""
    target = Path(os.path.realpath(checked_path(path)))
    lock = target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.lock")
    while True:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if abs(time.time() - lock.stat().st_mtime) > _ABANDONED:
                    lock.unlink()
            time.sleep(_WAIT)
        except OSError as error:
            raise AemfError(
                f"Cannot write {path}: {error.strerror}. Choose another path."
            ) from None
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
