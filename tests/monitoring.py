"""Small monitoring tables, with a daily cycle and Gaussian noise."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd

import rankmesh

SPIKES = {(2, 19): 3.0, (7, 48): -3.0, (10, 76): 3.0}
FLOW_SPIKES = {("a-c", 20): 250.0, ("e-b", 55): 250.0}


def daily(rows, columns, seed, per_day=96):
    """(rows, columns) of about 1."""
    random, angles = np.random.default_rng([seed, 1]), 2 * np.pi * np.arange(columns) / per_day
    return random.uniform(0.5, 1, (rows, 1)) * np.sin(angles) + random.uniform(-0.3, 0.3, (rows, 1)) * np.cos(
        2 * angles
    )


def sensors(rows=12, columns=96, seed=0, spikes=SPIKES, noise=0.1):
    random = np.random.default_rng(seed)
    Y = random.uniform(17, 23, (rows, 1)) + 3 * daily(rows, columns, seed) + random.normal(0, noise, (rows, columns))
    for cell, size in spikes.items():
        Y[cell] += size
    return Y


def dated(Y, labels=None, every="15min"):
    """A frame with one row per time."""
    times = pd.date_range("2025-03-03", periods=Y.shape[1], freq=every)
    return pd.DataFrame(Y.T, times, labels or [f"s{row}" for row in range(len(Y))])


def ring_flows(columns, seed=0):
    return 300 + 100 * daily(20, columns, seed) + np.random.default_rng(seed).normal(0, 3, (20, columns))


def ring(columns=96, seed=0, changes=FLOW_SPIKES):
    """Link loads on a ring of five, and the routing. `changes` adds to (flow, slot or slice)."""
    graph, flows = nx.cycle_graph("abcde"), ring_flows(columns, seed)
    paths = {f"{a}-{b}": nx.shortest_path(graph, a, b) for a in graph for b in graph if a != b}
    routing = pd.DataFrame(0.0, [flow for flow, path in paths.items() if len(path) == 2], list(paths))
    for flow, path in paths.items():
        routing.loc[["-".join(hop) for hop in nx.utils.pairwise(path)], flow] = 1
    for (flow, when), size in changes.items() if isinstance(changes, dict) else changes:
        flows[list(paths).index(flow), when] += size
    return dated(routing.to_numpy() @ flows, list(routing.index)), routing


def solve(problem, data, settings=None, **options):
    """On three agents, unless the rows' names spell out a network. Warnings are left in the summary."""
    options = {"transport": "virtual", **({} if problem == "anomalies" else {"agents": 3}), **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = rankmesh.solve(problem, data, settings=settings, **options)
    assert result.converged, result.reason
    return result


def spans(result):
    """Each incident's (flow, start, end), as positions, in that order."""
    return sorted((one["flow"], one["start"], one["end"]) for one in result.incident_records)


def named(result):
    return sorted((result.outline.flow_labels[flow], start, end) for flow, start, end in spans(result))


def assert_lists(result, spikes=SPIKES, units=None):
    """Exactly these spikes, at about their sizes."""
    assert spans(result) == sorted((row, slot, slot) for row, slot in spikes)
    for one in result.incident_records:
        size = spikes[one["flow"], one["peak"]] * (1 if units is None else units[one["flow"]])
        assert 0.8 < one["size"] / size < 1.2


def leading_entries(result, count):
    return {(entry.flow, entry.time) for entry in result.ranked[:count]}
