"""A watch's folder, as the watch writes it and as others read it.

watch.json is the commit: it holds the book and what has not been delivered, and vouches for so many bytes of the files
that only grow. An event goes in there before it goes to any output, and leaves once they all have it. So after a kill
or a failed write, no incident is lost or raised twice.
"""

import csv
import json
import mmap
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from agents.watcher import Memory
from broker import wire
from rankmesh.results.exports import csv_text, rounded, write_csv
from rankmesh.results.incidents import EPISODE_COLUMNS, INCIDENT_COLUMNS
from rankmesh.watching.book import Pages, ranked
from rankmesh.watching.formats import checkpoint_from_format_1, state_from_format_1
from scenarios.errors import InputError
from scenarios.runtime.watch.layout import Layout
from scenarios.schema import Scenario, dump_scenario, load_scenario
from scenarios.store import folder as files
from scenarios.store.atomic import replacing, storing, write_atomically
from scenarios.store.folder import Record, RunFolder, jsonable
from scenarios.store.records import plain, rebuilt

FORMAT = 2
EPISODES = "episodes.csv"
INCIDENTS = "incidents.csv"
SCORES = "scores.csv"
COLUMNS = (*INCIDENT_COLUMNS, "id", "state", "episode")
OF_EPISODES = (*EPISODE_COLUMNS, "state")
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
    alerts_name: str | None = None
    """The label `watch` of its alerts. A watch that began without one goes by its layout's name."""
    unpublished: list[Record] = field(default_factory=list)
    published: int = 0
    lengths: dict[str, int] = field(default_factory=dict)
    events: int = 0
    """The `serial` of the last."""
    untold: list[Record] = field(default_factory=list)
    """The events that have not been printed yet. The trace may lack them too."""


@dataclass(frozen=True)
class Checkpoint:
    time: float = 0.0
    agents: tuple[int, ...] = ()
    memories: tuple[Memory, ...] = ()

    @classmethod
    def of(cls, time: float, memories: Mapping[int, Memory]) -> Self:
        return cls(time, tuple(memories), tuple(memories.values()))

    @property
    def judged(self) -> int:
        """The first slot that no agent remembers."""
        return max((memory.standing.next for memory in self.memories), default=0)

    @property
    def behind(self) -> int:
        """The first slot that some agent does not remember."""
        return min((memory.own.history.next for memory in self.memories), default=0)

    def by_agent(self) -> dict[int, Memory]:
        return dict(zip(self.agents, self.memories, strict=True))


