"""``aemf calibrate``."""

import argparse
from typing import Any

from aemf.baseline import file
from aemf.baseline.baseline import Baseline
from aemf.cli import output
from aemf.cli.logs import LOG_HELP, add_log_flags, add_start_flag, paths_of, with_start
from aemf.cli.output import by_name
from aemf.cli.parsing import Commands
from aemf.cli.rig import Rig, add_model_argument, add_signal_flags
from aemf.fit.operating_point import about
from aemf.report import notes_of_logs


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "calibrate",
        help="learn a healthy rig from its logs",
        description="Give five or more separate runs, from different days, with the inputs that "
        "you will use later.",
    )
    add_model_argument(parser)
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help=f"a healthy run: {LOG_HELP}")
    add("-o", "--save", required=True, metavar="FILE", help="the baseline, such as rig.json")
    add("--window", type=int, metavar="N", help="the window that 'aemf track' will use, if known")
    add("--fit", nargs="+", default=[], metavar="NAME", help="parameters to learn once, and hold")
    add("--like", nargs="+", default=[], metavar="FILE", help="the baselines of sister rigs")
    output.add_plot_flag(parser)
    output.add_json_flag(parser)
    add_start_flag(parser)
    add_signal_flags(parser)
    add_log_flags(parser)
    parser.set_defaults(baseline=None)
    return parser


def run(options: argparse.Namespace) -> int:
    output.require_replaceable(options.save, kind="a baseline", own_start=file.START)
    with output.kept_out_of_json(options):
        rig = Rig(options)
        like = [Baseline.load(path) for path in paths_of(options.like)]
        records = with_start(rig.reader(like).read_all(options.logs), options)
        estimator = rig.estimator(records[0].dt, options.window)
        point = rig.operating_point(records, of_healthy=True).point
        records = [about(record, point) for record in records]
        baseline = estimator.calibrate(records, fit=options.fit, like=like).baseline
    assert baseline is not None
    baseline.save(options.save)
    output.save_plot(options.plot, baseline.plot)
    notes = [*rig.notes, *notes_of_logs(records)]
    if options.json:
        taken = {"operating_point": point, "file": options.save}
        print(output.as_json(_as_data(baseline, notes) | taken))
    else:
        print(baseline, *notes, f"Wrote {options.save}.", sep="\n")
    return 0


def _as_data(baseline: Baseline, notes: list[str]) -> dict[str, Any]:
    return {
        "names": baseline.names,
        "runs": baseline.runs,
        "dt": baseline.dt,
        "faults": by_name(baseline.names, baseline.faults),
        "parameters": baseline.parameters,
        "held": baseline.held,
        "conditions": baseline.conditions,
        "spread": by_name(baseline.names, baseline.spread),
        "detectable": by_name(baseline.names, baseline.detectable),
        "noise": baseline.noise,
        "notes": [*baseline.notes, *notes],
    }
