"""Which episodes become alerts, and what an alert says."""

import json
import re
from collections.abc import Collection, Iterable, Mapping

import xxhash

from agents.model.findings import IDLE_KINDS
from rankmesh.results.wording import what_happened
from rankmesh.watching.book import Pages
from rankmesh.watching.wording import incident_words
from readers.metric_types import METRIC_KEYS
from scenarios.runtime.watch.fleet import Fleet
from scenarios.runtime.watch.layout import Layout
from scenarios.schema import Scenario
from scenarios.store.folder import Record

_NOT_IN_A_LABEL = re.compile(r"[^a-zA-Z0-9_]|^(?=[0-9])")


def name_of(scenario: Scenario) -> str:
    """The same for every watch of one source, so that a silence outlives the watch that it was made for."""
    watch = scenario.watch
    source = scenario.problem, watch.source, watch.query, sorted(watch.fields), scenario.data.observations
    return watch.name or xxhash.xxh3_64_hexdigest(json.dumps(source).encode())


class Alerts:
    def __init__(self, scenario: Scenario, layout: Layout, fleet: Fleet, name: str, page: str | None) -> None:
        """`page` is the URL at which this process serves the live page."""
        self._watch, self._layout, self.name = scenario.watch, layout, name
        self._fleet = fleet
        self._page = scenario.watch.external_url or page

    def episodes(self, book: Pages, ids: Collection[int]) -> list[Record]:
        return [one for one in book.ranked_episodes(self._layout) if one["id"] in ids] if ids else []

    def is_due(self, episode: Record) -> bool:
        """A shift that has settled lasts on, and a silence has no size."""
        watch, members = self._watch, episode["members"]
        long = episode["slots"] * (self._layout.step or 1) >= watch.least_duration
        large = any(one["kind"] == "silent" or not abs(one["size"]) < watch.least_size for one in (episode, *members))
        return large and (long or any(one["state"] == "settled" for one in members))

    def labels(self, episode: Record) -> dict[str, str]:
        """A flow is no series, so it has only the tags that all series have."""
        members, series = episode["members"], self._fleet.tagged()
        own = self._labels("RankmeshIncident") | {"incident": str(members[0]["id"]), "flow": members[0]["flow"]}
        if not self._layout.routings or all(one["kind"] in IDLE_KINDS for one in members):
            rows = {one["place"] for one in members}
            series = [one for one in series if one.row in rows]
        tags = _shared({key: value for key, value, *_ in one.tags} for one in series)
        spelt = {_NOT_IN_A_LABEL.sub("_", key): value for key, value in tags.items() if key not in METRIC_KEYS}
        kept = {key: value for key, value in spelt.items() if key and value and not key.startswith("__")}
        # As Prometheus does with a target's label that is one of its own.
        return {"exported_" * (key in own) + key: value for key, value in kept.items()} | own

    @staticmethod
    def annotations(episode: Record, is_new: bool) -> dict[str, str]:
        first, *others = episode["members"]
        summary = f"{episode['where']}: {what_happened(episode)}, score {episode['score']:.3g}"
        return {
            "summary": summary if others else incident_words(first),
            "episode": str(episode["id"]),
            "state": first["state"] if episode["state"] != "open" else "opened" if is_new else "updated",
            **{key: str(episode[key]) for key in ("scope", "where", "incidents", "kind", "start", "peak", "end")},
            **{"size": f"{episode['size']:.6g}", "score": f"{episode['score']:.3g}"},
            **{"row": first["row"], "alternatives": " | ".join(first["alternatives"])},
        }

    def blind(self) -> dict[str, str]:
        return self._labels("RankmeshBlind")

    def heartbeat(self) -> Record:
        labels = self._labels("RankmeshHeartbeat") | {"severity": "none"}
        return {"labels": labels, "annotations": {"summary": "It fires for as long as the watch runs"}} | self.link()

    def link(self) -> Record:
        return {"generatorURL": self._page} if self._page else {}

    def _labels(self, alert: str) -> dict[str, str]:
        return {"alertname": alert, "watch": self.name, "severity": self._watch.severity}


def _shared(every: Iterable[Mapping[str, str]]) -> dict[str, str]:
    first, *others = list(every) or [{}]
    return {key: value for key, value in first.items() if all(tags.get(key) == value for tags in others)}
