"""A linear plant's filters as the C monitor takes them, and how they round in single precision."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.baseline.contents import Healthy
from aemf.generators.filters import Filters
from aemf.generators.scheme import FilterScheme
from aemf.monitor.conditions import ConditionLog
from aemf.monitor.screening import samples_to_begin
from aemf.numerics.lti import LTI, r_factor, resolvent, response, transposed
from aemf.numerics.unknown_state import DIFFUSE, Transient, state_scales

#: The first state's prior, beside the noise. In double precision it is as wide as `Projection`'s.
_FIRST_PRIOR, _FIRST_PRIOR_IF_SINGLE = 1e7, 1e5
#: Between the filters of a rig that follows its conditions, first order should be off by this many
#: standard deviations of the noise; and may be off by the second.
SMALL_ERROR, _LARGEST_ERROR = 0.02, 0.3
#: There are so many of those at most, with so many numbers in all, for so many tried conditions.
_MOST_FILTERS, _MOST_NUMBERS, _TRIED = 48, 100_000, 4000
#: For a second difference: the step in natural sizes, and the distance from the unit circle.
_STEP, _CLEARANCE = 1e-3, 1e-3
#: The relative error of a few operations in single precision.
_SINGLE_ROUNDING = 2.0**-24


class FilterTable(NamedTuple):
    """The fields of ``filter_table`` in c/numbers.c, in its order."""

    A_less_one: Array
    B: Array
    C: Array
    D: Array
    derivatives: Array
    visibility: Array
    first_prior: Array
    second_prior: Array
    first_loss: Array
    second_loss: Array
    shifts: Array
    point: Array

    @classmethod
    def of(cls, scheme: FilterScheme, shifts: Array, *, is_single: bool) -> "FilterTable":
        """For the rig that is healthy at these faults."""
        if shifts.any():
            scheme = scheme.with_problem(
                replace(scheme.problem, model=scheme.model.rebased(shifts))
            )
        filters, first_samples = scheme.nominal(), samples_to_begin(scheme)
        transient = Transient(filters.base, 1, max(round(scheme.problem.memory), first_samples))
        # States of like visibility, turned so that A is as good as triangular.
        scales = transient.state_scales
        base, terms = (x.inputs(slice(-1)).rescaled(1 / scales) for x in _stacks(scheme, filters))
        triangular, Z = linalg.schur(base.A) if base.order else (base.A, base.A)
        derivatives = LTI(Z.T @ terms.A @ Z, Z.T @ terms.B, terms.C @ Z, terms.D).packed()
        first = _FIRST_PRIOR_IF_SINGLE if is_single else _FIRST_PRIOR
        first_root = first * Z.T * state_scales(filters.base, first_samples) / scales
        return cls(
            A_less_one=triangular - np.eye(base.order),
            B=Z.T @ base.B,
            C=base.C @ Z,
            D=base.D,
            derivatives=derivatives.transpose(1, 2, 0),
            visibility=_upper(transient.observability * scales @ Z),
            first_prior=_upper(first_root.T[:, ::-1])[::-1, ::-1],
            second_prior=DIFFUSE * np.eye(base.order),
            first_loss=first * transient.input_scales[:-1],
            second_loss=DIFFUSE * transient.input_scales[:-1],
            shifts=shifts,
            point=filters.point[scheme.parameters.faults],
        )

    def rounding(self) -> Array:
        """What single precision adds to the residual at most, for each signal at a size of 1.

        Each product errs in proportion to its size. Such errors may last, so they count as if they
        came at the frequency at which the filter passes them best.
        """
        A, angles = self.A_less_one + np.eye(len(self.B)), np.r_[0, np.geomspace(1e-4, np.pi, 60)]
        points = np.exp(1j * np.r_[angles, np.abs(np.angle(np.linalg.eigvals(A)))])
        states = np.abs(resolvent(A, self.B, points)) ** 2
        passed = np.abs(transposed(resolvent(A.T, self.C.T, points))) ** 2
        in_states = self.A_less_one**2 @ states + self.B**2
        errors = passed @ in_states + self.C**2 @ states + self.D**2
        return _SINGLE_ROUNDING * np.sqrt(errors.max((0, 1)))


def curvatures(scheme: FilterScheme) -> Array:
    """For each fault, its second-order effect on the residual over its first, at a size of 1.

    It is large for one that moves a sharp resonance. That is under a broad input, and so it is
    doubled for one that aims at the resonance.
    """
    sizes, filters, ranges = scheme.sizes, scheme.nominal(), scheme.model.ranges
    points = np.exp(_CLEARANCE + 1j * np.linspace(0, np.pi, 500))
    to_residual = response(filters.base.inputs(slice(sizes.y)), points)

    def effect(faults: Array) -> Array:
        plant = scheme.loop(faults, None).inputs(sizes.known_columns)
        return np.asarray(to_residual @ response(plant, points)[:, : sizes.y])

    steps = np.where(ranges.upper > -ranges.lower, _STEP, -_STEP) / scheme.model.fault_scales
    healthy, found = effect(0 * steps), []
    for step in np.diag(steps):
        once, twice = effect(step) - healthy, effect(2 * step) - healthy
        found.append(np.linalg.norm(twice - 2 * once) / (np.linalg.norm(once) + TINY))
    return np.asarray(found / np.abs(steps))


def _stacks(scheme: FilterScheme, filters: Filters) -> tuple[LTI, LTI]:
    return filters.base, filters.terms.pick(scheme.parameters.faults)


def _upper(matrix: Array) -> Array:
    """The square R factor."""
    return (
        r_factor(np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)])) if matrix.size else matrix
    )


def filter_tables(
    scheme: FilterScheme, healthy: Healthy | None, *, is_single: bool
) -> tuple[list[FilterTable], Array]:
    """So many that one is near the rig under any conditions; and what a sample tells of the faults.

    Each next one is for the conditions that are worst served so far.
    """
    faults = len(scheme.ports.faults)
    tables = [FilterTable.of(scheme, np.zeros(faults), is_single=is_single)]
    if healthy is None or not healthy.conditions.needed:
        return tables, np.zeros((faults, faults))
    conditions, covered, log = healthy.conditions, healthy.conditions.covered, ConditionLog(healthy)
    log.add(conditions.centre, 0, 1, "")
    assert log.trace is not None
    shares = np.random.default_rng(0).uniform(-0.05, 1.05, (_TRIED, len(covered.names)))
    shifts = conditions.shifts(
        covered.lowest + shares.clip(0, 1) * (covered.highest - covered.lowest)
    )
    most = np.clip(_MOST_NUMBERS // sum(x.size for x in tables[0]), 3, _MOST_FILTERS)
    errors = log.trace.errors_of_first_order(shifts)
    while errors.max() > SMALL_ERROR and len(tables) < most:
        tables.append(FilterTable.of(scheme, shifts[errors.argmax()], is_single=is_single))
        changes = conditions.counted_from(shifts, tables[-1].shifts)
        errors = np.minimum(errors, log.trace.errors_of_first_order(changes))
    is_alike = all(x.derivatives.shape == tables[0].derivatives.shape for x in tables)
    if errors.max() > _LARGEST_ERROR or not is_alike:
        raise AemfError(
            f"The rig follows {quoted(conditions.needed)} further than {len(tables)} filters can. "
            "Calibrate over a narrower range, or export for fixed conditions, with "
            f"baseline=baseline.under({conditions.needed[0]}=...)."
        )
    return tables, log.trace.information
