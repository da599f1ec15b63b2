"""What a graph means for consensus on it."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from scenarios.dataset import Network

MOST_AGENTS = 1000
"""Beyond this, either figure would take longer than a small run does."""


def graph_facts(network: Network, moving: bool) -> dict[str, float | None]:
    """The spectral gap is 1 less the second largest magnitude among the Metropolis matrix's eigenvalues."""
    if moving or (count := len(network.names)) > MOST_AGENTS:
        return {"spectral_gap": None, "diameter": None}
    degrees, W = np.array([len(near) for near in network.neighbours]), np.zeros((count, count))
    for n, near in enumerate(map(list, network.neighbours)):
        W[n, near] = 1 / (1 + np.maximum(degrees[n], degrees[near]))
    hops = csgraph.shortest_path(csr_array(W), unweighted=True)
    sizes = np.sort(np.abs(np.linalg.eigvalsh(W + np.diag(1 - W.sum(axis=1)))))
    return {"spectral_gap": 1 - float(sizes[:-1].max(initial=0.0)), "diameter": int(hops.max())}
