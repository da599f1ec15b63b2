"""`lasso`: an intercept, by centring Y and R's columns; and columns of equal spread, so that units do not count."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from agents.answers.prepare.intercept import corrected_for_gaps, needs_correcting
from agents.messages import Sum
from agents.model.linear import column_dots, dense
from agents.model.problem import Choices
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Indices, Matrix

LEAST_ROWS = 5
"""With fewer equations, none can be spared for an intercept."""
OFF_CENTRE, UNEQUAL = 4, 10
"""For a warning: a mean of so many standard errors, and spreads that differ by this factor."""
CONSTANT_BELOW = 1e-12


class Totals(Sum):
    rows: int
    features: Array
    observed: Array
    targets: Array
    target_squares: Array
    sparse: Annotated[bool, max]


class Squares(Sum):
    features: Array


def choose_regressors(tree: Tree, shard: Shard, so_far: Choices) -> Collective[Choices]:
    assert shard.R is not None
    Y, steps, F = dense(shard.Y), shard.options.steps, shard.total_flows
    used, known = np.flatnonzero(~np.isnan(Y).all(axis=1)), np.nan_to_num(Y)
    R, sparse = shard.R[used], not isinstance(shard.R, np.ndarray)
    features = np.bincount(shard.flows, R.T @ np.ones(len(used)), F).astype(float)
    own = Totals(len(used), features, (Y == Y).sum(axis=0) * 1.0, known.sum(axis=0), (known**2).sum(axis=0), sparse)
    totals = yield from tree.reduce(own)

    def centre() -> Choices:
        counts = np.maximum(totals.observed, 1)
        means = totals.targets / counts
        off_centre = (counts * means**2 > OFF_CENTRE**2 * (totals.target_squares / counts - means**2)).any()
        # No one centring of R suits columns of Y with gaps in different rows, so there it needs a cause.
        harmless = steps.intercept != "warn" and (totals.observed == totals.rows).all()
        # Centring would fill a sparse R.
        wanted = totals.rows >= LEAST_ROWS and not totals.sparse and bool(harmless or off_centre)
        choices, taken = so_far.consider("intercept", steps.intercept, wanted)
        feature_means = totals.features / max(totals.rows, 1)
        return replace(choices, feature_means=feature_means, target_means=means) if taken else choices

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
    if choices.target_means is None or not (yield from needs_correcting(tree, shard)):
        return choices
    return (yield from corrected_for_gaps(tree, shard, *regressors(shard.R, shard.flows, F, choices), choices))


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
