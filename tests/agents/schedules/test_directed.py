"""Graphs with one-way links: where they come from, what crosses them, and what is refused."""

import re

import networkx as nx
import numpy as np
import pytest

import rankmesh
from tests.plugins import tall_lasso
from tests.runs import assert_optimal, run, small_problem

RING = nx.cycle_graph(4, nx.DiGraph)
ARCS = {(str(a), str(b)) for a, b in RING.edges}
OBSERVED = {"solver.supervision": "observer"}


def solve(settings=OBSERVED, **options):
    given = {**tall_lasso(60), "method": "push-pull", "agents": None, "max_rounds": 10, "settings": settings}
    return rankmesh.solve("lasso", **given | options)


def used(result):
    return {(sender, receiver) for sender, receiver, *_ in result.summary["links"]}


@pytest.mark.parametrize("source", ["object", "graphml", "gml", "edge list", "pairs", "topology"])
def test_nothing_crosses_a_link_backwards_and_the_stored_run_repeats_that(source, tmp_path):
    edges, settings, path = RING, dict(OBSERVED), tmp_path / "graph.txt"
    writers = {"graphml": nx.write_graphml, "gml": nx.write_gml, "edge list": nx.write_edgelist}
    if source in writers:
        writers[source](RING, edges := path)
    if source in ("edge list", "pairs"):
        edges, settings["network.directed"] = path if source in writers else list(RING.edges), True
    if source == "topology":
        edges, settings = None, {**settings, "network.topology": "directed-ring", "network.agents": 4}
    result = solve(settings, edges=edges, out=tmp_path / "run")
    assert used(result) == used(rankmesh.run(tmp_path / "run/scenario.toml")) == ARCS
    assert result.summary["diameter"] == 3 and result.summary["spectral_gap"] == pytest.approx(1 - np.sqrt(0.5))
    assert rankmesh.load_run(tmp_path / "run").outline.network.receivers == ((1,), (2,), (3,), (0,))


def test_an_exponential_graph():
    result = solve({**OBSERVED, "network.topology": "exponential"}, agents=6)
    assert used(result) == {(str(n), str((n + hop) % 6)) for n in range(6) for hop in (1, 2, 4)}


def test_other_methods_use_a_directed_graph_both_ways_and_say_so():
    with pytest.warns(UserWarning, match="used both ways"):
        result = solve(edges=RING, method="nids")
    assert len(used(result)) == 8 and result.outline.network.receivers is None
    assert len(used(solve({**OBSERVED, "network.directed": False}, edges=RING))) == 8
    assert len(used(solve(edges=list(RING.edges)))) == 8


@pytest.mark.parametrize(
    ("options", "settings", "cause"),
    [
        ({"method": "nids"}, {"network.directed": True}, '"nids" needs two-way links'),
        ({"method": "nids", "edges": None}, {"network.topology": "directed-ring"}, "needs two-way links"),
        ({}, {"solver.supervision": "network"}, 'solver.supervision = "observer"'),
        ({}, {"faults.loss": 0.1}, "no acknowledgement"),
        ({}, {"faults.speed": 0.1}, "faults.speed"),
        ({"edges": nx.path_graph(3, nx.DiGraph)}, {}, "not strongly connected: '0' and '1'"),
    ],
)
def test_refusals(options, settings, cause):
    with pytest.raises(rankmesh.InputError, match=re.escape(cause)):
        solve(OBSERVED | settings, **{"edges": RING} | options)


@pytest.mark.parametrize(
    ("kind", "solver", "faults"),
    [
        ("virtual", {}, {"links_down": 0.3}),
        ("virtual", {"compression": "quantize"}, {"jitter_ms": 30}),
        (
            "virtual",
            {},
            {
                "events": [
                    {"kind": "crash", "agents": [n], "at": at, "until": at + 0.2} for n, at in (("2", 0.2), ("0", 0.7))
                ]
            },
        ),
        ("mqtt", {}, {}),
    ],
)
def test_a_one_way_ring_reaches_the_optimum(kind, solver, faults):
    dataset, lambdas = small_problem("lasso", rows=24, columns=2, flows=5, signed=True, graph=RING)
    solver = {"method": "push-pull", "supervision": "observer", "params": {"pull": 0.1}, **lambdas, **solver}
    outcome = run(dataset, solver, kind, faults=faults)
    assert_optimal(outcome)
    assert used(outcome) == ARCS


@pytest.mark.slow
def test_a_ring_of_agents_with_many_rows_needs_the_step_that_the_manual_gives():
    ring = {**OBSERVED, "network.topology": "directed-ring"}
    options = tall_lasso(1000) | {"agents": 10, "judge": "worst", "max_rounds": 1500}
    assert solve(ring | {"solver.step": 15 / 10**2}, **options).converged
    assert solve(ring, **options).summary["worst_gap"] > 1


@pytest.mark.slow
def test_workers_keep_to_the_directions():
    result = solve(edges=RING, transport="mqtt", workers=2, max_rounds=5000)
    assert result.converged and used(result) == ARCS
