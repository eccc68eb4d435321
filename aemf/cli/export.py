"""``aemf export``."""

import argparse

from aemf.cli import output
from aemf.cli.parsing import Commands
from aemf.cli.rig import (
    Rig,
    add_baseline_flag,
    add_model_argument,
    add_signal_flags,
    add_tolerance_flag,
)
from aemf.export.folder import USUAL_FALSE_ALARM_EVERY, export_c


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "export",
        help="write the monitor as plain C, for the controller that runs the rig",
        description="It needs a linear plant, and no compiler.",
    )
    add_model_argument(parser)
    add = parser.add_argument
    add("-o", "--save", required=True, metavar="FOLDER", help="where to write its four files")
    add("--window", type=int, required=True, metavar="N", help="the samples that size the faults")
    add_baseline_flag(parser)
    add("--dt", type=float, help="the sample time in seconds; by default the baseline's")
    add("--name", default="monitor", help="of the files and the functions; monitor by default")
    add("--precision", choices=["double", "single"], default="double", help="double by default")
    add(
        "--false-alarm-every",
        type=float,
        default=USUAL_FALSE_ALARM_EVERY,
        metavar="SECONDS",
        help="the mean time between false alarms; thirty days by default",
    )
    add_tolerance_flag(parser)
    output.add_json_flag(parser)
    add_signal_flags(parser, from_logs=False)
    return parser


def run(options: argparse.Namespace) -> int:
    with output.kept_out_of_json(options):
        rig = Rig(options)
        estimator = rig.estimator(rig.sample_time(), options.window)
        files = export_c(
            estimator,
            options.save,
            name=options.name,
            false_alarm_every=options.false_alarm_every,
            tolerance=rig.tolerance(),
            precision=options.precision,
        )
    rig.note_any_lack_of_a_baseline()
    if options.json:
        print(output.as_json({"files": list(map(str, files)), "notes": rig.notes}))
        return 0
    header, source, replay, page = files
    print(
        f"Wrote {header} and {source}. {page} has the signals, the memory and the time.",
        f"To try it on a log: cc -O2 {source} {replay} -lm -o replay && ./replay LOG.csv",
        *rig.notes,
        sep="\n",
    )
    return 0
