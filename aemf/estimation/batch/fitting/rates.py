"""How fast the disturbances of a nonlinear plant move.

One that was wholly free would take up the sensors' noise, and pass it through the plant's
nonlinearity as a bias. So each is a drift, with the rate that makes the record likeliest.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.bursts import bursts_of, with_bursts
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.solvers.band_part import Equations
from aemf.estimation.batch.solvers.nonlinear.part import NonlinearPart
from aemf.estimation.batch.solvers.nonlinear.slack import drift_gains
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.numerics.banded import Smoother
from aemf.numerics.residuals import FOLLOWS_INPUTS, SIGNIFICANCE, input_dependence

#: A rate is sought between these multiples of one that shows, in a few samples, as the noise does.
_SLOWEST, _FASTEST = 1e-6, 1e3
#: It is found to this share, and the fit is repeated if it has moved by the next.
_ROUGHLY, _SETTLED = 0.1, 0.25
#: Turns of fitting the rates and the faults; and, within each, the rates and the bursts.
_TURNS, _BURST_TURNS = 4, 3
#: Steps in the faults in one turn.
STEPS_IN_A_TURN = 5
#: Rates are slowed by this factor so many times at most, until the residual has grown so much.
_SLOWER, _SLOWINGS, _MOST_RESIDUAL = 3.0, 12, 3.0


def with_likeliest_rates(objective: Objective, regression: Regression) -> Objective:
    """While the faults, the course and the proportions of all other noise stay as they are."""
    parts = _parts(regression)
    for _ in range(_BURST_TURNS if objective.scheme.fitted_drifts else 0):
        before = _with_rates(objective, parts)
        objective = _with_bursts(before, parts)
        if all(run.bursts is None for run in (*before.runs, *objective.runs)):
            break
    return objective


def with_rates_settled(descent: Descent) -> Descent:
    """The rates and the faults, fitted by turns."""
    if not descent.objective.scheme.fitted_drifts or descent.objective.slowed:
        return descent
    for _ in range(_TURNS):
        before = descent.objective
        objective = with_likeliest_rates(before, descent.regression)
        settled = np.allclose(objective.scheme.noise.gains, before.scheme.noise.gains, _SETTLED, 0)
        if follows_the_inputs(descent.regression) and (settled or descent.converged):
            return slowed(descent)
        if settled and descent.converged:
            return descent
        descent = descent.continued(objective, steps=STEPS_IN_A_TURN)
    return slowed(descent) if follows_the_inputs(descent.regression) else descent.continued()


def follows_the_inputs(regression: Regression) -> bool:
    if not regression.settled or regression.noiseless:
        return False
    inputs = [piece.inputs for piece in regression.pieces]
    dependence = input_dependence(regression.residuals, inputs, feedthrough=False)
    return dependence.share > FOLLOWS_INPUTS and dependence.p_value < SIGNIFICANCE


def slowed(descent: Descent) -> Descent:
    """With the slowest rates that still keep the fit near the readings.

    A residual that follows the inputs is the model's own error, which a fast drift would take for a
    disturbance. The fit would then rest on the fastest motion, where models are at their worst.
    """
    most_cost = _MOST_RESIDUAL**2 * descent.regression.cost
    descent = descent._replace(objective=replace(descent.objective, rough=True, slowed=True))
    for _ in range(_SLOWINGS):
        objective, parts = descent.objective, _parts(descent.regression)
        noise, slower = objective.scheme.noise, np.where(_fitted(objective), _SLOWER, 1)
        objective = objective.with_noise(noise.with_gains(noise.gains / slower))
        for _ in range(_BURST_TURNS):
            objective = _with_bursts(objective, parts)
        start = objective.try_regress(descent.regression.values)
        if start is None:
            break
        trial = descend(objective, start, tolerance=_ROUGHLY * start.dof, steps=STEPS_IN_A_TURN)
        if trial.regression.least_cost > most_cost:
            break
        descent = trial.after(descent.path[:-1])
    return descent.continued(replace(descent.objective, rough=False))


def _parts(regression: Regression) -> list[NonlinearPart]:
    return [part for part in regression.parts if isinstance(part, NonlinearPart)]


def _fitted(objective: Objective) -> Array:
    """Which of the scheme's noises have rates that are fitted."""
    scheme, places = objective.scheme, np.arange(len(objective.scheme.noise.gains))
    on_states = places >= len(scheme.noise.sources)
    return np.asarray((places < len(scheme.fitted_drifts)) | (on_states & objective.pushed))


def _with_rates(objective: Objective, parts: list[NonlinearPart]) -> Objective:
    """One disturbance after the other. The first segment of a long run tells enough."""
    noise, drifts = objective.scheme.noise, objective.scheme.fitted_drifts
    usual, stretches = drift_gains(parts[0].tangent(parts[0].segments[0])), []
    for run, part in zip(objective.runs, parts):
        gains = objective.scheme_of(run).noise.gains
        gains[drifts] = 1
        stretches.append(part.equations(part.segments[0], gains / run.weight, bursts_of(run)))
    rates = noise.factors[drifts]
    for j in list(drifts) * min(len(drifts), 2):

        def deviance(log_rate: float, j: int = j) -> float:
            return _deviance(stretches, np.where(np.array(drifts) == j, np.exp(log_rate), rates))

        bounds = np.log(usual[j] * np.array([_SLOWEST, _FASTEST]))
        rates[j] = np.exp(minimize_scalar(deviance, bounds=bounds, options={"xatol": _ROUGHLY}).x)
    return objective.with_noise(replace(noise, factors=np.r_[rates, noise.factors[len(rates) :]]))


def _deviance(stretches: list[Equations], rates: Array) -> float:
    """``−2 log L``, with the best common factor on all noise."""
    log_det, cost, dof = 0.0, TINY, 0
    for _, chain, known in stretches:
        gains = np.r_[rates, np.ones(chain.on_noise.shape[2] - len(rates))]
        smoother = Smoother(chain._replace(on_noise=chain.on_noise * gains))
        log_det += smoother.log_det
        cost += np.sum(smoother.solve(known).noise ** 2)
        dof += chain.measured.sum() - chain.order
    return float(log_det + dof * np.log(cost))


def _with_bursts(objective: Objective, parts: list[NonlinearPart]) -> Objective:
    return objective.with_runs(
        with_bursts(run, part, objective.scheme_of(run).noise.gains, _fitted(objective))
        for run, part in zip(objective.runs, parts)
    )
