"""What the paths of tuning share: how one begins, when a level is solved closely, and the error on held-out data."""

from math import sqrt

import numpy as np

from agents.algorithms.tree import TreeAlgorithm
from agents.algorithms.tree_root import TreeRoot
from agents.messages import Sum
from agents.model.problem import Iterate
from agents.model.rows import Fold
from agents.network.collectives import Collective
from agents.supervision.node import Call, Node
from agents.types import Array

CLOSELY = 2e-4
"""A share of the fit. Neighbouring levels predict nearly alike, so they are solved more closely than the noise's."""
MOST_SWEEPS = 150
EVERY_STRIPE = 5
EVERY_AGENT = 10
STRIPE_WIDTH = 0.2
"""In standard deviations of the rows' places."""


def closely_settled(root: TreeRoot, sweeps: int) -> bool:
    return (root.gains_less_than(CLOSELY * root.fit) and not root.is_speeding_up) or sweeps >= MOST_SWEEPS


def begin_from_zero(node: Node, fold: Fold | None) -> None:
    local, flows = node.local, node.entries.flows
    L, Q, A = np.zeros((len(local.shard.rows), 0)), np.zeros((local.columns, 0)), np.zeros((len(flows), local.columns))
    node.tree_algorithm = TreeAlgorithm(node.entries, node.survey, Iterate(L, Q, flows, A), fold)


class BeginPath(Call[None]):
    """With one of `solver.folds` held out, or none."""

    fold: int | None = None

    def run(self, node: Node) -> Collective[None]:
        local, fold = node.local, None
        if self.fold is not None:
            folds, count = local.options.folds, len(local.rows.values)
            # One agent's rows of a regression tend to share their errors, so they are held out together.
            # Not in private, where the totals with and without them would differ by those agents' terms.
            by_agent = not local.options.has_X and node.survey.owners >= 2 * folds and not node.tree.is_private
            order = np.random.default_rng([local.options.seed, local.index]).permutation(count)
            fold = Fold(folds, (order * (not by_agent) + local.index) % folds == self.fold)
        begin_from_zero(node, fold)
        yield from ()


class Places(Sum):
    total: float
    squares: float


class Stripes(Sum):
    counts: Array


class BeginTest(Call[None]):
    """A path of a `lasso` on which rows that may share their errors are held out together.

    All agents project their rows of R on one random direction, and cut that line into stripes, so that equal rows lie
    in one stripe wherever they are kept. Every fifth stripe is held out, and so is every tenth agent if it is small.
    """

    def run(self, node: Node) -> Collective[None]:
        local, n = node.local, max(node.survey.observed, 1)
        assert local.R is not None
        direction = np.random.default_rng(local.options.seed).standard_normal(local.shard.total_flows)
        places = local.rows.entries(np.repeat(local.R @ direction[local.flows, None], local.columns, axis=1))
        sums = yield from node.tree.all_reduce(Places(float(places.sum()), float(places @ places)))
        width = sqrt(max(sums.squares / n - (sums.total / n) ** 2, 0.0)) * STRIPE_WIDTH or 1.0
        stripes = np.floor(places / width) % EVERY_STRIPE
        own = np.array([np.count_nonzero(stripes == first) for first in range(EVERY_STRIPE)], float)
        shares = (yield from node.tree.all_reduce(Stripes(own))).counts / n
        # Few distinct rows fill the stripes unevenly, so the choice is of those that come nearest to their share.
        first = np.argmin(np.where(shares > 0, np.abs(EVERY_STRIPE * shares - 1), np.inf))
        whole_agent = (
            (local.index + 1) % EVERY_AGENT == 0 and len(places) <= n / EVERY_STRIPE and not node.tree.is_private
        )
        begin_from_zero(node, Fold(EVERY_STRIPE, (stripes == first) | whole_agent))


class HeldOutError(Sum):
    error: float


class ScoreFold(Call[float]):
    def run(self, node: Node) -> Collective[float]:
        errors, options = node.sweeps.held_out_errors(), node.local.options
        # Held-out anomalies cannot be predicted, and squared they would drown everything else.
        own = np.abs(errors).sum() if options.has_X and options.has_A else errors @ errors
        return (yield from node.tree.reduce(HeldOutError(float(own)))).error
