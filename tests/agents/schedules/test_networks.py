"""Generated graphs, and networks that change from round to round."""

from math import cos, pi

import networkx as nx
import numpy as np
import pytest

import rankmesh
from agents.algorithms.edge import Edge
from agents.schedules.changes import World
from agents.shard import Changes
from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.runtime.graph_facts import graph_facts
from scenarios.schema import load_scenario
from tests.runs import assert_optimal, run, small_problem

TOPOLOGIES = ("ring", "path", "star", "grid", "complete", "erdos-renyi", "small-world")
OBSERVED = {"supervision": "observer"}


def network(topology, agents, *settings):
    sizes = [f"network.agents={agents}", "data.rows=20", "data.columns=5"]
    return build_dataset(load_scenario("completion", [f"network.topology={topology}", *sizes, *settings])).network


def graph_of(network):
    return nx.from_dict_of_lists(dict(enumerate(network.neighbours)))


@pytest.mark.parametrize(
    ("topology", "edges", "diameter", "gap"),
    [
        ("ring", 12, 6, 2 / 3 * (1 - cos(2 * pi / 12))),
        ("path", 11, 11, 2 / 3 * (1 - cos(pi / 12))),
        ("star", 11, 2, 1 / 12),
        ("complete", 66, 1, 1),
        ("grid", 17, 5, None),
    ],
)
def test_the_regular_graphs_have_their_known_figures(topology, edges, diameter, gap):
    made = network(topology, 12)
    facts = graph_facts(made, moving=False)
    assert (graph_of(made).number_of_edges(), facts["diameter"]) == (edges, diameter)
    assert gap is None or facts["spectral_gap"] == pytest.approx(gap)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_every_topology_connects_any_number_of_agents(topology):
    for agents in (1, 2, 3, 5, 7):
        graph = graph_of(network(topology, agents))
        assert len(graph) == agents and nx.is_connected(graph) and not nx.number_of_selfloops(graph)


@pytest.mark.parametrize("topology", ["erdos-renyi", "small-world"])
def test_random_graphs_follow_the_degree_and_the_seed(topology):
    first, again, other = (network(topology, 100, "network.degree=8", f"seed={seed}") for seed in (1, 1, 2))
    assert first.neighbours == again.neighbours != other.neighbours
    assert np.mean([len(near) for near in first.neighbours]) == pytest.approx(8, rel=0.15)


def test_the_summary_describes_the_graph():
    summary = rankmesh.run("completion", transport="virtual", settings={"network.topology": "star"}).summary
    assert (summary["status"], summary["diameter"]) == ("converged", 2)
    assert summary["spectral_gap"] == pytest.approx(1 / 20)


def test_both_ends_agree_on_which_links_are_up():
    worlds = [World(Changes(links_down=0.3, speed=0.05, radius=0.6), 6, seed=4) for _ in range(6)]
    for round in (0, 500, 3):
        near = [world.neighbours(n, [m for m in range(6) if m != n], round) for n, world in enumerate(worlds)]
        assert all(n in near[m] for n in range(6) for m in near[n]) and any(near)
    still = World(Changes(links_down=0.3), 2, seed=4)
    assert np.mean([not still.neighbours(0, [1], round) for round in range(3000)]) == pytest.approx(0.3, abs=0.03)


def test_agents_move_at_their_speed_within_the_square():
    world = World(Changes(speed=0.02, radius=0.3), 5, seed=0)
    places = np.array([world.places(round) for round in range(1000)])
    moves = np.linalg.norm(np.diff(places, axis=0), axis=2)
    assert 0 <= places.min() < 0.1 and 0.9 < places.max() <= 1
    assert moves.max() == pytest.approx(0.02) == np.median(moves)


@pytest.mark.parametrize("faults", [{"links_down": 0.5}, {"speed": 0.05}, {"loss": 0.9}], ids=str)
@pytest.mark.parametrize("problem", ["completion", pytest.param("anomalies", marks=pytest.mark.slow)])
def test_edge_reaches_the_optimum_without_starting_again(monkeypatch, problem, faults):
    starts, degrees, start, send = [], set(), Edge.start, Edge.send
    monkeypatch.setattr(Edge, "start", lambda self, near: starts.append(self.local.index) or start(self, near))
    monkeypatch.setattr(Edge, "send", lambda self, near: degrees.add(len(near)) or send(self, near))
    dataset, lambdas = small_problem(problem, columns=6, graph=nx.complete_graph(4))
    assert_optimal(run(dataset, {"method": "edge", **OBSERVED, **lambdas}, faults=faults, network={"radius": 0.4}))
    assert sorted(starts) == [0, 1, 2, 3] and degrees == ({3} if "loss" in faults else {0, 1, 2, 3})


@pytest.mark.parametrize(("method", "supervision"), [("nids", "observer"), ("edge", "network")])
def test_links_that_come_and_go_under_loss(method, supervision):
    dataset, lambdas = small_problem("completion", columns=6)
    solver = {"method": method, "supervision": supervision, **lambdas}
    assert_optimal(run(dataset, solver, faults={"links_down": 0.5, "loss": 0.2}))


def test_a_message_to_all_who_are_there_is_published_once():
    dataset, lambdas = small_problem("completion", graph=nx.complete_graph(6))
    solver = {"method": "nids", "max_rounds": 20, **OBSERVED, **lambdas}
    fixed, changing = (run(dataset, solver, faults={"links_down": down}).summary for down in (0, 0.1))
    assert changing["bytes_published"] < 1.2 * fixed["bytes_published"]


def test_agents_that_never_meet_are_told_so():
    dataset, lambdas = small_problem("completion")
    solver = {"max_rounds": 20, **OBSERVED, **lambdas}
    summary = run(dataset, solver, faults={"speed": 0.01}, network={"radius": 1e-6}).summary
    assert (summary["status"], summary["messages"]) == ("max_rounds", 0) and "network.radius" in summary["reason"]


@pytest.mark.parametrize(
    ("solver", "faults", "words"),
    [
        ({"method": "tree", "compression": "quantize"}, {}, "neighbour-to-neighbour"),
        ({"method": "collect"}, {"links_down": 0.1}, "faults.links_down is for"),
        ({"method": "collect", **OBSERVED}, {}, "no tree is built"),
        ({"method": "paper"}, {"links_down": 0.1}, "the same neighbours"),
        ({"method": "edge"}, {"speed": 0.1}, "observer"),
        ({"method": "paper", "compression": "float16", "reuse_stale": True}, {}, "reuse_stale"),
        ({"method": "nids", "compression": "quantize"}, {"links_down": 0.1}, "none may miss"),
    ],
)
def test_a_pair_that_is_not_offered_is_refused(solver, faults, words):
    dataset, lambdas = small_problem("completion")
    with pytest.raises(InputError, match=words):
        run(dataset, {**solver, **lambdas}, faults=faults)
