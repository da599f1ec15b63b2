"""Links and routers that are down, and the routes that hold meanwhile.

A link that carries nothing in either direction is down. So is a router whose links are all down or unread. Their flows
take the shortest paths that are left, and the others are judged against those. At each change the baselines start
afresh, so neither an outage nor its end is blamed on any flow.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.sparse import diags_array

from agents.detect.baselines import Baselines
from agents.detect.cells import Doubt
from agents.detect.flows import Explanation
from agents.detect.tomography import Model, Tomograph
from agents.detect.tracker import Change
from agents.model.findings import Incident
from agents.model.shortest_paths import shortest_paths
from agents.network.collectives import Collective, Tree
from agents.shard import RouterMap
from agents.types import Array, Mask, Sparse

UNSURE = 0.25
"""Where a flow's new path is a guess, this share of its variance is taken to be on any link."""


@dataclass(frozen=True)
class Seen:
    """What some slots show."""

    courses: Array
    doubt: Doubt
    explained: list[tuple[Tomograph, Explanation]]
    after: Baselines
    changes: list[Change]
    outages: tuple[Incident, ...]
    """Those that go on. Each is of one link."""


class Backbone:
    def __init__(self, model: Model, R: Sparse, routers: RouterMap | None) -> None:
        self._model, self._R, self._routers = model, R, routers
        self.whole = Tomograph(model, R, routers)
        self._last: tuple[set[tuple[int, int]], Tomograph] = set(), self.whole
        self._reverse = np.arange(R.shape[0])
        """Each link's other direction, if that is one row. Else the link itself."""
        if routers is not None:
            ends = routers.link_ends[: R.shape[0]]
            opposite = (ends[:, None] == ends[:, ::-1]).all(axis=2)
            self._reverse = np.where(opposite.sum(axis=1) == 1, opposite.argmax(axis=1), self._reverse)

    def see(
        self, tree: Tree, Y: Array, start: int, baselines: Baselines, outages: tuple[Incident, ...], least: float
    ) -> Collective[Seen]:
        """`least` is the least score of an outage."""
        Y, states = self._down(Y, outages)
        bounds = [0, *np.flatnonzero(np.diff(states, axis=0).any(axis=1)) + 1, len(states)]
        parts, changes, explained = [], [], []
        for first, stop in pairwise(map(int, bounds)):
            part, slot = np.where(states[first][:, None], np.nan, Y[:, first:stop]), start + first
            if set(np.flatnonzero(states[first])) != (before := {one.row for one in outages}):
                ended = [one for one in outages if not states[first][one.row]]
                rows = [row for row in np.flatnonzero(states[first]).tolist() if row not in before]
                begun = [self._outage(row, slot, ~(part[:, 0] > 0), Y[:, first], baselines, least) for row in rows]
                changes += [
                    *(Change(slot, "closed", one) for one in ended),
                    *(Change(slot, "opened", one) for one in begun),
                ]
                outages = (*(one for one in outages if states[first][one.row]), *begun)
                # This slot may hold traffic of both routings.
                baselines, part[:, 0] = baselines.afresh(), np.nan
            tomograph = self._tomograph(outages)
            parts.append(courses := (yield from tomograph.courses(tree, part, baselines)))
            explained += [(tomograph, explanation) for explanation in courses.explanations]
            baselines, outages = courses.after, tuple(replace(one, end=start + stop - 1) for one in outages)
        doubt = replace(parts[0].doubt, error=np.concatenate([part.doubt.error for part in parts], axis=1))
        return Seen(
            np.concatenate([part.flows for part in parts], axis=1), doubt, explained, baselines, changes, outages
        )

    def _down(self, Y: Array, outages: tuple[Incident, ...]) -> tuple[Array, list[Mask]]:
        """The readings without the failed polls; and for each slot, the links that are down."""
        floor = self._model.floor[:, None]
        empty = (floor > Y) & ~(np.maximum(floor, 0) < Y)[self._reverse]
        # If most links are empty at once, it is the polling that has failed.
        Y = np.where(empty & (2 * empty.sum(axis=0) > np.isfinite(floor).sum()), np.nan, Y)
        states = [np.isin(np.arange(len(Y)), [one.row for one in outages])]
        for y, is_empty in zip(Y.T, empty.T, strict=True):
            states.append(np.where(np.isnan(y), states[-1], is_empty))
        return Y, states[1:]

    def _outage(self, row: int, slot: int, lost: Mask, y: Array, before: Baselines, least: float) -> Incident:
        """`lost` are the links that are down, empty or unread."""
        # A link that is down from the first slot has no baseline yet.
        size = -float(before.links[row] or self._model.level[row])
        score = least + abs(size) / self.whole.typical**0.5
        outage = Incident(row, slot, slot, slot, size, score, "outage", row=row, scope="link", total=size)
        if self._routers is not None:
            ends = self._routers.link_ends[: len(y)]
            for router in sorted(set(ends[row].tolist()) - {-1}, key=lambda router: -(ends == router).sum()):
                own = (ends == router).any(axis=1)
                # A router with one neighbour may just be cut off, unless it has stopped answering too.
                if lost[own].all() and (len(set(ends[own].flat) - {-1}) > 2 or np.isnan(y[own]).any()):
                    return replace(outage, scope="router", router=router)
        return outage

    def _tomograph(self, outages: tuple[Incident, ...]) -> Tomograph:
        if (state := {(one.row, one.router) for one in outages}) != self._last[0]:
            self._last = state, self._rerouted(outages) if outages else self.whole
        return self._last[1]

    def _rerouted(self, outages: tuple[Incident, ...]) -> Tomograph:
        model, R, routers, rows = self._model, self._R, self._routers, self._R.shape[0]
        failed = np.isin(np.arange(rows if routers is None else len(routers.link_ends)), [one.row for one in outages])
        if routers is not None:
            ends = routers.link_ends
            failed |= np.isin(ends, [one.router for one in outages if one.scope == "router"]).any(axis=1)
            failed[rows:] |= (ends[rows:, None] == ends[failed, ::-1]).all(axis=2).any(axis=1)
        moved = unsure = R.T @ (1.0 * failed[:rows]) != 0
        R = R @ diags_array(1.0 * ~moved)
        if routers is not None:
            metrics = np.where(failed, np.inf, 1.0 if routers.metrics is None else routers.metrics)
            flows = np.where(moved[:, None], routers.flow_ends, -1)
            detours, tied, lost = shortest_paths(routers.link_ends, metrics, flows, routers.ecmp is not False)
            R = R + diags_array(1.0 * ~failed[:rows]) @ detours[:rows]
            unsure = moved & ~lost & (True if routers.metrics is None else tied & (not routers.ecmp))
        noise = model.noise + UNSURE * model.v[unsure].sum() / model.unit**2
        return Tomograph(replace(model, noise=noise), R.tocsr(), routers)

    def described(self, incident: Incident, seen: Seen, start: int) -> Incident:
        """With the row that shows it best, and the flows that would explain it as well. `start` is the first slot."""
        tomograph, explanation = seen.explained[incident.peak - start]
        return tomograph.described(incident, explanation)

    def of_link(self, incident: Incident) -> Incident | None:
        """A link's incident goes by the shortest flow that crosses it. None if there is none, or it is told twice."""
        if incident.kind == "outage" and incident.scope == "flow" and np.isfinite(self._model.floor[incident.row]):
            return None
        flow = self.whole.paths.shortest_over(incident.row)
        return None if flow is None else replace(incident, flow=flow)
