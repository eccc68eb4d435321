"""What is asked of a log of any kind, and what its reader gives."""

from collections.abc import Sequence
from typing import NamedTuple

from aemf.base.errors import AemfError
from aemf.data.cells import Column
from aemf.data.names import Key

#: Of a file, of what it unpacks to, and of a grid that its gaps make larger than itself.
MAX_BYTES = 2**29


class Request(NamedTuple):
    signals: list[Key]
    time: Key | None
    #: Whether the user gave neither `time` nor a sample time, so that the file must state one.
    needs_own_time: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    allows_blanks: bool = False
    #: Whether only the names of all columns are wanted. `signals` then just help find the header.
    names_only: bool = False

    @property
    def keys(self) -> list[Key]:
        return [*self.signals, *([] if self.time is None else [self.time])]


class Table(NamedTuple):
    #: Those of the signals; and then that of the time, if there is one.
    columns: list[Column]
    #: The sample time in seconds, if the file states one.
    step: float | None = None
    #: The decimal mark that the file as a whole suggests.
    usual_mark: str | None = None
    #: Of every column, in order, if the request was for `names_only`. An unnamed one has "".
    names: Sequence[str] = ()
    #: Whether those columns may be asked for by position, and not only by name.
    has_positions: bool = True


def require_size(size: float, what: str = "its size") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise AemfError(too_large(size, what))


def too_large(size: float, what: str) -> str:
    return (
        f"{what}, {size / 2**20:,.0f} MiB, is past the limit of {MAX_BYTES // 2**20} MiB. "
        "Split it, or load it yourself and make a Record."
    )


def needs_extra(what: str) -> str:
    return f"{what} needs the extra 'files': pip install 'aemf[files]'."
