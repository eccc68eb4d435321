"""The channels of TDMS, MDF and ULog files, and of ROS bags. Libraries do the parsing."""

import dataclasses
import importlib.util
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.cells import Column
from aemf.data.files.channels import ChannelEntry, chosen_among, from_entries
from aemf.data.files.isolated import in_own_process, limit_memory
from aemf.data.table import MOST_SHOWN, LogColumns, Request, needs_extra, require_size

#: What each kind of bag begins with, and the ending by which rosbags knows it.
_BAGS = {b"#ROSBAG V2.0": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3\0": ".db3"}
#: An array in a message is a set of signals up to this length. Longer ones are images and the like.
_LONGEST_ARRAY = 64
#: The kind of an MDF's master channel that is a time, and not an angle or a distance.
_TIME = 1


class Opened(NamedTuple):
    """What a reader needs beside the path."""

    request: Request
    notes: list[str]
    #: Closes the file once its channels have been read.
    stack: ExitStack


def _values(path: str, values: Any, unit: str = "") -> Column:
    values = np.array(values)
    if values.ndim != 1 or values.dtype.kind not in "biufM":
        raise AemfError(f"{path!r} holds no plain numbers. Choose another channel.")
    return Column(path, values, range(1, len(values) + 1), unit, path.rpartition("/")[2])


def _times(path: str, times: Array) -> Column:
    """From seconds, dates or durations."""
    return Column(f"time of {path}", times, range(1, len(times) + 1), seconds_per_unit=1.0)


def _tdms(path: str, opened: Opened) -> Iterator[ChannelEntry]:
    """A waveform has a start and an increment. Other channels have a time beside them, or none."""
    from nptdms import TdmsFile

    file = opened.stack.enter_context(TdmsFile.open(path))
    if file.file_status.incomplete_final_segment:
        raise AemfError("it is damaged: its last segment is cut short. Save it again.")
    channels = [x for group in file.groups() for x in group.channels() if len(x)]
    starts = [x.properties["wf_start_time"] for x in channels if "wf_start_time" in x.properties]

    def read(name: str, channel: Any) -> Column:
        require_size(8 * len(channel), f"the size of {name!r}")
        return _values(name, channel[:], str(channel.properties.get("unit_string", "")))

    def clock(name: str, channel: Any) -> Column:
        start, own = min(starts, default=None), channel.properties
        late = (
            (own["wf_start_time"] - start) / np.timedelta64(1, "s") if "wf_start_time" in own else 0
        )
        first = late + own.get("wf_start_offset", 0)
        return _times(name, first + own["wf_increment"] * np.arange(len(channel), dtype=float))

    for channel in channels:
        name, is_waveform = f"{channel.group_name}/{channel.name}", _is_a_waveform(channel)
        times = partial(clock, name, channel) if is_waveform else None
        yield ChannelEntry(channel.group_name, channel.name, partial(read, name, channel), times)


def _is_a_waveform(channel: Any) -> bool:
    """LabVIEW gives a plain array an increment of 1, and no start or that of its calendar."""
    start = channel.properties.get("wf_start_time")
    has_start = start is not None and start > np.datetime64("1904-01-02")
    return "wf_increment" in channel.properties and (
        has_start or channel.properties["wf_increment"] != 1
    )


def _mdf(path: str, opened: Opened) -> Iterator[ChannelEntry]:
    """Values are physical ones. A sample that is marked invalid is lost."""
    from asammdf import MDF

    file = opened.stack.enter_context(MDF(io.BytesIO(Path(path).read_bytes())))  # by any name

    @cache
    def signal(group: int, index: int) -> Any:
        samples = file.groups[group].channel_group.cycles_nr
        require_size(8 * samples, "the size of a channel")
        (found,) = file.select([(None, group, index)], ignore_value2text_conversions=True)
        if len(found) != samples:
            raise AemfError(f"it is damaged: {found.name!r} is cut short. Save it again.")
        return found

    def read(name: str, group: int, index: int) -> Column:
        found = signal(group, index)
        column = _values(name, found.samples, found.unit)
        if found.invalidation_bits is None:
            return column
        return _values(name, np.where(found.invalidation_bits, np.nan, column.cells), found.unit)

    def clock(name: str, group: int, index: int) -> Column:
        return _times(name, np.array(signal(group, index).timestamps))

    for number, group in enumerate(file.groups):
        title, master = getattr(group.channel_group, "acq_name", ""), file.masters_db.get(number)
        titles = [getattr(other.channel_group, "acq_name", "") for other in file.groups]
        title = title if title and titles.count(title) == 1 else f"{title or 'group'} {number}"
        is_timed = (
            master is not None and getattr(group.channels[master], "sync_type", _TIME) == _TIME
        )
        for index, channel in enumerate(group.channels):
            if index != master and group.channel_group.cycles_nr:
                where = f"{title}/{channel.name}", number, index
                times = partial(clock, *where) if is_timed else None
                yield ChannelEntry(title, channel.name, partial(read, *where), times)


def _ulog(path: str, opened: Opened) -> Iterator[ChannelEntry]:
    """A topic's later instances are ``topic.1`` and so on. A log may end at any moment."""
    from pyulog import ULog

    file = ULog(path)
    if file.file_corruption:
        raise AemfError("it is damaged: some of its messages are corrupt. Fetch it again.")
    for topic in file.data_list:
        group = f"{topic.name}.{topic.multi_id}" if topic.multi_id else topic.name
        clock = partial(_times, group, topic.data["timestamp"].astype("m8[us]"))
        for name, values in topic.data.items():
            if name != "timestamp" and not name.startswith("_padding"):
                yield ChannelEntry(group, name, partial(_values, f"{group}/{name}", values), clock)


class _Topic(NamedTuple):
    recorded_at: Array
    stamps: Array  # of the headers; 0 where there is none
    fields: dict[str, Array]


def _bag(path: str, opened: Opened) -> Iterator[ChannelEntry]:
    """Times are the headers' if all wanted topics have them, and else those of the recording."""
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    named = _with_its_ending(Path(path), opened.stack)
    bag = opened.stack.enter_context(
        AnyReader([named], default_typestore=get_typestore(Stores.LATEST))
    )

    def messages(topic: str) -> Iterator[tuple[int, Any]]:
        for connection, recorded, raw in bag.messages(bag.topics[topic].connections):
            yield recorded, bag.deserialize(raw, connection.msgtype)

    @cache
    def table(topic: str) -> _Topic:
        require_size(8 * bag.topics[topic].msgcount * len(fields[topic]), f"the size of {topic!r}")
        times, rows = [], []
        for recorded, message in messages(topic):
            times.append((recorded, _stamp_of(message)))
            found = dict(_fields_of(message))
            rows.append(np.array([found.get(name, np.nan) for name in fields[topic]], float))
        recorded_at, stamps = np.array(times, "m8[ns]").T
        return _Topic(recorded_at, stamps, dict(zip(fields[topic], np.array(rows).T)))

    def read(topic: str, name: str) -> Column:
        return _values(f"{topic}/{name}", table(topic).fields[name])

    def clock(topic: str) -> Column:
        return _times(topic, table(topic).stamps if by_headers else table(topic).recorded_at)

    fields, entries = dict[str, list[str]](), list[ChannelEntry]()
    for topic, about in bag.topics.items():
        if about.msgcount and about.msgtype in bag.typestore.types:
            fields[topic] = [name for name, _ in _fields_of(next(messages(topic))[1])]
            aliases = (topic,) if len(fields[topic]) == 1 else ()
            for name in fields[topic]:
                own = partial(read, topic, name), partial(clock, topic)
                entries.append(ChannelEntry(topic, name, *own, aliases))
    wanted = chosen_among(entries, opened.request.signals)
    by_headers = bool(wanted) and all(table(x.group).stamps.astype(int).all() for x in wanted)
    if wanted:
        whose = "the messages' headers" if by_headers else "the recording, as some have no stamp"
        opened.notes.append(f"Times are those of {whose}.")
    return iter(entries)


def _with_its_ending(path: Path, stack: ExitStack) -> Path:
    if path.is_dir():
        return path
    with path.open("rb") as file:
        start = file.read(32)
    (ending,) = (ending for signature, ending in _BAGS.items() if start.startswith(signature))
    if path.suffix == ending:
        return path
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    return shutil.copyfile(path, Path(folder, f"log{ending}"))


def _stamp_of(message: Any) -> int:
    """In nanoseconds; 0 without one."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return 0 if stamp is None else int(stamp.sec * 10**9 + stamp.nanosec)


def _fields_of(value: Any, path: str = "") -> Iterator[tuple[str, float]]:
    """The numbers in a message, by names such as ``twist.linear.x`` and ``position[2]``."""
    if isinstance(value, int | float | np.number | np.bool_):
        yield path, float(value)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            is_constant = field.default is not dataclasses.MISSING
            if not is_constant and field.name not in ("header", "layout"):
                yield from _fields_of(
                    getattr(value, field.name), f"{path}.{field.name}".lstrip(".")
                )
    elif isinstance(value, list | np.ndarray) and len(value) <= _LONGEST_ARRAY:
        for index, entry in enumerate(value):
            yield from _fields_of(entry, f"{path}[{index}]")


class Format(NamedTuple):
    title: str
    signatures: tuple[bytes, ...]
    library: str
    entries: Callable[[str, Opened], Iterator[ChannelEntry]]


_BAG = Format("a ROS bag", tuple(_BAGS), "rosbags", _bag)
_FORMATS = (
    Format("TDMS", (b"TDSm",), "nptdms", _tdms),
    Format("MDF", (b"MDF     ", b"UnFinMF "), "asammdf", _mdf),
    Format("ULog", (b"ULog\x01\x12\x35",), "pyulog", _ulog),
    _BAG,
)
SIGNATURES = tuple(signature for each in _FORMATS for signature in each.signatures)


def is_a_bags_folder(path: str) -> bool:
    return os.path.isfile(os.path.join(path, "metadata.yaml"))


def from_a_logger(path: str, start: bytes, request: Request, notes: list[str]) -> LogColumns:
    """Of a file that begins with one of the `SIGNATURES`, or of the folder of a bag."""
    kind = next((each for each in _FORMATS if start.startswith(each.signatures)), _BAG)
    files = Path(path).iterdir() if os.path.isdir(path) else [Path(path)]
    size = sum(file.stat().st_size for file in files if file.is_file())
    require_size(size)
    if importlib.util.find_spec(kind.library) is None:
        raise AemfError(needs_extra(kind.title, "loggers"))
    table, own_notes = in_own_process(_read, kind, path, request, file_size=size)
    notes += own_notes
    return table


def _read(kind: Format, path: str, request: Request) -> tuple[LogColumns, list[str]]:
    importlib.import_module(kind.library)
    limit_memory()
    with ExitStack() as stack:
        opened = Opened(request, [], stack)
        entries = list(kind.entries(path, opened))
        table = from_entries(entries, request)
        if request.names_only:
            table = table._replace(reader=partial(from_entries, _loaded(entries[:MOST_SHOWN])))
        return table, opened.notes


def _loaded(entries: list[ChannelEntry]) -> list[ChannelEntry]:
    """They then need the file no more."""

    def once(read: Callable[[], Column]) -> Callable[[], Column]:
        try:
            return partial(_kept, read())
        except AemfError as error:
            return partial(_kept, error)

    return [x._replace(read=once(x.read), clock=x.clock and once(x.clock)) for x in entries]


def _kept(result: Column | AemfError) -> Column:
    if isinstance(result, AemfError):
        raise result
    return result
