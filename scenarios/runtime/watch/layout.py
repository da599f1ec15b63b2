"""What is fixed when a watch begins: its first rows, its flows and agents, its slots, and how series are named."""

import secrets
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from agents.detect.paths import Entries
from agents.series.timeline import Pace
from agents.shard import Questions, RouterMap, Shard, Steps
from agents.types import Array, Indices
from agents.watch.backlog import Readings
from agents.watch.horizons import Horizons
from agents.watcher import Routing
from readers.live.lines import Key
from readers.metric_types import series_type
from readers.table import Table
from scenarios.building import dataset_from_objects
from scenarios.data.common import Remarks, in_natural_order, listing
from scenarios.data.links import guess_pairs
from scenarios.data.sources import Sources, given_tables, given_wiring
from scenarios.dataset import Dataset, Network
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan
from scenarios.runtime.steps import MOST_LINKS
from scenarios.runtime.watch.clock import Clock
from scenarios.runtime.watch.naming import Naming, name_links, name_series, origin_of
from scenarios.schema import Scenario, with_overrides

MOST_SERIES = 10_000
MOST_FLOWS = 100_000
MOST_KEPT = 50_000_000
"""The readings that all agents keep together."""
FLUSH_SECONDS = 15.0
"""Telegraf holds its readings for up to 10 s by default, and a scrape by Prometheus may take as long."""
_LARGEST_ROUND = 512
"""In slots, roughly, for the sizes of messages."""


@dataclass(frozen=True)
class Given:
    """Inputs that came as objects in memory. One that is None is taken from the scenario."""

    routing: object = None
    owners: object = None
    edges: object = None
    links: object = None

    def dataset(self, scenario: Scenario, observations: object) -> Dataset:
        return dataset_from_objects(scenario, observations, self.routing, self.owners, self.edges, self.links)


