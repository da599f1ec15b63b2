"""A watch's folder, as the watch writes it and as others read it.

watch.json is the commit: it holds the book and what has not been delivered, and vouches for so many bytes of the files
that only grow. Nothing is announced before it is in there. So after a kill, no incident is lost or raised twice.
"""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from agents.answers.live.rounds import Knowledge
from agents.watcher import Memory
from broker import wire
from rankmesh.results.exports import csv_text, rounded, write_csv
from rankmesh.results.incidents import INCIDENT_COLUMNS
from rankmesh.watching.book import Pages
from scenarios.errors import InputError
from scenarios.schema import Scenario, dump_scenario, load_scenario
from scenarios.store import folder as files
from scenarios.store.atomic import storing, write_atomically
from scenarios.store.folder import Record, RunFolder, jsonable
from scenarios.stream.layout import Layout
from scenarios.stream.records import plain, rebuilt

FORMAT = 1
INCIDENTS, SCORES = "incidents.csv", "scores.csv"
COLUMNS = (*INCIDENT_COLUMNS, "id", "state")
MOST_TRACE_BYTES = 8 * 2**20


@dataclass
class State:
    """watch.json."""

    book: Pages
    status: str = "running"
    """Or `finished`, `stopped`, `stalled` or `failed`."""
    time: float = 0.0
    """On the network's clock."""
    lives: int = 0
    """How often agents have been started."""
    lesson: Record = field(default_factory=dict)
    troubles: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    messages: int = 0
    bytes_published: int = 0
    routing_file: str | None = None
    """The hash of its content, as last taken up."""
    alerts: list[Record] = field(default_factory=list)
    unpublished: list[Record] = field(default_factory=list)
    published: int = 0
    lengths: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Checkpoint:
    time: float = 0.0
    known: Knowledge = field(default_factory=Knowledge)
    agents: tuple[int, ...] = ()
    memories: tuple[Memory, ...] = ()
    """Those that know the newest, which is kept once, have an empty `known`."""

    @classmethod
    def of(cls, time: float, memories: Mapping[int, Memory]) -> Self:
        known = max((memory.known for memory in memories.values()), key=lambda known: known.age)
        brief = (
            replace(one, known=Knowledge()) if one.known.age[:2] == known.age[:2] else one for one in memories.values()
        )
        return cls(time, known, tuple(memories), tuple(brief))

    @property
    def behind(self) -> int:
        """The first slot that some agent does not remember."""
        return min((memory.own.history.next for memory in self.memories), default=0)

    def by_agent(self) -> dict[int, Memory]:
        return {
            agent: memory
            if memory.known.standing.next or not memory.own.history.next
            else replace(memory, known=self.known)
            for agent, memory in zip(self.agents, self.memories, strict=True)
        }


@dataclass(frozen=True)
class Stored:
    path: Path
    scenario: Scenario
    layout: Layout
    state: State

    @classmethod
    def read(cls, path: Path) -> Self:
        live, raw = files.is_live(path), files.read_json(path / files.WATCH)
        layout = files.read_binary(path / files.LAYOUT)
        try:
            state = rebuilt(State, raw)
            if state.status == "running" and not live:
                state.status = "interrupted"
            return cls(path, load_scenario(path / files.SCENARIO), rebuilt(Layout, layout), state)
        except (TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{path / files.WATCH} or {files.LAYOUT} is damaged: {error}") from None

    def checkpoint(self) -> Checkpoint:
        if not (path := self.path / files.CHECKPOINT).exists():
            return Checkpoint()
        try:
            return rebuilt(Checkpoint, files.read_binary(path))
        except (InputError, TypeError, LookupError) as error:
            raise InputError(f"{error}. Delete {path.name} to let the agents learn again") from None


def ranked(entries: Iterable[Record]) -> list[Record]:
    return sorted(entries, key=lambda entry: (-entry["score"], entry["id"]))


def _row(rank: int | None, entry: Record) -> list[object]:
    cells = entry | {"rank": rank, "score": rounded(entry["score"]), "alternatives": " | ".join(entry["alternatives"])}
    return [cells[column] for column in COLUMNS]


class WatchFolder(RunFolder):
    def begin(self, scenario: Scenario, layout: Layout) -> None:
        self.remove(*files.OF_A_WATCH, *files.DERIVED, files.SUMMARY, files.ANSWER, files.ESTIMATE)
        self.remove(files.CHECKPOINT, files.TRACE, files.OUTLINE)
        self.write_scenario(dump_scenario(scenario, self.path))
        self.write_layout(layout)
        self.open_trace()

    def reopen(self, state: State) -> None:
        """Cut off what no commit vouches for, and any torn line of the trace."""
        for name in (SCORES, files.OLDER_INCIDENTS):
            with storing(path := self.path / name):
                if path.exists():
                    os.truncate(path, min(state.lengths.get(name, 0), path.stat().st_size))
        self.open_trace(files.read_trace(self.path)[1])

    def write_layout(self, layout: Layout) -> None:
        write_atomically(self.path / files.LAYOUT, wire.pack({"format": FORMAT, **plain(layout)}))

    def write_memories(self, checkpoint: Checkpoint) -> None:
        write_atomically(self.path / files.CHECKPOINT, wire.pack({"format": FORMAT, **plain(checkpoint)}))

    def commit(
        self, state: State, scores: Sequence[tuple[str, float]], retired: Sequence[Record], changed: bool
    ) -> None:
        """`changed` says whether any incident has."""
        self._grow(state, SCORES, ("time", "score"), [(label, rounded(score)) for label, score in scores])
        if retired:
            self._grow(state, files.OLDER_INCIDENTS, COLUMNS, [_row(None, entry) for entry in retired])
        content = {"format": FORMAT, **vars(state), "book": vars(state.book)}
        write_atomically(self.path / files.WATCH, json.dumps(content).encode())
        if changed:
            write_csv(self.path / INCIDENTS, [COLUMNS, *map(_row, range(1, 2**62), ranked(state.book.entries))])

    def trace(self, events: Iterable[Record]) -> None:
        for event in events:
            self.append(jsonable(event))
        self.bound_trace(MOST_TRACE_BYTES)

    def _grow(self, state: State, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        with storing(self.path / name), (self.path / name).open("ab") as file:
            if text := csv_text(rows if file.tell() else [header, *rows]):
                file.write(text.encode("utf-8", "backslashreplace"))
                file.flush()
                os.fsync(file.fileno())
            state.lengths[name] = file.tell()
