"""From what the hosts report to the book, the folder, the outlets and the user."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

from agents.notes import LinkChanged, TreeBuilt
from agents.watch.rounds import Judged, Learnt
from agents.watcher import Memory
from rankmesh.watching.book import Book
from rankmesh.watching.folder import Checkpoint, State, WatchFolder
from rankmesh.watching.outlet import Outlet
from scenarios.runtime.solve.answer import unjudged_warnings
from scenarios.runtime.steps import lines_of, warnings_of
from scenarios.runtime.watch.host import Health, News, Sent
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import Layout
from scenarios.store.folder import Record

COMMIT_SECONDS = 0.1
"""The least time between two commits."""
COMMIT_SHARE = 0.05
"""The largest share of all time that commits may take."""
LATE_MEMORIES = 5.0
"""After this many seconds, a checkpoint does without the agents that have not answered."""
DROPS_EVERY = 60.0
"""Drops of one cause are told at once, and then at most once in this many seconds."""
MOST_TIMED = 5000


@dataclass(frozen=True)
class Dropped:
    """Readings and lines that were not used, for one cause."""

    cause: str
    count: int
    example: str


class Recorder:
    def __init__(self, on_event: Callable[[Record], None] | None) -> None:
        """It takes troubles and drops from the start, and the rest once it has been `open`ed."""
        self._on_event, self._events = on_event or (lambda _: None), list[Record]()
        self._troubles, self._drops, self._drops_told = dict[str, str](), dict[str, Dropped](), dict[str, float]()
        self.is_open = self._dirty = self._incidents_changed = False
        self.outlets: list[Outlet] = []
        self._retired: list[Record] = []
        self._can_tell = True
        self._fed_at: dict[int, float] = {}
        self._commit_at, self._answered, self._answered_at = 0.0, set[int](), 0.0

    def open(
        self,
        layout: Layout,
        book: Book,
        state: State,
        folder: WatchFolder | None,
        checkpoint: Checkpoint,
        journal: Journal,
        now: Callable[[], float],
    ) -> None:
        self._layout, self.book, self.state, self._folder, self._now = layout, book, state, folder, now
        self.memories, state.troubles = checkpoint.by_agent(), self._troubles
        self.journal = journal
        self.heard = checkpoint.judged
        """How far the agents have judged. After a resume, the book may be ahead of that."""
        self.is_open = self._dirty = self._incidents_changed = True
        for dropped in self._drops.values():
            state.dropped[dropped.cause] = state.dropped.get(dropped.cause, 0) + dropped.count

    def note(self, name: str, **details: object) -> None:
        if self.is_open:
            self._events.append({"event": name, "time": self._now(), **details})
        else:
            self._on_event({"event": name, "time": 0.0, **details})

    def time_feeding(self, slot: int) -> None:
        """In a paced replay, so that each event can say how long after its readings it was heard."""
        self._fed_at[slot] = self._now()
        self._fed_at.pop(slot - MOST_TIMED, None)

    def troubled(self, what: str) -> Callable[[str | None], None]:
        return partial(self._trouble, what)

    def _trouble(self, what: str, reason: str | None) -> None:
        self._dirty |= what.startswith(("alertmanager", "publisher"))
        if reason is None and self._troubles.pop(what, None) is not None:
            self.note("recovered", what=what)
        elif reason is not None:
            if what not in self._troubles:
                self.note("trouble", what=what, reason=reason)
            self._troubles[what] = reason

    def drop(self, cause: str, example: str, count: int = 1) -> None:
        before = self._drops.get(cause, Dropped(cause, 0, example))
        self._drops[cause] = Dropped(cause, before.count + count, before.example)
        if self.is_open:
            self.state.dropped[cause] = self.state.dropped.get(cause, 0) + count

    def take(self, agent: int, news: News) -> None:
        if isinstance(news, Health):
            return self._trouble(news.what, news.reason)
        names = self._layout.network.names
        match news:
            case Judged():
                self._judged(news)
            case Learnt():
                self._learnt(news)
            case Memory():
                self._remember(agent, news)
            case Sent(messages, size):
                self.state.messages += messages
                self.state.bytes_published += size
            case TreeBuilt(members):
                self.note("tree", agent=names[agent], members=len(members))
            case LinkChanged(change, neighbour):
                self.note(change, agent=names[agent], neighbour=names[neighbour])

    def _judged(self, note: Judged) -> None:
        now, events = self._now(), self.book.take(note)
        self.heard = max(self.heard, note.start + len(note.scores))
        for event in events:
            fed = self._fed_at.get(event["slot"])
            self._events.append({**event, "time": now} | ({} if fed is None else {"delay": now - fed}))
        self._dirty = True
        self._incidents_changed |= bool(note.changes or note.open or events)

    def _learnt(self, note: Learnt) -> None:
        if note.slot < self.book.pages.next:
            return
        prepared, before = lines_of(note.choices, note.counts, self._layout.step is not None), self.state.lesson
        facts = {"rows": note.rows, "rank": note.rank, "threshold": note.threshold}
        # A series that has joined is expected to have too few readings, and so is one that has left.
        unjudged = set(note.unjudged.tolist()).difference(self.book.pages.silent)
        warnings = [
            *warnings_of(note.choices),
            *unjudged_warnings([self._layout.rows[n] for n in sorted(unjudged) if n < len(self._layout.rows)]),
        ]
        self.state.lesson = {**facts, "prepared": prepared, "warnings": warnings}
        self.note("learnt", slot=note.slot, **facts)
        for key in prepared.keys() - before.get("prepared", {}).keys():
            self.note("note", text=f"prepared: {prepared[key]} ({key})")
        for warning in set(self.state.lesson["warnings"]).difference(before.get("warnings", ())):
            self.note("note", text=f"warning: {warning}")

    def _remember(self, agent: int, memory: Memory) -> None:
        if not self._answered:
            self._answered_at = time.monotonic()
        self.memories[agent] = memory
        self._answered.add(agent)
        if len(self._answered) == len(self._layout.network.names):
            self._answered_at = -inf

    def save_memories(self) -> None:
        """After a commit, so that the book is never behind a checkpoint."""
        if self._answered:
            self.commit()
            checkpoint = Checkpoint.of(self._now(), self.memories)
            if checkpoint.judged <= self.book.pages.next:
                if self._folder is not None:
                    self._folder.write_memories(checkpoint)
                self.journal.drop_before(checkpoint.behind)
            self._answered = set()

    def remembers(self, slot: int, agents: Sequence[int]) -> bool:
        return all(n in self.memories and self.memories[n].own.history.next >= slot for n in agents)

    def keep_up(self) -> None:
        """Called often."""
        now = time.monotonic()
        if self._answered and now > self._answered_at + LATE_MEMORIES:
            self.save_memories()
        self.tell_drops(
            [cause for cause in self._drops if now >= self._drops_told.get(cause, -DROPS_EVERY) + DROPS_EVERY]
        )
        if (self._dirty or self._events) and now >= self._commit_at:
            self.commit()

    def tell_drops(self, causes: Sequence[str] | None = None) -> None:
        for cause in list(self._drops) if causes is None else causes:
            self._drops_told[cause] = time.monotonic()
            self.note("dropped", **vars(self._drops.pop(cause)))

    def commit(self) -> None:
        """If it fails, the next one does the rest."""
        began, events, self._events, state = time.monotonic(), self._events, [], self.state
        for outlet in self.outlets:
            outlet.take(events)
        state.untold += [{**event, "serial": serial} for serial, event in enumerate(events, state.events + 1)]
        state.time, state.events = self._now(), state.events + len(events)
        self._retired += self.book.retired()
        self._incidents_changed |= bool(self._retired)
        self.journal.sync()
        if self._folder is not None:
            self._folder.commit(state, self.book.scores, self._retired)
        self.book.scores, self._retired = [], []
        if self._folder is not None:
            if self._incidents_changed:
                self._folder.write_lists(state.book, self._layout)
            self._folder.trace(state.untold)
        self._dirty = self._incidents_changed = False
        self._commit_at = began + max(COMMIT_SECONDS, (time.monotonic() - began) / COMMIT_SHARE)
        if state.untold and self._can_tell:
            self._tell()

    def _tell(self) -> None:
        """Once that has failed, as when standard output is on a full disk, the rest wait for a resume."""
        untold, told, self._can_tell = self.state.untold, 0, False
        try:
            for event in untold:
                self._on_event(event)
                told += 1
        finally:
            del untold[:told]
        self._can_tell = True
        if self._folder is not None:
            self._folder.write_state(self.state)
