"""The criteria. E, A and D are means of the information matrix's eigenvalues.

Each is concave and grows in proportion to the information Q, so ``φ(Q) ≤ tr(Λ Q) / φ°(Λ)`` for
every positive definite Λ, where φ° is its polar. The certificates rest on that inequality.

A stack of matrices, one for each plant, is judged as if they stood along one diagonal.
"""

import numpy as np

from aemf.base.types import TINY_ROOT, Array
from aemf.numerics.lti import transposed

CRITERIA = ("E", "A", "D")
#: One over the largest of the faults' variances, which is what an active test waits for. It has no
#: polar in closed form, but it is never above A.
WORST_FAULT = "worst fault"
#: The same for each matrix's first row alone: what is left of that regressor, once the others have
#: imitated it as well as they can. Its polar is that of E, over those rows.
SEPARATION = "separation"
#: The least eigenvalue that a matrix with a unit diagonal can be known to have.
_ROUNDING = 1e-16


def spectrum(information: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, the small ones accurate even if the faults' scales differ."""
    vectors, singular_values, _ = np.linalg.svd(_inverse_root(information))
    return np.maximum(singular_values, TINY_ROOT) ** -2.0, vectors


def diagonal(matrices: Array) -> Array:
    """Of one, or of each in a stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def _inverse_root(information: Array) -> Array:
    norms = np.sqrt(np.maximum(diagonal(information), TINY_ROOT))[..., None]
    values, vectors = np.linalg.eigh(information / transposed(norms) / norms)
    return vectors / np.sqrt(np.maximum(values, _ROUNDING))[..., None, :] / norms


def inverse(information: Array) -> Array:
    """Huge, and not infinite, in a direction that has no information."""
    root = _inverse_root(information)
    return root @ transposed(root)


def value(criterion: str, information: Array) -> float:
    """The least eigenvalue (E), their harmonic mean (A), or their geometric mean (D)."""
    if not diagonal(information).all():
        return 0.0
    if criterion == "E":
        eigenvalues, _ = spectrum(information)
        return float(eigenvalues.min())
    if criterion in (WORST_FAULT, SEPARATION):
        return float(1 / diagonal(_judged(criterion, inverse(information))).max())
    log, _ = smooth_log(criterion, information, sharpness=1.0)
    return float(np.exp(log))


def smooth_log(criterion: str, information: Array, sharpness: float) -> tuple[float, Array]:
    """The criterion's logarithm and its gradient; for E, of the power mean of order −sharpness."""
    if criterion in (WORST_FAULT, SEPARATION):
        return _smooth_log_of_worst(_judged(criterion, inverse(information)), sharpness)
    values, vectors = spectrum(information)
    if criterion == "D":
        shares, log = np.full(values.shape, 1 / values.size), np.log(values).mean()
    else:
        power = sharpness if criterion == "E" else 1.0
        terms = (values.min() / values) ** power
        shares, log = terms / terms.sum(), np.log(values.min()) - np.log(terms.mean()) / power
    return float(log), (vectors * (shares / values)[..., None, :]) @ transposed(vectors)


def _judged(criterion: str, covariance: Array) -> Array:
    """The columns whose variances count."""
    return covariance[..., :1] if criterion == SEPARATION else covariance


def _smooth_log_of_worst(columns: Array, sharpness: float) -> tuple[float, Array]:
    variances = diagonal(columns)
    terms = (variances / variances.max()) ** sharpness
    log = -np.log(variances.max()) - np.log(terms.mean()) / sharpness
    weights = terms / terms.sum() / variances
    return float(log), (columns * weights[..., None, :]) @ transposed(columns)


def log_polar(criterion: str, root: Array) -> float:
    """log φ°(Λ) for ``Λ = root rootᵀ``."""
    if criterion in ("E", SEPARATION):
        return float(np.log((root**2).sum()))
    if criterion == "A":
        return float(2 * np.log(np.linalg.svd(root, compute_uv=False).sum()) - np.log(len(root)))
    return float(np.log(len(root)) + 2 * np.linalg.slogdet(root)[1] / len(root))


def polar_derivatives(criterion: str, root: Array, directions: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of log φ° along the changes ``root @ direction @ rootᵀ`` of Λ."""
    flat, m = directions.reshape(len(directions), -1), len(root)
    if criterion == "D":
        return flat @ np.eye(m).ravel() / m, -flat @ flat.T / m
    if criterion in ("E", SEPARATION):
        gradient = flat @ (root.T @ root).ravel() / (root**2).sum()
        return gradient, -np.outer(gradient, gradient)
    _, s, Vt = np.linalg.svd(root)
    turned = Vt @ directions @ Vt.T
    gradient = np.einsum("iaa,a->i", turned, s) / s.sum()
    flat, curvature = turned.reshape(len(turned), -1), np.outer(s, s) / np.add.outer(s, s)
    hessian = -(flat * curvature.ravel()) @ flat.T / s.sum() - np.outer(gradient, gradient) / 2
    return gradient, hessian
