"""`lasso`: an intercept, by centring Y and R's columns; and columns of equal spread, so that units do not count."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from agents.messages import UnlikeSum
from agents.model.gram_step import is_affordable
from agents.model.linear import column_dots, dense
from agents.model.problem import Choices
from agents.network.collectives import Collective, Tree
from agents.prepare.intercept import corrected_for_gaps, gaps_differ
from agents.shard import Shard
from agents.types import Array, Indices, Matrix

LEAST_ROWS = 5
"""With fewer equations, none can be spared for an intercept."""
OFF_CENTRE = 4
"""A mean of this many standard errors calls for centring."""
UNEQUAL = 10
"""Spreads that differ by this factor call for scaling."""
CONSTANT_BELOW = 1e-12


class Totals(UnlikeSum):
    rows: int
    features: Array
    feature_squares: Array
    observed: Array
    targets: Array
    target_squares: Array
    sparse: Annotated[bool, max]


class Squares(UnlikeSum):
    features: Array


def choose_regressors(tree: Tree, shard: Shard, so_far: Choices) -> Collective[Choices]:
    assert shard.R is not None
    Y, steps, F = dense(shard.Y), shard.options.steps, shard.total_flows
    used, known = np.flatnonzero(~np.isnan(Y).all(axis=1)), np.nan_to_num(Y)
    R, sparse = shard.R[used], not isinstance(shard.R, np.ndarray)
    of_R = np.zeros((2, F))
    of_R[:, shard.flows] = R.T @ np.ones(len(used)), column_dots(R, R)
    observed, sums, sums_of_squares = (each.sum(axis=0, dtype=float) for each in (~np.isnan(Y), known, known**2))
    totals = yield from tree.reduce(Totals(len(used), of_R[0], of_R[1], observed, sums, sums_of_squares, sparse))
    correctable = is_affordable(F, Y.shape[1])

    def centre() -> Choices:
        rows, counts = max(totals.rows, 1), np.maximum(totals.observed, 1)
        of_Y = _is_off_centre(counts, totals.targets, totals.target_squares)
        varies = rows * totals.feature_squares > (1 + CONSTANT_BELOW) * totals.features**2
        of_R = _is_off_centre(rows, totals.features[varies], totals.feature_squares[varies])
        # Where gaps would leave the intercepts rough, centring needs a cause.
        harmless = correctable or bool(np.isin(totals.observed, (0, rows)).all())
        wanted = of_Y if steps.intercept == "warn" else of_Y or of_R or harmless
        possible = rows >= LEAST_ROWS and not totals.sparse  # Centring would fill a sparse R.
        choices, taken = so_far.consider("intercept", steps.intercept, wanted and possible)
        if not taken:
            return choices
        feature_means, target_means = totals.features / rows, totals.targets / counts
        return replace(choices, feature_means=feature_means, target_means=target_means, rough_intercepts=not harmless)

    choices = yield from tree.broadcast(Choices, centre)
    R, flows = regressors(R, shard.flows, F, choices)
    squares = Squares(np.bincount(flows, column_dots(R, R), F).astype(float))

    def standardise(total: Squares) -> Choices:
        spreads = np.sqrt(total.features / max(totals.rows, 1))
        varies = spreads > CONSTANT_BELOW * np.abs(totals.features) / max(totals.rows, 1)
        unequal = varies.any() and spreads.max() > UNEQUAL * spreads[varies].min()
        wanted = totals.rows >= LEAST_ROWS and (steps.standardise != "warn" or bool(unequal))
        decided, taken = choices.consider("standardise", steps.standardise, wanted)
        weights = np.where(varies, 1 / np.where(varies, spreads, 1.0) if taken else 1.0, 0.0)
        return replace(decided, feature_weights=weights) if taken else decided

    choices = yield from tree.decide(squares, Choices, standardise)
    if choices.target_means is None or not correctable or not (yield from gaps_differ(tree, Y)):
        return choices
    return (yield from corrected_for_gaps(tree, shard, *regressors(shard.R, shard.flows, F, choices), choices))


def _is_off_centre(counts: Array | int, sums: Array, squares: Array) -> bool:
    means = sums / counts
    return bool((counts * means**2 > OFF_CENTRE**2 * (squares / counts - means**2)).any())


def regressors(R: Matrix, flows: Indices, total: int, choices: Choices) -> tuple[Matrix, Indices]:
    """The non-zero columns of R as it is solved, and which they are."""
    if choices.feature_means is not None:
        whole = np.zeros((R.shape[0], total))
        whole[:, flows] = dense(R)
        R, flows = whole - choices.feature_means, np.arange(total)
    if choices.feature_weights is not None:
        weights = choices.feature_weights[flows]
        R = R * weights if isinstance(R, np.ndarray) else R.multiply(weights[None]).tocsr()
    kept = np.flatnonzero(column_dots(R, R))
    return R[:, kept], flows[kept]
