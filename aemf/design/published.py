"""Input design as the paper has it: Algorithm 1, and the relaxation of Proposition 4.2."""

import warnings

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.progress import Progress
from aemf.base.types import Array
from aemf.design.certificate import in_one
from aemf.design.constraints import Constraints
from aemf.design.limits import AmplitudeLimit, EnergyLimit, TotalEnergyLimit
from aemf.design.steady_state import Information

MAX_ITERATIONS = 20_000
#: Period times inputs in the full relaxation, whose unknowns grow with the square of it.
MAX_FULL = 400
_DECAY = 50  # the paper's L
#: The default step τ, as a share of the input's energy over the criterion's bound.
_STEP_SHARE = 0.05
#: Algorithm 1 stops at this relative change of the running mean, or of the input's energy.
_SETTLED, _UNMOVED = 2e-5, 1e-12
#: Dykstra's projections: the most sweeps, and the relative change that ends them.
_MOST_SWEEPS, _PROJECTED = 200, 1e-9
#: The accuracy asked of SCS, and the size below which an entry is left out of its sparse matrices.
_SOLVER_TOLERANCE, _ROUNDING = 1e-6, 1e-12
#: When SCS gives up.
_SOLVER_SECONDS = 60


def objective_and_subgradient(information: Information, inputs: Array) -> tuple[float, Array]:
    """Theorem 4.1."""
    features = information.features(inputs)
    values, vectors = np.linalg.eigh(features @ features.T)
    least = vectors[:, 0]
    return values[0], 2 * information.adjoint(np.outer(least, least @ features))


def subgradient_ascent(
    information: Information,
    constraints: Constraints,
    *,
    bound: float,
    step: float | None,
    rng: np.random.Generator,
    bar: Progress,
) -> Array:
    """Algorithm 1; gives its best iterate.

    The paper's step and tolerances suit its own example alone. Here they are relative to `bound`
    and the input's size, in about the proportions that they have there.
    """
    kinds = (EnergyLimit, TotalEnergyLimit, AmplitudeLimit)
    others = [limit for limit in constraints.limits if not isinstance(limit, kinds)]
    if others:
        raise AemfError(
            f'Algorithm 1 knows only the limits of Remark 4.1, not {others}. Use method="auto".'
        )
    shape = (len(constraints.scale), constraints.period)
    inputs = constraints.stretched(rng.standard_normal(shape) * constraints.scale[:, None])
    energy = constraints.period * np.sum(constraints.scale**2 + constraints.centre**2)
    tau, project = step or _STEP_SHARE * energy / bound, _LimitProjection(constraints)
    best, top, mean = inputs, -np.inf, 0.0
    for k in range(MAX_ITERATIONS):
        value, gradient = objective_and_subgradient(information, inputs)
        if value > top:
            best, top = inputs, value
        before, inputs = inputs, project(inputs + _DECAY / (_DECAY + k) * tau * gradient / 2)
        change = (value - mean) / (k + 1)
        mean += change
        bar.update()
        # The running mean stands still for a moment whenever the value crosses it.
        settled = abs(top - mean) / (k + 1) < _SETTLED * top and k > _DECAY
        if settled or np.sum((inputs - before) ** 2) < _UNMOVED * energy:
            break
    return constraints.feasible(best)


class _LimitProjection:
    """Onto energy and amplitude limits together, by Dykstra's alternating projections."""

    def __init__(self, constraints: Constraints) -> None:
        self.lower, self.upper = (edge[:, None] for edge in constraints.box())
        self.balls = [
            (bound.gain.any(0), np.sqrt(constraints.period) / bound.gain.max())
            for bound in constraints.bounds
            if not bound.box and bound.gain.any()
        ]
        overlaps = sum((rows for rows, _ in self.balls), np.isfinite(self.lower[:, 0]).astype(int))
        self.sweeps = 1 if overlaps.max() <= 1 else _MOST_SWEEPS

    def __call__(self, inputs: Array) -> Array:
        corrections = np.zeros((len(self.balls) + 1, *inputs.shape))
        for _ in range(self.sweeps):
            before = corrections.copy()
            for i, correction in enumerate(corrections):
                target = inputs + correction
                if i == len(self.balls):
                    inputs = np.clip(target, self.lower, self.upper)
                else:
                    (rows, radius), inputs = self.balls[i], target.copy()
                    inputs[rows] *= radius / max(radius, float(np.linalg.norm(target[rows])))
                correction[:] = target - inputs
            if (
                self.sweeps == 1
                or np.abs(corrections - before).max() <= _PROJECTED * np.abs(inputs).max()
            ):
                break
        return inputs


def full_relaxation(information: Information, constraints: Constraints, scale: float) -> float:
    """The value of (20) by cvxpy, to its solver's tolerance. `scale` is a rough guess of it."""
    if constraints.period * len(constraints.scale) > MAX_FULL:
        raise AemfError(
            f"The full relaxation is limited to period times inputs of {MAX_FULL}. Leave out "
            "full=True: the per-frequency bound has the same value."
        )
    import cvxpy

    blocks = in_one(information, constraints, each_sample=True)
    # Count the coefficients from the middle of the limits and in units of their width. Otherwise
    # limits such as (99, 101) leave the solver a sliver, on which it does not converge.
    centre = np.linalg.lstsq(blocks.R[0], blocks.middle, rcond=None)[0]
    widths = 1 / np.sqrt((blocks.groups @ blocks.R[0] ** 2).max(0))
    from_centre = np.column_stack([np.diag(widths), centre])
    T = blocks.T[0] @ from_centre / np.sqrt(scale)
    R = blocks.R[0] @ from_centre
    R[:, -1] -= blocks.middle
    # The last row and column stand for the constant 1, which limits that are not centred need.
    moments, least, m = cvxpy.Variable((R.shape[1],) * 2, PSD=True), cvxpy.Variable(), len(T)
    flat = cvxpy.vec(moments, order="F")
    products = np.einsum("irn,jrk->ijnk", T, T, optimize=True).reshape(m * m, -1)
    Q = cvxpy.reshape(products @ flat, (m, m), order="F")
    usage = np.array([(R[rows].T @ R[rows]).ravel() for rows in blocks.groups > 0])
    usage[np.abs(usage) < _ROUNDING] = 0
    conditions = [(Q + Q.T) / 2 >> least * np.eye(m), usage @ flat <= 1, moments[-1, -1] == 1]
    problem = cvxpy.Problem(cvxpy.Maximize(least), conditions)
    accuracy = {"eps_abs": _SOLVER_TOLERANCE, "eps_rel": _SOLVER_TOLERANCE}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is refused below
        problem.solve(solver=cvxpy.SCS, time_limit_secs=_SOLVER_SECONDS, **accuracy)
    if problem.status != cvxpy.OPTIMAL:
        raise AemfError(f"cvxpy could not solve (20): {problem.status}. Leave out full=True.")
    return float(problem.value) * scale
