"""The regression of a nonlinear plant: that of its tangent, along the course that fits best."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from aemf.base.types import Array
from aemf.estimation.batch.solvers.band_part import BandPart, Equations, of_sensors
from aemf.estimation.batch.solvers.nonlinear.course import Along, Slots
from aemf.estimation.batch.solvers.nonlinear.effects import effects_of_unknowns, log_det_slopes
from aemf.estimation.batch.solvers.nonlinear.first_guess import first_guess
from aemf.estimation.batch.solvers.nonlinear.marching import extended, marched
from aemf.estimation.batch.solvers.nonlinear.settling import (
    FULL,
    ROUGH,
    Settled,
    settle,
    tangent_at,
)
from aemf.estimation.batch.solvers.nonlinear.slack import course_from_nothing
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent, Units
from aemf.estimation.batch.solvers.path import Path
from aemf.estimation.batch.solvers.runs import Run
from aemf.estimation.batch.solvers.segments import Segment, split_at_blackouts
from aemf.estimation.batch.solvers.timeline import timeline
from aemf.generators.scheme import Scheme
from aemf.numerics.banded import Chain, Smoother
from aemf.numerics.lti import LTI
from aemf.numerics.unknown_state import STATE_SIGNIFICANCE

#: Of the steps and their derivatives, as a share of the signals' variation.
_RESOLUTION = 1e-5
#: A stable plant's log-determinant stays below this times its states and the log of its nodes.
_STABLE_GROWTH = 4
#: Rows enough to see how large the gains are.
_ROWS_FOR_SIZES = 2**14


class _Kept(NamedTuple):
    """A segment's last tangent, and the right side for the course that it led to."""

    tangent: Tangent
    known: Array


class NonlinearPart(BandPart):
    """With `rough`, it only leads a fit nearer. With `doubt_states`, see `SmoothedPart`."""

    resolution = _RESOLUTION

    def __init__(
        self, scheme: Scheme, run: Run, values: Array, *, doubt_states: bool, rough: bool
    ) -> None:
        offsets, self._faults = np.split(values, [scheme.unknowns.offset_count])
        super().__init__(scheme, run, offsets)
        self._slots, self._rough = Slots(scheme), rough
        self._values = dict(zip(scheme.unknowns.names, values.tolist()))
        self._delays = scheme.model.delays.at(self._faults) / scheme.dt
        block = 2 * len(self._slots.states) + scheme.sizes.y + scheme.sizes.u
        self.segments = split_at_blackouts(run.usable, block=block)
        self._units: Units | None = None
        self._kept: _Kept | None = None
        self._unstable = False
        self.output_gains, self.dof, self.log_det = np.ones(scheme.sizes.y), 0.0, None
        slopes = np.zeros(len(values))
        for segment in self.segments:
            found = self._settled(segment)
            self._add_segment(found, doubt_states)
            if not rough and self._covariance_moves(found):
                slopes[len(offsets) :] += log_det_slopes(found.tangent, found.smoother)
        self._finish(slopes)

    def tangent(self, segment: Segment) -> Tangent:
        """Only a short record's is kept: all of a long one's would fill the memory."""
        if self._kept is not None:
            return self._kept.tangent
        along, course = self._along(segment), self.paths[self.segments.index(segment)].course
        return Tangent(along, course, along.plan(course), self._units, by_faults=False)

    def equations(
        self, segment: Segment, gains: Array | None = None, bursts: Array | None = None
    ) -> Equations:
        tangent = self.tangent(segment)
        known = self._kept.known if self._kept else tangent.known(tangent.course, tangent.misses)
        line = tangent.along.line
        bursts = None if bursts is None else line.at_nodes(bursts[segment.rows])
        return Equations(line, tangent.chain(gains, bursts), known)

    def healthy_outputs(self) -> Array:
        """Of the plant without faults, from this fit's first state and under its disturbances."""
        outputs = self._scheme.sizes.y
        found = np.full((outputs, len(self._run)), np.nan)
        for segment, path in zip(self.segments, self.paths):
            along = self._along(segment).with_faults(0 * self._faults)
            with np.errstate(all="ignore"):  # from where it fails, it is NaN
                course = marched(along, path.course, along.plan(path.course))
                at_nodes = along.outputs(along.columns(course))
            found[:, segment.rows] = np.take_along_axis(at_nodes, along.line.nodes, axis=1)
        return found + self._offsets[:outputs, None]

    def noise_gramian(self) -> None:
        """The regressors come from the model's course, and hold no noise of their own."""
        return None

    def _along(self, segment: Segment) -> Along:
        line = timeline(self._run, segment, self._delays)
        bursts = None if self._run.bursts is None else line.at_nodes(self._run.bursts[segment.rows])
        return Along(self._slots, line, self._faults, self._offsets, bursts)

    def _settled(self, segment: Segment) -> Settled:
        along = self._along(segment)
        times, delay = along.line.times, self._delays.max()
        path = next((path for path in self._run.paths if path.covers(times, delay)), None)
        if path is None and self._rough:  # it has slack of its own
            course, fallback = first_guess(along)
        elif path is None:
            course = fallback = course_from_nothing(along)
        else:
            course, fallback = path.predicted(times, self._values), path.predicted(times, {})
            course, fallback = (along.allowed(guess) for guess in (course, fallback))
            if (known := path.reaches(times, delay)) < len(times):
                course = extended(along, course, known)
        return settle(along, course, fallback, ROUGH if self._rough else FULL, self._units)

    def _add_segment(self, found: Settled, doubt_states: bool) -> None:
        tangent, line = found.tangent, found.tangent.along.line
        self._units, self.output_gains = tangent.units, tangent.units.outputs
        effects = effects_of_unknowns(_at_rest_if_likely(found) if doubt_states else tangent)
        solved = found.smoother.solve(effects)
        self._add(line, effects, np.concatenate([-solved.noise, found.noise]))
        slopes = dict(zip(self._values, zip(self._values.values(), tangent.moves(solved))))
        self.paths = (*self.paths, Path(line.times, found.course, slopes, self._slots.order))
        self.settled = self.settled and found.converged
        self.unit_variance = not tangent.units.floor.any()
        self.step_error = max(self.step_error, float(np.nanmean(tangent.plan.errors)))
        variation = tangent.along.readings.var(1) * line.measured.sum(0) @ self.output_gains**2
        self.error_energy += tangent.plan.resolution**2 * variation
        if line.unknown.any():
            self.dof += self._degrees_of_freedom(found.chain, found.smoother)
        else:
            self.dof += max(line.measured.sum() - found.chain.order, 0)
        if len(self.segments) == 1:
            self._kept = _Kept(tangent, found.known)

    def _covariance_moves(self, found: Settled) -> bool:
        """As it does with any noise on the states, and where the plant is unstable."""
        chain = found.chain
        if not of_sensors(chain).all():
            return True
        stable = _STABLE_GROWTH * chain.order * np.log(len(chain.measured) + 1)
        unstable = not chain.on_free.size and found.smoother.log_det > stable
        self._unstable = self._unstable or unstable
        return unstable

    def _whitened(self, chain: Chain, noise: Array) -> Array:
        """Where each output has one noise and there is no other, that noise is white already."""
        on_outputs = chain.on_noise[0, chain.order :]
        alone = of_sensors(chain).all() and (np.count_nonzero(on_outputs, axis=1) == 1).all()
        if not alone or chain.on_free.size or self._unstable:
            return super()._whitened(chain, noise)
        return np.where(chain.measured, noise @ np.sign(on_outputs).T, np.nan)


