"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from aemf.base.errors import AemfError
from aemf.data.cells import DATE, is_value, plain_name

Row = tuple[int, list]  # its line in the file, and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES: tuple[str, ...] = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "cp437",
    "cp866",
)
_CODE_PAGES += ("mac_roman", "cp932", "gbk", "cp949", "big5")
COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?A0])|%|//)")  # but not a spreadsheet's #N/A or #DIV/0!
_TOKEN = re.compile(
    rf"(?:{DATE})(?: \d+:\S+(?: [AP]M)?|(?!\S))|\d+:\S+ [AP]M"  # a date or a time
    r'|"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?'  # quoted text, or a word with its unit
)


def decode(data: bytes, encoding: str | None, names: Sequence[str], notes: list[str]) -> str:
    """The text. Code pages differ only in the names, so the wanted names choose among them."""
    head = data[:4096].rstrip(b"\0")
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise AemfError(f"encoding {encoding!r} is unknown. Try 'cp1252' or 'utf-16'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise AemfError(f"it is not {encoding} text ({error}). Give its encoding.") from None
        starts = {page: plain_name(data[:65536].decode(page, "replace")) for page in _CODE_PAGES}
        page = max(starts, key=lambda page: sum(plain_name(name) in starts[page] for name in names))
        notes.append(f"The file is not UTF-8, and was read as {page}.")
        text = data.decode(page, "replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise AemfError("it is not text, xlsx, MAT or NPZ: it holds NUL bytes. Export it as CSV.")
    return text


def split(text: str) -> tuple[list[Row], str]:
    """The rows, and the delimiter; a space stands for aligned columns."""
    lines = _unwrapped(list(enumerate(re.split(r"\r*\n|\r", text), 1)))
    if all(
        line.count(";") == 1 and line.rstrip()[-1] == ";"
        for _, line in lines[len(lines) // 2 :][:1]
    ):
        lines = [(number, line.rstrip().removesuffix(";")) for number, line in lines]  # MATLAB's
    filled = [line for _, line in lines if line.strip() and not COMMENT.match(line)]
    probe = filled[len(filled) // 2 :][:20] + filled[-20:]

    def merit(delimiter: str) -> int:
        return sum(is_value(cell) for line in probe for cell in _cells(line[:20_000], delimiter))

    delimiter = max((",", "\t", ";", "|", " "), key=merit)
    if delimiter == "\t" and len({len(_cells(line, " ")) for line in probe}) == 1 < len(
        {line.count("\t") for line in probe}
    ):
        delimiter = " "  # tabs that pad, and do not count columns
    if delimiter == " ":
        return _aligned(lines, probe), delimiter
    return list(_delimited(lines, delimiter)), delimiter


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise AemfError(f"the line that starts {line[:40]!r} is not CSV: {error}.") from None


def _delimited(lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    index, opens = 0, re.compile(rf'(^|[{delimiter}])\s*"([^"]|"")*$')
    while index < len(lines):
        (number, line), index = lines[index], index + 1
        if line.count('"') % 2 and opens.search(line) and not COMMENT.match(line):
            # A quoted cell may hold line breaks, but must not swallow rows of data.
            width = len(_cells(line, delimiter))
            for extra, (_, later) in enumerate(lines[index : index + 10], 1):
                if sum(map(is_value, later.split('"')[0].split(delimiter))) >= max(2, width - 1):
                    break
                if later.count('"') % 2:
                    line = " ".join([line, *(part for _, part in lines[index : index + extra])])
                    index += extra
                    break
        yield number, _cells(line, delimiter)


def _aligned(lines: list[tuple[int, str]], probe: list[str]) -> list[Row]:
    """Split at spaces. Where that gives too many cells, names or notes hold spaces themselves."""
    widths = Counter(len(_cells(line, " ")) for line in probe)
    wide = Counter(len(re.split(r"\s{2,}|\t", line.strip())) for line in probe)
    width = widths.most_common(1)[0][0]
    if len(wide) == 1 and all(
        not any(map(is_value, cell.split()[1:])) or is_value(cell) or not is_value(cell.split()[0])
        for line in probe
        for cell in re.split(r"\s{2,}|\t", line.strip())
    ):
        width = min(width, *wide)
    rows: list[Row] = []
    for position, (number, line) in enumerate(lines):
        mark = COMMENT.match(line)
        body = " " * mark.end() + line[mark.end() :] if mark else line
        cells = _cells(body, " ")
        if len(cells) > width:
            spaced = re.split(r"\s{2,}|\t", body.strip())
            if len(spaced) == width:
                cells = spaced
            elif not any(map(is_value, cells[:1])):
                below = [
                    x
                    for _, x in lines[position + 1 : position + 30]
                    if len(_cells(x, " ")) == width
                ]
                cells = _by_position(body, below[-1]) if below else cells
        rows.append((number, ["#" + cells[0], *cells[1:]] if mark and cells else cells))
    return rows


def _by_position(header: str, sample: str) -> list[str]:
    """Cut a header where the values below it start or end; its plain words if neither fits."""
    spans = [match.span() for match in _TOKEN.finditer(sample)]
    words = [match.span() for match in re.finditer(r"\S+", header)]
    for side in (0, 1):
        if {span[side] for span in spans[1 - side : len(spans) - side]} <= {
            word[side] for word in words
        }:
            cuts = [0, *(span[side] for span in spans[1 - side : len(spans) - side]), len(header)]
            return [header[a:b].strip() for a, b in zip(cuts, cuts[1:])]
    return _cells(header, " ")


def _unwrapped(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Take rows out of MATLAB's ``name = [ ...; ... ];``, which is read and never run."""
    opening = re.compile(r"\s*(?:[\w.]+\s*=\s*)?\[\s*(?=$|[-+.\d%]|nan)", re.I)
    if not any(opening.match(line) for _, line in lines[:1000]):
        return lines
    if not any(re.search(r"\][;,'\s]*(%.*)?$", line) for _, line in lines[-1000:]):
        return lines
    named = [number for number, line in lines if opening.match(line) and "=" in line.split("[")[0]]
    if len(named) > 1:
        raise AemfError(f"row {named[1]} starts a second matrix. Save one, with a sample a row.")
    result, inside, carried = [], False, ""
    for number, line in lines:
        if start := opening.match(line):
            line, inside = line[start.end() :], True
        if not inside or COMMENT.match(line):
            result.append((number, line if inside or not line.strip() else _as_comment(line)))
            continue
        line, closed, rest = line.split("%")[0].partition("]")
        if rest.lstrip().startswith("'"):
            raise AemfError(f"row {number}: the matrix is transposed. Save one sample a row.")
        line, inside = carried + line, not closed
        carried = line.split("...")[0] + " " if "..." in line else ""
        if not carried:
            result += [(number, row.replace(",", " ")) for row in line.split(";") if row.strip()]
    return result


def _as_comment(line: str) -> str:
    """A header or title outside the brackets, split by spaces like the rows inside."""
    return "% " + re.sub(
        r"[,;\t]", "  ", COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
    )
