"""Choose a method's scheme by its name."""

from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.generators.optimal import OptimalScheme
from aemf.generators.polynomial import AnalogScheme, PolynomialScheme
from aemf.generators.polynomial_design import MAX_DEGREE
from aemf.generators.scheme import FilterScheme, Problem, Scheme
from aemf.models.interface import NonlinearModel

METHODS = ("optimal", "polynomial")


def scheme_for(
    problem: Problem, method: str, *, poles: ArrayLike | None = None, degree: int | None = None
) -> Scheme:
    """The scheme, with a linear plant's filters designed and checked."""
    scheme: FilterScheme
    if method == "polynomial":
        problem.model.linear('method="polynomial"')
        if degree is not None:
            degree = checks.count(degree, "degree", least=0, most=MAX_DEGREE)
        if problem.noise.drifts:
            raise AemfError(
                'A Drift needs method="optimal". For the polynomial method, list that input among '
                "the disturbances."
            )
        if problem.model.delays.present:
            raise AemfError(
                'Delays need method="optimal". For the polynomial method, turn them into states '
                "with system.sample(dt)."
            )
        kind = PolynomialScheme if problem.model.ports.dt else AnalogScheme
        scheme = kind(problem, poles=poles, degree=degree)
    elif poles is not None or degree is not None:
        raise AemfError(
            'poles and degree belong to method="polynomial"; the optimal method chooses its '
            "own. Leave them out, or change the method."
        )
    elif isinstance(problem.model, NonlinearModel):
        if problem.signatures:
            problem.model.linear("A signature")
        return Scheme(problem)
    else:
        scheme = OptimalScheme(problem)
    scheme.nominal()  # design now, so that a filter that fails its check is refused now
    return scheme


def optimal_scheme(problem: Problem) -> Scheme:
    """The scheme of maximum likelihood. It designs no filters until they are asked for."""
    return Scheme(problem) if isinstance(problem.model, NonlinearModel) else OptimalScheme(problem)
