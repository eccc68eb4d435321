"""``aemf track``."""

import argparse

from aemf.base.errors import AemfError
from aemf.base.tables import table_of
from aemf.cli import live, output
from aemf.cli.logs import LOG_HELP, add_log_flags, is_live
from aemf.cli.monitor import Findings, LastWindow, Monitor
from aemf.cli.output import add_plot_flag, save_plot
from aemf.cli.parsing import Commands
from aemf.cli.rig import (
    Rig,
    add_baseline_flag,
    add_model_argument,
    add_signal_flags,
    add_test_flags,
)
from aemf.fit.operating_point import about
from aemf.monitor.track import Track, last_determined, unfamiliar_in_track


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "track",
        help="follow a log or a live stream, and list its alarms and the times of changes",
        description="A live stream is text with a header, and then one sample a line.",
    )
    add_model_argument(parser)
    add = parser.add_argument
    add(
        "log",
        metavar="LOG",
        help=f"{LOG_HELP}; a serial port; or - for a live stream on standard input",
    )
    add(
        "--window",
        type=int,
        required=True,
        metavar="N",
        help="the samples that each estimate uses; at least one period of the input",
    )
    add_baseline_flag(parser)
    add_test_flags(
        parser,
        rate_help="the chance that a healthy plant raises an alarm within the time of one window; "
        "1e-4 by default",
    )
    add(
        "--false-alarm-every",
        type=float,
        metavar="SECONDS",
        help="instead of that rate: the mean time between false alarms",
    )
    add_plot_flag(parser)
    output.add_json_flag(parser)
    add_signal_flags(parser)
    add_log_flags(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    if is_live(options.log):
        if options.plot is not None:
            raise AemfError("--plot needs a file. Save the stream with tee, and track that later.")
        return live.run(options)
    with output.kept_out_of_json(options):
        rig = Rig(options)
        record = rig.reader().read(options.log)
        monitor = Monitor(rig, record, options)
        monitor.require_a_window(len(record))
        record = about(record, monitor.point)
        with output.warnings_into(rig.notes):
            track = monitor.estimator.track(record)
        save_plot(options.plot, lambda: track.plot(**monitor.alarm_settings))
        changes = monitor.changes_in(record)
        findings = Findings(
            monitor=monitor,
            samples=len(record),
            watched=track.determined.sum(1),
            alarms=track.alarms(**monitor.alarm_settings),
            blind=track.blind,
            changes=changes,
            last=_last_window(track),
            outliers=track.outliers,
            notes=[*table_of(track).notes, *rig.notes, *record.notes],
            unfamiliar=unfamiliar_in_track(track),
        )
    print(output.as_json(findings.as_data()) if options.json else findings.text())
    return 0


def _last_window(track: Track) -> LastWindow | None:
    last = last_determined(track)
    if last is None:
        return None
    return LastWindow(float(track.time[last]), track.faults[:, last], track.stderr[:, last])
