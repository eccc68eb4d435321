"""Write a file whole, or not at all."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any, TypeAlias

from aemf.base.errors import AemfError

FilePath: TypeAlias = str | os.PathLike[str]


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
