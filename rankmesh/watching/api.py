"""Watching from Python."""

import asyncio
import contextlib
import queue
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from broker.loop import new_loop, run_in_loop
from rankmesh.watching import runner
from rankmesh.watching.runner import Inputs
from rankmesh.watching.wording import describe, incident_words
from scenarios.errors import InputError
from scenarios.runtime.controls import Controls
from scenarios.runtime.watch.layout import Given
from scenarios.schema import scenario_from_dict, with_overrides
from scenarios.store.folder import Record, is_watch

Location = str | PathLike[str]
IN_MEMORY = "(in memory)"
MOST_WAITING = 100_000
"""Events that the caller has not taken. Beyond them, the watch waits."""


@dataclass(frozen=True)
class Incident:
    """An incident as it stood when something happened to it. Times are the input's labels."""

    event: Literal["opened", "updated", "closed", "settled"]
    id: int
    at: str
    """The slot in which that happened."""
    flow: str
    kind: Literal["spike", "drop", "shift", "outage", "stuck", "silent"]
    start: str
    peak: str
    end: str
    size: float
    score: float
    slots: int
    row: str
    alternatives: Sequence[str]
    delay: float | None = None
    """In a paced replay: the seconds from the slot's readings to this news, on the network's clock."""
    episode: int = 0
    """The incidents of one thing that happened share it."""
    cause: Record | None = None
    """If that is more than the flow: its `scope`, `where` and `size`, as in episodes.csv."""

    def __str__(self) -> str:
        return f"{self.at} {self.event} #{self.id} {incident_words(vars(self))}"


def watch(
    problem: Literal["anomalies", "rpca"],
    readings: object,
    *,
    routing: object = None,
    owners: object = None,
    edges: object = None,
    links: object = None,
    query: str | None = None,
    transport: Literal["mqtt", "virtual"] | None = None,
    settings: Mapping[str, Any] | Sequence[str] | None = None,
    out: Location | None = None,
    force: bool = False,
    workers: int = 0,
    on_event: Callable[[Record], None] | None = None,
) -> Iterator[Incident]:
    """Yield each incident as it opens, is updated, and closes or settles. Closing the iterator stops the watch.

    `readings` is a table as for `solve`, a URL as for `rankmesh watch`, or an iterable of lines, of
    `(time, series, value)` or of `(time, {series: value})`. `on_event` gets every event, in another thread.
    """
    named = {"data.routing": routing, "data.owners": owners, "network.edges": edges, "data.links": links}
    keys: dict[str, object] = {key: Path(one) for key, one in named.items() if isinstance(one, str | PathLike)}
    keys |= {key: value for key, value in (("watch.query", query), ("transport.kind", transport)) if value is not None}
    inputs = _inputs(readings, Given(routing, owners, edges, links))
    if isinstance(readings, str) and (readings == "-" or "://" in readings):
        keys["watch.source"] = readings
    elif isinstance(readings, str | PathLike):
        keys |= {"watch.source": "data", "data.observations": Path(readings)}
    else:
        # Resumed as it stands, a scenario that names no observations would quietly generate some.
        keys |= (
            {"watch.source": "-"}
            if inputs.items is not None
            else {"watch.source": "data", "data.observations": IN_MEMORY}
        )
    scenario = with_overrides(scenario_from_dict({"problem": problem}, Path.cwd(), keys), settings or ())
    return _following(lambda controls: runner.watch(scenario, controls, inputs), out, force, workers, on_event)


def resume_watch(
    folder: Location, readings: object = None, *, workers: int = 0, on_event: Callable[[Record], None] | None = None
) -> Iterator[Incident]:
    """Go on with a watch. One whose readings came from memory needs them again, from any slot on."""
    if not is_watch(Path(folder).expanduser()):
        raise InputError(f"{folder} holds no watch")
    inputs = _inputs(readings, Given())
    return _following(lambda controls: runner.resume_watch(controls, inputs), folder, False, workers, on_event)


def _inputs(readings: object, given: Given) -> Inputs:
    if readings is None or isinstance(readings, str | PathLike):
        return Inputs(given=given)
    first = readings[0] if isinstance(readings, list | tuple) and readings else None
    is_rows = isinstance(first, list) and not any(isinstance(cell, str | dict) for cell in first)
    if hasattr(readings, "shape") or is_rows:
        return Inputs(table=readings, given=given)
    if not isinstance(readings, Iterable) or isinstance(readings, bytes | Mapping):
        raise InputError(f"readings must be a table, a path, a URL or an iterable, not a {type(readings).__name__}")
    return Inputs(items=readings, given=given)


def _following(
    job: Callable[[Controls], Any],
    out: Location | None,
    force: bool,
    workers: int,
    on_event: Callable[[Record], None] | None,
) -> Iterator[Incident]:
    """The watch has a thread and an event loop of its own, as a run does."""
    if not isinstance(workers, int) or workers < 0:
        raise InputError(f"workers must be a whole number from 0, not {workers!r}")
    events, stop, loop = queue.Queue[Record | BaseException | None](MOST_WAITING), asyncio.Event(), new_loop()

    folder = None if out is None else Path(out).expanduser().absolute()

    def take(event: Record) -> None:
        if on_event is not None:
            on_event(event)
        if "id" in event or event["event"] in ("trouble", "dropped", "note", "end"):
            events.put(event)

    def work() -> None:
        try:
            run_in_loop(job(Controls(folder, force, workers, take, stop)), loop)
        except BaseException as error:
            events.put(error)
        events.put(None)

    thread, ended = threading.Thread(target=work, name="rankmesh", daemon=True), False
    thread.start()
    try:
        while not (ended := (event := events.get()) is None):
            if isinstance(event, BaseException):
                raise event
            assert event is not None
            if "id" in event:
                yield Incident(**{field.name: event[field.name] for field in fields(Incident) if field.name in event})
            elif (words := describe(event)).startswith(("warning: ", "skipped ", "end: stalled")):
                warnings.warn(words.removeprefix("warning: "), stacklevel=2)
    finally:
        with contextlib.suppress(RuntimeError):  # The loop has closed, so the watch is over.
            loop.call_soon_threadsafe(stop.set)
        while not ended and thread.is_alive():
            with contextlib.suppress(queue.Empty):
                ended = events.get(timeout=0.2) is None
