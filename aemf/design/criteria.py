"""The criteria E, A and D: means of the information matrix's eigenvalues.

Each is concave and grows in proportion to the information Q, so ``φ(Q) ≤ tr(Λ Q) / φ°(Λ)`` for
every positive definite Λ, where φ° is its polar. The certificates rest on that inequality.
"""

import numpy as np

from aemf.base.types import TINY_ROOT, Array

CRITERIA = ("E", "A", "D")
#: One over the largest of the faults' variances, which is what an active test waits for. It has no
#: polar in closed form, but it is never above A.
WORST_FAULT = "worst fault"
#: The least eigenvalue that a matrix with a unit diagonal can be known to have.
_ROUNDING = 1e-16


def spectrum(information: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, the small ones accurate even if the faults' scales differ."""
    vectors, singular_values, _ = np.linalg.svd(_inverse_root(information))
    return np.maximum(singular_values, TINY_ROOT) ** -2.0, vectors


def _inverse_root(information: Array) -> Array:
    norms = np.sqrt(np.maximum(information.diagonal(), TINY_ROOT))
    values, vectors = np.linalg.eigh(information / norms / norms[:, None])
    return vectors / np.sqrt(np.maximum(values, _ROUNDING)) / norms[:, None]


def inverse(information: Array) -> Array:
    """Huge, and not infinite, in a direction that has no information."""
    root = _inverse_root(information)
    return root @ root.T


def value(criterion: str, information: Array) -> float:
    """The least eigenvalue (E), their harmonic mean (A), or their geometric mean (D)."""
    if not information.diagonal().all():
        return 0.0
    if criterion == "E":
        eigenvalues, _ = spectrum(information)
        return float(eigenvalues[0])
    if criterion == WORST_FAULT:
        return float(1 / inverse(information).diagonal().max())
    log, _ = smooth_log(criterion, information, sharpness=1.0)
    return float(np.exp(log))


def smooth_log(criterion: str, information: Array, sharpness: float) -> tuple[float, Array]:
    """The criterion's logarithm and its gradient; for E, of the power mean of order −sharpness."""
    if criterion == WORST_FAULT:
        return _smooth_log_of_worst_fault(information, sharpness)
    values, vectors = spectrum(information)
    if criterion == "D":
        shares, log = np.full(len(values), 1 / len(values)), np.log(values).mean()
    else:
        power = sharpness if criterion == "E" else 1.0
        terms = (values[0] / values) ** power
        shares, log = terms / terms.sum(), np.log(values[0]) - np.log(terms.mean()) / power
    return float(log), (vectors * (shares / values)) @ vectors.T


def _smooth_log_of_worst_fault(information: Array, sharpness: float) -> tuple[float, Array]:
    covariance = inverse(information)
    variances = covariance.diagonal()
    terms = (variances / variances.max()) ** sharpness
    log = -np.log(variances.max()) - np.log(terms.mean()) / sharpness
    return float(log), (covariance * (terms / terms.sum() / variances)) @ covariance


def log_polar(criterion: str, root: Array) -> float:
    """log φ°(Λ) for ``Λ = root rootᵀ``."""
    if criterion == "E":
        return float(np.log((root**2).sum()))
    if criterion == "A":
        return float(2 * np.log(np.linalg.svd(root, compute_uv=False).sum()) - np.log(len(root)))
    return float(np.log(len(root)) + 2 * np.linalg.slogdet(root)[1] / len(root))


def polar_slopes(criterion: str, root: Array, directions: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of log φ° along the changes ``root @ direction @ rootᵀ`` of Λ."""
    flat, m = directions.reshape(len(directions), -1), len(root)
    if criterion == "D":
        return flat @ np.eye(m).ravel() / m, -flat @ flat.T / m
    if criterion == "E":
        gradient = flat @ (root.T @ root).ravel() / (root**2).sum()
        return gradient, -np.outer(gradient, gradient)
    _, s, Vt = np.linalg.svd(root)
    turned = Vt @ directions @ Vt.T
    gradient = np.einsum("iaa,a->i", turned, s) / s.sum()
    flat, curvature = turned.reshape(len(turned), -1), np.outer(s, s) / np.add.outer(s, s)
    hessian = -(flat * curvature.ravel()) @ flat.T / s.sum() - np.outer(gradient, gradient) / 2
    return gradient, hessian
