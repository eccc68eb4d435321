"""Figures of inputs, of sensors, and of an active test."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aemf.base.types import Array, Panels
from aemf.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Lines of a spectrum below this share of the highest are not drawn.
_FAINT = 1e-2
#: So many explanations are drawn: those that were likeliest at any time.
_MOST_EXPLANATIONS = 6


def signal(inputs: Array, labels: Sequence[str], dt: float, ax: Panels | None) -> Array:
    """One period as the plant receives it, and the amplitude of each frequency."""
    top, bottom = panels = style.axes(ax, 2, height=2.3)
    period = inputs.shape[1]
    omega = 2 * np.pi * np.fft.rfftfreq(period, dt)
    has_mirror_image = 2 * np.arange(len(omega)) % period > 0  # all but 0 and Nyquist's frequency
    amplitudes = np.abs(np.fft.rfft(inputs)) / period * np.where(has_mirror_image, 2, 1)
    for i, (row, lines, label) in enumerate(zip(inputs, amplitudes, labels)):
        colour, shown = style.colour(i), lines > _FAINT * lines.max()
        top.stairs(
            row,
            np.arange(period + 1) * dt,
            baseline=None,
            color=colour,
            lw=1.5,
            ls=("-", "--", ":")[i % 3],
            label=style.text(label),
        )
        bottom.vlines(omega[shown], 0, lines[shown], color=colour, linewidth=1)
        bottom.plot(
            omega[shown], lines[shown], "osD^"[i % 4], color=colour, mfc="none", ms=5, clip_on=False
        )
    top.set(xlabel=style.TIME, ylabel="input (its own unit)")
    bottom.set(xlabel="frequency (rad/s)", ylabel="amplitude (its own unit)", ylim=(0, None))
    bottom.set_xlim(-0.02 * np.pi / dt, 1.02 * np.pi / dt)
    if period > 100:  # long periods put their lines at the low end
        decade = 10 ** np.floor(np.log10(omega[1]))
        bottom.set_xscale("symlog", linthresh=decade, linscale=0.3)
        bottom.set_xlim(-0.2 * decade, 1.1 * np.pi / dt)
    style.legend(top)
    return panels


def comparison(names: Sequence[str], shares: Array, whole: str, ax: "Axes | None") -> "Axes":
    """A bar for each input's share of the `whole`."""
    ax = style.one_axes(ax, height=0.6 + 0.4 * len(names))
    rows, colours = np.arange(len(names)), [style.colour(0)] + ["0.6"] * (len(names) - 1)
    bars = ax.barh(rows, 100 * shares, color=colours)
    ax.bar_label(bars, [f"{100 * share:.1f} %" for share in shares], padding=4)
    ax.set_yticks(rows, [style.text(name) for name in names])
    ax.set(xlim=(0, 112), ylim=(len(names) - 0.5, -0.5))
    ax.set_xlabel(f"information (% of {whole})")
    return ax


def sensors(
    labels: Sequence[str], names: Sequence[str], errors: Array, ax: "Axes | None"
) -> "Axes":
    """A row for each choice, with a mark for each fault. The undetermined stand at the edge."""
    ax = style.one_axes(ax, height=1.0 + 0.5 * len(labels))
    finite = errors[np.isfinite(errors)]
    least, edge = (finite.min() / 2, 3 * finite.max()) if finite.size else (0.01, 1.0)
    for i, (name, column) in enumerate(zip(names, errors.T)):
        rows, colour = (
            np.arange(len(labels)) + 0.6 * ((i + 0.5) / len(names) - 0.5),
            style.colour(i),
        )
        ax.plot(column, rows, "osD^vP"[i % 6], color=colour, label=style.text(name))
        ax.plot(np.where(np.isinf(column), edge, np.nan), rows, "x", color=colour, clip_on=False)
    if finite.size < errors.size:
        ax.plot([], [], "x", color="0.3", label="undetermined")
    ax.set_yticks(range(len(labels)), list(map(style.text, labels)))
    ax.set(xscale="log", xlim=(least, edge), ylim=(len(labels) - 0.5, -0.5))
    ax.set(xlabel="standard error", ylabel="sensors added")
    style.logarithmic_in_percent(ax.xaxis, names)
    style.legend(ax)
    return ax


