"""Run a library's reader in a process of its own.

The readers trust the sizes and the links that a file states. So a damaged file can crash them, hang
them or exhaust the memory; and some of them print, or change the options of pandas.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from aemf.base.errors import AemfError
from aemf.data.table import MAX_BYTES

Result = TypeVar("Result")

#: A reader may take so many seconds, and one more for each so many bytes of the file.
_SECONDS, _BYTES_A_SECOND = 30, 2**20
#: It may grow by this many bytes, where the system can see to that.
_MOST_MEMORY = 4 * MAX_BYTES
_START = "import sys; sys.path[:] = sys.argv[1:]; import aemf.data.files.isolated as x; x.serve()"


def in_own_process(read: Callable[..., Result], *arguments: Any, file_size: int) -> Result:
    """What ``read(*arguments)`` gives, or the `AemfError` that it raises."""
    try:
        process = subprocess.run(
            [sys.executable, "-P", "-c", _START, *_trusted_folders()],
            input=pickle.dumps((read, arguments)),
            capture_output=True,
            timeout=_SECONDS + file_size / _BYTES_A_SECOND,
        )
    except subprocess.TimeoutExpired:
        raise AemfError("it is damaged: reading it does not end. Save it again.") from None
    if process.returncode:
        raise AemfError("it is damaged: its reader crashed. Save it again.")
    result, error = pickle.loads(process.stdout)  # written by `serve`
    if error is not None:
        raise error
    found: Result = result
    return found


def _trusted_folders() -> list[str]:
    """Those that modules come from, without the working one: it may hold a stranger's files."""
    own = os.path.abspath(os.path.join(__file__, *[os.pardir] * 4))
    return [*(folder for folder in map(str, sys.path) if folder not in ("", os.getcwd())), own]


def serve() -> None:
    """The other process."""
    warnings.simplefilter("ignore")
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)
        read, arguments = pickle.load(sys.stdin.buffer)
        answer: tuple[Any, AemfError | None]
        try:
            answer = read(*arguments), None
        except AemfError as error:
            answer = None, error
        except MemoryError:
            answer = None, AemfError("it is damaged, or unpacks to more than the limit. Split it.")
        except Exception as error:  # each library has errors of its own for a damaged file
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            answer = None, AemfError(f"it is damaged ({cause}). Save it again.")
        pickle.dump(answer, output)


def limit_memory() -> None:
    """For a reader to call once it has imported its library."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        with open("/proc/self/statm") as file:
            used = int(file.read().split()[0]) * resource.getpagesize()
        most = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (used + _MOST_MEMORY, most))
