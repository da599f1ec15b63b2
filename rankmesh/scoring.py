"""How anomalous each entry of A is.

Shapes: Y, X and E are (L, T); R is (L, F), dense or sparse, or None for the identity; A is (F, T).
"""

import numpy as np

from scenarios.dataset import Array, Matrix

_MAD_TO_SIGMA = 1.4826


def residual(Y: Array, R: Matrix | None, X: Array | None, A: Array) -> Array:
    """E = Y - X - R A, NaN where Y is missing or X was left out."""
    E: Array = Y - (A if R is None else R @ A)
    return E if X is None else E - X


def refit(E: Array, R: Matrix | None, A: Array) -> tuple[Array, Array]:
    """Each entry's least-squares size with all else held fixed, A + R_f'E / |R_f|^2, and that |R_f|^2.

    Both are over the observed rows. The first undoes the penalty's shrinkage, and is informative where A is zero.
    """
    observed = np.isfinite(E)
    pull, weight = np.where(observed, E, 0.0), observed.astype(float)
    if R is not None:
        pull, weight = R.T @ pull, (R * R).T @ weight
    return A + np.divide(pull, weight, out=np.zeros_like(pull), where=weight > 0), weight


def anomaly_scores(E: Array, R: Matrix | None, A: Array) -> Array:
    """The refitted size of each entry of A, in units of its flow's robust noise; 0 where the flow is not observed."""
    size, weight = refit(E, R, A)
    # Seen on fewer links, a flow's size is less certain, in this proportion.
    evidence = np.abs(size) * np.sqrt(weight)
    noise = np.array([_noise(row[seen > 0]) for row, seen in zip(evidence, weight, strict=True)])
    scores: Array = evidence / _floored(noise, evidence)[:, None]
    return scores


def _noise(magnitudes: Array) -> float:
    return _MAD_TO_SIGMA * float(np.median(magnitudes)) if len(magnitudes) else 0.0


def _floored(noise: Array, evidence: Array) -> Array:
    """A flow that is mostly idle has next to no noise, and its every ripple would outrank a real anomaly."""
    if not (noise > 0).any():
        return np.full_like(noise, evidence.max(initial=0) or 1.0)
    return np.maximum(noise, np.median(noise[noise > 0]))


def whitened_sizes(Z: Array, R: Matrix | None) -> Array:
    """Each flow's generalised least-squares size in Z = Y - X, which is R A plus the residual.

    Links share flows, so their fluctuations are correlated. Weighing by the inverse of their covariance looks for an
    anomaly where usual traffic is quietest. It needs many more columns than rows; a missing entry counts as usual.
    """
    centres = [np.median(row[seen]) if (seen := np.isfinite(row)).any() else 0.0 for row in Z]
    Z = np.where(np.isfinite(Z), Z - np.array(centres)[:, None], 0.0)
    routes = np.eye(len(Z)) if R is None else R if isinstance(R, np.ndarray) else R.toarray()
    weights = np.ones(Z.shape[1])
    for _ in range(5):
        covariance = (Z * weights) @ Z.T / weights.sum()
        covariance += np.diag(1e-3 * np.diag(covariance) + (1e-9 * np.diag(covariance).mean() or 1.0))
        # Unusual columns count for less, or the anomalies would pass for the usual fluctuation.
        distances = (Z * np.linalg.solve(covariance, Z)).sum(axis=0)
        weights = 1 / np.maximum(distances / (np.median(distances) or 1.0), 1)
    filters = np.linalg.solve(covariance, routes)
    gains = (filters * routes).sum(axis=0)[:, None]
    sizes: Array = filters.T @ Z / np.where(gains > 0, gains, 1.0)
    return sizes
