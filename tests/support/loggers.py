"""Write signals, each as its times and its values, as loggers would."""

import struct

import numpy as np
import pandas as pd
import pytest


def merged_rows(signals):
    parts = [pd.DataFrame({"time": t, name: x}) for name, (t, x) in signals.items()]
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


def long_table(signals):
    parts = [pd.DataFrame({"entity": k, "state": x, "time": t}) for k, (t, x) in signals.items()]
    return pd.concat(parts, ignore_index=True)


def series(signals):
    return {name: pd.Series(x, index=t) for name, (t, x) in signals.items()}


def tdms(path, signals):
    """As waveforms, which need even times."""
    nptdms = pytest.importorskip("nptdms")

    def channel(name, t, x):
        start = np.datetime64("2025-01-01T10:00:00") + np.timedelta64(round(1e6 * t[0]), "us")
        clock = {"wf_start_time": start, "wf_start_offset": 0.0, "wf_increment": t[1] - t[0]}
        return nptdms.ChannelObject("rig", name, x, clock)

    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([channel(name, *own) for name, own in signals.items()])
    return path


def mdf(path, signals, version="4.10", **options):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version=version) as file:
        for name, (t, x) in signals.items():
            file.append(asammdf.Signal(x, t, name=name, unit="V"), acq_name=f"of_{name}")
        return file.save(path, overwrite=True, **options)


def ulog(path, signals):
    """By PX4's description of the format, since pyulog writes only what it has read."""
    pytest.importorskip("pyulog")

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message("B", bytes(40))]
    parts += [message("F", f"of_{x}:uint64_t timestamp;double {x};".encode()) for x in signals]
    for i, (name, (t, x)) in enumerate(signals.items()):
        parts.append(message("A", struct.pack("<BH", 0, i) + f"of_{name}".encode()))
        rows = zip(np.round(1e6 * (t + 5)).astype(int), x)
        parts += [message("D", struct.pack("<HQd", i, *row)) for row in rows]
    path.write_bytes(b"".join(parts))
    return path


def bag(path, signals, *, stamped=(), mcap=False):
    """Of ROS 1 if it is named so. A `stamped` topic is recorded 7 ms after its header's time."""
    pytest.importorskip("rosbags")
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    is_old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_old else Stores.LATEST)
    serialize, types = store.serialize_ros1 if is_old else store.serialize_cdr, store.types
    plugin = rosbag2.StoragePlugin.MCAP if mcap else rosbag2.StoragePlugin.SQLITE3

    def temperature(nanoseconds, value):
        time = types["builtin_interfaces/msg/Time"](*divmod(nanoseconds, 10**9))
        header = types["std_msgs/msg/Header"](*[0] * is_old, time, "")
        return types["sensor_msgs/msg/Temperature"](header, value, 0.0)

    with (
        rosbag1.Writer(path) if is_old else rosbag2.Writer(path, version=9, storage_plugin=plugin)
    ) as writer:
        for name, (t, x) in signals.items():
            kind = "sensor_msgs/msg/Temperature" if name in stamped else "std_msgs/msg/Float64"
            connection = writer.add_connection(f"/{name}", kind, typestore=store)
            for time, value in zip((np.round(1e9 * t).astype(int) + 17 * 10**17).tolist(), x):
                data = temperature(time, value) if name in stamped else types[kind](value)
                writer.write(
                    connection, time + 7_000_000 * (name in stamped), serialize(data, kind)
                )
    return path
