"""`export_c`: check what is asked for, and write the files without harming any other."""

import hashlib
import re
from pathlib import Path

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.files import FilePath, checked_path, write_text
from aemf.base.types import PerSignal
from aemf.estimator import FaultEstimator, require_plain, scheme_of, setup_of
from aemf.export.page import page
from aemf.export.source import c_files
from aemf.export.tables import MonitorTables

#: In seconds: thirty days.
USUAL_FALSE_ALARM_EVERY = 30 * 86400.0
#: A header of one of these names would hide the C library's.
_TAKEN = {"alloca", "endian", "features", "float", "limits", "math", "stdarg", "stddef", "stdint"}
_TAKEN |= {"stdio", "stdlib", "string", "strings", "time"}
_MARK = "Written by aemf. It is replaced only while it is unchanged, as its checksum shows:"
_MOST_BYTES = 2**30


def export_c(
    estimator: FaultEstimator,
    folder: FilePath,
    *,
    name: str = "monitor",
    false_alarm_every: float = USUAL_FALSE_ALARM_EVERY,
    tolerance: PerSignal | None = None,
    precision: str = "double",
) -> list[Path]:
    """Write the monitor of `FaultEstimator.stream` as plain C, for the rig's own controller.

    It is C99 without a heap or global state, and needs no library but libm. It raises the stream's
    alarms, names the likeliest single cause, and gives the faults' sizes to first order.

    Parameters
    ----------
    estimator : FaultEstimator
        For a linear plant, with a window, and best with a baseline.
    folder : path
        It is made if need be. No file in it is replaced but an unchanged one of an earlier export.
    name : str
        Of the files, and the start of every name in the header: letters, digits and underscores.
    false_alarm_every, tolerance
        As in `Track.alarms`. The default is thirty days.
    precision : {"double", "single"}
        Single is refused where its rounding could pass for a fault.

    Returns
    -------
    list of pathlib.Path
        The header, the source, a program that replays a CSV file, and a page about them.

    Examples
    --------
    >>> import tempfile
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=600)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(*(path.name for path in aemf.export_c(estimator, folder)))
    monitor.h monitor.c monitor_replay.c monitor.md
    """
    scheme_of(estimator).model.linear("export_c")
    require_plain(estimator, "export_c")
    _require_an_identifier(name)
    is_single = checks.choice(precision, "precision", ("double", "single")) == "single"
    every, setup = checks.positive(false_alarm_every, "false_alarm_every"), setup_of(estimator)
    target = Path(checked_path(folder))

    tables = MonitorTables.of(setup, every, tolerance, is_single=is_single)
    texts = c_files(tables, name) | {f"{name}.md": page(tables, setup, name, every)}
    try:
        for file in texts:
            _require_our_own(target / file)
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AemfError(f"Cannot write into {folder}: {error.strerror}. Choose another.") from None
    for file, text in texts.items():
        write_text(target / file, _first_line(file, text) + text)
    return [target / file for file in texts]


def _require_an_identifier(name: object) -> None:
    is_plain = isinstance(name, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,30}", name)
    if not is_plain or str(name).lower() in _TAKEN:
        raise AemfError(
            f"name is {name!r}, but it must be a short C identifier that no standard header has, "
            "such as 'heater_monitor'."
        )


def _first_line(file: str, text: str) -> str:
    mark = f"{_MARK} {hashlib.sha256(text.encode(errors='replace')).hexdigest()[:16]}"
    return f"<!-- {mark} -->\n" if file.endswith(".md") else f"/* {mark} */\n"


def _require_our_own(path: Path) -> None:
    """Version control may have changed its line ends."""
    if not path.exists() and not path.is_symlink():
        return
    if path.is_file() and path.stat().st_size < _MOST_BYTES:
        first, end, rest = path.read_text("utf-8", errors="replace").partition("\n")
        if first + end == _first_line(path.name, rest):
            return
    raise AemfError(
        f"{path} exists, and aemf did not write it, or it has been edited since. Nothing was "
        "written. Choose another folder or name, or delete it first."
    )
