"""Seeded random fault schedules."""

import networkx as nx
import numpy as np

from tests.runs import METHODS, PROBLEMS, run, small_problem


def schedule(random, dataset):
    names, neighbours = dataset.network.names, dataset.network.neighbours
    pick = lambda: int(random.integers(len(names)))  # noqa: E731
    choices = {
        "loss": [0.1, 0.3, 0.5],
        "burst": [2.0, 5.0],
        "delay_ms": [5.0, 30.0],
        "jitter_ms": [5.0, 20.0],
        "duplicate": [0.2],
        "bandwidth_kbps": [500.0],
        "sleep": [0.05],
        "evict_after": [5.0, 20.0],
    }
    faults = {key: float(random.choice(values)) for key, values in choices.items() if random.random() < 0.35}
    if random.random() < 0.3:
        faults["agents"] = [{"agent": names[pick()], "slow": 4.0}]
    faults["events"] = []
    for _ in range(random.integers(4)):
        kind, n = str(random.choice(["cut", "partition", "crash", "crash", "leave", "sleep"])), pick()
        agents = {"cut": [n, random.choice(neighbours[n])], "partition": {n, pick()}}.get(kind, [n])
        event = {
            "kind": kind,
            "agents": [names[m] for m in sorted(agents)],
            "at": float(random.choice([0, 0.3, 1, 4]) * random.random()),
        }
        if kind != "leave" and random.random() < 0.75:
            event["until"] = event["at"] + float(random.choice([0.01, 0.5, 3, 40]))
        faults["events"].append(event)
    return faults


def soak_run(seed):
    random = np.random.default_rng([seed, 2])
    problem, method = PROBLEMS[seed % 4], METHODS[seed % 3]
    dataset, lambdas = small_problem(
        problem, seed, int(random.integers(3, 7)), 8, 6, 8, observed=random.choice([1, 0.8])
    )
    solver = {"method": method, **(lambdas if random.random() < 0.8 else {})}
    return run(dataset, solver, seed=seed, faults=schedule(random, dataset))


def allowed_statuses(outcome):
    """What the schedule permits, judged from the graph that it leaves behind."""
    faults, network = outcome.scenario.faults, outcome.outline.network
    graph = nx.Graph([(network.names[a], network.names[b]) for a, near in enumerate(network.neighbours) for b in near])
    silent = False
    for event in (event for event in faults.events if event.until is None):
        if event.kind == "cut":
            graph.remove_edges_from([event.agents])
        elif event.kind == "partition":
            graph.remove_edges_from([(a, b) for a, b in graph.edges if (a in event.agents) != (b in event.agents)])
        else:
            graph.remove_nodes_from(event.agents)
            silent |= event.kind != "leave"
    evicting = faults.evict_after is not None
    if len(graph) == len(network.names) and nx.is_connected(graph):
        return {"converged", "converged_partial"} if evicting else {"converged"}
    # The run may be over before a lasting fault begins.
    allowed = {"converged", "converged_partial"}
    if not len(graph):
        return allowed | {"failed"}
    # An agent that is down when its neighbour says goodbye cannot tell the goodbye from a crash.
    return allowed | {"partitioned"} if silent or not nx.is_connected(graph) or len(faults.events) > 1 else allowed
