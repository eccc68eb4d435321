"""The optimal method's scheme: sample the plant and its derivatives, then design on the samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.generators.optimal_design import StructureChange, design_optimal
from aemf.generators.public import Generators, labelled_generators
from aemf.generators.scheme import LONG_MEMORY, FilterScheme, Problem, VaryingTerm
from aemf.models.families import small_generic_faults
from aemf.models.parameters import Signature
from aemf.numerics.lti import LTI, concatenated


class _ModulatedDerivative(NamedTuple):
    """A derivative of the plant that a signature multiplies."""

    unknown: int
    derivative: int  # its place in the stack of derivatives
    signature: Signature


class OptimalScheme(FilterScheme):
    """Whitened state-space filters on the sampled plant."""

    optimal = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        #: The numerical settings that served the healthy plant, and so are tried first elsewhere.
        self._first_attempt = 0

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        try:
            return self._at_or_beside(point, memory or self.problem.memory)
        except AemfError:
            if memory is not None:
                raise
            # A slow mode that the outputs barely show cannot be hurried; it is stable all the same.
            return self._at_or_beside(point, LONG_MEMORY)

    def generators(self) -> Generators:
        filters, first_fault = self.nominal(), len(self.problem.offsets)
        terms = filters.terms.pick(slice(first_fault, first_fault + len(self.ports.faults)))
        without_constant = slice(-1)
        A, B, C, D = replace(filters, terms=terms).joint.inputs(without_constant)
        uses_residual_state = terms.A.any() or terms.C.any()
        states = slice(None) if uses_residual_state else slice(len(A) - filters.base.order)
        outputs = slice(-filters.channels)  # all but the residual
        return labelled_generators(
            residual=filters.base.inputs(without_constant),
            regressors=LTI(A[states, states], B[states], C[outputs, states], D[outputs]),
            ports=self.ports,
            dt=self.dt,
        )

    def _at_or_beside(self, point: Array, memory: float) -> Filters:
        try:
            return self._design(point, memory)
        except StructureChange:
            # A fault opens a path that is closed just here. Right beside it, all is smooth.
            beside = point.copy()
            beside[self.parameters.faults] += small_generic_faults(len(self.ports.faults))
            return self._design(beside, memory)

    def _design(self, point: Array, memory: float) -> Filters:
        faults = point[self.parameters.faults]
        plant, derivatives = self.plant_and_derivatives(faults)
        modulated = [_ModulatedDerivative(*coefficient) for coefficient in self.parameters.varying]
        if not self.ports.dt:
            derivatives, modulated = self._split_by_timing(derivatives, modulated)
        delays, delay_derivatives = self.model.delays.at(faults), self.model.delays.per_fault
        delay_derivatives = np.pad(
            delay_derivatives, ((0, len(derivatives.A) - len(delay_derivatives)), (0, 0))
        )
        plant, derivatives = self.sampler.plant_and_derivatives(
            plant, derivatives, delays, delay_derivatives
        )
        plant = self.noise.from_white(plant, self.sizes, self.dt)
        derivatives = self.noise.from_white(derivatives, self.sizes, self.dt, derivative=True)
        found = design_optimal(
            plant, derivatives, self.sizes, memory=memory, first_attempt=self._first_attempt
        )
        if not self._nominal:
            self._first_attempt = found.attempt
        by_unknown = self._by_unknown(found.noise.covariance_derivatives)
        filters = self._assemble(
            found.base,
            found.terms.pick(slice(len(self.ports.faults))),
            [
                VaryingTerm(m.unknown, found.terms.pick(m.derivative), m.signature)
                for m in modulated
            ],
            point=point,
            noise=replace(found.noise, covariance_derivatives=by_unknown),
        )
        if not self.noise.colours:
            return filters
        if len(self.noise.colours) != filters.channels:
            raise AemfError("The plant has another number of residuals here than its baseline.")
        return filters.followed_by(self.noise)

    def _split_by_timing(
        self, derivatives: LTI, modulated: list[_ModulatedDerivative]
    ) -> tuple[LTI, list[_ModulatedDerivative]]:
        """A signature acts on the states all through a sample, and on the outputs at its start.

        So each part gets a derivative of its own, and the first takes the mid-sample's value.
        """
        split = []
        for unknown, derivative, signature in modulated:
            A, B, C, D = derivatives.pick([derivative])
            on_states, on_outputs = LTI(A, B, 0 * C, 0 * D), LTI(0 * A, 0 * B, C, D)
            for part, shift in ((on_states, self.dt / 2), (on_outputs, 0.0)):
                if part.packed().any():
                    shifted = replace(signature, shift=shift)
                    split.append(_ModulatedDerivative(unknown, len(derivatives.A), shifted))
                    derivatives = concatenated(derivatives, part)
        return derivatives, split

    def _by_unknown(self, by_fault: Array | None) -> Array | None:
        """The covariance's derivatives for each unknown: zero for offsets and signatures."""
        if by_fault is None:
            return None
        by_unknown = np.zeros((len(self.parameters), *by_fault.shape[1:]))
        for i, row in enumerate(self.parameters):
            if row.role == "fault" and not row.signature:
                by_unknown[i] = by_fault[row.index]
        return by_unknown
