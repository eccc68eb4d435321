"""Fit the noise together with the faults, by turns.

Each turn takes a few steps in the faults with the noise held, and then fits the noise to the
residual. Both raise the same likelihood, and the residual grows whiter as they go.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.batch.fitting.covariance import uncertainty
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.noise_levels import best_levels
from aemf.estimation.batch.solvers.regression import Regression
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.scheme import Scheme
from aemf.models.noise import Colour, NoiseModel
from aemf.numerics.residuals import FOLLOWS_INPUTS, SIGNIFICANCE, input_dependence, whiteness
from aemf.numerics.spectra import burg

_MAX_TURNS = 12
#: A turn that lowers −2 log L by less is the last: the levels are within a standard error.
_SETTLED = 1.0
#: Steps in the faults in one turn, and the decrement that ends them, in noise variances.
_STEPS_IN_A_TURN, _ROUGH_TOLERANCE = 5, 0.1
#: Noise that the model leaves out is looked for on each state, if there are no more than these.
_MOST_NOISY_STATES = 12
#: The fall in cost, in noise variances, for which a constant input is kept: χ² at 1 %.
_CONSTANT_WORTH_KEEPING = 6.6
#: The highest order of a colour, each of which adds a state to the filters; and its turns.
_MOST_COLOUR_ORDER, _COLOUR_TURNS = 16, 2
#: Standard errors by which taking out a colour may move the faults.
_MOST_SHIFT = 4.0


class NoiseFit(NamedTuple):
    """Where each run's fit stands under the noise that was found."""

    descents: list[Descent]
    relative_stderr: Array  # of each of the noise model's gains

    @property
    def scheme(self) -> Scheme:
        return self.descents[0].objective.scheme

    @property
    def regressions(self) -> list[Regression]:
        return [descent.regression for descent in self.descents]

    @property
    def coloured(self) -> bool:
        residuals = [piece for regression in self.regressions for piece in regression.residuals]
        return whiteness(residuals) < SIGNIFICANCE

    @property
    def noiseless(self) -> bool:
        return all(regression.noiseless for regression in self.regressions)

    def sensor_factor(self) -> float:
        """The sensors' noise over the stated: the root of its mean square."""
        noise = self.scheme.noise
        noisy = [source.kind == "sensor" and source.level > 0 for source in noise.sources]
        factors = noise.factors[noisy] if any(noisy) else noise.factors
        return float(np.sqrt(np.mean(factors**2) * self.regressions[0].noise_ratio))

    def levels(self) -> dict[str, tuple[float, float]]:
        """Each source's level and its standard error, by name."""
        noise = self.scheme.noise
        names = [source.name for source in noise.sources]
        names += [f"state {state}" for state in self.scheme.model.state_names]
        stated = np.r_[[source.level for source in noise.sources], np.ones(len(noise.on_states))]
        common = np.sqrt(self.regressions[0].noise_ratio) if self.noiseless else 1.0
        found = zip(names, common * stated * noise.gains, self.relative_stderr)
        return {
            name: (float(level), float(level * relative) if level else 0.0)
            for j, (name, level, relative) in enumerate(found)
            if level or j < len(noise.sources)
        }


def fit_noise(descents: list[Descent]) -> NoiseFit:
    """Levels for the stated sources; and, if colour remains, for noise on the states too.

    The fits share the noise, and each has its own faults.
    """
    scheme = descents[0].objective.scheme
    fit = NoiseFit(descents, np.full(len(scheme.noise.gains), np.inf))
    if fit.noiseless:  # there are no levels to tell apart, and `NoiseFit.levels` gives about 0
        return fit
    fit = _take_turns(fit)
    if fit.coloured and 0 < scheme.model.order <= _MOST_NOISY_STATES:
        on_states = np.zeros(scheme.model.order)
        opened = _moved(fit, replace(fit.scheme.noise, on_states=on_states), steps=0) or fit
        with_states = _take_turns(opened._replace(relative_stderr=0 * opened.scheme.noise.gains))
        if not _is_model_error(with_states, fit):
            fit = with_states
    return _without_absent_drifts(fit)


