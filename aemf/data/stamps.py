"""Dates and times of day, each split into its seconds and the rest.

The rest is slow to read, but changes only once a minute. The seconds are read for all rows at once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aemf.base.types import Array

#: No stamp has more characters, and no fraction more digits that count.
LONGEST, _FRACTION_DIGITS = 64, 9
_ZERO, _COLON, _POINT, _COMMA = b"0:.,"
#: Rows that are split at once.
_CHUNK = 2**16


class Stamps(NamedTuple):
    seconds: Array  # of each row; 0 where they stay in the text
    changes: Array  # the rows at which the rest is new
    texts: list[str]  # the rest at those rows, with zero seconds

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Stamps":
        """From anything that prints as a stamp."""
        parts = []
        for first in range(0, len(cells), _CHUNK):
            texts = [str(cell).strip()[:LONGEST].encode() for cell in cells[first : first + _CHUNK]]
            parts.append(cls.of_bytes(np.array(texts, "S")))
        return cls.joined(parts)

    @classmethod
    def of_bytes(cls, cells: Array) -> "Stamps":
        width = cells.itemsize + len(":00:00.")
        texts = cells.astype(f"S{width}")
        characters, seconds = texts.view(np.uint8).reshape(-1, width), np.zeros(len(texts))
        colons = (characters == _COLON).argmax(1)
        places = np.flatnonzero(np.bincount(colons))
        for place in places:
            rows = slice(None) if len(places) == 1 else np.flatnonzero(colons == place)
            field = characters[rows, place + 3 :].T.copy()
            seconds[rows] = _taken_out(field)
            characters[rows, place + 3 :] = field.T
        changes = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])
        return cls(seconds, changes, [text.decode(errors="replace") for text in texts[changes]])

    @classmethod
    def joined(cls, parts: Sequence["Stamps"]) -> "Stamps":
        firsts = np.cumsum([0, *(len(part.seconds) for part in parts)])
        return cls(
            np.concatenate([part.seconds for part in parts]),
            np.concatenate([first + part.changes for first, part in zip(firsts, parts)]),
            [text for part in parts for text in part.texts],
        )


def _taken_out(field: Array) -> Array:
    """The value of ``:SS.fff``, whose digits are set to zero. `field` is ``(characters, rows)``."""
    digits = field - _ZERO  # any other character wraps around to 10 or more
    found = (field[0] == _COLON) & (digits[1] < 6) & (digits[2] < 10) & (digits[3] >= 10)
    whole, fraction = np.where(found, 10.0 * digits[1] + digits[2], 0), np.zeros(len(found))
    field[1:3, found] = _ZERO
    found &= (field[3] == _POINT) | (field[3] == _COMMA)
    for place in range(4, len(field)):
        found &= digits[place] < 10
        if not found.any():
            break
        if place < 4 + _FRACTION_DIGITS:
            fraction += found * digits[place] * 10.0 ** (_FRACTION_DIGITS + 3 - place)
        np.putmask(field[place], found, _ZERO)
    return whole + fraction / 10**_FRACTION_DIGITS