@dataclass(frozen=True)
class Stored:
    path: Path
    scenario: Scenario
    layout: Layout
    state: State

    @classmethod
    def read(cls, path: Path) -> Self:
        live, raw = files.is_live(path), files.read_json(path / files.WATCH, FORMAT)
        stored = files.read_binary(path / files.LAYOUT, FORMAT)
        try:
            layout = rebuilt(Layout, stored)
            state = rebuilt(State, state_from_format_1(raw, layout) if raw and raw["format"] == 1 else raw)
            if state.status == "running" and not live:
                state.status = "interrupted"
            return cls(path, load_scenario(path / files.SCENARIO), layout, state)
        except (TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{path / files.WATCH} or {files.LAYOUT} is damaged: {error}") from None

    def checkpoint(self) -> Checkpoint:
        if not (path := self.path / files.CHECKPOINT).exists():
            return Checkpoint()
        try:
            raw = files.read_binary(path, FORMAT)
            return rebuilt(Checkpoint, checkpoint_from_format_1(raw, self.layout) if raw["format"] == 1 else raw)
        except (InputError, TypeError, LookupError) as error:
            raise InputError(f"{error}. Delete {path.name} to let the agents learn again") from None

    def episodes(self) -> list[Record]:
        return self.state.book.ranked_episodes(self.layout)


def _row(rank: int | None, record: Record, columns: Sequence[str]) -> list[object]:
    cells: Record = record | {"rank": rank, "score": rounded(record["score"])}
    return [" | ".join(cells[column]) if column == "alternatives" else cells[column] for column in columns]


class WatchFolder(RunFolder):
    _traced = 0
    """The `serial` of the trace's last event."""

    def begin(self, scenario: Scenario, layout: Layout) -> None:
        self.remove(*files.OF_A_WATCH, *files.DERIVED, files.SUMMARY, files.ANSWER, files.ESTIMATE)
        self.remove(files.CHECKPOINT, files.TRACE, files.OUTLINE)
        self.write_scenario(dump_scenario(scenario, self.path))
        self.write_layout(layout)
        self.open_trace()

    def reopen(self, state: State) -> list[str]:
        """Cut off what no commit vouches for, and any torn line. Returns the files that were shorter than that."""
        vouched, state.lengths = state.lengths, {}
        for name in (SCORES, files.OLDER_INCIDENTS, files.OLDER_EPISODES):
            with storing(path := self.path / name):
                if path.exists():
                    state.lengths[name] = _whole_lines(path, vouched.get(name, 0))
                    os.truncate(path, state.lengths[name])
        events, length = files.read_trace(self.path)
        events = events or files.read_trace(self.path, name=files.OLDER_TRACE)[0]
        self._traced = min(events[-1].get("serial", 0), state.events) if events else 0
        self.open_trace(length)
        return [name for name, length in vouched.items() if state.lengths.get(name, 0) < length]

    def write_layout(self, layout: Layout) -> None:
        write_atomically(self.path / files.LAYOUT, wire.pack({"format": FORMAT, **plain(layout)}))

    def write_memories(self, checkpoint: Checkpoint) -> None:
        with replacing(self.path / files.CHECKPOINT) as file:
            file.writelines(wire.pack_in_parts({"format": FORMAT, **plain(checkpoint)}))

    def commit(self, state: State, scores: Sequence[tuple[str, float]], retired: Sequence[Record]) -> None:
        """`retired` are episodes. If it fails, `state` is as it was."""
        additions: dict[str, Sequence[Sequence[object]]] = {}
        additions[SCORES] = [("time", "score"), *((label, rounded(score)) for label, score in scores)]
        if retired:
            columns = (state.lengths.get(files.OLDER_INCIDENTS) and self._header(files.OLDER_INCIDENTS)) or COLUMNS
            rows = [_row(None, entry, columns) for episode in retired for entry in episode["members"]]
            additions[files.OLDER_INCIDENTS] = [columns, *rows]
            additions[files.OLDER_EPISODES] = [OF_EPISODES, *(_row(None, one, OF_EPISODES) for one in retired)]
        grown = {name: self._grow(name, state.lengths.get(name, 0), rows) for name, rows in additions.items()}
        self.write_state(replace(state, lengths=state.lengths | grown))
        state.lengths |= grown

    def write_state(self, state: State) -> None:
        book = {**vars(state.book), "groups": plain(state.book.groups)}
        write_atomically(self.path / files.WATCH, json.dumps({"format": FORMAT, **vars(state), "book": book}).encode())

    def write_lists(self, pages: Pages, layout: Layout) -> None:
        for name, columns, records in (
            (EPISODES, OF_EPISODES, pages.ranked_episodes(layout)),
            (INCIDENTS, COLUMNS, ranked(pages.entries)),
        ):
            write_csv(self.path / name, [columns, *(_row(n, one, columns) for n, one in enumerate(records, 1))])

    def _header(self, name: str) -> Sequence[str]:
        """A file that was begun in format 1 keeps its columns."""
        with storing(path := self.path / name), path.open("a+", encoding="utf-8-sig", newline="") as file:
            file.seek(0)
            return next(csv.reader(file), [])

    def trace(self, events: Iterable[Record]) -> None:
        """Those that it does not have yet."""
        for event in (new := [event for event in events if event["serial"] > self._traced]):
            self.append(jsonable(event))
            self._traced = event["serial"]
        if new:
            self.sync_trace()
            self.bound_trace(MOST_TRACE_BYTES)

    def _grow(self, name: str, length: int, rows: Sequence[Sequence[object]]) -> int:
        """From this length on. The first row is the header. Returns the new length."""
        if not (content := csv_text(rows[1:] if length else rows).encode("utf-8", "backslashreplace")):
            return length
        with storing(self.path / name), (self.path / name).open("ab") as file:
            if file.tell() < length:  # It was moved away or emptied, as by logrotate.
                length = _whole_lines(self.path / name, length)
                content = content if length else csv_text(rows[:1]).encode() + content
            file.truncate(length)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return length + len(content)


def _whole_lines(path: Path, most: int) -> int:
    """The length of those among its first bytes."""
    if not path.stat().st_size:
        return 0
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.rfind(b"\n", 0, most) + 1
