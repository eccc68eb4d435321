"""What is asked of a log of any kind, how its columns are found, and what its reader gives."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from aemf.base.errors import AemfError, quoted
from aemf.data.cells import Column, is_value

Key = str | int
#: Of a name whose unit is sought.
_LONGEST = 200
_UNIT = re.compile(r"\s*([(（][^()（）]*[)）]|\[[^\[\]]*\]|\s/\s.*)$")

#: Of a file, of what it unpacks to, and of a grid that its gaps make larger than itself.
MAX_BYTES = 2**29
#: A listing names the columns beyond so many, and does not read them.
MOST_SHOWN = 100


def plain_name(name: Any) -> str:
    """A name without what people and programs vary: case, stray spaces, quotes, Unicode forms."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.casefold().split()).strip("\"' ")


class MissingColumn(AemfError):
    """A wanted column is not there."""


class NoNumbers(MissingColumn):
    """No column is there at all."""


def locate(key: Key, names: Sequence[str]) -> int:
    """A column by position, or by name: exact, then in any case, then without its unit."""
    if not isinstance(key, str):
        if not 0 <= key < len(names):
            raise MissingColumn(f"there is no column {key}: it has {len(names)}, counted from 0.")
        return key
    found = matches(key, names)
    if not found:
        raise MissingColumn(f"there is no column {key!r}. It has {quoted(filter(None, names))}.")
    if len(found) > 1:
        raise AemfError(
            f"columns {found} (counted from 0) all match {key!r}. Rename one, or give its position."
        )
    return found[0]


def matches(key: str, names: Sequence[str]) -> list[int]:
    """The places of the names that come nearest."""
    forms = (
        str.strip,
        plain_name,
        lambda name: plain_name(name).replace("_", " ").replace(" ", ""),
    )
    for bare in (False, True):
        for form in forms:
            found = [
                i
                for i, name in enumerate(names)
                if form(_without_unit(name) if bare else name) == form(key)
            ]
            if found:
                return found
    return []


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name[:_LONGEST].strip())


def matching_paths(key: str, paths: Sequence[str], aliases: Sequence[Sequence[str]]) -> list[int]:
    """For columns that are nested. An exact name wins, and else a whole path wins over a part."""
    owners = [i for i, own in enumerate(aliases) for _ in own]
    parts = [alias for own in aliases for alias in own]
    exact = [i for i, path in enumerate(paths) if path == key]
    exact = exact or [i for i, part in zip(owners, parts) if part == key]
    found = exact or matches(key, paths) or [owners[i] for i in matches(key, parts)]
    return sorted(set(found))


def locate_channel(key: Key, paths: Sequence[str], aliases: Sequence[Sequence[str]] = ()) -> int:
    """Among names such as ``group/channel``, whose ends will do if they are clear."""
    if not isinstance(key, str):
        return locate(key, paths)
    names = [[path, *own] for path, own in zip(paths, aliases or [()] * len(paths))]
    ends = [[end for name in own for end in _ends(name)] for own in names]
    found = matching_paths(key, paths, ends)
    if len({paths[i] for i in found}) > 1:
        raise AemfError(f"{quoted(paths[i] for i in found)} all match {key!r}. Name one in full.")
    return found[0] if len(found) == 1 else locate(paths[found[0]] if found else key, paths)


def _ends(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[i:]) for i in range(len(parts))]


def locate_name(key: Key, names: Sequence[str]) -> int:
    """Among a long table's names. A number is a name too."""
    return locate_channel(str(key), names, _aliases_of(names))


def _aliases_of(names: Sequence[str]) -> list[list[str]]:
    """In a long table, ``sensor.room`` also goes by ``room``."""
    return [_ends(name.replace(".", "/")) for name in names]


class LongTable(MissingColumn):
    """A wanted signal is no column, but a cell of one."""


def refuse_a_long_table(keys: Sequence[Key], columns: Iterable[tuple[str, Iterable[Any]]]) -> None:
    """If a key is in one of these columns. Each is its name, and some of its cells."""
    for name, cells in columns:
        words = [cell for cell in set(cells) if isinstance(cell, str) and not is_value(cell)]
        aliases = _aliases_of(words)
        for key in keys:
            if isinstance(key, str) and matching_paths(key, words, aliases):
                raise LongTable(
                    f"{key!r} is no column, but stands in the column {name!r}, as in a long table. "
                    f"Give {name!r} as names, and the column of the readings as values."
                ) from None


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
    #: Whether `signals` are a long table's column of values, and then its column of names.
    is_long: bool = False

    @property
    def keys(self) -> list[Key]:
        return [*self.signals, *([] if self.time is None else [self.time])]


class LogColumns(NamedTuple):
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
    #: With the names of a file that is slow to open: a reader of what has been loaded.
    reader: "Callable[[Request], LogColumns] | None" = None
    #: Each signal's own time, if they share none. `columns` then has only the signals.
    clocks: Sequence[Column] = ()


def require_size(size: float, what: str = "its size") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise AemfError(too_large(size, what))


def too_large(size: float, what: str) -> str:
    return (
        f"{what}, {size / 2**20:,.0f} MiB, is past the limit of {MAX_BYTES // 2**20} MiB. "
        "Split it, or load it yourself and make a Record."
    )


def needs_extra(what: str, extra: str = "files") -> str:
    return f"{what} needs the extra {extra!r}: pip install 'aemf[{extra}]'."
