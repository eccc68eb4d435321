"""The contents of a baseline, as plain data."""

from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.diagnosis.fingerprint import Fingerprint
from aemf.diagnosis.spread import Spread
from aemf.generators.noise import Colour, NoiseModel
from aemf.model.interface import Model

#: How far the logarithm of the noise variance is supposed to scatter between runs, at least.
_LEAST_NOISE_SCATTER = 0.1


class Healthy(NamedTuple):
    """A healthy rig. Its noise is kept as levels, which do not depend on those the model states."""

    model: Fingerprint
    faults: Array  # of the model
    parameters: dict[str, float]
    source_levels: dict[str, float]  # a standard deviation, or a drift's rate
    absent_drifts: tuple[str, ...]
    state_levels: dict[str, float]  # by state; empty if no noise was found on any
    colours: tuple[Colour, ...]
    spread: Spread
    noise_ratios: tuple[float, ...]  # each run's residual variance, where 1 is that of all
    unexplained: tuple[float, ...]  # of each run
    notes: tuple[str, ...]
    #: How the healthy logs were taken, so that the command takes later ones alike. The first is
    #: None unless all had the same one of `OPERATING_POINTS`.
    operating_point: str | None
    offsets: tuple[str, ...]

    def noise_model(self, model: Model) -> NoiseModel:
        """This noise, for a model whose fingerprint has proved to match."""
        sources = model.noise_sources
        factors = [self.source_levels[s.name] / s.level if s.level else 1.0 for s in sources]
        return NoiseModel(
            sources,
            factors=np.array(factors),
            on_states=np.array(list(self.state_levels.values())),
            absent=frozenset(j for j, s in enumerate(sources) if s.name in self.absent_drifts),
            colours=self.colours,
        )

    def noise_by_name(self) -> dict[str, float]:
        on_states = {f"state {name}": level for name, level in self.state_levels.items() if level}
        return self.source_levels | on_states

    def most_noise_ratio(self, rate: float) -> float:
        """The residual variance that another healthy run exceeds at `rate`, on a log scale."""
        logs, runs = np.log(np.maximum(self.noise_ratios, TINY)), len(self.noise_ratios)
        margin = -special.ndtri(rate) * _LEAST_NOISE_SCATTER
        if runs > 1:
            learnt = -special.stdtrit(runs - 1, rate) * logs.std(ddof=1) * np.sqrt(1 + 1 / runs)
            margin = max(margin, learnt)
        with np.errstate(over="ignore"):  # at a tiny rate there is no limit
            return float(np.exp(logs.mean() + margin))
