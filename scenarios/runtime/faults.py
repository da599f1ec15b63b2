"""From the scenario's [faults], in agents' names, to the transports' plan and the agents' time-outs."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import inf
from typing import Any

from agents.shard import Timing
from broker.faults import FaultPlan, LinkModel, Nap, Outage, PaceModel
from scenarios.dataset import Network
from scenarios.errors import InputError
from scenarios.schema import Event, LinkQuality, Pace, Scenario

MESSAGE_SECONDS = 1e-3
"""Generously, what one message costs a process that hosts many agents."""
BROKER_SECONDS = 2e-3
"""A round trip through a broker on the same machine. Links measure their own, and wait longer where it is."""
AIRTIMES = 10
"""A slow link that is sound may confirm nothing for as long as its largest message takes this many times."""


@dataclass(frozen=True, order=True)
class Action:
    """Something that a host does to an agent: "crash", "restart" or "leave"."""

    time: float
    kind: str
    agent: int


def _link_model(base: LinkModel, given: LinkQuality) -> LinkModel:
    values: dict[str, Any] = {
        "loss": given.loss,
        "burst": given.burst,
        "duplicate": given.duplicate,
        "delay": given.delay_ms and given.delay_ms / 1000,
        "jitter": given.jitter_ms and given.jitter_ms / 1000,
        "bandwidth": given.bandwidth_kbps and given.bandwidth_kbps * 125,
    }
    return replace(base, **{key: value for key, value in values.items() if value is not None})


def _pace_model(base: PaceModel, given: Pace) -> PaceModel:
    values = {"slow": given.slow, "sleep": given.sleep, "sleep_seconds": given.sleep_ms and given.sleep_ms / 1000}
    return replace(base, **{key: value for key, value in values.items() if value is not None})


def _index(network: Network, name: str, key: str) -> int:
    if name in network.names:
        return network.names.index(name)
    near = get_close_matches(name, network.names, 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"The agents are {', '.join(network.names[:12])}"
    raise InputError(f"{key} names the unknown agent {name!r}. {hint}")


def _ends(network: Network, names: tuple[str, ...], key: str) -> list[tuple[int, int]]:
    a, b = (_index(network, name, key) for name in names)
    if b not in network.neighbours[a]:
        raise InputError(f"{key} names a link between {names[0]!r} and {names[1]!r}, but they are not neighbours")
    return [(a, b), (b, a)]


def _outage(network: Network, event: Event) -> Outage:
    if event.kind == "cut":
        links = _ends(network, event.agents, "faults.events")
    else:
        side = {_index(network, name, "faults.events") for name in event.agents}
        links = [(a, b) for a, near in enumerate(network.neighbours) for b in near if (a in side) != (b in side)]
    return Outage(frozenset(links), event.at, event.until or inf)


def fault_plan(scenario: Scenario, network: Network) -> FaultPlan:
    faults = scenario.faults
    link, pace = _link_model(LinkModel(), faults), _pace_model(PaceModel(), faults)
    links: dict[tuple[int, int], LinkModel] = {}
    paces: dict[int, PaceModel] = {}
    for entry in faults.agents:
        n = _index(network, entry.agent, "faults.agents")
        paces[n] = _pace_model(paces.get(n, pace), entry)
        links.update({(n, m): _link_model(links.get((n, m), link), entry) for m in network.neighbours[n]})
    for single in faults.links:
        for ends in _ends(network, single.between, "faults.links")[: 1 if single.one_way else 2]:
            links[ends] = _link_model(links.get(ends, link), single)
    outages = tuple(_outage(network, event) for event in faults.events if event.kind in ("cut", "partition"))
    naps = tuple(
        Nap(_index(network, name, "faults.events"), event.at, event.until or inf)
        for event in faults.events
        if event.kind == "sleep"
        for name in event.agents
    )
    return FaultPlan(scenario.seed, link, links, pace, paces, outages, naps)


def actions(scenario: Scenario, network: Network) -> list[Action]:
    found = []
    for event in scenario.faults.events:
        for name in event.agents if event.kind in ("crash", "leave") else ():
            agent = _index(network, name, "faults.events")
            # Under an observer nothing but the algorithm's messages is sent, and so no goodbye.
            found.append(Action(event.at, "crash" if scenario.solver.supervision == "observer" else event.kind, agent))
            if event.until is not None:
                found.append(Action(event.until, "restart", agent))
    return sorted(found)


def is_lossy(plan: FaultPlan) -> bool:
    return any(model.loss > 0 for model in (plan.link, *plan.links.values()))


def timing(scenario: Scenario, plan: FaultPlan, network: Network, largest_message: int) -> Timing:
    """Waits that suit the network as configured, as an operator would set them from its known latency."""
    faults, links, paces = scenario.faults, (plan.link, *plan.links.values()), (plan.pace, *plan.paces.values())
    flight = max(link.delay + link.jitter for link in links)
    airtime = max(largest_message / link.bandwidth if link.bandwidth else 0.0 for link in links)
    step = scenario.transport.step_ms / 1000 * max(pace.slow for pace in paces)
    sleep = max(pace.sleep_seconds if pace.sleep else 0.0 for pace in paces)
    round_trip = 2 * flight + 3 * step
    # When every link speaks at once, the last message queues behind all the others. Resends would only add to that.
    queue = MESSAGE_SECONDS * sum(map(len, network.neighbours)) if scenario.transport.kind == "mqtt" else 0.0
    # Where nothing is meant to be lost, a late acknowledgement is far likelier than a loss.
    resend = (
        round_trip
        if is_lossy(plan) or faults.links_down or faults.speed
        else max(2.0, 2 * (round_trip + airtime + queue))
    )
    timeout = usual = max(60.0, 100 * (round_trip + sleep), 4 * AIRTIMES * (airtime + queue))
    if faults.timeout != "auto":
        timeout = usual = faults.timeout
    elif healing := [(event.at, event.until) for event in faults.events if event.until is not None]:
        timeout += max(until for _, until in healing) - min(at for at, _ in healing)
    suspect = min(usual / 4, faults.evict_after or inf)
    resend, steps = min(resend, suspect / 4), 0.0
    if scenario.transport.kind == "mqtt" and is_lossy(plan) and all(pace.slow <= 1 for pace in paces):
        # Real steps are far shorter than `step_ms`, and every loss on the tree holds up the whole network.
        steps = max(resend - 2 * flight - BROKER_SECONDS, 0.0)
    most_leeway = max(min(usual / 4, AIRTIMES * airtime) / suspect, 1.0)
    longest_message = min(link.bandwidth or inf for link in links) * suspect / 2
    return Timing(resend - steps, suspect, timeout, faults.evict_after, steps, most_leeway, longest_message)
