"""The statuses that a schedule permits."""

import networkx as nx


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
        return allowed | {"failed"} if lasting and (solver.method != "edge" or not whole) else allowed
    if whole:
        return allowed if faults.evict_after is None else allowed | {"converged_partial"}
    allowed.add("converged_partial")
    if not len(graph):
        return allowed | {"failed"}
    silent = any(event.kind in ("crash", "sleep") for event in lasting)
    # An agent that is down when its neighbour says goodbye cannot tell the goodbye from a crash.
    return allowed | {"partitioned"} if silent or not nx.is_connected(graph) or len(faults.events) > 1 else allowed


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
