"""What a graph means for consensus on it."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from scenarios.dataset import Network

MOST_AGENTS = 1000
"""Beyond this, either figure would take longer than a small run does."""


def adjacency(network: Network) -> csr_array:
    """A 1 in row n and column m, if n can write to m."""
    targets = network.receivers or network.neighbours
    starts, count = np.cumsum([0, *map(len, targets)]), len(targets)
    return csr_array((np.ones(starts[-1]), [m for near in targets for m in near], starts), shape=(count, count))


def graph_facts(network: Network, moving: bool) -> dict[str, float | None]:
    """The spectral gap is 1 less the second largest magnitude among the Metropolis matrix's eigenvalues.

    A directed graph has no such matrix. In its place, each agent gives equal shares to itself and those it writes to.
    """
    if moving or len(network.names) > MOST_AGENTS:
        return {"spectral_gap": None, "diameter": None}
    links = adjacency(network)
    degrees, hops = links.sum(axis=1), csgraph.shortest_path(links, unweighted=True)
    W = links.toarray() / (1 + (degrees[:, None] if network.receivers else np.maximum.outer(degrees, degrees)))
    eigenvalues = np.linalg.eigvals if network.receivers else np.linalg.eigvalsh
    sizes = np.sort(np.abs(eigenvalues(W + np.diag(1 - W.sum(axis=1)))))
    return {"spectral_gap": 1 - float(sizes[:-1].max(initial=0.0)), "diameter": int(hops.max())}
