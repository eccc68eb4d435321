"""From a text's bytes to its lines, be it a whole file or still being written."""

import codecs
import errno
import io
import re
from collections.abc import Iterator, Sequence
from typing import IO

from aemf.base.errors import AemfError
from aemf.data.table import plain_name

Line = tuple[int, str]  # its number, from 1, and its text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES: tuple[str, ...] = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437")

#: The bytes that are taken at once, at most; and the characters of the longest line.
_CHUNK, _LONGEST_LINE = 2**16, 2**22
#: The first bytes, which may name the encoding.
_BYTE_ORDER_MARK = 4
_CODE_PAGES += ("cp866", "mac_roman", "cp932", "gbk", "cp949", "big5")
#: The bytes from which the encoding is judged.
_SAMPLE = 2**17
#: A line with any of these is what a serial port makes of a board that boots.
_NOISE = re.compile(rb"[\x00-\x08\x0e-\x19]")
_PRINTABLE = re.compile(rb"[ -~]")


def as_plain_text(
    file: IO[bytes], encoding: str | None, names: Sequence[str], notes: list[str]
) -> tuple[IO[bytes], str]:
    """The file and its encoding; or a copy, if its digits and line ends are not those of ASCII."""
    head = file.read(_SAMPLE)
    file.seek(0)
    encoding = encoding_of(head, encoding, names, notes)
    is_plain = b"0,\n".decode(encoding, "replace") == "0,\n"
    try:
        if not _NOISE.search(head) or not is_plain:
            codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError as error:
        if encoding not in _CODE_PAGES:
            raise AemfError(f"it is not {encoding} text ({error}). Give its encoding.") from None
    if is_plain and b"\n" in head:
        return file, encoding
    copy, text = io.BytesIO(), io.TextIOWrapper(file, encoding, errors="replace", newline=None)
    while part := text.read(_SAMPLE):
        copy.write(part.encode(errors="replace"))
    text.detach()
    return copy, "utf-8"


def encoding_of(head: bytes, given: str | None, names: Sequence[str], notes: list[str]) -> str:
    """The user's, or else the one that a file's first bytes suggest."""
    if not given:
        return _wide_encoding(head) or _narrow_encoding(head, names, notes)
    try:
        b"0".decode(given, "replace")
    except (LookupError, UnicodeError):
        raise AemfError(f"encoding {given!r} is unknown. Try 'cp1252' or 'utf-16'.") from None
    return given


def lines_of(data: bytes, encoding: str, first: int = 1) -> list[Line]:
    """If the data ends its last line, an empty one follows."""
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\0\x1a")
    return list(enumerate(re.split(r"\r{0,2}\n|\r", text), first))


def _wide_encoding(head: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    head = head[:4096].strip(b"\0") if head[:2] == b"\0\0" else head[:4096].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    # Wide text holds the same digits and letters as narrow text does. A port's noise does not.
    if marked or abs(even - odd) <= len(head) / 4 or len(_PRINTABLE.findall(head)) < len(head) / 8:
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"


def _narrow_encoding(head: bytes, names: Sequence[str], notes: list[str]) -> str:
    """Code pages differ only in the names, so the wanted names choose among them."""
    head = (
        b"".join(line for line in head.splitlines(True) if not _NOISE.search(line))
        if _NOISE.search(head)
        else head
    )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        starts = {page: plain_name(head[:65536].decode(page, "replace")) for page in _CODE_PAGES}
        page = max(starts, key=lambda page: sum(plain_name(name) in starts[page] for name in names))
        notes.append(f"The file is not UTF-8, and was read as {page}.")
        return page
    return "utf-8"


def _next_bytes(file: io.BufferedIOBase) -> bytes:
    """A serial port that is unplugged ends with an error."""
    try:
        return file.read1(_CHUNK)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""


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
        chunk = _next_bytes(file)
    if unfinished.strip("\0\x1a \t"):
        notes.append(f"Skipped as unfinished: the last row, {count + 1}, which has no line end.")
