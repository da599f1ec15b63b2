"""Small problems, for every method and every offered pair of settings."""

from dataclasses import replace
from pathlib import Path

import networkx as nx

from scenarios.data.graphs import generated_graph, to_network
from scenarios.schema import scenario_from_dict
from tests.end_to_end.soak.case import Case
from tests.end_to_end.soak.schedule import draw_faults, one_of
from tests.runs import FIRST_ORDER, PROBLEMS, network_of, small_problem

TOPOLOGIES = ("geometric", "ring", "path", "star", "grid", "complete", "erdos-renyi", "small-world")
COMPRESSIONS = (
    {"compression": "float16"},
    *({"compression": "quantize", "bits": bits} for bits in (2, 3, 4, 8)),
    *({"compression": "top-k", "top_share": share} for share in (0.25, 0.6)),
)
FEW_ROUNDS = 200
"""For runs that need not converge, and would otherwise take most of the soak's time."""


def draw_network(random, agents):
    settings = {"topology": one_of(random, TOPOLOGIES)}
    raw = {"problem": "rpca", "seed": int(random.integers(2**31)), "network": settings}
    return to_network(generated_graph([str(n) for n in range(agents)], scenario_from_dict(raw, Path.cwd())))


def draw_penalty(random, problem):
    if problem == "completion":
        return {}
    return {
        "penalty": one_of(random, ["l1", "l1", "l1", "group", "hierarchical"]),
        "nonnegative": random.random() < 0.2,
    }


def plain(random, method, most_agents=8, problems=PROBLEMS, agents=(3, 3, 3, 4, 4, 5, 6)):
    problem, agents = one_of(random, problems), min(one_of(random, agents), most_agents)
    observed, signed = one_of(random, [1, 0.8]), random.random() < 0.25
    dataset, lambdas = small_problem(problem, random.integers(2**31), agents, 8, 6, 8, observed, signed)
    if random.random() < 0.5:
        dataset = replace(dataset, network=draw_network(random, agents))
    solver = {"method": method, **draw_penalty(random, problem), **(lambdas if random.random() < 0.87 else {})}
    solver["tolerance"] = one_of(random, [1e-2, 1e-3, 1e-4, 1e-4])
    return Case(dataset, solver, draw_faults(random, dataset.network), answered=random.random() < 0.25)


def private(random):
    case = plain(random, "tree", problems=PROBLEMS[1:], agents=[3, 4, 4, 5, 5, 6, 8])
    case.solver["private"] = True
    return replace(case, lowered=random.random() < 0.25)


def lowered(random):
    return replace(plain(random, one_of(random, ["tree", "tree", "tree", "collect", "edge"])), lowered=True)


def limited(random, method):
    """Few rounds, and mostly a problem that they are enough for: large lambdas and a loose tolerance."""
    case = plain(random, method, most_agents=4)
    if random.random() < 0.85:
        weights = {"lambda_nuclear": case.dataset.problem != "lasso", "lambda_l1": case.dataset.problem != "completion"}
        case.solver |= {key: random.uniform(1, 3) for key, applies in weights.items() if applies}
        case.solver["tolerance"] = one_of(random, [1e-2, 1e-3, 1e-4])
    case.solver["max_rounds"] = FEW_ROUNDS
    return case


def first_order(random):
    return limited(random, one_of(random, FIRST_ORDER))


def observed(random):
    case = limited(random, one_of(random, ["edge", "edge", "paper", *FIRST_ORDER]))
    case.solver["supervision"] = "observer"
    return case


def compressed(random):
    case = limited(random, one_of(random, ["edge", "edge", "paper", *FIRST_ORDER]))
    case.solver |= {**one_of(random, COMPRESSIONS), "supervision": one_of(random, ["network", "observer"])}
    return case


def changing(random):
    case = limited(random, "edge" if random.random() < 0.5 else one_of(random, FIRST_ORDER))
    solver, faults, moving = case.solver, case.faults, random.random() < 0.4
    if moving:
        faults["speed"], case.network = one_of(random, [0.01, 0.1]), {"radius": one_of(random, [0.4, 0.7])}
        # Any two may meet.
        case.dataset = replace(case.dataset, network=network_of(nx.complete_graph(len(case.dataset.network.names))))
    if not moving or random.random() < 0.3:
        faults["links_down"] = one_of(random, [0.1, 0.3, 0.6])
    solver["supervision"] = "observer" if moving or random.random() < 0.4 else "network"
    # In lockstep, a network that changes is offered neither with compression nor with an observer and events.
    if solver["method"] == "edge":
        solver |= one_of(random, COMPRESSIONS) if random.random() < 0.4 else {}
    elif solver["supervision"] == "observer":
        faults["events"] = []
    return case