@dataclass(frozen=True)
class Known:
    """A series that was there at the start."""

    tags: tuple[tuple[str, ...], ...]
    row: int
    topics: tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    network: Network
    owners: Indices
    rows: tuple[str, ...]
    flows: tuple[str, ...]
    routings: tuple[Routing, ...]
    """The first holds from the start. There is none if each row is a flow."""
    step: float | None
    """In seconds, if the slots are dated."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    clock: Clock | None = None
    """A replay has none of these four."""
    offsets: Indices | None = None
    naming: Naming | None = None
    series: tuple[Known, ...] = ()
    live_from: int = 0
    """The slots before this one are history, whose incidents are recorded and not announced."""
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    metric_types: Indices | None = None
    routers: tuple[str, ...] = ()
    router_map: RouterMap | None = None
    session: str = ""
    """Its name on the broker of an MQTT source."""

    @classmethod
    def of(cls, dataset: Dataset, scenario: Scenario, step: float | None) -> Self:
        rows, flows, R = len(dataset.row_labels), len(dataset.flow_labels), dataset.R
        if rows > (most := MOST_SERIES if R is None else MOST_LINKS) or flows > MOST_FLOWS:
            raise InputError(
                f"a watch takes up to {most:,} series and {MOST_FLOWS:,} flows, and this has {rows:,} and {flows:,}. "
                "Divide them among several watches"
            )
        if rows * scenario.watch.history > MOST_KEPT:
            raise InputError(f"{rows:,} series may keep {MOST_KEPT // rows:,} slots each. Lower watch.history")
        routings = () if R is None else (Routing(0, Entries.of(R, np.arange(rows), np.arange(flows))),)
        labels = dataset.row_labels, dataset.flow_labels
        layout = cls(dataset.network, dataset.owners, *labels, routings, step, dataset.notes, dataset.warnings)
        return replace(
            layout, metric_types=dataset.metric_types, routers=dataset.routers, router_map=dataset.router_map
        )

    @classmethod
    def discovered(
        cls,
        scenario: Scenario,
        given: Given,
        polls: Mapping[Key, Sequence[int]],
        topics: Mapping[Key, set[str]],
        step: float | None,
    ) -> Self:
        """From the times at which each series was first read, and any topics on which it came."""
        series, routing = list(polls), routing_table(scenario, given.routing)
        wanted = None if routing is None else routing.row_labels
        remarks, tags = Remarks(), {}
        if wiring := given_wiring(Sources.of(scenario, None, None, None, None, given.links), Remarks()):
            naming, links, remarks = name_links(series, wiring)
            series, labels, tags = list(links), list(links.values()), {row: dict(each) for each, row in links.items()}
        else:
            naming, labels = name_series(series, scenario.watch.name_by, wanted and set(wanted))
            if routing is None and not scenario.watch.name_by:
                naming = replace(naming, origin=origin_of(series, naming.keys))
        rows = wanted or tuple(labels if routing is not None else in_natural_order(labels))
        place = {label: row for row, label in enumerate(rows)}
        kept = [(each, place[label]) for each, label in zip(series, labels, strict=True) if label in place]
        known = tuple(Known(each, row, tuple(sorted(topics.get(each, ())))) for each, row in kept)
        clock, offsets = Clock.of([polls[each] for each, _ in kept], step)
        by_row = np.full(len(rows), int(np.median(offsets)))
        by_row[[row for _, row in kept]] = offsets

        note = f"source: {len(known):,} series, a slot every {clock.seconds:g} s, named by {' '.join(naming.keys)}"
        warnings = remarks.warnings + [
            f"{what}: {listing(names)}"
            for what, names in (
                (
                    "these series are no rows of the routing, and are left out",
                    [one for one in labels if one not in place],
                ),
                ("these rows have not been read yet", in_natural_order(set(rows) - set(labels))),
            )
            if names
        ]
        owners = (
            given.owners
            if given.owners is not None or scenario.data.owners or wiring
            else _publishers(scenario, given, rows, known)
        )
        unread = replace(_unread(rows, "; ".join([note, *remarks.notes]), tuple(warnings)), tags=tags)
        dataset = replace(given, owners=owners).dataset(scenario, unread)
        layout = cls.of(dataset, scenario, clock.seconds if clock.dated else None)
        types = np.zeros(len(rows), np.int64)
        types[[row for _, row in kept]] = [series_type(each) for each, _ in kept]
        return replace(layout, clock=clock, offsets=by_row, naming=naming, series=known, metric_types=types)

    def rows_of(self, agent: int) -> Indices:
        return np.flatnonzero(self.owners == agent)

    def owners_of(self, rows: Indices) -> Indices:
        """The number of a row that joined later tells its agent."""
        return np.where(rows < len(self.rows), self.owners.take(rows, mode="clip"), rows % len(self.network.names))

    @property
    def types(self) -> Indices:
        return np.zeros(len(self.rows), np.int64) if self.metric_types is None else self.metric_types

    def of_first_rows(self, start: int, values: Array, late: Array) -> Readings:
        return Readings(start, values, late, np.arange(len(self.rows)), self.types)

    def routing_in(self, path: Path, start: int, scenario: Scenario) -> Routing:
        """A later routing, with the same rows and no flow that is new."""
        plain = with_overrides(
            scenario, {"data.routing": path, "data.rows": None, "data.hide": None, "data.owners": None}
        )
        table = routing_table(plain, None)
        assert table is not None
        places = []
        for theirs, ours, size, what in zip(
            (table.row_labels, table.column_labels),
            (self.rows, self.flows),
            table.values.shape,
            ("rows", "flows"),
            strict=True,
        ):
            index = {label: place for place, label in enumerate(ours)}
            if new := [label for label in theirs or () if label not in index]:
                raise InputError(
                    f"{path.name} has {what} that the watch began without: {listing(new)}. Start a new watch"
                )
            if theirs is None and size != len(ours):
                raise InputError(f"{path.name} has {size} {what}, and the watch has {len(ours)}. Give them labels")
            places.append(np.array([index[label] for label in theirs or ours]))
        R = Entries.of(table.values, *places)
        if not len(R.values) or not (np.abs(R.values) < 1e100).all():
            raise InputError(f"{path.name} has no route, or an entry that is empty or too large. Write 0 for none")
        return Routing(start, R)

    def with_routing(self, routing: Routing, now: int) -> Self:
        """Of the routings that are past by the slot `now`, only the last is kept."""
        first, *later = self.routings
        later = sorted([one for one in later if one.start != routing.start] + [routing], key=lambda one: one.start)
        past = max(sum(one.start <= now for one in later) - 1, 0)
        return replace(self, routings=(first, *later[past:]))

    def wait(self, scenario: Scenario) -> float:
        """The seconds for which a slot's missing readings are awaited."""
        watch, step = scenario.watch, self.clock.seconds if self.clock else 0.0
        if watch.wait != "auto":
            return watch.wait
        return step + FLUSH_SECONDS

    def horizons(self, scenario: Scenario) -> Horizons:
        watch, period = scenario.watch, scenario.answer.period
        cycle = None if period == "auto" else 0 if period == "none" else period
        pace = Pace.of(self.step, cycle)
        return Horizons(pace, watch.history, pace.half if watch.settle == "auto" else watch.settle, watch.forgetting)

    def plan(self, scenario: Scenario) -> Plan:
        if scenario.solver.private:
            raise InputError("a watch cannot be private, since its agents pass on readings. Remove solver.private")
        plain = scenario.model_copy(update={"solver": type(scenario.solver)()})
        plan = Plan.of(plain, self.network, (len(self.rows), _LARGEST_ROUND, len(self.rows)))
        modes = {key: {None: "auto", True: "on", False: "off"}[scenario.step(key)] for key in ("markers", "counters")}
        threshold = None if scenario.answer.threshold == "auto" else scenario.answer.threshold
        return replace(plan, options=replace(plan.options, steps=Steps(**modes), questions=Questions(True, threshold)))

    def shard(self, agent: int, plan: Plan) -> Shard:
        """It holds no readings, since those are fed."""
        rows, near = self.rows_of(agent), self.network.neighbours
        empty = np.zeros((len(rows), 0)), np.zeros(0, np.int64), None
        shard = Shard(agent, len(near), near[agent], rows, *empty, len(self.flows), plan.options, plan.timing)
        return replace(
            shard, routers=self.router_map, metric_types=None if self.metric_types is None else self.metric_types[rows]
        )


