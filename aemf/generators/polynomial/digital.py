"""The paper's filters in the model's own time base, which here is discrete."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.generators.check import check_filter
from aemf.generators.filter_scheme import FilterScheme, VaryingTerm
from aemf.generators.filters import Filters, ResidualNoise
from aemf.generators.polynomial.matrices import (
    USE_OPTIMAL,
    Polynomials,
    choose_poles,
    design_polynomials,
)
from aemf.generators.public import Fraction, Generators, labelled_generators
from aemf.generators.scheme import Problem
from aemf.generators.unknowns import Signature
from aemf.model.interface import LinearModel
from aemf.numerics.lti import LTI, balancing, stack, static
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm
from aemf.numerics.nullspace import observer_form
from aemf.numerics.polynomial import PolynomialMatrix, product

#: The regressors are exact algebra here, so a larger relative error means that digits were lost.
_MOST_REGRESSOR_ERROR = 1e-4
#: Where the filters are checked, in the s-plane and per sample: just right of the imaginary axis.
_CHECK_POINTS = np.geomspace(3e-3, 2.9, 9) * (0.01 + 1j)
#: Just above 1, so that this method's residual is never taken to be white.
_LEAST_SPECTRAL_PEAK = 1.001


class ModulatedRow(NamedTuple):
    """A numerator that acts on the signals times a function of time."""

    unknown: int
    numerator: PolynomialMatrix
    signature: Signature


class PolynomialScheme(FilterScheme):
    """``N L / d`` and ``M / d`` for a discrete system.

    With `near`, N(q) is the one closest to that design's.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        poles: ArrayLike | None = None,
        degree: int | None = None,
        near: Polynomials | None = None,
    ) -> None:
        super().__init__(problem)
        self.polynomials = design = design_polynomials(self.model, degree, near)
        numerators = [design.NL, design.M, product(design.N, design.W)]
        numerators += [row.numerator for row in self._modulated(design)]
        needed = max(numerator.degree for numerator in numerators)
        second_order = [*design.F, *(J for row in design.J for J in row)]
        # One pole more than properness needs, so that noise does not pass straight through.
        wanted = max(needed + 1, *(matrix.degree for matrix in second_order))
        self.poles = choose_poles(poles, self.model, needed=needed, wanted=wanted)
        zero_frequency = 1 if self.ports.dt else 0
        #: The leading coefficient of d(q), which gives it unit static gain.
        self.gain = float(1 / np.prod(zero_frequency - self.poles).real)
        self._check(design, self.model)

    @property
    def denominator(self) -> PolynomialMatrix:
        """d(q)."""
        ascending = np.atleast_1d(np.poly(self.poles).real)[::-1]
        return PolynomialMatrix(self.gain * ascending[:, None, None])

    def over_d(self, row: PolynomialMatrix) -> LTI:
        """A row over d(q), in the system's time base. Every row gets the same A and C."""
        if row.degree > len(self.poles):
            raise AemfError(
                f"The filters have degree {row.degree} here, and d(q) only {len(self.poles)} "
                "poles. Give more poles."
            )
        system = LTI(*observer_form(row, self.poles, self.gain))
        return system.rescaled(balancing(system.A))

    def held(self, system: LTI) -> LTI:
        """A filter of the system's time base, from held samples to samples."""
        return system

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        design = self._design(point)
        varying = [
            VaryingTerm(row.unknown, as_term(self._on_samples(row.numerator)), row.signature)
            for row in self._modulated(design)
        ]
        return self._assemble(
            self._on_samples(design.NL),
            fault_terms(design, self._on_samples),
            varying,
            point=point,
            noise=self._residual_noise(design, sensor_noise=static(self._sensor_noise())),
        )

    def generators(self) -> Generators:
        design, each = self.polynomials, np.eye(len(self.ports.faults))
        A, B, C, D = stack([self.over_d(design.M[i]) for i in range(len(each))])
        return labelled_generators(
            residual=self.over_d(design.NL),
            regressors=LTI(np.kron(each, A[0]), np.vstack(list(B)), np.kron(each, C[0]), D[:, 0]),
            ports=self.ports,
            dt=self.ports.dt,
            fraction=Fraction(design, self.denominator),
        )

    def at(self, faults: Array) -> Self:
        return type(self)(self._problem_at(faults), poles=self.poles, near=self.polynomials)

    def _design(self, point: Array) -> Polynomials:
        faults = point[self.unknowns.offset_count :]
        if not faults.any():
            return self.polynomials
        model = self.model.at(faults)
        design = design_polynomials(model, near=self.polynomials)
        self._check(design, model)
        return design

    def _modulated(self, design: Polynomials) -> list[ModulatedRow]:
        """``N φ G`` with φ moved to the right (Section 3.3)."""
        rows, discrete = [], bool(self.ports.dt)
        for unknown, fault, signature in self.unknowns.varying:
            for k, G in enumerate(design.G[fault].commute(discrete=discrete)):
                if discrete:
                    moved = replace(signature, shift=-k * self.dt)
                else:
                    moved = replace(signature, derivative=k, step=self.dt / 2)
                rows.append(ModulatedRow(unknown, product(design.N, G), moved))
        return rows

    def _sensor_noise(self) -> Array:
        """The gain from each noise that reaches no state, to [y; u]."""
        noise = self.model.plant().inputs(self.sizes.noise_columns)
        return np.pad(noise.D[:, ~noise.B.any(0)], ((0, self.sizes.u), (0, 0)))

    def _residual_noise(self, design: Polynomials, *, sensor_noise: LTI) -> ResidualNoise:
        numerator = product(design.N, design.W)
        if not numerator.coefficients.any():  # no noise is stated: suppose some on each output
            numerator = design.NL[:, : self.sizes.y]
        to_residual = self.held(self.over_d(numerator))
        mean_square = h2_norm(to_residual) ** 2 or 1.0
        peak = max(hinf_frobenius_norm(to_residual) ** 2 / mean_square, _LEAST_SPECTRAL_PEAK)
        return ResidualNoise(mean_square, spectral_peak=peak, sensor_noise=sensor_noise)

    def _on_samples(self, row: PolynomialMatrix) -> LTI:
        return self.over_d(row)

    def _check(self, design: Polynomials, model: LinearModel) -> None:
        plant, slopes = model.plant_and_slopes()
        base, terms = self.over_d(design.NL), fault_terms(design, self.over_d)
        points = np.exp(_CHECK_POINTS) if self.ports.dt else _CHECK_POINTS / self.dt
        errors = check_filter(plant, slopes, self.sizes, base, terms, points=points)
        if not errors.acceptable or errors.regressors > _MOST_REGRESSOR_ERROR:
            raise AemfError(f"The polynomial arithmetic lost accuracy ({errors}). {USE_OPTIMAL}")


def as_term(system: LTI) -> LTI:
    """A filter with the residual's own A and C, in the form of a term of `Filters`."""
    return system._replace(A=np.zeros_like(system.A), C=np.zeros_like(system.C))


def fault_terms(design: Polynomials, realise: Callable[[PolynomialMatrix], LTI]) -> LTI:
    """The stack of ``Mᵢ / d``."""
    return stack([as_term(realise(design.M[i])) for i in range(design.M.shape[0])])
