"""The two generators of the paper's Figure 1, as users inspect them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import control

from aemf.base.errors import AemfError
from aemf.models.boundary import state_space
from aemf.models.ports import Ports
from aemf.numerics.lti import LTI
from aemf.numerics.polynomial import PolynomialMatrix


class Numerators(Protocol):
    """The polynomial matrices of a design, by the paper's names."""

    @property
    def N(self) -> PolynomialMatrix: ...
    @property
    def H_inverse(self) -> PolynomialMatrix: ...
    @property
    def M(self) -> PolynomialMatrix: ...
    @property
    def G(self) -> tuple[PolynomialMatrix, ...]: ...
    @property
    def J(self) -> tuple[tuple[PolynomialMatrix, ...], ...]: ...
    @property
    def F(self) -> tuple[PolynomialMatrix, ...]: ...


class Fraction(NamedTuple):
    """The generators of the polynomial method: matrices over one denominator."""

    numerators: Numerators
    denominator: PolynomialMatrix


class _Generator:
    def __init__(
        self,
        system: LTI,
        dt: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        fraction: Fraction | None,
    ) -> None:
        self._system, self._dt, self._inputs, self._outputs = system, dt, inputs, outputs
        self._fraction = fraction

    @property
    def sys(self) -> control.StateSpace:
        """The filter from [y; u]: discrete, or continuous if it is analog."""
        return state_space(self._system, self._dt, self._inputs, self._outputs)

    @property
    def d(self) -> PolynomialMatrix:
        """The denominator d(q), of unit static gain (polynomial method)."""
        return self._polynomials().denominator

    def _polynomials(self) -> Fraction:
        if self._fraction is None:
            raise _NoPolynomials('Only method="polynomial" has polynomial matrices. Use .sys.')
        return self._fraction

    def __repr__(self) -> str:
        base = f"dt = {self._dt:g}" if self._dt else "analog"
        return (
            f"{type(self).__name__} with {self._system.order} states, {base}: "
            f"{', '.join(self._inputs)} -> {', '.join(self._outputs)}"
        )


class _NoPolynomials(AemfError, AttributeError):
    """An `AttributeError` too, so that `hasattr` and inspectors work."""


class ResidualGenerator(_Generator):
    """The filter whose output is zero for the healthy plant, whatever inputs and disturbances do.

    Get it from `FaultEstimator.residual_generator`. With the optimal method its outputs are white
    and of unit variance at the stated noise; with the polynomial method it is ``N L / d``.
    """

    @property
    def N(self) -> PolynomialMatrix:
        """N(q), with ``N H = 0`` and a block row of unit norm (polynomial method)."""
        return self._polynomials().numerators.N

    @property
    def H_inverse(self) -> PolynomialMatrix:
        """The left inverse H†(q) of Remark 3.1 (polynomial method)."""
        return self._polynomials().numerators.H_inverse


class RegressorGenerator(_Generator):
    """The filter whose outputs, weighted by the faults, add up to the residual.

    Get it from `FaultEstimator.regressor_generator`. It has an output for each fault and residual,
    fault by fault, and treats every fault as constant. With the polynomial method it is ``M / d``.
    """

    @property
    def M(self) -> PolynomialMatrix:
        """M(q) of equation (6), a row for each fault (polynomial method).

        Where H†(q) is ill-conditioned, as on sampled plants, each row is ``N Gᵢ`` less a multiple
        of ``N L``; J and F follow suit, so identity (5) holds with these rows.
        """
        return self._polynomials().numerators.M

    @property
    def G(self) -> tuple[PolynomialMatrix, ...]:
        """Gᵢ(q) of Lemma 3.1, as ``G[i]`` (polynomial method)."""
        return self._polynomials().numerators.G

    @property
    def J(self) -> tuple[tuple[PolynomialMatrix, ...], ...]:
        """Jᵢⱼ(q) of identity (5), as ``J[i][j]`` (polynomial method)."""
        return self._polynomials().numerators.J

    @property
    def F(self) -> tuple[PolynomialMatrix, ...]:
        """Fᵢ(q) of identity (5), as ``F[i]`` (polynomial method)."""
        return self._polynomials().numerators.F


class Generators(NamedTuple):
    """Both generators of one estimator."""

    residual: ResidualGenerator
    regressor: RegressorGenerator


def labelled_generators(
    *, residual: LTI, regressors: LTI, ports: Ports, dt: float, fraction: Fraction | None = None
) -> Generators:
    """The two filters from [y; u], with the plant's names on their signals."""
    signals, channels = ports.outputs + ports.inputs, len(residual.C)
    indices = [f"[{j}]" for j in range(channels)] if channels > 1 else [""]
    residual_names = ["residual" + index for index in indices]
    regressor_names = [fault + index for fault in ports.faults for index in indices]
    return Generators(
        ResidualGenerator(residual, dt, signals, residual_names, fraction),
        RegressorGenerator(regressors, dt, signals, regressor_names, fraction),
    )
