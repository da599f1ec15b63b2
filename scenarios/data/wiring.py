"""The links that a table of neighbours describes, and the two counters of each interface."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from readers.tables.neighbours import Interface
from scenarios.data.common import in_natural_order
from scenarios.data.graphs import Graph
from scenarios.errors import InputError

_PORT = re.compile(r":\d+$")


@dataclass(frozen=True)
class Link:
    """One direction. An end that is None lies outside."""

    label: str
    source: str | None
    target: str | None
    metric: float
    device: str
    """The end at which it is counted."""


class Wiring:
    def __init__(self, interfaces: Sequence[Interface]) -> None:
        self._devices = {one.device.casefold(): one.device for one in reversed(interfaces)}
        self.routers = tuple(in_natural_order(self._devices.values()))
        self.has_metrics = any(one.metric is not None for one in interfaces)
        self.counters: dict[str, dict[str, tuple[Link, Link]]] = {router: {} for router in self.routers}
        """By device, and by the interface's name in lower case: what it sends on, and what it receives on."""
        self.bundles: dict[tuple[str, str], list[Link]] = {}
        """The parallel links from one router to another, counted by the sender if the table has its interfaces."""

        between = defaultdict[tuple[str, str], list[Interface]](list)
        for one in self._distinct(interfaces):
            between[one.device, one.neighbour].append(one)
        for (device, neighbour), bundle in between.items():
            far, back = neighbour if neighbour in self.counters else None, between.get((neighbour, device), [])
            name, parallel = neighbour or "outside", max(len(bundle), len(back)) > 1
            for one in bundle:
                if far and self.has_metrics and one.metric is None:
                    raise InputError(f"{one.place}: the metric is missing, and other lines have one; fill it in")
                metric = one.metric or 1.0
                # Which of the far end's interfaces faces this one is not known, so they are taken to be alike.
                metric_back = min((other.metric or 1.0 for other in back), default=metric)
                self.counters[device][one.name.casefold()] = (
                    Link(f"{device}-{name}" + f" {one.name}" * parallel, device, far, metric, device),
                    Link(f"{name}-{device}" + f" to {one.name}" * parallel, far, device, metric_back, device),
                )
            if far:
                sent, received = zip(*(self.counters[device][one.name.casefold()] for one in bundle), strict=True)
                self.bundles[device, far] = list(sent)
                self.bundles.setdefault((far, device), list(received))
        self.by_label = self._labelled()

    def router(self, name: str) -> str | None:
        """`Alder.example.net:161` is the device `alder`."""
        name = name.strip().casefold()
        host = _PORT.sub("", name)
        short = host if host[:1].isdigit() else host.partition(".")[0]
        return self._devices.get(name) or self._devices.get(host) or self._devices.get(short)

    def graph(self) -> Graph:
        import networkx as nx

        graph = nx.Graph(list(self.bundles))
        graph.add_nodes_from(self.routers)
        return graph

    def _distinct(self, interfaces: Sequence[Interface]) -> list[Interface]:
        """With each router's name in one spelling."""
        seen: dict[tuple[str, str], Interface] = {}
        for given in interfaces:
            device = self._devices[given.device.casefold()]
            one = given._replace(device=device, neighbour=self.router(given.neighbour) or given.neighbour)
            if one.neighbour == device:
                raise InputError(f"{one.place}: {device!r} is its own neighbour; correct the line, or remove it")
            earlier = seen.setdefault((device, one.name.casefold()), one)
            if (earlier.neighbour, earlier.metric) != (one.neighbour, one.metric):
                raise InputError(
                    f"{one.place}: the interface {one.name!r} of {device!r} has another neighbour or metric at "
                    f"{earlier.place}; list it once"
                )
        return list(seen.values())

    def _labelled(self) -> dict[str, Link]:
        pairs = [pair for own in self.counters.values() for pair in own.values()]
        links: dict[str, Link] = {}
        for link in (pair[side] for side in (0, 1) for pair in pairs):
            earlier = links.setdefault(link.label, link)
            if (earlier.source, earlier.target) != (link.source, link.target):
                raise InputError(f"two different links would be called {link.label!r}. Rename one of their devices")
        return links