def own_part(routing: Routing, rows: Indices) -> Routing:
    own = np.isin(routing.R.rows, rows)
    return Routing(routing.start, Entries(*(part[own] for part in vars(routing.R).values())))


def _unread(rows: Sequence[str], note: str = "", warnings: tuple[str, ...] = ()) -> Table:
    """Stands for the readings, so that the routing, the owners and the graph are read as `solve` reads them."""
    return Table(np.ones((len(rows), 1)), tuple(rows), None, True, note, warnings=warnings)


def routing_table(scenario: Scenario, routing: object) -> Table | None:
    return given_tables(Sources.of(scenario, _unread(["0"]), routing, None, None), scenario, Remarks())[1]


def _publishers(scenario: Scenario, given: Given, rows: Sequence[str], known: Sequence[Known]) -> dict[str, str] | None:
    """One agent for each publisher, unless something else says who the agents are. Its topics' levels name it."""
    named = given.edges is not None or scenario.network.edges or scenario.network.agents or guess_pairs(rows)
    if named or len(known) < len(rows) or not all(one.topics for one in known):
        return None
    levels = [one.topics[0].split("/") for one in known]
    varying = [n for n in range(min(map(len, levels))) if len(Counter(each[n] for each in levels)) > 1]
    if not varying or not all(each[varying[0]].strip() for each in levels):
        return None
    return {rows[one.row]: each[varying[0]] for one, each in zip(known, levels, strict=True)}
