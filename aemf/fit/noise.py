"""Fit the noise together with the faults, by turns.

Each turn takes a few steps in the faults with the noise held, and then fits the noise to the
residual. Both raise the same likelihood, and the residual grows whiter as they go.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.fit.descent import BRIEF, DECISIVE, Fit
from aemf.fit.uncertainty import uncertainty
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.likelihood.linearization import Innovations
from aemf.likelihood.variances import LogNormalPrior, VarianceComponents, VarianceFit, fit_variances
from aemf.models.noise import Colour, NoiseModel
from aemf.numerics.least_squares import Options
from aemf.numerics.residuals import FOLLOWS_INPUTS, SIGNIFICANCE, burg, input_dependence, whiteness

_MOST_TURNS = 12
#: A turn that lowers −2 log L by less is the last: the levels are within a standard error.
_SETTLED = 1.0
_NO_STEPS = Options(most_trials=0)
#: Noise that the model leaves out is looked for on each state, if there are no more than these.
_MOST_NOISY_STATES = 12
#: The fall of −2 log L for which a drift or a state's noise is kept: a test at 1 %, one-sided.
_WORTH_KEEPING = 5.4
#: A source that is off or faint is tried from where it makes up this share of the spectrum.
_TRIAL_SHARE = 0.1
#: The highest order of a colour, each of which adds a state to the filters; and its turns.
_MOST_COLOUR_ORDER, _COLOUR_TURNS = 16, 2


class NoiseFit(NamedTuple):
    """Where each run's fit stands under the noise that was found."""

    fits: list[Fit]
    relative_stderr: Array  # of each of the noise model's gains

    @property
    def scheme(self) -> Scheme:
        return self.fits[0].likelihood.scheme

    @property
    def innovations(self) -> list[Innovations]:
        return [segment for fit in self.fits for segment in fit.linearization.innovations]

    @property
    def residuals(self) -> list[Array]:
        return [segment.columns[-1] for segment in self.innovations]

    @property
    def coloured(self) -> bool:
        return whiteness(self.residuals) < SIGNIFICANCE

    @property
    def noiseless(self) -> bool:
        return all(fit.linearization.noiseless for fit in self.fits)

    def sensor_factor(self) -> float:
        """The sensors' noise over the stated: the root of its mean square."""
        noise = self.scheme.noise
        noisy = [source.kind == "sensor" and source.level > 0 for source in noise.sources]
        factors = noise.factors[noisy] if any(noisy) else noise.factors
        return float(np.sqrt(np.mean(factors**2) * self.fits[0].linearization.noise_ratio))

    def levels(self) -> dict[str, tuple[float, float]]:
        """Each source's level and its standard error, by name."""
        noise = self.scheme.noise
        names = [source.name for source in noise.sources]
        names += [f"state {state}" for state in self.scheme.model.state_names]
        stated = np.r_[[source.level for source in noise.sources], np.ones(len(noise.on_states))]
        common = np.sqrt(self.fits[0].linearization.noise_ratio) if self.noiseless else 1.0
        found = zip(names, common * stated * noise.gains, self.relative_stderr)
        return {
            name: (float(level), float(level * relative) if level else 0.0)
            for j, (name, level, relative) in enumerate(found)
            if level or j < len(noise.sources)
        }


def fit_noise(fits: list[Fit]) -> NoiseFit:
    """Levels for the stated sources; and, if colour remains, for noise on the states too.

    The fits share the noise and their kind of likelihood, and each has its own faults.
    """
    scheme = fits[0].likelihood.scheme
    found = NoiseFit(fits, np.full(len(scheme.noise.gains), np.inf))
    if found.noiseless:  # there are no levels to tell apart, and `NoiseFit.levels` gives about 0
        return found
    found = _take_turns(found)
    if found.coloured and 0 < scheme.model.order <= _MOST_NOISY_STATES:
        on_states = replace(found.scheme.noise, on_states=np.zeros(scheme.model.order))
        opened = _refitted(found, on_states, _NO_STEPS) or found
        with_states = _take_turns(opened._replace(relative_stderr=0 * opened.scheme.noise.gains))
        if not _is_model_error(with_states, found):
            found = with_states
    return _without_absent_drifts(found)


def fit_colour(levels: NoiseFit) -> NoiseFit:
    """Whiten what the levels leave, by an autoregression on each residual.

    Fitting it and the faults by turns is the method of Cochrane and Orcutt. Whitening true
    noise leaves the faults where they were. If it moves them, as in Hausman's test, the colour is
    the model's own error, which whitening would only amplify. It is then left in.
    """
    if levels.noiseless or not levels.coloured or not levels.fits[0].likelihood.takes_colour:
        return levels
    whitened = plain = levels
    for _ in range(_COLOUR_TURNS):
        colours = tuple(_colour(list(channel)) for channel in zip(*plain.residuals))
        whitened = _refitted(whitened, replace(plain.scheme.noise, colours=colours)) or whitened
        plain = _refitted(whitened, plain.scheme.noise, _NO_STEPS) or plain
    return levels if _moves_the_faults(whitened, levels) else whitened


def _moves_the_faults(richer: NoiseFit, plainer: NoiseFit) -> bool:
    shifts = [
        (after.linearization.values - before.linearization.values) / uncertainty(before).stderr
        for before, after in zip(plainer.fits, richer.fits)
    ]
    return bool(np.median(np.abs(shifts).max(1)) > np.sqrt(DECISIVE))


