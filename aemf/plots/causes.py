"""The rivals' fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array, Panels
from aemf.plots import style


class RivalFits(NamedTuple):
    """Residuals are ``(channels, time)``."""

    time: Array
    healthy: Array
    labels: Sequence[str]
    leftovers: Sequence[Array]


def rivals(fits: RivalFits, ax: Panels | None) -> Array:
    """A panel for each, of the channel in which the healthy model leaves most."""
    panels = style.axes(ax, len(fits.labels), height=1.9, shared=True)
    channel, shown = int((fits.healthy**2).sum(1).argmax()), style.thinned(len(fits.time))
    time, healthy = fits.time[shown], fits.healthy[channel, shown]
    for panel, label, leftover in zip(panels, fits.labels, fits.leftovers):
        left = leftover[channel, shown] if channel < len(leftover) else np.zeros(len(time))
        panel.plot(time, healthy, color="0.7", linewidth=0.8, label="the healthy model leaves")
        panel.plot(time, left, color=style.colour(0), linewidth=0.8, label="this cause leaves")
        panel.set_title(style.text(label), loc="right", fontsize="medium")
        panel.set_ylabel("residual / noise")
    style.legend(panels[0])
    panels[-1].set_xlabel(style.TIME)
    return panels
