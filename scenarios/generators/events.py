"""What generated traffic has beside its spikes: floods of one router for an hour, and links cut for two."""

from collections.abc import Iterator
from dataclasses import replace

import networkx as nx
import numpy as np

from scenarios.data.common import Remarks, stream
from scenarios.data.links import label_of
from scenarios.dataset import Array, Planted
from scenarios.generators.backbone import Backbone

FLOOD_POLLS = 4
CUT_POLLS = 8
FLOOD = 2.0
"""Each flow to the router grows by so many times its usual rate."""
QUIET = 3
"""Polls with nothing else planted, on either side."""


def free_spans(A: Array, lengths: list[int], seed: int) -> Iterator[slice | None]:
    """In the second half, by which time a watch has learnt. None if there is no room."""
    random, taken = stream(seed, "events"), np.asarray(A.any(axis=0))
    for length in lengths:
        starts = range(max(len(taken) // 2, QUIET), len(taken) - length - QUIET)
        free = [start for start in starts if not taken[start - QUIET : start + length + QUIET].any()]
        if span := slice(start := int(random.choice(free)), start + length) if free else None:
            taken[span] = True
        yield span


def flood(backbone: Backbone, usual: Array, A: Array, span: slice, seed: int) -> Planted:
    """It is added to A."""
    router = backbone.flows[int(stream(seed + span.start, "flood").integers(len(backbone.flows)))][1]
    flows = np.array([destination == router for _, destination in backbone.flows])
    A[flows, span] += FLOOD * usual[flows, span]
    return Planted("destination", (router,), span.start, span.stop - 1)


def cut(backbone: Backbone, rates: Array, Y: Array, span: slice, seed: int) -> Planted | None:
    """Y gets the loads of the routes that are left. None if every link is needed."""
    graph, topology = nx.Graph(backbone.links), backbone.topology
    spare = [
        link
        for link in backbone.links
        if link[0] != link[1] and nx.has_path(nx.restricted_view(graph, [], [link]), *link)
    ]
    if not spare:
        return None
    a, b = spare[stream(seed + span.start, "cut").integers(len(spare))]
    assert topology.link_metrics is not None
    metrics = np.where([{*link} == {a, b} for link in backbone.links], np.inf, topology.link_metrics)
    Y[:, span] = replace(topology, link_metrics=metrics).routes(len(Y), Remarks()) @ rates[:, span]
    return Planted("link", (label_of((a, b)), label_of((b, a))), span.start, span.stop - 1)
