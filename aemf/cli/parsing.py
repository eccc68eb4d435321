"""The parser that every command adds itself to, and the kinds of value that flags take."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol, TypeVar

from aemf.base.errors import AemfError, quoted

Value = TypeVar("Value")


class Parser(argparse.ArgumentParser):
    """Raises a mistake, so that it is reported in one line like any other."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is no flag

    def error(self, message: str) -> NoReturn:
        raise AemfError(f"{message}. See '{self.prog} --help'.")


class Commands(Protocol):
    """What `argparse.ArgumentParser.add_subparsers` gives."""

    def add_parser(
        self, name: str, *, help: str, description: str = ...
    ) -> argparse.ArgumentParser: ...


def number(word: str, flag: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise AemfError(f"{flag} takes a number, such as 0.5; got {word!r}.")
    return value


def share(word: str, flag: str) -> float:
    """``5%`` or ``0.05``. A bare 5 is refused, since it would silently mean 500 %."""
    if word.endswith("%"):
        return number(word.removesuffix("%"), flag) / 100
    value = number(word, flag)
    if value >= 1:
        raise AemfError(
            f"{flag} {word} would mean {100 * value:g} %. Write it with a per cent sign, as in "
            f"{word}%."
        )
    return value


def for_each(
    words: Sequence[str], names: Sequence[str], flag: str, read: Callable[[str, str], Value]
) -> dict[str, Value]:
    """Of words like ``NAME=VALUE``. One bare ``VALUE`` is for all the names that are left."""
    named, bare = dict[str, Value](), list[Value]()
    for word in words:
        name, equals, value = word.rpartition("=")
        if not equals:
            bare.append(read(value, flag))
        elif name not in names:
            raise AemfError(f"{flag} names {name!r}, but the model has {quoted(names)}.")
        elif name in named:
            raise AemfError(f"{flag} names {name!r} twice. Give it once.")
        else:
            named[name] = read(value, flag)
    if len(bare) > 1:
        raise AemfError(f"{flag} takes one value for all, or NAME=VALUE for {quoted(names)}.")
    return {name: value for value in bare for name in names} | named
