"""Write a file whole, or not at all."""

import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from aemf.base.errors import AemfError

FilePath: TypeAlias = str | os.PathLike[str]

#: In seconds: a lock is tried again after the first, and is a dead program's after the second.
_WAIT, _ABANDONED = 0.02, 20.0


def checked_path(path: Any) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise AemfError(f"path must be a file's path; got {type(path).__name__}.")
    return path


def write_text(path: FilePath, text: str) -> None:
    """As UTF-8, beside the file and then renamed. A failure leaves an older file as it was."""
    target = Path(os.path.realpath(checked_path(path)))
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    if target.exists() and not target.is_file():  # renaming would replace a device or a pipe
        raise AemfError(f"Cannot write {path}: it is no ordinary file. Choose another path.")
    try:
        try:
            with temporary.open("xb") as file:
                file.write(text.encode(errors="replace"))
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise AemfError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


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
