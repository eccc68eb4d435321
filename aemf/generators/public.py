"""The two generators of the paper's Figure 1, as users inspect them."""

from collections.abc import Sequence

import control

from aemf.base.errors import AemfError
from aemf.generators.polynomial import Polynomials
from aemf.model.boundary import state_space
from aemf.numerics.lti import LTI
from aemf.numerics.polynomial import PolynomialMatrix


class _Generator:
    def __init__(
        self,
        system: LTI,
        dt: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        polynomials: tuple[Polynomials, PolynomialMatrix] | None,
    ) -> None:
        self._system, self._dt, self._inputs, self._outputs = system, dt, inputs, outputs
        self._polynomials = polynomials

    @property
    def sys(self) -> control.StateSpace:
        """The filter from [y; u]: discrete, or continuous if it is analog."""
        return state_space(self._system, self._dt, self._inputs, self._outputs)

    @property
    def d(self) -> PolynomialMatrix:
        """The denominator d(q), of unit static gain (polynomial method)."""
        return self._parts()[1]

    def _parts(self) -> tuple[Polynomials, PolynomialMatrix]:
        if self._polynomials is None:
            raise _NoPolynomials('Only method="polynomial" has polynomial matrices. Use .sys.')
        return self._polynomials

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
        return self._parts()[0].N

    @property
    def H_inverse(self) -> PolynomialMatrix:
        """The left inverse H†(q) of Remark 3.1 (polynomial method)."""
        return self._parts()[0].H_inverse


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
        return self._parts()[0].M

    @property
    def G(self) -> tuple[PolynomialMatrix, ...]:
        """Gᵢ(q) of Lemma 3.1, as ``G[i]`` (polynomial method)."""
        return self._parts()[0].G

    @property
    def J(self) -> tuple[tuple[PolynomialMatrix, ...], ...]:
        """Jᵢⱼ(q) of identity (5), as ``J[i][j]`` (polynomial method)."""
        return self._parts()[0].J

    @property
    def F(self) -> tuple[PolynomialMatrix, ...]:
        """Fᵢ(q) of identity (5), as ``F[i]`` (polynomial method)."""
        return self._parts()[0].F
