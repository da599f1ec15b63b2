"""Floods, cut links and dead routers, planted in the real weeks: is each one episode among the first ten?"""

import tempfile
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import rankmesh
from benchmarks.answering import WEEKS
from benchmarks.measure import row, table

TRIALS = 10
SCOPES = ("destination", "link", "router")


@dataclass
class Event:
    scope: str
    routers: tuple
    slots: slice

    def is_named(self, scope, where):
        return scope == self.scope and set(where.split("-")) == set(self.routers)


def _ends(labels):
    return np.array([label.split("-") for label in labels])


def planted(flows, routing, hour, seed):
    """Link loads with one event of each kind, in the busier half of the network. Flows go round by fewest hops."""
    random, R, F = np.random.default_rng(seed), routing.to_numpy(float), flows.to_numpy(float).copy()
    links, pairs = _ends(routing.index), _ends(routing.columns)
    graph = nx.DiGraph(tuple(link) for link in links if link[0] != link[1] and "outside" not in link)

    def busy(sizes):
        return sorted(sizes, key=sizes.get)[len(sizes) // 2 :][random.integers((len(sizes) + 1) // 2)]

    inbound = {router: F[pairs[:, 1] == router].sum() for router in graph}
    loads = {tuple(link): load for link, load in zip(links, R @ F.sum(axis=1), strict=True) if graph.has_edge(*link)}
    starts = (
        random.permutation(3) * (third := (F.shape[1] - 24 * hour) // 3)
        + 24 * hour
        + random.integers(third - 8 * hour, size=3)
    )
    places = (busy(inbound),), busy(loads), (busy(inbound),)
    events = [
        Event(scope, place, slice(start, start + hours * hour))
        for scope, place, start, hours in zip(SCOPES, places, starts, (1, 2, 2), strict=True)
    ]
    F[pairs[:, 1] == events[0].routers[0], events[0].slots] *= 3
    Y = R @ F
    for event in events[1:]:
        failed = np.isin(links, event.routers).sum(axis=1) >= len(event.routers)
        failed &= (links[:, 0] != links[:, 1]) | (event.scope == "router")
        left, routes = nx.restricted_view(graph, [], map(tuple, links[failed])), R.copy()
        for flow in np.flatnonzero(R[failed].any(axis=0)):
            routes[:, flow] *= (links == "outside").any(axis=1) & (arrives := nx.has_path(left, *pairs[flow])) & ~failed
            for hop in pairwise(nx.shortest_path(left, *pairs[flow]) if arrives else ()):
                routes[(links == hop).all(axis=1), flow] = 1
        Y[:, event.slots] = routes @ F[:, event.slots]
        if event.scope == "router":
            Y[links[:, 0] == event.routers[0], event.slots] = np.nan
    return pd.DataFrame(Y, routing.index, pd.to_datetime(flows.columns)), events


def _among_the_first(event, episodes, times):
    """It is named by one episode, and only one."""
    touching = episodes[
        (episodes["start"] <= times[event.slots.stop - 1]) & (episodes["end"] >= times[event.slots.start])
    ]
    ranks = [rank for rank, one in touching.iterrows() if event.is_named(one["scope"], one["where"])]
    return len(ranks) == 1 and ranks[0] <= 10


def _trial(loads, routing, events):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        solved = rankmesh.solve("anomalies", loads, routing=routing, transport="virtual").episodes()
        raised = [
            one
            for one in rankmesh.watch("anomalies", loads, routing=routing, transport="virtual", out=folder)
            if one.cause
        ]
        watched = pd.read_csv(Path(folder, "episodes.csv"), index_col="rank", parse_dates=["start", "end"])
    for event in events:
        soon = loads.columns[event.slots][:2]
        in_time = any(
            event.is_named(one.cause["scope"], one.cause["where"]) and pd.Timestamp(one.at) in soon for one in raised
        )
        yield *(_among_the_first(event, episodes, loads.columns) for episodes in (solved, watched)), in_time


def measure(setup):
    yield table("Week", "Flood", "Cut link", "Dead router")
    for folder in filter(Path.is_dir, (setup.cases.parent / "data" / name for name in WEEKS if setup.cases)):
        flows, routing = (pd.read_csv(folder / name, index_col=0) for name in ("flows.csv", "routing.csv"))
        hour = pd.Timedelta("1h") // pd.to_datetime(flows.columns).diff()[1]
        trials = (planted(flows.loc[routing.columns], routing, hour, seed) for seed in range(TRIALS))
        counts = np.sum([list(_trial(loads, routing, events)) for loads, events in trials], axis=0)
        yield row(folder.name, *("/".join(map(str, each)) for each in counts))
