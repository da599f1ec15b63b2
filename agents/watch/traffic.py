"""The root's part in a stream with a routing. It judges whether links are idle, and from the others the flows."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from agents.detect import tomography
from agents.detect.baselines import Baselines
from agents.detect.outages import Backbone
from agents.detect.stream import Stream
from agents.detect.tomography import Model
from agents.detect.tracker import Change, Followed, Rules, track
from agents.messages import Message
from agents.model.findings import Incident
from agents.network.collectives import Collective, Tree
from agents.shard import RouterMap
from agents.types import Array, Sparse
from agents.watch.horizons import BLOCK, Horizons


class Following(Message):
    links: tuple[Followed, ...] = ()
    flows: tuple[Followed, ...] = ()
    outages: tuple[Incident, ...] = ()


@dataclass(frozen=True)
class Judgement:
    weights: Array
    changes: list[Change]
    open: list[Incident]
    following: Following


@dataclass(frozen=True)
class Traffic:
    """A root that lacks it, or whose is out of date, learns it again from the links' past."""

    model: Model
    baselines: Baselines
    readings: Array
    courses: Array
    """The past of the links and of the flows. It ends just before the slot `next`."""
    next: int
    links: Stream
    flows: Stream

    @classmethod
    def learnt(
        cls,
        tree: Tree,
        before: Self | None,
        Y: Array,
        R: Sparse,
        routers: RouterMap | None,
        grain: Array,
        stop: int,
        horizons: Horizons,
    ) -> Collective[Self | None]:
        """Y is the links' past under this routing, up to the slot `stop`. None if it is too little to learn from."""
        yield from (links := Stream()).learn(tree, Y, stop, horizons.pace, grain)
        assert links.scales is not None
        if (model := (yield from tomography.learn(tree, Y, R, links.scales.resolution))) is None:
            return before
        if before is None:
            seen = yield from Backbone(model, R, routers).see(tree, Y, 0, Baselines.none(*R.shape), (), 0.0)
            traffic = cls(model, seen.after, Y, seen.courses, stop, links, Stream())
        else:
            traffic = replace(before, model=model, readings=Y, links=links)
        yield from traffic.flows.learn(tree, traffic.courses, stop, horizons.pace, np.zeros(len(traffic.courses)))
        return traffic

    def with_renamed(self, following: Following, horizons: Horizons, rules: Rules) -> Following:
        """Learnt afresh from other links, the past may put a known move down to another flow.

        That flow is then followed too, as a shift, which raises nothing when it ends.
        """
        starts = {one.incident.start for one in following.flows}
        slots = min(self.next - min(starts, default=self.next), BLOCK, self.courses.shape[1] - 1)
        if slots <= 0:
            return following
        start, known = self.next - slots, {one.incident.flow for one in following.flows}
        cells = self.flows.cells(self.courses[:, :-slots], self.courses[:, -slots:], start, horizons.pace)
        renamed = (
            replace(one, state="settled") if one.state == "opened" else one
            for one in track(cells, start, (), rules)[1]
            if one.incident.start in starts and one.incident.flow not in known
        )
        return replace(following, flows=(*following.flows, *renamed))

    def after_gap(self, stop: int, horizons: Horizons) -> Self:
        """Nothing is known of the slots up to this one, so each link's baseline starts afresh."""
        slots = min(stop - self.next, horizons.history)
        readings, courses = (np.full((len(past), slots), np.nan) for past in (self.readings, self.courses))
        return replace(self._then(readings, courses, self.baselines.afresh(), horizons), next=stop)

    def _then(self, readings: Array, courses: Array, baselines: Baselines, horizons: Horizons) -> Self:
        pairs, stop = ((self.readings, readings), (self.courses, courses)), self.next + readings.shape[1]
        readings, courses = (np.concatenate(pair, axis=1)[:, -horizons.history :] for pair in pairs)
        return replace(self, baselines=baselines, readings=readings, courses=courses, next=stop)

    def judge(
        self, tree: Tree, backbone: Backbone, Y: Array, following: Following, horizons: Horizons, rules: Rules
    ) -> Collective[tuple[Self, Judgement]]:
        start, of_links = self.next, self.links.cells(self.readings, Y, self.next, horizons.pace)
        idling, links = track(of_links, start, following.links, replace(rules, idle_only=True))
        # A link that is stuck says nothing of its flows.
        news = np.where((of_links.overdue < 1) | (Y == 0), Y, np.nan)
        seen = yield from backbone.see(tree, news, start, self.baselines, following.outages, rules.natural)
        cells = self.flows.cells(self.courses, seen.courses, start, horizons.pace, doubt=seen.doubt)
        moves, flows = track(cells, start, following.flows, rules)

        @cache
        def at_peak(flow: int, peak: int) -> Incident:
            return backbone.described(Incident(flow, peak, peak, peak, 0.0, 0.0, "spike"), seen, start)

        def described(one: Incident) -> Incident:
            if one.peak < start:
                return one
            return replace(one, row=(shown := at_peak(one.flow, one.peak)).row, alternatives=shown.alternatives)

        flows = tuple(replace(one, incident=described(one.incident)) for one in flows)
        listed, idle = backbone.whole.groups.as_listed, (one.incident for one in links if one.state == "opened")
        changes = [
            replace(one, incident=link) for one in (*seen.changes, *idling) if (link := backbone.of_link(one.incident))
        ]
        changes += [replace(one, incident=listed(described(one.incident))) for one in moves]
        held = [link for one in (*seen.outages, *idle) if (link := backbone.of_link(one))]
        held += [listed(one.incident) for one in flows if one.state == "opened"]
        judgement = Judgement(self.links.weights(of_links), changes, held, Following(links, flows, seen.outages))
        return self._then(Y, seen.courses, seen.after, horizons), judgement
