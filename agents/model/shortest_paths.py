"""A routing matrix from the links' ends and metrics. Routers are numbers, and `OUTSIDE` is any end that is none."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from agents.types import Array, Indices

OUTSIDE = -1
_TIE = 1e-12
"""Relative. It makes 0.1 + 0.2 tie with 0.3."""
_BLOCK = 1_000_000
"""Pairs of a router and a link that are looked at together."""


class Routes(NamedTuple):
    R: sparse.csr_array
    """(links, flows): the share of each flow that crosses each link."""
    tied: NDArray[np.bool_]
    """(flows,): whether there are shortest paths through different routers."""
    lost: NDArray[np.bool_]
    """(flows,): whether no path joins the two routers. Such a flow crosses nothing."""


def shortest_paths(link_ends: Indices, metrics: Array, flow_ends: Indices, ecmp: bool) -> Routes:
    """The ends are (links, 2) and (flows, 2), each from and to. A link that is down has an infinite metric.

    With `ecmp`, each router splits a flow evenly over its links that lie on a shortest path. Without it, the path is
    traced back from the destination, each time to the router of the lowest number; only parallel links share a flow.

    A link from a router to itself carries that router's flow to itself. A router's only link to the outside carries
    the flows that end there, and its only link from the outside those that start there.
    """
    routers = int(max(link_ends.max(initial=0), flow_ends.max(initial=0))) + 1
    links = np.flatnonzero((link_ends >= 0).all(axis=1) & (link_ends[:, 0] != link_ends[:, 1]) & np.isfinite(metrics))
    flows = np.flatnonzero((flow_ends >= 0).all(axis=1))
    # Either way, a flow is walked from one of its ends to the other, which is called its root.
    way = slice(None, None, 1 if ecmp else -1)
    tails, heads = link_ends[links, way].T
    starts, roots = flow_ends[flows, way].T
    walk = _Walk(routers, tails, heads, metrics[links], ecmp)

    tied, lost = np.zeros(len(flow_ends), bool), np.zeros(len(flow_ends), bool)
    entries = []
    distinct, size = np.unique(roots), max(_BLOCK // max(len(links), routers), 1)
    for first in range(0, len(distinct), size):
        block = distinct[first : first + size]
        own = np.flatnonzero((roots >= block[0]) & (roots <= block[-1]))
        crossed, tied[flows[own]], lost[flows[own]] = walk.to(block, np.searchsorted(block, roots[own]), starts[own])
        entries.append((crossed.data, links[crossed.col], flows[own][crossed.row]))
    entries += _at_the_ends(link_ends, flow_ends, flows[~lost[flows]], routers)
    shares, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return Routes(sparse.csr_array((shares, (rows, columns)), shape=(len(link_ends), len(flow_ends))), tied, lost)


class _Walk:
    def __init__(self, routers: int, tails: Indices, heads: Indices, metrics: Array, ecmp: bool) -> None:
        self._routers, self._tails, self._heads, self._metrics, self._ecmp = routers, tails, heads, metrics, ecmp
        by_metric = np.argsort(metrics)
        least = by_metric[np.unique((heads * routers + tails)[by_metric], return_index=True)[1]]
        ends = heads[least].astype(np.int32), tails[least].astype(np.int32)
        self._reversed = sparse.csr_array((metrics[least], ends), shape=(routers, routers))

    def to(
        self, roots: Indices, root_of: Indices, starts: Indices
    ) -> tuple[sparse.coo_array, NDArray[np.bool_], NDArray[np.bool_]]:
        """As `Routes`, with a row for each flow. A state is a root and the router that a flow to it has reached."""
        routers, states = self._routers, len(roots) * self._routers
        distance = csgraph.dijkstra(self._reversed, indices=roots)
        before, after = distance[:, self._tails], distance[:, self._heads]
        root, link = np.nonzero((after < before) & (after + self._metrics <= before * (1 + _TIE)))
        here, there = root * routers + self._tails[link], root * routers + self._heads[link]
        lowest = np.full(states, states)
        np.minimum.at(lowest, here, there)
        forks = np.bincount(here, there != lowest[here], states)
        if not self._ecmp:
            link, here, there = (part[there == lowest[here]] for part in (link, here, there))
        choices = np.bincount(here, minlength=states)
        if (np.isfinite(distance) & (distance > 0) & (choices == 0).reshape(distance.shape)).any():
            raise FloatingPointError("a metric vanishes in the sum of the others")
        shares = 1 / choices[here]
        step = sparse.csr_array((shares, (here, there)), shape=(states, states))

        flows, first = np.arange(len(starts)), root_of * routers + starts
        visits = [sparse.csr_array((np.ones(len(flows)), (flows, first)), shape=(len(flows), states))]
        while visits[-1].nnz:
            visits.append(visits[-1] @ step)
        each = sparse.vstack(visits, format="coo")
        visited = sparse.csr_array((each.data, (each.row % len(flows), each.col)), shape=(len(flows), states))
        crossed = visited @ sparse.csr_array((shares, (here, link)), shape=(states, len(self._tails)))
        return crossed.tocoo(), visited @ forks > 0, np.isinf(distance.ravel()[first])


def _at_the_ends(
    link_ends: Indices, flow_ends: Indices, flows: Indices, routers: int
) -> list[tuple[Array, Indices, Indices]]:
    (tails, heads), (sources, destinations) = link_ends.T, flow_ends[flows].T
    entries = []
    for is_of_kind, near, end, applies in (
        (heads == OUTSIDE, tails, destinations, True),
        (tails == OUTSIDE, heads, sources, True),
        (tails == heads, tails, sources, sources == destinations),
    ):
        links = np.flatnonzero(is_of_kind & (near >= 0))
        link_at = np.zeros(routers, np.int64)
        link_at[near[links]] = links
        carried = (np.bincount(near[links], minlength=routers)[end] == 1) & applies
        entries.append((np.ones(carried.sum()), link_at[end[carried]], flows[carried]))
    return entries
