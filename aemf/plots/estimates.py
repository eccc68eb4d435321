"""Figures of estimates, residuals and convergence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from aemf.base import digits
from aemf.base.types import Array, Panels, any_absolute
from aemf.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: An axis of faults that reaches this far is logarithmic beyond ±1.
_LOGARITHMIC_FROM = 20
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": "white"}


class DrawnAlarm(Protocol):
    """An alarm, as far as it is drawn."""

    @property
    def onset(self) -> float: ...
    @property
    def end(self) -> float | None: ...
    @property
    def faults(self) -> tuple[str, ...]: ...


def intervals(
    names: Sequence[str],
    faults: Array,
    *,
    limits: Array,
    confidence: float,
    truth: Array | None,
    ax: "Axes | None",
) -> "Axes":
    """A row for each fault, with its confidence interval."""
    ax = style.one_axes(ax, height=0.9 + 0.4 * len(names))
    rows, units = np.arange(len(names)), _units_of_rows(names, limits)
    faults, limits = faults / units, limits / units
    truth = None if truth is None else truth / units
    labels = [name if unit == 1 else f"{name} / {unit:g}" for name, unit in zip(names, units)]
    ax.axvline(0, color="0.5", linewidth=1)
    label = f"estimate, {100 * confidence:g} % interval"
    ax.errorbar(
        faults,
        rows,
        xerr=np.abs(limits - faults),
        fmt="o",
        capsize=5,
        color=style.colour(0),
        label=label,
    )
    for row in rows[np.isnan(faults)]:
        ax.text(0.5, row, "undetermined", transform=ax.get_yaxis_transform(), **_CENTRED)
    if truth is not None:
        ax.plot(truth, rows, "|", color="black", markersize=18, markeredgewidth=2, label="truth")
    ax.set_yticks(rows, [style.text(label) for label in labels])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=style.fault_label(names))
    style.in_percent(ax.xaxis, names)
    style.legend(ax)
    return ax


def _units_of_rows(names: Sequence[str], limits: Array) -> Array:
    """Absolute faults may be of any size. A power of ten brings each to that of the others."""
    sizes = np.nan_to_num(np.abs(limits).max(0))
    is_absolute = np.array([any_absolute([name]) for name in names])
    common = sizes[~is_absolute].max(initial=0) or sizes.max()
    ratios = np.divide(sizes, common, out=np.ones(len(names)), where=is_absolute & (sizes > 0))
    return np.asarray(10 ** np.round(np.log10(ratios)))


def bands(
    time: Array,
    names: Sequence[str],
    faults: Array,
    *,
    half_width: Array,
    confidence: float,
    truth: Array | None,
    alarms: Sequence[DrawnAlarm],
    blind: Sequence[tuple[float, float | None]],
    ax: Panels | None,
) -> Panels:
    """Faults over time, each on its own axes or all on one."""
    together = hasattr(ax, "plot")
    panels = style.axes(ax, 1 if together else len(names), height=1.6, shared=True)
    shown, band = style.thinned(len(time)), f"{100 * confidence:g} % band"
    for i, name in enumerate(names):
        panel, colour = panels[0 if together else i], style.colour(i if together else 0)
        t, value, spread = time[shown], faults[i, shown], half_width[i, shown]
        panel.plot(t, value, color=colour, label=style.text(name) if together else "estimate")
        label = None if together else band
        panel.fill_between(
            t, value - spread, value + spread, color=colour, alpha=0.2, lw=0, label=label
        )
        if truth is not None:
            label = None if together and i < len(names) - 1 else "truth"
            ink = colour if together else "black"
            panel.plot(t, truth[i, shown], "--", color=ink, linewidth=1, label=label)
        panel.set(
            xlim=(time[0], time[-1]),
            ylabel=style.fault_label(names) if together else style.text(name),
        )
        style.in_percent(panel.yaxis, names if together else [name])
    for i, panel in enumerate(panels):
        for k, (start, stop) in enumerate(blind):
            stop, label = time[-1] if stop is None else stop, None if k else "blind"
            panel.axvspan(start, stop, color="0.5", alpha=0.3, lw=0, label=label)
        for k, (onset, end, named) in enumerate((a.onset, a.end, a.faults) for a in alarms):
            red = style.colour(1)
            panel.axvline(onset, color=red, linewidth=1, label=None if k else "alarm")
            if together or names[i] in named:
                panel.axvspan(onset, time[-1] if end is None else end, color=red, alpha=0.08, lw=0)
    panels[-1].set_xlabel(style.TIME)
    if ax is None:
        panels[0].figure.supylabel(style.FAULT, fontsize="medium")
    style.legend(panels[0])
    return panels[0] if together else panels


def residuals(
    dt: float, values: Array, correlation: Array, p_value: float, ax: Panels | None
) -> Array:
    """The residual over time, and its autocorrelation within the band of white noise."""
    top, bottom = panels = style.axes(ax, 2, height=2.2)
    fewest = (~np.isnan(values)).sum(1).min()
    lags, band = np.arange(1, correlation.shape[1] + 1), 1.96 / np.sqrt(max(fewest, 1))
    shown = style.thinned(values.shape[1], 200_000)
    for i, (row, rho) in enumerate(zip(values, correlation)):
        (kept,) = np.nonzero(~np.isnan(row))
        top.plot(kept[shown] * dt, row[kept[shown]], color=style.colour(i), linewidth=0.7)
        bottom.plot(lags, rho, "o", color=style.colour(i), markersize=3)
    bottom.axhspan(-band, band, color="0.5", alpha=0.25, lw=0, label="95 % band of white noise")
    bottom.plot([], [], " ", label=f"whiteness test: {digits.p_statement(p_value)}")
    bottom.margins(y=0.25)
    top.set(xlabel=style.TIME, ylabel="residual (noise = 1)")
    bottom.set(xlabel="lag (samples)", ylabel="autocorrelation")
    style.legend(bottom)
    return panels


def profile(
    name: str,
    faults: Array,
    deviance: Array,
    *,
    usual: tuple[float, float],
    level: float,
    interval: tuple[float, float],
    confidence: float,
    ax: "Axes | None",
) -> "Axes":
    """A profile likelihood, beside the parabola of the `usual` estimate and standard error."""
    ax, (estimate, stderr) = style.one_axes(ax), usual
    ax.plot(faults, deviance, "o-", color=style.colour(0), markersize=3, label="profile")
    low, high = np.clip(interval, faults[0], faults[-1])
    width = (high - low) or 1.0
    shown = max(faults[0], low - width), min(faults[-1], high + width)
    if np.isfinite(stderr):
        fine = np.linspace(*shown, 200)
        parabola = ((fine - estimate) / stderr) ** 2
        ax.plot(fine, parabola, "--", color=style.colour(4), label="from the standard error")
    ax.axhline(level, color="0.5", linewidth=1)
    label = f"{100 * confidence:g} % interval"
    ax.axvspan(low, high, color=style.colour(0), alpha=0.12, lw=0, label=label)
    ax.set(ylim=(0, 3 * level), ylabel="rise of −2 log L")
    if shown[0] < shown[1]:
        ax.set_xlim(*shown)
    if np.abs(shown).max() > _LOGARITHMIC_FROM and not any_absolute([name]):
        ax.set_xscale("symlog", linthresh=1)
    style.in_percent(ax.xaxis, [name])
    ax.set_xlabel(f"{style.text(name)}: {style.fault_label([name])}")
    style.legend(ax)
    return ax


def richness(time: Array, values: Array, label: str | None, ax: "Axes | None") -> "Axes":
    """The least singular value of each window."""
    ax = style.one_axes(ax)
    shown, colour = style.thinned(len(time)), style.colour(len(ax.lines))
    values = np.where(values > 0, values, np.nan)
    ax.plot(time[shown], values[shown], color=colour, label=label and style.text(label))
    if np.isfinite(values).any():
        ax.set_yscale("log")
    ax.set(xlabel=style.TIME, ylabel="richness (least singular value)")
    style.legend(ax)
    return ax


def convergence(iterates: Array, truth: Array | None, ax: "Axes | None") -> "Axes":
    """Each iterate's distance from the truth, or from the last."""
    ax = style.one_axes(ax)
    target = iterates[:, -1] if truth is None else truth
    distance = np.linalg.norm(iterates - target[:, None], axis=0)
    ax.plot(np.where(distance > 0, distance, np.nan), "o-", color=style.colour(0))
    if distance.any():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    what = "last estimate" if truth is None else "truth"
    ax.set(xlabel="Gauss–Newton iteration", ylabel=f"distance from the {what}")
    return ax
