"""The statuses that a schedule permits."""

from math import inf

import networkx as nx

from agents.shard import LEAST_PRIVATE


def status_of(summary):
    """A run that fails because its agents wait in vain is told apart from one that fails for any other reason."""
    return "stalled" if summary["reason"].startswith("no agent took a step") else summary["status"]


def allowed_statuses(outcome):
    scenario = outcome.scenario
    faults, solver, network = scenario.faults, scenario.solver, outcome.outline.network
    graph = left_behind(network, faults.events)
    whole = len(graph) == len(network.names) and nx.is_connected(graph)
    # A run may also be over before a lasting fault begins.
    allowed = {"converged", "max_rounds"} if scenario.sets("solver.max_rounds") else {"converged"}
    lasting = [event for event in faults.events if event.until is None]
    if solver.supervision == "observer":
        # Nobody is told of a lasting fault, so a method in lockstep stalls, even at one link.
        return allowed | {"stalled"} if lasting and (solver.method != "edge" or not whole) else allowed
    if solver.private and (len(graph) < LEAST_PRIVATE or _may_seem_gone(faults)):
        allowed.add("partitioned")
    if whole:
        return allowed | {"converged_partial"} if _may_seem_gone(faults) else allowed
    allowed.add("converged_partial")
    if not len(graph):
        return allowed | {"stalled"}
    silent = any(event.kind in ("crash", "sleep") for event in lasting)
    # An agent that is down when its neighbour says goodbye cannot tell the goodbye from a crash.
    return allowed | {"partitioned"} if silent or not nx.is_connected(graph) or len(faults.events) > 1 else allowed


def _may_seem_gone(faults):
    """Whether an agent that stays can be silent for long enough to be evicted."""
    if faults.evict_after is None:
        return False
    silence = sum(inf if event.until is None else event.until - event.at for event in faults.events)
    return silence > faults.evict_after / 2


def left_behind(network, events):
    graph = nx.Graph([(network.names[a], network.names[b]) for a, near in enumerate(network.neighbours) for b in near])
    for event in (event for event in events if event.until is None):
        if event.kind == "cut":
            graph.remove_edges_from([event.agents])
        elif event.kind == "partition":
            graph.remove_edges_from([(a, b) for a, b in graph.edges if (a in event.agents) != (b in event.agents)])
        else:
            graph.remove_nodes_from(event.agents)
    return graph