def guessed_tangent(scheme: Scheme, run: Run) -> Tangent:
    """Along the first guess of a run's course. It gives the sizes of the plant's gains."""
    delays, faults = scheme.model.delays.seconds / scheme.dt, np.zeros(len(scheme.ports.faults))
    line = timeline(run, Segment(0, min(len(run), _ROWS_FOR_SIZES)), delays)
    along = Along(Slots(scheme), line, faults, np.zeros(len(delays)))
    return tangent_at(along, *first_guess(along))


def guessed_plant(scheme: Scheme, run: Run) -> LTI:
    """A sampled linear plant with the same sizes of gain, from the known inputs."""
    tangent = guessed_tangent(scheme, run)
    return Tangent(tangent.along, tangent.course, tangent.plan, by_inputs=True).from_inputs()


def _at_rest_if_likely(found: Settled) -> Tangent:
    """The tangent for a start at rest, unless the readings show that the plant was moving."""
    tangent, chain, n = found.tangent, found.chain, found.tangent.along.slots.order
    if not n or tangent.course.shape[1] < 2:
        return tangent
    motion = (
        tangent.course[:n, 1] - tangent.course[:n, 0] + tangent.misses[:n, 0]
    ) * tangent.units.states[:n]
    slopes = chain.on_states[0, :n, :n] - np.eye(n)
    to_rest = np.linalg.lstsq(slopes, -motion, rcond=_RESOLUTION**2)[0]
    known = tangent.known(tangent.course, tangent.misses)
    known[0, 0] += chain.on_states[0, :, :n] @ to_rest
    from_rest = Smoother(chain, from_rest=True).solve(known)
    cost, count = np.sum(found.noise**2), max(chain.measured.sum(), 1)
    if np.sum(from_rest.noise**2) - cost > chdtri(n, STATE_SIGNIFICANCE) * cost / count:
        return tangent
    from_rest.states[0, 0, :n] = to_rest
    course = tangent.course + tangent.step(tangent.course, from_rest)
    return Tangent(tangent.along, course, tangent.plan, tangent.units)
