"""Scoring a detector against the truth, and the PCA subspace method. Scores and truth are (F, T)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rankmesh.scoring import anomaly_scores, refit, residual, whitened_sizes
from scenarios.dataset import Array

Mask = NDArray[np.bool_]


def detection_rates(scores: Array, truth: Mask, false_alarms: Array) -> Array:
    """P_D at the lowest threshold that keeps P_FA within each of `false_alarms`. A tie raises no alarm."""
    normal, anomalous = np.sort(scores[~truth])[::-1], np.sort(scores[truth])
    thresholds = normal[np.minimum((false_alarms * len(normal)).astype(int), len(normal) - 1)]
    rates: Array = 1 - np.searchsorted(anomalous, thresholds, side="right") / len(anomalous)
    return rates


def detection_rate(scores: Array, truth: Mask, false_alarm: float) -> float:
    return float(detection_rates(scores, truth, np.array([false_alarm]))[0])


def solved_residual(Y: Array, R: Array | None, X: Array, A: Array, scale: Array | None) -> tuple[Array, Array | None]:
    """E and R as the agents saw them. `scale` is what each row was divided by."""
    E = residual(Y, R, X, A)
    return (E, R) if scale is None or R is None else (E / scale[:, None], R / scale[:, None])


def scores_of(Y: Array, R: Array | None, X: Array, A: Array, scale: Array | None) -> dict[str, Array]:
    """Each way to score an estimate, by name."""
    E, solved = solved_residual(Y, R, X, A, scale)
    return {
        "A alone": np.abs(A),
        "refitted size": np.abs(refit(E, solved, A)[0]),
        "size over noise": anomaly_scores(E, solved, A),
        "whitened size": np.abs(whitened_sizes(Y - X, R)),
    }


def subspace_scores(Y: Array, R: Array, rank: int) -> dict[str, Array]:
    """Lakhina, Crovella and Diot, "Diagnosing network-wide traffic anomalies", SIGCOMM 2004.

    The first `rank` principal components are normal traffic. As published, the energy outside them raises the alarm,
    and the one flow that explains most of it is blamed. The other two forms score every flow at every time.
    """
    centred = Y - Y.mean(axis=1, keepdims=True)
    outside = np.linalg.eigh(centred @ centred.T)[1][:, : len(Y) - rank]
    E, routes = outside.T @ centred, outside.T @ R
    lengths = np.maximum(np.linalg.norm(routes, axis=0), 1e-9)[:, None]
    explained = np.abs(routes.T @ E) / lengths
    blamed = np.arange(len(explained))[:, None] == explained.argmax(axis=0)
    return {"published": blamed * (E * E).sum(axis=0), "energy": explained, "size": explained / lengths}


def best_subspace(Y: Array, R: Array, forms: tuple[str, ...], merit: Callable[[Array], float]) -> tuple[int, Array]:
    """The rank and scores of the best of these forms at any rank."""
    tried = (
        (rank, scores)
        for rank in range(1, len(Y))
        for form, scores in subspace_scores(Y, R, rank).items()
        if form in forms
    )
    return max(tried, key=lambda entry: merit(entry[1]))
