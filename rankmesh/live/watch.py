"""The live view of a watch: its folder, as last committed."""

import time
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import Metric

from rankmesh.live.metrics import metric, traffic
from rankmesh.report.page import Page
from rankmesh.report.watch import watch_page
from rankmesh.watching.folder import Stored
from rankmesh.watching.views import facts
from rankmesh.watching.wording import DROPPED
from readers.times.stamps import SECOND
from scenarios.store.folder import Record


class WatchView:
    def __init__(self, folder: Path) -> None:
        self._folder, self.has_begun = folder, False

    def hear(self, event: Record) -> None:
        """Before its first commit, the folder may hold an earlier watch."""
        self.has_begun |= event["event"] in ("start", "resume")

    def page(self) -> Page:
        return watch_page(Stored.read(self._folder))

    def collect(self) -> Iterator[Metric]:
        stored = Stored.read(self._folder)
        known, book, clock = facts(stored), stored.state.book, stored.layout.clock
        scores = {str(one["id"]): one["score"] for one in stored.episodes() if one["state"] == "open"}
        lag = None
        if clock is not None and clock.dated and book.next:
            lag = time.time() - (clock.origin + (book.next - 1) * clock.step) / SECOND
        skipped = dict.fromkeys(DROPPED, 0) | known["dropped"]
        yield metric("score", "The latest slot's score.", book.groups.scores[-1] if book.groups.scores else None)
        yield metric("episode_score", "Each open episode's score.", scores, "episode")
        yield metric("open_episodes", "Episodes that are open.", len(scores))
        yield metric("episodes_total", "Episodes that have been listed.", known["episodes"])
        yield metric("incidents_total", "Incidents that have been listed.", known["incidents"])
        yield metric("slots_total", "Slots that have been judged or learnt from.", known["slots"])
        yield metric("lag_seconds", "From the latest such slot's time until now.", lag)
        yield metric("skipped_total", "Readings, lines and events that were left out.", skipped, "cause")
        yield metric("series", "Series that are watched.", known["rows"])
        yield metric("silent_series", "Series whose readings have stopped.", len(known["silent"]))
        yield metric("learning", "1 while no incident can be raised yet.", known["learning"])
        yield metric("trouble", "1 for each part that is not working.", dict.fromkeys(known["troubles"], 1), "what")
        yield from traffic(known["messages"], known["bytes_published"])
