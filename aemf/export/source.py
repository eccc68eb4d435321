"""The C files' text: the logic of `c/`, with one rig's tables in it."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from importlib import resources

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.export.tables import MonitorTables

#: The parts of the source, in the order in which they stand in it.
_PARTS = ("numbers", "screen", "filters", "usual", "window", "tests", "step")
#: The sizes that a user's program needs. The header has them first.
_PUBLIC = ("OUTPUTS", "INPUTS", "FAULTS", "CAUSES", "CONDITIONS", "SAMPLE_TIME")
#: A name's bytes in a string, and its letters in an identifier, at most.
_LONGEST_STRING, _LONGEST_IDENTIFIER = 400, 32
_WIDTH = 100


def template(file: str) -> str:
    return (resources.files(__package__) / "c" / file).read_text("utf-8")


def c_files(tables: MonitorTables, name: str) -> dict[str, str]:
    """By their names. The logic is renamed before any word of the user's goes into it."""

    def logic(*files: str) -> str:
        text = "".join(map(template, files))
        _require_no_clash(name, text)
        text = re.sub(r"\bmonitor(?=_\w|\.(h|c|md)\b)", name, text)
        return re.sub(r"\bMONITOR(?=_\w)", name.upper(), text)

    header, source = logic("monitor.h"), logic(*(f"{part}.c" for part in _PARTS))
    return {
        f"{name}.h": header.replace("/*@ sizes @*/", "\n".join(_sizes(tables, name.upper()))),
        f"{name}.c": source.replace("/*@ tables @*/", "\n".join(_tables(tables))),
        f"{name}_replay.c": logic("replay.c"),
    }


def _require_no_clash(name: str, text: str) -> None:
    """With the name ``start``, the type ``monitor_look`` would be the function ``start_look``."""
    words = set(re.findall(r"\w+", text))
    endings = {word[len("monitor") :] for word in re.findall(r"(?i)\bmonitor_\w+", text)}
    renamed = {(name if ending.islower() else name.upper()) + ending for ending in endings}
    if any(word in words and not word.lower().startswith("monitor_") for word in renamed):
        raise AemfError(f"name is {name!r}, which the C uses itself. Try '{name}_monitor'.")


def identifiers(names: Sequence[str]) -> list[str]:
    """In capitals, digits and single underscores, and all different."""
    found = list[str]()
    for place, name in enumerate(names):
        word = "_".join(re.findall("[A-Za-z0-9]+", name))[:_LONGEST_IDENTIFIER].strip("_").upper()
        while not word or word in found:
            word = f"{word}_{place}".lstrip("_")
        found.append(word)
    return found


def places(tables: MonitorTables, prefix: str) -> dict[str, list[str]]:
    """For each kind of thing that has a place in an array, the macros that give those."""
    outputs, inputs = int(tables.sizes["OUTPUTS"]), int(tables.sizes["INPUTS"])
    names = {
        "OUTPUT": tables.signal_names[:outputs],
        "INPUT": tables.signal_names[outputs : outputs + inputs],
        "CONDITION": tables.signal_names[outputs + inputs :],
        "CAUSE": tables.cause_names,
    }
    return {kind: [f"{prefix}_{kind}_{x}" for x in identifiers(own)] for kind, own in names.items()}


def _sizes(tables: MonitorTables, prefix: str) -> Iterator[str]:
    def macro(name: str) -> str:
        value = tables.sizes[name]
        return f"#define {prefix}_{name} {value if isinstance(value, float) else int(value)}"

    yield "/* How many there are of each; and the sample time in seconds. */"
    yield from map(macro, _PUBLIC)
    yield "\n/* The places in y, in u and among the conditions; and each cause's number. */"
    for macros in places(tables, prefix).values():
        yield from (f"#define {name} {place}" for place, name in enumerate(macros))
    yield "\n/* The tables were made for these. */"
    yield from (macro(name) for name in tables.sizes if name not in _PUBLIC)


def _tables(tables: MonitorTables) -> Iterator[str]:
    is_single = bool(tables.sizes["IS_SINGLE"])
    for name, value in tables.constants.items():
        yield f"#define {name} {_number(value, is_single)}"
    yield ""
    for name, names in (("signal_names", tables.signal_names), ("cause_names", tables.cause_names)):
        encoded = [x.encode(errors="replace")[:_LONGEST_STRING] for x in names]
        shape = f"[{len(names)}][{max(map(len, encoded)) + 1}]"
        yield f"static const char {name}{shape} = {{{', '.join(map(_string, encoded))}}};"
    for name, array in tables.arrays.items():
        kind = {"f": "real", "i": "int", "u": "unsigned long"}[array.dtype.kind]
        shape = "".join(f"[{max(size, 1)}]" for size in array.shape)
        yield f"static const {kind} {name}{shape} = {_braced(array, is_single, '')};"
    yield f"\nstatic const filter_table filter_tables[{len(tables.filters)}] = {{"
    for table in tables.filters:
        yield "    {"
        for name, array in table._asdict().items():
            yield f"        /* {name} */ {_braced(array, is_single, ' ' * 8)},"
        yield "    },"
    yield "};"


def _string(text: bytes) -> str:
    """All but plain letters are escaped, so nothing can end it, or form a trigraph."""
    plain = re.compile(rb"[A-Za-z0-9_. \[\]()+-]")
    return '"' + "".join(chr(x) if plain.match(bytes([x])) else f"\\{x:03o}" for x in text) + '"'


def _braced(array: Array, is_single: bool, indent: str) -> str:
    """C has no empty arrays, so those get one zero."""
    array = (
        np.zeros([max(size, 1) for size in array.shape], array.dtype) if not array.size else array
    )
    inner = indent + "    "
    if array.ndim > 1:
        lines = [f"{inner}{_braced(row, is_single, inner)}," for row in array]
    else:
        numbers = ", ".join(_number(x, is_single) for x in array.tolist())
        if len(inner + numbers) <= _WIDTH:
            return f"{{{numbers}}}"
        lines = [
            inner + line
            for line in textwrap.wrap(numbers, _WIDTH - len(inner), break_on_hyphens=False)
        ]
    return "\n".join(["{", *lines, f"{indent}}}"])


def _number(value: float, is_single: bool) -> str:
    if isinstance(value, int):
        return str(value)
    if np.isinf(value):
        return "ENDLESS" if value > 0 else "-ENDLESS"
    limits = np.finfo(np.float32 if is_single else np.float64)
    if not abs(value) <= float(limits.max):
        raise AemfError(
            f"The monitor needs the number {value:.3g}, which is beyond its precision's range. Use "
            'precision="double", or give the model units that suit its signals.'
        )
    value = 0.0 if abs(value) < float(limits.tiny) else float(value)
    return (
        f"{np.format_float_scientific(np.float32(value), trim='0')}f" if is_single else repr(value)
    )
