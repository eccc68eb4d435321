"""Where the two methods meet: a scheme gives `Filters` at any point of linearisation."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError, IdentifiabilityError
from aemf.data.record import Record
from aemf.generators.filters import Filters, Modulation
from aemf.generators.optimal import StructureChange, design_optimal
from aemf.generators.public import RegressorGenerator, ResidualGenerator
from aemf.generators.unknowns import Unknowns
from aemf.model.experiment import Experiment
from aemf.model.families import Sampled
from aemf.model.identifiability import Identifiability
from aemf.model.simulation import simulate
from aemf.model.system import DAESystem
from aemf.numerics.lti import LTI, close_loop, concatenated, stack, static, with_inputs_shown
from aemf.numerics.sampling import sample, sample_slopes

#: A modulated regressor term: the unknown it belongs to, its matrices, and its function of time.
Term = tuple[int, LTI, Modulation]
#: In samples: as good as no limit on how long a filter remembers.
LONG_MEMORY = 1e7


class Scheme:
    """A system, its unknowns, and a way to design generators for them."""

    #: Whether the filters, left to themselves, run ahead of the sampler.
    analog = False

    def __init__(
        self, system: DAESystem, dt: float, input_hold: str, unknowns: Unknowns, memory: float
    ) -> None:
        self.system, self.dt, self.input_hold = system, dt, input_hold
        self.unknowns, self.memory = unknowns, memory
        self.origin = np.zeros(len(unknowns.offsets) + len(system.names))
        self._nominal: dict[bool, Filters] = {}
        plant, slopes = (part.packed() for part in system._linearise())
        ratios = np.abs(slopes) / np.where(plant != 0, np.abs(plant), np.inf)
        sizes = ratios.max((1, 2))
        #: Each fault's effect relative to the model's entries, at most 1; 0 for offsets.
        self.fault_scales = np.where(sizes > 0, np.minimum(sizes, 1), 1e-6)
        self.scales = np.r_[
            np.zeros(len(unknowns.offsets)), self.fault_scales[list(unknowns.owners)]
        ]

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        """The filters at `point`: the offsets, then the faults."""
        raise NotImplementedError

    def nominal(self, analog: bool = False) -> Filters:
        """The healthy plant's filters."""
        if analog not in self._nominal:
            self._nominal[analog] = self.filters(self.origin, analog=analog)
        return self._nominal[analog]

    def require_identifiable(self) -> None:
        """Refuse faults that no data could determine."""
        report = self.identifiability
        if not report:
            sentences = [*report._sentences(), "List fewer faults, or measure more."]
            raise IdentifiabilityError(" ".join(sentences), report._lost())

    @cached_property
    def identifiability(self) -> Identifiability:
        """Of the faults that are constant: a signature can set its fault apart from the rest."""
        varying = {owner for _, owner, _ in self.unknowns.varying}
        return self.system._identifiability([i for i in self.unknowns.owners if i not in varying])

    def generators(self) -> tuple[ResidualGenerator, RegressorGenerator]:
        """The public form of the healthy plant's filters."""
        filters = self.nominal()
        n, p, first = filters.base.order, filters.channels, len(self.unknowns.offsets)
        terms = filters.terms.pick(slice(first, first + len(self.system.names)))
        A, B, C, D = replace(filters, terms=terms).joint.inputs(slice(-1))
        kept = slice(None) if terms.A.any() or terms.C.any() else slice(len(A) - n)
        regressors = LTI(A[kept, kept], B[kept], C[:-p, kept], D[:-p])
        return self._labelled(filters.base.inputs(slice(-1)), regressors, self.dt, None)

    def at(self, faults: Array) -> "Scheme":
        """The same method for the system with these faults built in."""
        return type(self)(
            self.system.at(faults), self.dt, self.input_hold, self.unknowns, self.memory
        )

    def source(self, record: Record, rows: tuple[list[int], list[int]]) -> Array | None:
        """The record's analog signals if these filters made them; None to filter its samples."""
        return None

    def check_sampling(self, inputs: list[Array] | None) -> None:
        """Refuse samples too slow for the filters. `inputs` is None if they are not known yet."""

    def front(self, plants: LTI, modulations: Array | None = None) -> LTI:
        """The plants, with the outputs of any analog filters after their own."""
        return plants

    def driven(self, experiment: Experiment) -> tuple[Any, Experiment]:
        """The arguments with which `model.simulation` runs the plant and any analog filters."""
        return self.system._plants, experiment

    def simulate(self, experiment: Experiment) -> Record:
        """Run the plant, with any analog filters."""
        return self.system._record(simulate(*self.driven(experiment)), self.dt)

    def signal_rows(self, rows: int) -> slice:
        """Which of a simulation's `rows` the filters take."""
        return slice(rows)

    def loop(self, faults: Array, controller: LTI | None) -> LTI:
        """The discrete system from [u; d; w] to y, any analog signals, and the u received."""
        plant, sizes = self.front(self.system.at(faults)._plant()), self.system._sizes
        if not self.system.dt:
            plant = sample(plant, self.dt, self._sampled().linear(plant))
        plant = with_inputs_shown(plant, sizes.u)
        return plant if controller is None else close_loop(plant, controller)

    def _sampled(self) -> Sampled:
        return Sampled(self.system._family, self.system._sizes, self.dt, self.input_hold)

    def _assemble(
        self,
        base: LTI,
        terms: LTI,
        varying: list[Term],
        point: Array,
        shifts: Array,
        **statistics: Any,
    ) -> Filters:
        """Add offsets and signatures. `shifts` has, for each of [y; u], what a unit offset adds."""
        unknowns, first = self.unknowns, len(self.unknowns.offsets)
        shifts, width = shifts[:, list(unknowns.offset_rows)], base.B.shape[1]
        extend = np.hstack([np.eye(width), -shifts @ point[:first, None]])
        parts = [terms.after(extend)] + [stack([term]).after(extend) for _, term, _ in varying]
        if first:
            blank = base._replace(A=0 * base.A, C=0 * base.C)
            last = np.eye(1, width + 1, width)
            parts.insert(0, stack([blank.after(shift[:, None] * last) for shift in shifts.T]))
        mix = np.zeros((len(unknowns) + 1, len(point) + len(varying) + 1))
        mix[:first, :first] = np.eye(first)
        for j, (owner, signature) in enumerate(zip(unknowns.owners, unknowns.signatures), first):
            mix[j, first + owner] = signature is None
        for k, (j, _, _) in enumerate(varying, len(point)):
            mix[j, k] = 1
        mix[-1, : len(point)], mix[-1, -1] = point, 1
        modulations = {k: term[2] for k, term in enumerate(varying, len(point))}
        return Filters(
            base.after(extend), concatenated(*parts), mix, self.dt, modulations, **statistics
        )

    def _labelled(
        self, residual: LTI, regressors: LTI, dt: float, polynomials: Any
    ) -> tuple[ResidualGenerator, RegressorGenerator]:
        signals, p = self.system.outputs + self.system.inputs, len(residual.C)
        marks = [f"[{j}]" for j in range(p)] if p > 1 else [""]
        names = [name + mark for name in self.system.names for mark in marks]
        return (
            ResidualGenerator(residual, dt, signals, ["residual" + m for m in marks], polynomials),
            RegressorGenerator(regressors, dt, signals, names, polynomials),
        )


