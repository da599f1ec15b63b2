"""What the paths of tuning share: how one begins, when a level is solved closely, and the error on held-out data."""

import numpy as np

from agents.algorithms.tree import TreeAlgorithm
from agents.algorithms.tree_root import TreeRoot
from agents.messages import Sum
from agents.model.problem import Iterate
from agents.model.rows import Fold
from agents.network.collectives import Collective
from agents.supervision.node import Call, Node

CLOSELY, MOST_SWEEPS = 2e-4, 150
"""A share of the fit. Neighbouring levels predict nearly alike, so they are solved more closely than the noise's."""


def closely_settled(root: TreeRoot, sweeps: int) -> bool:
    return (root.gains_less_than(CLOSELY * root.fit) and not root.is_speeding_up) or sweeps >= MOST_SWEEPS


class BeginPath(Call[None]):
    """Begin from X = 0 and A = 0, with one fold held out or none."""

    fold: int | None = None

    def run(self, node: Node) -> Collective[None]:
        local, flows = node.local, node.entries.flows
        L, Q, A = (
            np.zeros((len(local.shard.rows), 0)),
            np.zeros((local.columns, 0)),
            np.zeros((len(flows), local.columns)),
        )
        node.tree_algorithm = TreeAlgorithm(node.entries, node.survey, Iterate(L, Q, flows, A), self.held_out(node))
        yield from ()

    def held_out(self, node: Node) -> Fold | None:
        if self.fold is None:
            return None
        local, folds = node.local, node.local.options.folds
        # One agent's rows of a regression tend to share their errors, so they are held out together.
        by_agent = not local.options.has_X and node.survey.owners >= 2 * folds
        order = np.random.default_rng([local.options.seed, local.index]).permutation(len(local.rows.values))
        return Fold(folds, (order * (not by_agent) + local.index) % folds == self.fold)


class HeldOutError(Sum):
    error: float


class ScoreFold(Call[float]):
    def run(self, node: Node) -> Collective[float]:
        sweeps, rows, options = node.sweeps, node.local.rows, node.local.options
        assert sweeps.fold is not None
        errors = rows.entries(rows.residual(rows.target(sweeps.RA), sweeps.L, sweeps.Q))[sweeps.fold.held_out]
        # Held-out anomalies cannot be predicted, and squared they would drown everything else.
        own = np.abs(errors).sum() if options.has_X and options.has_A else errors @ errors
        return (yield from node.tree.reduce(HeldOutError(float(own)))).error
