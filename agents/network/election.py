"""Building an epoch's spanning tree.

The agent that began the epoch floods `Join`, and the echoes bring it the links in use. It picks a root near the centre,
and sends back each agent's parent in a breadth-first tree. So the tree does not depend on arrival times.
"""

from dataclasses import dataclass, field

import numpy as np

from agents.messages import Message
from agents.network.mesh import Mesh
from agents.saving import saved
from agents.types import Indices

CORNERS = 4
"""The graph's centre is judged from this many far corners, since all pairs of distances would cost too much."""


class Electing(Message):
    """A message that is for an `Election`."""


class Join(Electing):
    pass


class Echo(Electing):
    """What an agent has learnt from those that joined through it."""

    links: Indices
    """(links, 2)."""
    left: tuple[int, ...]
    """Agents that said goodbye."""
    silent: tuple[int, ...]
    """Neighbours that do not answer."""


class Census(Electing):
    """The tree, and what is known of the agents that are not in it."""

    parents: Indices
    """-1 for those that are not. The root is its own parent."""
    left: tuple[int, ...]
    silent: tuple[int, ...]

    @property
    def members(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.parents >= 0).tolist())

    def place_of(self, agent: int, neighbours: list[int]) -> tuple[int | None, list[int]]:
        """Its parent, or None for the root, and its children."""
        parent = int(self.parents[agent])
        return None if parent == agent else parent, [m for m in neighbours if self.parents[m] == agent]


def _distances(graph: dict[int, list[int]], source: int) -> dict[int, int]:
    found, queue = {source: 0}, [source]
    for n in queue:
        for m in graph[n]:
            if m not in found:
                found[m] = found[n] + 1
                queue.append(m)
    return found


def central_tree(graph: dict[int, list[int]]) -> dict[int, int]:
    """Each agent's parent, with parents before their children. The root is its own."""
    farthest = dict.fromkeys(sorted(graph), 0)
    root = min(graph)
    for _ in range(CORNERS):
        depth = _distances(graph, root)
        corner = _distances(graph, max(farthest, key=depth.__getitem__))
        farthest = {n: max(far, corner[n]) for n, far in farthest.items()}
        root = min(farthest, key=lambda n: (farthest[n], -len(graph[n])))
    depth = _distances(graph, root)
    return {n: min((m for m in graph[n] if depth[m] < depth[n]), default=n) for n in depth}


@saved
@dataclass
class Election:
    source: int | None
    """Whom the flood came from; None at its origin."""
    awaited: list[int]
    left: tuple[int, ...]
    echoes: dict[int, Echo] = field(default_factory=dict)
    echoed: bool = False
    census: Census | None = None

    @classmethod
    def begin(cls, mesh: Mesh, source: int, left: tuple[int, ...]) -> "Election":
        others = [m for m in mesh.usable if m != source]
        for m in others:
            mesh.post(m, Join())
        return cls(None if source == mesh.index else source, others, left)

    def take(self, sender: int, message: Electing, mesh: Mesh) -> None:
        if isinstance(message, Census):
            self._conclude(message, mesh)
        elif sender in self.awaited:
            # A `Join` from a neighbour means that it joined through somebody else, and so will not echo.
            self.awaited.remove(sender)
            if isinstance(message, Echo):
                self.echoes[sender] = message

    def advance(self, mesh: Mesh, agents: int) -> None:
        """Echo, once all the neighbours have answered."""
        if self.echoed or self.awaited:
            return
        self.echoed, below = True, self.echoes.values()
        own = np.array([(mesh.index, m) for m in mesh.usable], dtype=np.int32).reshape(-1, 2)
        left = {*self.left, *(m for m, link in mesh.links.items() if link.left)}.union(*(e.left for e in below))
        silent = {m for m, link in mesh.links.items() if link.down}.union(*(e.silent for e in below))
        echo = Echo(np.concatenate([own, *(e.links for e in below)]), tuple(sorted(left)), tuple(sorted(silent)))
        if self.source is not None:
            mesh.post(self.source, echo)
            return
        graph: dict[int, list[int]] = {mesh.index: []}
        links = dict.fromkeys(map(tuple, echo.links.tolist()))
        # An agent that restarts during the flood may never echo. A new epoch follows, but this one may end first.
        for n, m in (link for link in links if link[::-1] in links):
            graph.setdefault(n, []).append(m)
        parents = central_tree(graph)
        everyone = np.array([parents.get(n, -1) for n in range(agents)], dtype=np.int32)
        self._conclude(Census(everyone, echo.left, echo.silent), mesh)

    def _conclude(self, census: Census, mesh: Mesh) -> None:
        for m in sorted(self.echoes):
            mesh.post(m, census)
        self.echoes, self.left, self.census = {}, census.left, census
