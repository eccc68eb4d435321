"""``aemf estimate``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aemf import report
from aemf.base.errors import AemfError
from aemf.base.files import write_text
from aemf.base.progress import StepCounter
from aemf.base.types import Panels
from aemf.cli import output
from aemf.cli.logs import LOG_HELP, add_log_flags, add_start_flag, with_start
from aemf.cli.output import add_plot_flag, by_name, save_plot
from aemf.cli.parsing import Commands
from aemf.cli.rig import (
    Rig,
    add_baseline_flag,
    add_model_argument,
    add_signal_flags,
    add_test_flags,
)
from aemf.cli.trend import add_history_flags, add_to_history, require_a_history
from aemf.data.record import Record
from aemf.estimator import reference_of, scheme_of
from aemf.fit.causes.ranking import Ranking, as_data, panels_of
from aemf.fit.estimate import Estimate, table_with_verdict
from aemf.fit.operating_point import estimate_about
from aemf.fit.verdict import Diagnosis

_FALSE_ALARM_RATE = 0.01


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "estimate",
        help="say which parameters have changed, from one log or several",
        description="Several logs are taken as runs of the same plant, and give one result.",
    )
    add_model_argument(parser)
    parser.add_argument("logs", nargs="+", metavar="LOG", help=LOG_HELP)
    add_baseline_flag(parser)
    add_test_flags(parser, rate_help="the chance of blaming a healthy rig; 1%% by default")
    parser.add_argument("--report", metavar="FILE.html", help="write a page to hand in")
    add_history_flags(parser)
    add_plot_flag(parser)
    output.add_json_flag(parser)
    add_start_flag(parser)
    add_signal_flags(parser)
    add_log_flags(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    if options.report is not None:
        _require_page(options.report)
    require_a_history(options)
    with output.kept_out_of_json(options):
        rig = Rig(options)
        rate, tolerance = rig.false_alarm_rate(_FALSE_ALARM_RATE), rig.tolerance()
        records = with_start(rig.reader().read_all(options.logs), options)
        estimator = rig.estimator(records[0].dt)
        choice = rig.operating_point(records)
        estimate = choice.estimate
        if estimate is None:
            with StepCounter("Fitting", " trials"):
                estimate = estimate_about(
                    scheme_of(estimator), records, choice.point, reference_of(estimator)
                )
        diagnosis = estimate.diagnose(rate, tolerance)
        save_plot(
            options.plot, lambda: _figure(estimate, len(rig.system.outputs), diagnosis.ranking)
        )
        if options.report is not None:
            used = {"command": options.command_line}
            page = report.page(estimate, rate, tolerance, more_notes=rig.notes, more_used=used)
            write_text(options.report, page)
    notes = [*rig.notes, *report.notes_of_logs(records), *add_to_history(estimate, options)]
    if options.json:
        taken = {"dt": records[0].dt, "operating_point": choice.point}
        print(output.as_json(_as_data(estimate, diagnosis, notes) | taken))
    else:
        table = table_with_verdict(estimate, diagnosis)
        print(
            table.text(),
            *output.rivals_in_words(diagnosis.ranking),
            _what_was_read(records),
            *notes,
            sep="\n",
        )
    return 0 if estimate.converged else 1


def _require_page(path: str) -> None:
    """A log that follows the flag by mistake must not be written over."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise AemfError(f"--report needs a name that ends in .html; got {path!r}.")
    output.require_folder_of(path)


def _what_was_read(records: Sequence[Record]) -> str:
    samples = sum(map(len, records))
    logs = f" from {len(records)} logs" if len(records) > 1 else ""
    steps = " and ".join(dict.fromkeys(f"{record.dt:g} s" for record in records))
    return f"Read {samples} samples{logs}, with a sample time of {steps}."


def _as_data(estimate: Estimate, diagnosis: Diagnosis, notes: list[str]) -> dict[str, Any]:
    def pairs(values: dict[str, tuple[float, float]]) -> dict[str, dict[str, float]]:
        return {name: {"value": value, "stderr": error} for name, (value, error) in values.items()}

    names = estimate.names
    return {
        "verdict": diagnosis.verdict,
        "detected": bool(diagnosis.detected),
        "changed": diagnosis.changed,
        "explained": diagnosis.explained,
        "familiar": diagnosis.familiar,
        "ranking": as_data(diagnosis.ranking),
        "p_value": diagnosis.p_value,
        "p_values": by_name(names, diagnosis.p_values),
        "names": names,
        "faults": by_name(names, estimate.faults),
        "stderr": by_name(names, estimate.stderr),
        "interval": by_name(names, estimate.interval().T),
        "covariance": estimate.covariance.tolist(),
        "parameters": pairs(estimate.parameters),
        "offsets": pairs(estimate.offsets),
        "converged": estimate.converged,
        "coloured": estimate.coloured,
        "noise_level": estimate.noise_level,
        "unexplained": diagnosis.unexplained,
        "undetermined": estimate.undetermined,
        "outliers": [outlier._asdict() for outlier in estimate.outliers],
        "notes": [*estimate.notes, *diagnosis.notes, *notes],
    }


def _figure(estimate: Estimate, outputs: int, ranking: Ranking | None) -> Panels:
    """The faults and the fit on the left, then the residual, and then any rivals' fits."""
    import matplotlib.pyplot as plt

    columns = 2 if ranking is None else 3
    figure = plt.figure(figsize=(6 * columns, 4 + 2 * outputs), layout="constrained")
    grid = figure.add_gridspec(1, columns)
    left, right = grid[0], grid[1]
    faults, *fit = left.subgridspec(1 + outputs, 1).subplots(squeeze=False)[:, 0]
    estimate.plot_fit(ax=fit)
    estimate.plot_residuals(ax=right.subgridspec(2, 1).subplots())
    if ranking is not None:
        ranking.plot(ax=grid[2].subgridspec(panels_of(ranking), 1).subplots(sharex=True))
    return estimate.plot(ax=faults)
