"""How fast the disturbances of a nonlinear plant move.

One that was wholly free would take up the sensors' noise, and pass it through the plant's
nonlinearity as a bias. So each is a drift, with the rate that makes the record likeliest.

In a *burst*, as at a push or a step of load, it moves far faster than usual. One rate for the whole
record would be set by those. So the rate is multiplied there, by MacKay's rule: scale each variance
by the energy that the smoother finds, over the energy that it expects.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from aemf.base.types import TINY, Array
from aemf.fit.descent import AGAIN, Fit
from aemf.likelihood.band import BandSystem, BandVariances
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run
from aemf.likelihood.shooting import ShootingRun, guessed_tangent, shooting_runs
from aemf.likelihood.timeline import Segment
from aemf.likelihood.variances import LogNormalPrior, fit_variances
from aemf.numerics.banded import Smoother, times
from aemf.numerics.least_squares import Options
from aemf.numerics.residuals import FOLLOWS_INPUTS, SIGNIFICANCE, input_dependence

#: The fit is repeated if a rate has moved by this share.
_SETTLED = 0.25
#: Turns of fitting the rates and the faults; and, within each, the rates and the bursts.
_TURNS, _BURST_TURNS = 4, 3
_IN_A_TURN = replace(AGAIN, most_trials=5)
#: Rates are slowed by this factor so many times at most, until the residual has grown as much.
_SLOWER, _SLOWINGS = 3.0, 12
#: A burst begins with this many times the expected energy. Chance gives that to about one stretch
#: in several thousand, when what is expected is measured on so many simulated runs.
_BURST, _PROBES = 16.0, 8
#: It must also hold this many noise variances: a drift that is all but still has large ratios too.
_LEAST_ENERGY = 8.0
#: A burst's rate is between these multiples of the usual one.
NOTABLE_BURST, _WILDEST = 2.0, 1e6
#: Energies are averaged over this many samples at least, and this share of a segment at most.
_LEAST_WIDTH, _MOST_WIDTH = 5, 0.05


def with_usual_rates(likelihood: Likelihood) -> Likelihood:
    """To begin with: those that show, within a few samples, as much as the sensors' noise."""
    drifts, noise = likelihood.scheme.fitted_drifts, likelihood.scheme.noise
    if not drifts:
        return likelihood
    longest = max(likelihood.runs, key=len)
    usual = guessed_tangent(likelihood.scheme_of(longest), longest).drift_gains()
    factors = np.r_[usual[drifts], noise.factors[len(drifts) :]]
    return likelihood.with_noise(replace(noise, factors=factors))


def with_likeliest_rates(fit: Fit) -> Likelihood:
    """While the faults, the trajectory and the proportions of all other noise stay as they are."""
    likelihood, solved = fit.likelihood, shooting_runs(fit.linearization)
    for _ in range(_BURST_TURNS if likelihood.scheme.fitted_drifts else 0):
        before = _with_rates(likelihood, solved)
        likelihood = _with_bursts(before, solved)
        if all(run.bursts is None for run in (*before.runs, *likelihood.runs)):
            break
    return likelihood


def with_rates_settled(fit: Fit, options: Options = AGAIN) -> Fit:
    """Descend. Any disturbances' rates and the faults are fitted by turns."""
    if not fit.likelihood.scheme.fitted_drifts or fit.likelihood.scheme.noise.slowed:
        return fit.descended(options)
    fit = fit.descended(replace(options, most_trials=_IN_A_TURN.most_trials))
    for _ in range(_TURNS):
        likelihood, before = with_likeliest_rates(fit), fit.likelihood.scheme.noise.gains
        settled = np.allclose(likelihood.scheme.noise.gains, before, rtol=_SETTLED, atol=0)
        if follows_the_inputs(fit.linearization) and (settled or fit.converged):
            return slowed(fit)
        if settled and fit.converged:
            return fit
        fit = fit.under(likelihood).descended(_IN_A_TURN)
    return slowed(fit) if follows_the_inputs(fit.linearization) else fit.descended()


def follows_the_inputs(linearization: Linearization) -> bool:
    if not linearization.feasible or linearization.noiseless:
        return False
    inputs = [segment.inputs for segment in linearization.innovations]
    dependence = input_dependence(linearization.residuals, inputs, feedthrough=False)
    return dependence.share > FOLLOWS_INPUTS and dependence.p_value < SIGNIFICANCE