def _is_model_error(richer: NoiseFit, plainer: NoiseFit) -> bool:
    """Whether noise that was found on the states is dynamics that the model lacks.

    Noise does not follow the inputs. Filters for noise that does would weigh most the frequencies
    at which the model is worst, and move the faults away from their physical values.
    """
    inputs, feedthrough = [x.inputs for x in richer.innovations], richer.scheme.model.feedthrough
    dependence = input_dependence(richer.residuals, inputs, feedthrough=feedthrough)
    return dependence.share > FOLLOWS_INPUTS and _moves_the_faults(richer, plainer)


def _colour(segments: list[Array]) -> Colour:
    samples = sum(map(len, segments))
    # Schwarz's criterion: each coefficient adds a state to the filters, so be sparing.
    polynomial, variance = burg(segments, _MOST_COLOUR_ORDER, penalty=float(np.log(samples)))
    return Colour(tuple((polynomial / np.sqrt(variance)).tolist()))


def _take_turns(found: NoiseFit) -> NoiseFit:
    for _ in range(_MOST_TURNS):
        levels = _best_levels(found.fits)
        refitted = _refitted(found, levels.noise)
        if refitted is None:
            break
        found = refitted._replace(relative_stderr=levels.relative_stderr)
        if levels.improvement < _SETTLED:
            break
    return found


def _without_absent_drifts(found: NoiseFit) -> NoiseFit:
    """A drift that does not move is an unknown constant. Drop it unless the data shows one."""
    for drift in found.scheme.noise.drifts:
        noise = found.scheme.noise
        if noise.factors[drift] or drift in found.scheme.fitted_drifts:
            continue
        without = _refitted(found, replace(noise, absent=noise.absent | {drift}))
        if without is None:
            continue
        pairs = [(a.linearization, b.linearization) for a, b in zip(without.fits, found.fits)]
        rise = sum((less.cost - more.cost) / more.variance for less, more in pairs)
        if rise < _WORTH_KEEPING + len(pairs):  # each run's constant fits one variance by chance
            found = without
    return found


def _refitted(found: NoiseFit, noise: NoiseModel, options: Options = BRIEF) -> NoiseFit | None:
    """The runs fitted again under another noise model; None if it has no sound filter."""
    scheme, fits = found.scheme.with_noise(noise), []
    try:
        if isinstance(scheme, FilterScheme):
            scheme.nominal()
    except AemfError:
        return None
    for fit in found.fits:
        same_model = fit.likelihood.scheme.model is scheme.model
        own = scheme if same_model else fit.likelihood.scheme.with_noise(noise)
        start = fit.moved(likelihood=replace(fit.likelihood, scheme=own))
        if start is None:
            return None
        fits.append(start.descended(options))
    return found._replace(fits=fits)


class _FittedLevels(NamedTuple):
    """A noise model that was fitted."""

    noise: NoiseModel
    relative_stderr: Array  # of each of its gains
    #: The fall of −2 log L from the last levels, at their best common factor.
    improvement: float


def _best_levels(fits: list[Fit]) -> _FittedLevels:
    """For fits under one noise model, each at its own values."""
    noise, components = fits[0].likelihood.scheme.noise, _components(fits)
    present = noise.gains**2 * components.best_common_factor(noise.gains**2)
    shares = components.shares(present)
    reaches = shares > 0
    # A source that is far too weak has no slope on a logarithmic scale, and would stay so.
    start = np.maximum(present, _TRIAL_SHARE / np.maximum(shares, TINY))
    is_stated = np.arange(len(start)) < len(noise.sources)
    prior_mean = np.where(is_stated, 0.0, np.log(start))

    def fit(used: Array) -> VarianceFit:
        prior = LogNormalPrior.on_proportions(prior_mean[used], is_stated[used])
        return fit_variances(components.only(used), start[used], prior)

    # Backward elimination: drop the optional source that is missed least, until each is needed.
    optional = ~is_stated
    optional[noise.drifts] = True
    used, best = reaches, fit(reaches)
    while (optional & used).any() and used.sum() > 1:
        start[used] = best.weights
        subsets = [used & (np.arange(len(used)) != j) for j in np.flatnonzero(optional & used)]
        without, subset = min(((fit(s), s) for s in subsets), key=lambda pair: pair[0].deviance)
        if without.deviance - best.deviance > _WORTH_KEEPING:
            break
        used, best = subset, without

    gains, relative_stderr = np.where(optional, 0.0, noise.gains), np.zeros(len(used))
    gains[used] = np.sqrt(best.weights)
    relative_stderr[used] = np.sqrt(best.log_covariance.diagonal()) / 2
    relative_stderr[~reaches] = np.inf
    improvement = components.deviance(present) - best.deviance
    return _FittedLevels(noise.with_gains(gains), relative_stderr, improvement)


def _components(fits: list[Fit]) -> VarianceComponents:
    """The variances are those at the estimator's own sample time, whatever a run's is."""
    scheme, runs = fits[0].likelihood.scheme, []
    ones = scheme.noise.with_gains(np.ones(len(scheme.noise.gains)))
    for fit in fits:
        # The parameters took their degrees of freedom from the residual.
        shrinkage = np.sqrt(1 + len(fit.parameters) / max(fit.linearization.dof, 1))
        for solved in fit.linearization.runs:
            gains = ones.held_for(solved.run.dt / scheme.dt).gains / solved.run.weight
            runs.append((solved, gains / shrinkage))
    return fits[0].likelihood.variance_components(runs)
