"""The lines of a text that is still being written, as they arrive."""

import codecs
import io
from collections.abc import Iterator, Sequence

from aemf.base.errors import AemfError
from aemf.data.text.encoding import Line, encoding_of

#: The bytes that are taken at once, at most; and the characters of the longest line.
_CHUNK, _LONGEST_LINE = 2**16, 2**22
#: The first bytes, which may name the encoding.
_BYTE_ORDER_MARK = 4


def arriving_lines(
    file: io.BufferedIOBase, encoding: str | None, names: Sequence[str], notes: list[str]
) -> Iterator[list[Line]]:
    """All whole lines that are there, without waiting for more. `names` help tell the encoding."""
    chunk = file.read(_BYTE_ORDER_MARK) + file.read1(_CHUNK)
    characters = codecs.getincrementaldecoder(encoding_of(chunk, encoding, names, notes))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    unfinished, count = "", 0
    while True:
        text = decoder.decode(chunk, final=not chunk).replace("\ufeff", "")
        *lines, unfinished = (unfinished + text).split("\n")
        if len(unfinished) > _LONGEST_LINE:
            raise AemfError(f"row {count + 1} is longer than 4 MiB. Send one sample a row.")
        if lines:
            yield list(enumerate(lines, count + 1))
            count += len(lines)
        if not chunk:
            break
        chunk = file.read1(_CHUNK)
    if unfinished.strip("\0\x1a \t"):
        notes.append(f"Skipped as unfinished: the last row, {count + 1}, which has no line end.")
