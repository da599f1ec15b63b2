"""Whether the common fit explains an agent's rows far worse than it explains the others'.

Only sums travel. Each agent takes its own term out of them, and so judges itself.
"""

from math import exp, log, sqrt

import numpy as np

from agents.messages import Sum
from agents.model.linear import squared
from agents.network.collectives import Collective
from agents.supervision.node import Node

FAR_WORSE = 3.0
"""The least ratio of an agent's typical error to the geometric mean of the others'."""
STANDS_OUT = 4.0
"""On a log scale, it must also lie so many of their standard deviations above them."""


class Errors(Sum):
    agents: int
    logs: float
    squared_logs: float


def _typical_error(node: Node) -> float:
    own, rows = node.sweeps.iterate(), node.local.rows
    if not (readings := len(rows.values)):
        return 0.0
    if node.local.options.problem != "rpca":
        return sqrt(squared(node.sweeps.residual()) / readings)
    # Here A can take any reading, which explains nothing. A few true anomalies do not move the median.
    return float(np.median(np.abs(rows.entries(rows.residual_of_X(own.L, own.Q)))))


def misfit(node: Node) -> Collective[float | None]:
    """That ratio, if this agent stands out."""
    typical = _typical_error(node)
    counts = 0 < typical < np.inf
    size = log(typical) if counts else 0.0
    total = yield from node.tree.all_reduce(Errors(int(counts), size, size * size))
    if not counts or (others := total.agents - 1) < 2:
        return None
    mean = (total.logs - size) / others
    variance = max(total.squared_logs - size * size - others * mean * mean, 0.0) / (others - 1)
    return exp(size - mean) if size - mean > max(log(FAR_WORSE), STANDS_OUT * sqrt(variance)) else None
