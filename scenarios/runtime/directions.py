"""Whether a run keeps to the directions of its graph's links, and what it then cannot have."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from agents.algorithms.base import Algorithm
from agents.schedules.registry import METHODS, schedule_of
from agents.shard import Options
from broker.faults import FaultPlan
from scenarios.dataset import Network
from scenarios.errors import InputError
from scenarios.runtime.faults import is_lossy
from scenarios.runtime.graph_facts import adjacency
from scenarios.schema import Scenario
from scenarios.schema.inputs import DIRECTED_TOPOLOGIES

_TWO_WAY = "network.directed = false"


def allows_directed(method: str) -> bool:
    kind = METHODS[method]
    return issubclass(kind, Algorithm) and kind.allows_directed


def network_for(
    options: Options, scenario: Scenario, network: Network, faults: FaultPlan
) -> tuple[Network, tuple[str, ...]]:
    """The network as the method will use it, and any warning about that."""
    wanted, method = scenario.network.directed, f'solver.method "{options.method}"'
    if network.receivers is None and wanted is True:
        names = " or ".join(DIRECTED_TOPOLOGIES)
        return network, (
            f"network.directed is ignored: no link is one-way. For such links, set network.topology to {names}",
        )
    if network.receivers is None or wanted is False:
        return replace(network, receivers=None), ()
    if allows_directed(options.method):
        _require_workable(options, scenario, network, faults)
        return network, ()
    if wanted is True or scenario.network.topology in DIRECTED_TOPOLOGIES:
        raise InputError(f'{method} needs two-way links, and the graph is directed. Use "push-pull", or set {_TWO_WAY}')
    warning = (
        f"the graph is directed, but the method needs two-way links, so each is used both ways. {_TWO_WAY} says so"
    )
    return replace(network, receivers=None), (warning,)


def _require_workable(options: Options, scenario: Scenario, network: Network, faults: FaultPlan) -> None:
    count, parts = csgraph.connected_components(adjacency(network), connection="strong")
    if count > 1:
        pair = network.names[0], network.names[int(np.argmax(parts != parts[0]))]
        raise InputError(
            f"the directed graph is not strongly connected: {pair[0]!r} and {pair[1]!r} cannot both reach each other. "
            f"Add edges, or set {_TWO_WAY}"
        )
    if options.supervision != "observer":
        raise InputError('one-way links carry no tree to prove an answer on. Set solver.supervision = "observer"')
    if options.changes.speed:
        raise InputError(f"agents that move hear each other both ways. Remove faults.speed, or set {_TWO_WAY}")
    lockstep = schedule_of(options.method) == "lockstep"
    if lockstep and not options.reuse_stale and (is_lossy(faults) or faults.outages):
        raise InputError(
            "a one-way link carries no acknowledgement, so a method in lockstep would never get a lost message. "
            "Remove the loss, cuts and partitions, or use faults.links_down"
        )
    if not lockstep and options.compression.any:
        raise InputError("a one-way link carries no acknowledgement, which solver.compression needs here. Remove it")
