"""Lead a fit past local minima, by noise on every state that is taken away stage by stage.

Over a long record a model drifts out of phase with the plant, which makes local minima. With that
noise, the readings pull the model back before it can drift.

C. P. Vyasarayani, T. Uchida and J. McPhee, *Nonlinear parameter identification in multibody systems
using homotopy continuation*, 2012.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aemf.base.errors import AemfError
from aemf.fit.descent import Fit
from aemf.fit.disturbances import slowed, with_likeliest_rates, with_usual_rates
from aemf.fit.excitation import require_length
from aemf.generators.scheme import Scheme
from aemf.likelihood.first_guess import is_mostly_hidden
from aemf.likelihood.interface import HORIZONS, Likelihood, relaxed_noise
from aemf.numerics.least_squares import Options

#: A simulation stays near the readings if it leaves under this share of their variation.
_NEAR = 0.7
#: A stage need not end on its minimum, which the noise biases.
_STAGE = Options(tolerance=0, acceptable=0, least_share=0.02, most_trials=8)


def stages(
    likelihood: Likelihood, horizons: Sequence[int] = HORIZONS, *, near_healthy: bool
) -> list[Fit]:
    """From the healthy model, as far as the runs are long enough.

    A hidden state makes its noise cheaper by growing louder, which can lead a fit far astray. With
    `near_healthy`, moving a parameter by a factor of e costs as much as a stage's fit would leave.
    """
    values, near, fits = np.zeros(len(likelihood.parameters)), None, list[Fit]()
    stated, longest = likelihood.scheme.noise, max(map(len, likelihood.runs))
    likelihood = with_usual_rates(likelihood)
    for horizon in horizons:
        if fits and 2 * horizon > longest:
            break
        scheme = likelihood.scheme
        strict = scheme.with_noise(replace(stated, factors=scheme.noise.factors))
        plant = likelihood.typical_plant(values, near)
        likelihood = likelihood.with_noise(relaxed_noise(strict, plant, horizon))
        try:
            start = likelihood.linearize(values, near.warm_start if near else (), coarse=True)
        except AemfError:
            if not fits:
                raise
            break  # less noise has led astray, and the last stage stands
        require_length(start)
        parameters = likelihood.parameters.with_prior(start.least_cost if near_healthy else 0)
        fit = Fit(likelihood, parameters, start, [values]).descended(_STAGE, coarse=True)
        fit = replace(fit, parameters=likelihood.parameters)
        near, values = fit.linearization, fit.values
        if fits:  # in the first stage, the noise would pass for any disturbance
            likelihood = with_likeliest_rates(fit)
        fits.append(replace(fit, likelihood=likelihood))
    return fits


def approached(likelihood: Likelihood, *, near_healthy: bool, may_be_pushed: bool = True) -> Fit:
    """Where the stages lead, under the likelihood's own noise, with any disturbances' rates.

    If no trajectory of the model stays near the record, something unmeasured has pushed the plant.
    Noise then stays on the states, as little as will do.
    """
    fits = stages(likelihood, near_healthy=near_healthy)
    first, last = fits[0], fits[-1]
    noise = replace(likelihood.scheme.noise, factors=last.likelihood.scheme.noise.factors)
    strict = last.likelihood.with_noise(noise)
    start = Fit.starting_at(strict, strict.linearize(last.values, last.linearization.warm_start))
    if may_be_pushed and not start.linearization.feasible:
        pushed = first.likelihood.with_noise(replace(first.likelihood.scheme.noise, pushed=True))
        return slowed(replace(first, likelihood=pushed))
    return start


def starts_plainly(scheme: Scheme) -> bool:
    """Whether a nonlinear fit starts from a simulation, and keeps the homotopy for a restart.

    Where the readings give the states, they are the better start: nothing can drift from them.
    """
    return scheme.nonlinear and is_mostly_hidden(scheme) and not scheme.fitted_drifts


def from_a_simulation(likelihood: Likelihood) -> Fit | None:
    """After a coarse descent. None if the healthy model does not stay near the readings."""
    healthy = likelihood.try_linearize(np.zeros(len(likelihood.parameters)), coarse=True)
    if healthy is None or healthy.unexplained > _NEAR:
        return None
    require_length(healthy)
    return Fit.starting_at(likelihood, healthy).descended(_STAGE, coarse=True).moved()