class OptimalScheme(Scheme):
    """Whitened state-space filters on the sampled plant."""

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        try:
            return self._smooth(point, memory or self.memory)
        except AemfError:
            if memory is not None:
                raise
            # A slow mode that the outputs barely show cannot be hurried; it is stable all the same.
            return self._smooth(point, LONG_MEMORY)

    def _smooth(self, point: Array, memory: float) -> Filters:
        try:
            return self._filters(point, memory)
        except StructureChange:
            # A fault opens a path that is closed just here. Right beside it, all is smooth.
            nudge = 1e-3 / np.sqrt(np.arange(2, len(self.fault_scales) + 2))
            first = np.zeros(len(self.unknowns.offsets))
            return self._filters(point + np.r_[first, nudge], memory)

    def _filters(self, point: Array, memory: float) -> Filters:
        system, first, m = self.system, len(self.unknowns.offsets), len(self.system.names)
        plant, slopes = system.at(point[first:])._linearise()
        wanted = self.unknowns.varying
        if not system.dt:
            # A signature acts on the states all through a sample, and on the outputs at its start.
            wanted = []
            for j, owner, signature in self.unknowns.varying:
                A, B, C, D = slopes.pick([owner])
                for part, shift in ((LTI(A, B, 0 * C, 0 * D), 0.5), (LTI(0 * A, 0 * B, C, D), 0)):
                    if part.packed().any():
                        wanted.append((j, len(slopes.A), replace(signature, shift=shift * self.dt)))
                        slopes = concatenated(slopes, part)
            linear = self._sampled().linear(plant)
            plant, slopes = (
                sample(plant, self.dt, linear),
                sample_slopes(plant, slopes, self.dt, linear),
            )
        attempt = self._nominal[False].attempt if self._nominal else 0
        found = design_optimal(plant, slopes, system._sizes, memory, attempt)
        spread = None
        if found.spread is not None:
            steady = [signature is None for signature in self.unknowns.signatures]
            spread = found.spread[list(self.unknowns.owners)] * np.array(steady)[:, None, None]
            spread = np.pad(spread, ((first, 0), (0, 0), (0, 0)))
        return self._assemble(
            found.base,
            found.terms.pick(slice(m)),
            [(j, found.terms.pick(k), signature) for j, k, signature in wanted],
            point,
            np.eye(found.base.B.shape[1]),
            expected=found.expected,
            spread=spread,
            attempt=found.attempt,
            idle_noise=None if found.idle_noise is None else static(found.idle_noise),
        )