class Milestone(NamedTuple):
    """One estimate on the way."""

    time: float
    faults: Array
    stderr: Array
    interval: Array  # at 95 %, (2, faults)


class Odds(NamedTuple):
    """One ranking on the way."""

    time: float
    probabilities: dict[str, float]


def test(
    inputs: Array,
    progress: Sequence[Milestone],
    odds: Sequence[Odds],
    *,
    input_labels: Sequence[str],
    names: Sequence[str],
    dt: float,
    changes: Sequence[float],
    precision: Array,
    confidence: float | None,
    truth: Array | None,
    ax: Panels | None,
) -> Array:
    """The input; the estimates and their errors; and the explanations' probabilities."""
    has_estimates, has_odds = bool(np.isfinite(precision).any()), confidence is not None
    panels = style.axes(ax, 1 + 2 * has_estimates + has_odds, height=2.0, shared=True)
    top, bottom = panels[0], panels[-1]
    time = np.arange(inputs.shape[1]) * dt
    for i, (row, label) in enumerate(zip(inputs, input_labels)):
        colour = "0.3" if len(inputs) == 1 else style.colour(i)
        top.step(
            time, row, where="post", color=colour, linewidth=0.8, alpha=0.8, label=style.text(label)
        )
    for i, change in enumerate(changes):
        top.axvline(change, color=style.colour(4), linewidth=1.5, label=None if i else "new design")
    top.set_ylabel("input (its own unit)")
    if has_estimates:
        _estimates(panels[1], progress, names, truth)
        _errors(panels[2], progress, precision, names)
    if confidence is not None:
        _probabilities(bottom, odds, confidence)
    bottom.set(xlabel=style.TIME, xlim=(0, 1.02 * max(len(time), 1) * dt))
    for panel in panels:
        style.legend(panel)
    return panels


def _probabilities(ax: "Axes", odds: Sequence[Odds], confidence: float) -> None:
    labels = {label for each in odds for label in each.probabilities}
    lines = {x: [100 * each.probabilities.get(x, 0) for each in odds] for x in sorted(labels)}
    shown = sorted(lines, key=lambda label: -max(lines[label]))[:_MOST_EXPLANATIONS]
    for i, label in enumerate(x for x in shown if max(lines[x]) >= 1):
        times, colour = [each.time for each in odds], style.colour(i)
        ax.plot(times, lines[label], "o-", color=colour, markersize=3, label=style.text(label))
    ax.axhline(100 * confidence, color="0.3", linestyle=":", label="confidence wanted")
    ax.set(ylabel="probability (%)", ylim=(-3, 103))


def _estimates(
    ax: "Axes", progress: Sequence[Milestone], names: Sequence[str], truth: Array | None
) -> None:
    times = [each.time for each in progress]
    for i, name in enumerate(names):
        colour, faults = style.colour(i), [each.faults[i] for each in progress]
        ax.plot(times, faults, "o-", color=colour, markersize=3, label=style.text(name))
        low, high = ([each.interval[side, i] for each in progress] for side in (0, 1))
        ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        if truth is not None:
            ax.axhline(truth[i], color=colour, linestyle="--", linewidth=1)
    if truth is not None:
        ax.plot([], [], "--", color="0.3", linewidth=1, label="truth")
    ax.set_ylabel("fault, with 95 % interval")
    style.in_percent(ax.yaxis, names)


def _errors(
    ax: "Axes", progress: Sequence[Milestone], precision: Array, names: Sequence[str]
) -> None:
    times, one_goal = [each.time for each in progress], len(set(precision)) == 1
    for i, goal in enumerate(precision):
        colour = style.colour(i)
        ax.plot(times, [each.stderr[i] for each in progress], "o-", color=colour, markersize=3)
        if np.isfinite(goal):
            ax.axhline(goal, color="0.3" if one_goal else colour, linestyle=":", linewidth=1.2)
    ax.plot([], [], ":", color="0.3", label="precision wanted")
    ax.set(yscale="log", ylabel="standard error")
    style.logarithmic_in_percent(ax.yaxis, names)
