"""Find a column by what the user calls it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from aemf.base.errors import AemfError, quoted

Key = str | int
#: Of a name whose unit is sought.
_LONGEST = 200
_UNIT = re.compile(r"\s*([(（][^()（）]*[)）]|\[[^\[\]]*\]|\s/\s.*)$")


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
