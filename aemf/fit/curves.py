"""The curves of `Estimate.plot_fit`: each output as measured, as fitted, and as if healthy."""

from dataclasses import replace

import numpy as np

from aemf.base.types import Array
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import FilterScheme, Scheme, with_filters
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.run import Run
from aemf.likelihood.warm_start import WarmStart
from aemf.numerics import filtering
from aemf.numerics.lti import LTI, MARGINAL, radius
from aemf.plots.signals import Outputs

#: The first state is read off so many samples at most. Directions that show less are left at rest.
_FIRST_SAMPLES, _FAINTEST = 2000, 1e-4


def curves_of(fitted_by: Likelihood, values: Array, warm: WarmStart) -> list[Outputs]:
    """For each run. With white process noise any model would follow the readings, so without it."""
    scheme, noise = fitted_by.scheme, replace(fitted_by.scheme.noise, colours=())
    if _is_stable(scheme):
        is_process = [source.kind == "process" for source in noise.sources]
        noise = replace(
            noise, factors=np.where(is_process, 0, noise.factors), on_states=np.zeros(0)
        )
    scheme = optimal_scheme(replace(scheme.problem, noise=noise))
    runs = [Run.matched(run.record, scheme) if run.analog else run for run in fitted_by.runs]
    likelihood = likelihood_of(scheme, runs, share_offsets=fitted_by.share_offsets)
    fit = likelihood.linearize(values, warm)
    fitted = [solved.predictions().from_all for solved in fit.runs]
    runs_alone = not (scheme.sizes.d or noise.drifts or scheme.problem.signatures)
    if runs_alone and _is_stable(scheme, values[likelihood.parameters.faults]):
        healthy = [
            _from_the_same_start(
                likelihood.scheme_of(run), run, values[likelihood.parameters.of_record(i)], curve
            )
            for i, (run, curve) in enumerate(zip(runs, fitted))
        ]
    else:
        healthy = likelihood.healthy_outputs(fit)
    return [
        Outputs(run.seconds, np.where(run.lost_outputs, np.nan, run.outputs), run.wrong, *curves)
        for run, *curves in zip(runs, healthy, fitted)
    ]


def _is_stable(scheme: Scheme, faults: Array | None = None) -> bool:
    """Whether it is linear, and settles both without faults and with these."""
    if not isinstance(scheme, FilterScheme):
        return False
    return max(radius(scheme.undelayed_plant(x).A) for x in (None, faults)) < 1 - MARGINAL


def _from_the_same_start(scheme: Scheme, run: Run, values: Array, fitted: Array) -> Array:
    """The healthy plant's outputs, from the state in which the fitted one starts.

    `values` are the run's own offsets and the faults. Both plants are simulated on an even grid,
    and their difference is added to the `fitted` curve.
    """
    faults, sizes = values[scheme.parameters.faults], scheme.sizes
    offsets = dict(zip(scheme.problem.offsets, values[scheme.parameters.offsets]))
    points = np.arange(round(run.seconds[-1] / run.dt) + 1) * run.dt
    rows = np.maximum(np.searchsorted(run.seconds, points + run.dt / 2) - 1, 0)
    signals = np.vstack([fitted, *run.inputs])[:, rows]
    signals -= [[offsets.get(name, 0.0)] for name in (*scheme.ports.outputs, *scheme.ports.inputs)]
    y, u = np.split(signals, [sizes.y])

    def plant(faults: Array) -> LTI:
        A, B, C, D = with_filters(scheme).loop(faults, None).inputs(sizes.known_columns)
        return LTI(A, B, C[: sizes.y], D[: sizes.y])

    healthy, faulty = plant(0 * faults), plant(faults)
    free = filtering.free_response(faulty.A, faulty.C, min(len(points), _FIRST_SAMPLES))
    decay = (y - filtering.run(faulty, u)[0]).T[: len(free)]
    is_known = ~np.isnan(decay)
    start = np.zeros(faulty.order)
    if faulty.order and is_known.any():
        start = np.linalg.lstsq(free[is_known], decay[is_known], _FAINTEST)[0]
    # A delay that has changed has another number of states. They come after the plant's own.
    healthy_start = np.pad(start, (0, healthy.order))[: healthy.order]
    change = filtering.run(healthy, u, healthy_start)[0] - filtering.run(faulty, u, start)[0]
    return np.asarray(fitted + [np.interp(run.seconds, points, row) for row in change])
