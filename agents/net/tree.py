"""Building an epoch's spanning tree.

The agent that began the epoch floods `join`; the echoes bring it the links in use. It picks a root near the centre
and sends back each agent's parent in a breadth-first tree, which therefore does not depend on arrival times.
"""

from dataclasses import dataclass, field

import numpy as np

from agents.net.mesh import Letter, Mesh
from agents.saving import saved
from agents.types import Body


def _distances(graph: dict[int, list[int]], source: int) -> dict[int, int]:
    found, queue = {source: 0}, [source]
    for n in queue:
        for m in graph[n]:
            if m not in found:
                found[m] = found[n] + 1
                queue.append(m)
    return found


def central_tree(graph: dict[int, list[int]]) -> dict[int, int]:
    """Each agent's parent; the root is its own. The centre is judged from a few far corners, not from all pairs."""
    farthest = dict.fromkeys(sorted(graph), 0)
    root = min(graph)
    for _ in range(4):
        depth = _distances(graph, root)
        corner = _distances(graph, max(farthest, key=depth.__getitem__))
        farthest = {n: max(far, corner[n]) for n, far in farthest.items()}
        root = min(farthest, key=lambda n: (farthest[n], -len(graph[n])))
    depth = _distances(graph, root)
    return {n: min((m for m in graph[n] if depth[m] < depth[n]), default=n) for n in graph}


@saved
@dataclass
class Census:
    """Who is in the tree, and what is known of the others. Only the root keeps it."""

    members: list[int]
    left: list[int]
    silent: list[int]
    """Neighbours of members that do not answer."""


@saved
@dataclass
class Tree:
    source: int | None = None
    """Whom the flood came from; None at its origin."""
    awaited: list[int] = field(default_factory=list)
    echoes: dict[int, Body] = field(default_factory=dict)
    echoed: bool = True
    planted: bool = False
    parent: int | None = None
    children: list[int] = field(default_factory=list)
    left: list[int] = field(default_factory=list)
    census: Census | None = None

    @classmethod
    def flood(cls, mesh: Mesh, source: int, left: list[int], letters: list[Letter]) -> "Tree":
        others = [m for m in mesh.usable if m != source]
        letters.extend(Letter(m, {"join": True}) for m in others)
        return cls(None if source == mesh.index else source, others, echoed=False, left=left)

    def take(self, sender: int, item: Body, mesh: Mesh, letters: list[Letter]) -> None:
        if "plant" in item:
            self._plant(item["plant"], mesh, letters)
        elif sender in self.awaited:
            self.awaited.remove(sender)
            if "echo" in item:
                self.echoes[sender] = item["echo"]

    def advance(self, mesh: Mesh, agents: int, letters: list[Letter]) -> None:
        if self.echoed or self.awaited:
            return
        self.echoed = True
        below = list(self.echoes.values())
        own = np.array([(mesh.index, m) for m in mesh.usable], dtype=np.int32).reshape(-1, 2)
        links = np.concatenate([own, *(echo["links"] for echo in below)])
        left = {*self.left, *(m for m, link in mesh.links.items() if link.left)}.union(*(e["left"] for e in below))
        silent = {m for m, link in mesh.links.items() if link.down}.union(*(echo["silent"] for echo in below))
        others = {"left": sorted(left), "silent": sorted(silent)}
        if self.source is not None:
            letters.append(Letter(self.source, {"echo": {"links": links, **others}}))
            return
        graph: dict[int, list[int]] = {mesh.index: []}
        for n, m in links.tolist():
            graph.setdefault(n, []).append(m)
        parents = np.full(agents, -1, dtype=np.int32)
        for n, parent in central_tree(graph).items():
            parents[n] = parent
        self._plant({"parents": parents, **others}, mesh, letters)

    def _plant(self, plan: Body, mesh: Mesh, letters: list[Letter]) -> None:
        letters.extend(Letter(m, {"plant": plan}) for m in sorted(self.echoes))
        parents, me = plan["parents"], mesh.index
        self.echoes, self.planted, self.left = {}, True, list(plan["left"])
        self.children = [m for m in mesh.usable if parents[m] == me]
        if parents[me] == me:
            self.census = Census(np.flatnonzero(parents >= 0).tolist(), self.left, list(plan["silent"]))
        else:
            self.parent = int(parents[me])
