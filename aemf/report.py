"""An estimate as one HTML page, which needs no other file and runs no script."""

import base64
import datetime
import html
import importlib.metadata
import io
import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from aemf.base import checks, digits
from aemf.base.errors import AemfError
from aemf.base.files import FilePath, write_text
from aemf.base.tables import Table, table_of
from aemf.base.types import PerSignal
from aemf.baseline.conditions import in_a_range
from aemf.data.record import Record, in_words, origin_of
from aemf.fit.causes.ranking import Ranking, panels_of, table_of_rivals
from aemf.fit.estimate import (
    Estimate,
    baseline_behind,
    minimum_behind,
    table_with_verdict,
)
from aemf.fit.verdict import Diagnosis, checked_tolerance
from aemf.models.interface import NonlinearModel

TITLE = "Which parameters have changed?"
#: A line of more points than this is drawn as pixels, which keeps the page small.
_MOST_VECTOR_POINTS = 2000
#: Names stay text in the figures too, so that the browser's fonts show any script.
_FIGURE_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "aemf", "font.family": "sans-serif"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem; break-after: avoid }
.verdict { font-size: 1.2rem; padding: .8rem 1rem; border-left: .4rem solid }
.quiet { border-color: #009E73; background: #e8f6f1 }
.changed { border-color: #D55E00; background: #fcefe5 }
.doubtful { border-color: #E69F00; background: #fdf6e3 }
.numbers { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top }
.logs { margin-bottom: 1rem } .logs td + td, th { overflow-wrap: normal }
td:first-child { min-width: 6rem }
.numbers th + th, .numbers td + td, .numbers th + td { text-align: right; white-space: nowrap }
figure { margin: 1rem 0; break-inside: avoid } img { width: 100% }
figcaption, .aside { color: #555; font-size: .9rem }
"""


def write_report(
    estimate: Estimate,
    path: FilePath,
    *,
    false_alarm_rate: float = 0.01,
    tolerance: PerSignal | None = None,
    title: str = TITLE,
) -> None:
    """Write one HTML page to hand in: the verdict, the faults, the fit, and what was used.

    Parameters
    ----------
    estimate : Estimate
    path : path
        If writing fails, a file that was there before stays as it was.
    false_alarm_rate, tolerance
        As in `Estimate.diagnose`.
    title : str

    Examples
    --------
    >>> estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1)
    >>> record = estimator.simulate(np.tile(np.repeat([60, 0], 150), 6), rng=0)
    >>> aemf.write_report(estimator.estimate(record), "heater.html")
    """
    checks.instance(estimate, "estimate", Estimate, "Get one from FaultEstimator.estimate.")
    if not isinstance(title, str):
        raise AemfError(f"title must be text; got {title!r}.")
    write_text(path, page(estimate, false_alarm_rate, tolerance, title=title))


def page(
    estimate: Estimate,
    false_alarm_rate: float,
    tolerance: PerSignal | None,
    *,
    title: str = TITLE,
    more_notes: Sequence[str] = (),
    more_used: Mapping[str, str] | None = None,
) -> str:
    """The report's text. The command adds its own notes, and more of what was used."""
    diagnosis = estimate.diagnose(false_alarm_rate, tolerance)
    faults, tests = table_with_verdict(estimate, diagnosis), table_of(diagnosis)
    records = [run.record for run in minimum_behind(estimate).likelihood.runs]
    notes = [*faults.notes, *more_notes, *notes_of_logs(records)]
    used = {**(more_used or {}), **_what_was_used(estimate, false_alarm_rate, tolerance)}
    reference = "model" if baseline_behind(estimate) is None else "healthy rig"
    body = [
        f"<h1>{html.escape(title)}</h1>",
        f'<p class="verdict {_mood(estimate, diagnosis)}">{html.escape(diagnosis.verdict)}</p>',
        *_causes(diagnosis.ranking),
        "<h2>Faults</h2>",
        _numbers(Table("", faults.columns | tests.columns)),
        f'<p class="aside">Each fault is the change of a parameter from the {reference}. Its '
        "p-value is the chance of an estimate this far out if it had not changed.</p>",
        _faults_figure(estimate),
        "<h2>Measured against modelled signals</h2>",
        _fit_figure(estimate),
        _residuals_figure(estimate),
        "<h2>Notes</h2>",
        "<ul>" + "".join(f"<li>{html.escape(note)}</li>" for note in notes) + "</ul>",
        "<h2>What was used</h2>",
        f'<div class="logs">{_table_of_logs(records).html_cells()}</div>',
        Table("", {"setting": list(used), "value": list(used.values())}).html_cells(),
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title>",
        '<link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    return "\n".join([*lines, "</body>", "</html>", ""])


def notes_of_logs(records: Sequence[Record]) -> list[str]:
    """What their readers said. Among several logs, each note says which it is for."""
    if len(records) == 1:
        return list(records[0].notes)
    logs_with: dict[str, list[str]] = {}
    for index, record in enumerate(records):
        for note in record.notes:
            logs_with.setdefault(note, []).append(_called(record, index))
    return [
        f"{'Every log' if len(logs) == len(records) else ', '.join(logs)}: {note}"
        for note, logs in logs_with.items()
    ]


def _called(record: Record, index: int) -> str:
    return origin_of(record).file or f"record {index}"


def _mood(estimate: Estimate, diagnosis: Diagnosis) -> str:
    if not (estimate.converged and diagnosis.explained and diagnosis.familiar):
        return "doubtful"
    if diagnosis.detected:
        return "changed"
    return "doubtful" if estimate.undetermined else "quiet"


def _numbers(table: Table) -> str:
    return f'<div class="numbers">{table.html_cells()}</div>'


def _table_of_logs(records: Sequence[Record]) -> Table:
    columns = {
        "log": [_called(record, index) for index, record in enumerate(records)],
        "samples": [len(record) for record in records],
        "sample time": [f"{record.dt:g} s" for record in records],
        "subtracted": [in_words(origin_of(record).operating_point) for record in records],
    }
    for name in dict.fromkeys(name for record in records for name in record.conditions):
        values = [record.conditions.get(name) for record in records]
        columns[name] = [x if x is None else in_a_range(np.min(x), np.max(x)) for x in values]
    return Table("", columns)


def _what_was_used(
    estimate: Estimate, false_alarm_rate: float, tolerance: PerSignal | None
) -> dict[str, str]:
    likelihood, baseline = minimum_behind(estimate).likelihood, baseline_behind(estimate)
    model, ports = likelihood.scheme.model, likelihood.scheme.ports
    kind = "nonlinear" if isinstance(model, NonlinearModel) else "linear"
    used = {
        "plant": f"{kind}, in {'discrete' if ports.dt else 'continuous'} time, of order "
        f"{model.order}",
        "outputs": _listed(ports.outputs),
        "inputs": _listed(ports.inputs),
        "disturbances": _listed(ports.disturbances),
    }
    if physical := model.physical_values():
        values = zip(ports.faults, physical.healthy)
        used["healthy values"] = _listed([f"{name} = {value:.5g}" for name, value in values])
    if baseline is None:
        levels = [f"{each.name} {each.level:.3g}" for each in model.noise_sources if each.level]
        used |= {"stated noise": _listed(levels), "healthy runs": "none: there is no baseline"}
    else:
        used["healthy runs"] = str(baseline.runs)
        used["their spread"] = digits.sizes_by_name(baseline.names, baseline.spread)
    if not ports.dt:
        holds = {"zoh": "held", "foh": "straight lines"}
        used["inputs between samples"] = _listed(
            sorted({holds[run.input_hold] for run in likelihood.runs})
        )
    tolerances = zip(estimate.names, checked_tolerance(tolerance, estimate.names))
    versions = [f"{name} {_version_of(name)}" for name in ("aemf", "control", "numpy", "scipy")]
    return used | {
        "false-alarm rate": f"{100 * false_alarm_rate:g} %",
        "tolerance": _listed([f"{name} {100 * size:g} %" for name, size in tolerances if size]),
        "software": _listed([*versions, f"Python {platform.python_version()}"]),
        "written": datetime.datetime.now().astimezone().isoformat(" ", "minutes"),
    }


def _listed(words: Sequence[str]) -> str:
    return ", ".join(words) or "none"


def _version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # it runs from a folder
        return "(not installed)"


def _causes(ranking: Ranking | None) -> list[str]:
    if ranking is None:
        return []
    table = table_of_rivals(ranking)
    figure = _figure(
        lambda axes: ranking.plot(ax=axes),
        panels=panels_of(ranking),
        height=0.9 + 1.6 * panels_of(ranking),
        caption="The healthy model's error, and the part of it that each cause explains. The true "
        "cause follows it, but for the noise.",
    )
    sentences = (f"<p>{html.escape(text)}</p>" for text in table.notes)
    cells = f'<div class="causes">{table.html_cells()}</div>'
    return ["<h2>Causes</h2>", f"<p>{html.escape(table.title)}</p>", cells, *sentences, figure]


def _faults_figure(estimate: Estimate) -> str:
    return _figure(
        lambda axes: estimate.plot(ax=axes[0]),
        panels=1,
        height=1.3 + 0.35 * len(estimate.names),
        caption="Each fault with its 95 % interval. The vertical line is no change.",
    )


def _fit_figure(estimate: Estimate) -> str:
    outputs = len(minimum_behind(estimate).likelihood.scheme.ports.outputs)
    return _figure(
        lambda axes: estimate.plot_fit(ax=axes),
        panels=outputs,
        height=1.2 + 2.0 * outputs,
        caption="The fitted model has the faults above, and the healthy one has none.",
    )


def _residuals_figure(estimate: Estimate) -> str:
    return _figure(
        lambda axes: estimate.plot_residuals(ax=axes),
        panels=2,
        height=5.0,
        caption="What the fit leaves. If that is mere noise, it has no pattern, and about 19 of 20 "
        "dots lie in the band.",
    )


def _figure(draw: Callable[[Any], object], *, panels: int, height: float, caption: str) -> str:
    """Drawn without pyplot, so that it opens no window and ignores the user's style."""
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with matplotlib.style.context(["default", _FIGURE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(7.5, height), layout="constrained")
        axes = figure.subplots(panels, squeeze=False)[:, 0]
        draw(axes)
        for line in (line for panel in axes for line in panel.lines):
            line.set_rasterized(len(line.get_xdata()) > _MOST_VECTOR_POINTS)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    text = html.escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
