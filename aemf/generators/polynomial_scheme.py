"""The paper's filters in the system's own time base: digital, or analog ahead of the sampler."""

from dataclasses import replace
from typing import Any

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.generators.check import check_filter
from aemf.generators.filters import Filters
from aemf.generators.polynomial import USE_OPTIMAL, Polynomials, choose_poles, design_polynomials
from aemf.generators.public import RegressorGenerator, ResidualGenerator
from aemf.generators.scheme import Scheme
from aemf.generators.unknowns import Signature, Unknowns
from aemf.model.system import DAESystem
from aemf.numerics.lti import LTI, balancing, stack, static
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm
from aemf.numerics.nullspace import observer_form
from aemf.numerics.polynomial import PolynomialMatrix, product

#: A modulated numerator: the unknown it belongs to, the row, and its function of time.
Row = tuple[int, PolynomialMatrix, Signature]


class PolynomialScheme(Scheme):
    """``N L / d`` and ``M / d`` for a discrete system."""

    def __init__(
        self,
        system: DAESystem,
        dt: float,
        input_hold: str,
        unknowns: Unknowns,
        memory: float,
        poles: Any = None,
        degree: int | None = None,
        near: Polynomials | None = None,
    ) -> None:
        super().__init__(system, dt, input_hold, unknowns, memory)
        self.polynomials = design = design_polynomials(system, degree, near)
        rows = [design.NL, design.M, *(row for _, row, _ in self._modulated(design))]
        needed = max(row.degree for row in [*rows, product(design.N, design.W)])
        second_order = [*design.F, *(J for row in design.J for J in row)]
        # One pole more than properness needs, so that noise does not pass straight through.
        wanted = max(needed + 1, *(matrix.degree for matrix in second_order))
        self.poles = choose_poles(poles, system, needed, wanted)
        self.gain = float(1 / np.prod((1 if system.dt else 0) - self.poles).real)
        self._check(design, system)

    @property
    def denominator(self) -> PolynomialMatrix:
        """d(q)."""
        return PolynomialMatrix(
            self.gain * np.atleast_1d(np.poly(self.poles).real)[::-1, None, None]
        )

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
        base, terms, varying = self._realised(design)
        sizes, noise = self.system._sizes, self._sensor_noise()
        return self._assemble(
            base,
            terms,
            varying,
            point,
            np.eye(sizes.y + sizes.u),
            idle_noise=static(noise),
            **self._noise_statistics(design),
        )

    def generators(self) -> tuple[ResidualGenerator, RegressorGenerator]:
        design, eye = self.polynomials, np.eye(len(self.system.names))
        A, B, C, D = stack([self.over_d(design.M[i]) for i in range(len(eye))])
        regressors = LTI(np.kron(eye, A[0]), np.vstack(list(B)), np.kron(eye, C[0]), D[:, 0])
        parts = design, self.denominator
        return self._labelled(self.over_d(design.NL), regressors, self.system.dt, parts)

    def at(self, faults: Array) -> Scheme:
        given = self.system.at(faults), self.dt, self.input_hold, self.unknowns, self.memory
        return type(self)(*given, self.poles, near=self.polynomials)

    def _design(self, point: Array) -> Polynomials:
        faults = point[len(self.unknowns.offsets) :]
        if not faults.any():
            return self.polynomials
        system = self.system.at(faults)
        design = design_polynomials(system, near=self.polynomials)
        self._check(design, system)
        return design

    def _modulated(self, design: Polynomials) -> list[Row]:
        """``N φ G`` with φ moved to the right (Section 3.3)."""
        rows = []
        for j, owner, signature in self.unknowns.varying:
            for k, G in enumerate(design.G[owner].commute(discrete=bool(self.system.dt))):
                if self.system.dt:
                    moved = replace(signature, shift=-k * self.dt)
                else:
                    moved = replace(signature, derivative=k, step=self.dt / 2)
                rows.append((j, product(design.N, G), moved))
        return rows

    def _realised(self, design: Polynomials, realise: Any = None) -> tuple[LTI, LTI, list[Any]]:
        realise = realise or self._on_samples

        def term(row: PolynomialMatrix) -> LTI:
            A, B, C, D = realise(row)
            return LTI(0 * A, B, 0 * C, D)

        terms = stack([term(design.M[i]) for i in range(design.M.shape[0])])
        varying = [(j, term(row), signature) for j, row, signature in self._modulated(design)]
        return realise(design.NL), terms, varying

    def _sensor_noise(self) -> Array:
        plant, sizes = self.system._plant(), self.system._sizes
        noise = plant.inputs(slice(sizes.u + sizes.d, None))
        return np.pad(noise.D[:, ~noise.B.any(0)], ((0, sizes.u), (0, 0)))

    def _noise_statistics(self, design: Polynomials) -> dict[str, float]:
        row = product(design.N, design.W)
        if not row.coefficients.any():  # no noise is stated: suppose some on each output
            row = design.NL[:, : self.system._sizes.y]
        noise = self.held(self.over_d(row))
        level = h2_norm(noise) ** 2 or 1.0
        return {"expected": level, "colour": max(hinf_frobenius_norm(noise) ** 2 / level, 1.001)}

    def _on_samples(self, row: PolynomialMatrix) -> LTI:
        return self.over_d(row)

    def _check(self, design: Polynomials, system: DAESystem) -> None:
        plant, slopes = system._linearise()
        base, terms, _ = self._realised(design, self.over_d)
        s = np.geomspace(3e-3, 2.9, 9) * (0.01 + 1j)
        points = np.exp(s) if system.dt else s / self.dt
        errors = check_filter(plant, slopes, system._sizes, base, terms, points=points)
        if not errors.score <= 1 or errors.slope > 1e-4:
            raise AemfError(f"The polynomial arithmetic lost accuracy ({errors}). {USE_OPTIMAL}")