def fit_colour(fit: NoiseFit) -> NoiseFit:
    """Whiten what the levels leave, by an autoregression on each residual.

    Fitting it and the faults by turns is the method of Cochrane and Orcutt. Whitening true
    noise leaves the faults where they were. If it moves them, as in Hausman's test, the colour is
    the model's own error, which whitening would only amplify. It is then left in.
    """
    if fit.noiseless or not fit.coloured or any(d.objective.banded for d in fit.descents):
        return fit
    uncoloured = plain = fit
    for _ in range(_COLOUR_TURNS):
        residuals = [piece for regression in plain.regressions for piece in regression.residuals]
        colours = tuple(
            _colour([piece[channel] for piece in residuals]) for channel in range(len(residuals[0]))
        )
        fit = _moved(fit, replace(plain.scheme.noise, colours=colours)) or fit
        plain = _moved(fit, plain.scheme.noise, steps=0) or plain
    return uncoloured if _moves_the_faults(fit, uncoloured) else fit


def _moves_the_faults(richer: NoiseFit, plainer: NoiseFit) -> bool:
    shifts = [
        np.abs(after.values - before.values) / uncertainty(objective, before).stderr
        for (objective, before, _, _), after in zip(plainer.descents, richer.regressions)
    ]
    return bool(np.median(np.max(shifts, axis=1)) > _MOST_SHIFT)


def _is_model_error(richer: NoiseFit, plainer: NoiseFit) -> bool:
    """Whether noise that was found on the states is dynamics that the model lacks.

    Noise does not follow the inputs. Filters for noise that does would weigh most the frequencies
    at which the model is worst, and move the faults away from their physical values.
    """
    residuals = [piece for regression in richer.regressions for piece in regression.residuals]
    inputs = [piece.inputs for regression in richer.regressions for piece in regression.pieces]
    dependence = input_dependence(residuals, inputs, feedthrough=richer.scheme.model.feedthrough)
    return dependence.share > FOLLOWS_INPUTS and _moves_the_faults(richer, plainer)


def _colour(pieces: list[Array]) -> Colour:
    samples = sum(map(len, pieces))
    # Schwarz's criterion: each coefficient adds a state to the filters, so be sparing.
    polynomial, variance = burg(pieces, _MOST_COLOUR_ORDER, penalty=float(np.log(samples)))
    return Colour(tuple((polynomial / np.sqrt(variance)).tolist()))


def _take_turns(fit: NoiseFit) -> NoiseFit:
    for _ in range(_MAX_TURNS):
        levels = best_levels(fit.descents)
        moved = _moved(fit, levels.noise)
        if moved is None:
            break
        fit = moved._replace(relative_stderr=levels.relative_stderr)
        if levels.improvement < _SETTLED:
            break
    return fit


def _without_absent_drifts(fit: NoiseFit) -> NoiseFit:
    """A drift that does not move is an unknown constant. Drop it unless the data shows one."""
    for drift in fit.scheme.noise.drifts:
        noise = fit.scheme.noise
        if noise.factors[drift] or drift in fit.scheme.fitted_drifts:
            continue
        without = _moved(fit, replace(noise, absent=noise.absent | {drift}))
        if without is None:
            continue
        pairs = zip(without.regressions, fit.regressions)
        rise = sum((less.cost - more.cost) / more.variance for less, more in pairs)
        by_chance = len(fit.descents) - 1  # each further run adds 1
        if rise < _CONSTANT_WORTH_KEEPING + by_chance:
            fit = without
    return fit


def _moved(fit: NoiseFit, noise: NoiseModel, steps: int = _STEPS_IN_A_TURN) -> NoiseFit | None:
    """The runs fitted again under another noise model; None if it has no sound filter."""
    scheme, descents = fit.scheme.with_noise(noise), []
    try:
        if isinstance(scheme, FilterScheme):
            scheme.nominal()
    except AemfError:
        return None
    for last in fit.descents:
        objective = replace(last.objective, scheme=scheme)
        start = objective.try_regress(last.regression.values)
        if start is None:
            return None
        descent = descend(objective, start, tolerance=_ROUGH_TOLERANCE, steps=steps)
        descents.append(descent.after(last.path[:-1]))
    return fit._replace(descents=descents)