def slowed(fit: Fit) -> Fit:
    """With the slowest rates that still keep the fit near the readings.

    A residual that follows the inputs is the model's own error, which a fast drift would take for a
    disturbance. The fit would then rest on the fastest motion, where models are at their worst.
    """
    most_cost = _SLOWER**2 * fit.linearization.cost
    roughly = replace(_IN_A_TURN, least_share=0.1)
    for _ in range(_SLOWINGS):
        noise, factors = fit.likelihood.scheme.noise, np.where(_fitted(fit.likelihood), _SLOWER, 1)
        likelihood = fit.likelihood.with_noise(noise.with_gains(noise.gains / factors))
        for _ in range(_BURST_TURNS):
            likelihood = _with_bursts(likelihood, shooting_runs(fit.linearization))
        start = fit.moved(likelihood=likelihood, coarse=True)
        trial = start and start.descended(roughly, coarse=True)
        if trial is None or trial.linearization.least_cost > most_cost:
            break
        fit = trial
    noise = replace(fit.likelihood.scheme.noise, slowed=True)
    return fit.under(fit.likelihood.with_noise(noise)).descended()


def bursts_of(run: Run) -> Array:
    return np.ones(len(run)) if run.bursts is None else run.bursts


def _fitted(likelihood: Likelihood) -> Array:
    """Which of the scheme's noises have rates that are fitted."""
    scheme, places = likelihood.scheme, np.arange(len(likelihood.scheme.noise.gains))
    on_states = places >= len(scheme.noise.sources)
    return np.asarray((places < len(scheme.fitted_drifts)) | (on_states & scheme.noise.pushed))


def _with_rates(likelihood: Likelihood, solved: list[ShootingRun]) -> Likelihood:
    """Each drift is a variance component, and all other noise is one. A first segment suffices."""
    noise, count, systems = likelihood.scheme.noise, len(likelihood.scheme.fitted_drifts), []
    for run, each in zip(likelihood.runs, solved):
        gains = likelihood.scheme_of(run).noise.gains / run.weight
        systems.append(_system(each, each.segments[0], gains, bursts_of(run)))
    component = np.minimum(np.arange(systems[0].chain.on_noise.shape[2]), count)
    dof = sum(chain.measured.sum() - chain.order for chain, _ in systems)
    variances = BandVariances(systems, component == np.arange(count + 1)[:, None], dof)
    start = np.full(count + 1, variances.best_common_factor(np.ones(count + 1)) + TINY)
    prior = LogNormalPrior.on_proportions(np.zeros(count + 1), np.ones(count + 1, bool))
    weights = fit_variances(variances, start, prior).weights
    changes = np.pad(weights[:-1] / weights[-1], (0, len(noise.factors) - count), constant_values=1)
    return likelihood.with_noise(replace(noise, factors=noise.factors * np.sqrt(changes)))


def _system(solved: ShootingRun, segment: Segment, gains: Array, bursts: Array) -> BandSystem:
    tangent = solved.model(segment)
    chain = tangent.chain(gains, tangent.timeline.at_nodes(bursts[segment.rows]))
    return BandSystem(chain, tangent.right_side)


def _with_bursts(likelihood: Likelihood, solved: list[ShootingRun]) -> Likelihood:
    """After one more step of MacKay's rule."""
    runs = []
    for run, each in zip(likelihood.runs, solved):
        bursts, gains = bursts_of(run).copy(), likelihood.scheme_of(run).noise.gains
        for segment in each.segments:
            system, nodes = (
                _system(each, segment, gains, bursts),
                each.model(segment).timeline.nodes[0],
            )
            ratios, energies, width = _energies(system, nodes, _fitted(likelihood))
            begins, before = (ratios > _BURST) & (energies > _LEAST_ENERGY), bursts[segment.rows]
            bursting = (before > 1) | ndimage.maximum_filter1d(begins, width)
            bursts[segment.rows] = np.where(
                bursting, np.clip(before * np.sqrt(ratios), 1, _WILDEST), 1
            )
        runs.append(replace(run, bursts=bursts if bursts.max() > NOTABLE_BURST else None))
    return likelihood.with_runs(runs)


def _energies(system: BandSystem, rows: Array, fitted: Array) -> tuple[Array, Array, int]:
    """About each row: found over expected, and found. Then the samples that are summed."""
    chain, right_side = system
    nodes, _, sources = chain.on_noise.shape
    draws = np.random.default_rng(0).standard_normal((_PROBES, nodes, sources))
    squares = Smoother(chain).solve(np.r_[right_side, times(chain.on_noise, draws)]).noise ** 2
    energies = squares[..., np.flatnonzero(fitted)].sum(2)
    found = energies[0] * squares[1:].mean() / (squares[0].mean() + TINY)
    expected = energies[1:].mean(0)
    # The smoother resolves one value of a drift in about ``1 / expected`` samples.
    width = int(max(_LEAST_WIDTH, min(2 / (np.median(expected) + TINY), _MOST_WIDTH * nodes)))
    found, expected = np.maximum(ndimage.uniform_filter1d([found, expected], width), TINY)
    ratios = (found / expected)[rows]
    ratios /= max(1.0, float(np.median(ratios)))  # a model's error raises them all
    return ratios, width * found[rows], width
