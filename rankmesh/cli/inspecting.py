"""`inspect`: read a run, finished or not."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rankmesh.cli.common import emit, note, say
from rankmesh.text import printable
from scenarios.errors import InputError

if TYPE_CHECKING:
    from scenarios.store.folder import Record

_POLL_SECONDS = 0.2


class Table(StrEnum):
    rounds = "rounds"
    agents = "agents"
    links = "links"
    events = "events"


def inspect(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON; with --follow, the trace's lines.")] = False,
    agent: Annotated[str | None, typer.Option(metavar="NAME", help="Show this agent only.")] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Print events as they come, until the end.")] = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Export a table; - is standard output.")] = None,
    table: Annotated[
        Table | None, typer.Option(metavar="|".join(Table), help="For --csv. Default: rounds, or agents with --agent.")
    ] = None,
) -> None:
    """Show what happened in a run, or is happening."""
    from rankmesh.cli import views
    from rankmesh.loading import load_run
    from scenarios.store.folder import is_watch

    if table is not None and csv is None:
        raise InputError("--table chooses what --csv exports. Add --csv FILE, or --csv - to print it")
    if csv == "-" and (as_json or follow):
        raise InputError("--csv - needs standard output to itself. Name a file, or leave out --json and --follow")
    if is_watch(folder):
        return _inspect_watch(folder, as_json, agent, follow, csv, table)
    result = load_run(folder)
    facts = None if agent is None else views.agent_facts(result, agent)
    if follow:
        if not _follow(folder, agent, as_json, lambda record: f"{record['time']:9.2f} s  {views.describe(record)}"):
            return
        result = load_run(folder)
    if csv is not None:
        name = table.value if table else "rounds" if agent is None else "agents"
        _export(csv, views.COLUMNS[name], views.table(result, name, agent))
    if as_json and not follow:
        more = {"worst_agents": views.worst_agents(result)[:5], "fault_events": views.trouble(result)}
        emit(json.dumps(facts or result.summary | more, indent=2) + "\n", sys.stdout)
    elif not as_json and csv is None:
        blocks = views.BLOCKS if (sys.stdout.encoding or "utf-8").lower().startswith("utf") else views.ASCII_BLOCKS
        say(*(views.overview(result, blocks) if agent is None else views.agent_view(result, agent, blocks)))


def _inspect_watch(
    folder: Path, as_json: bool, agent: str | None, follow: bool, csv: str | None, table: Table | None
) -> None:
    from rankmesh.watching import views, wording
    from rankmesh.watching.folder import Stored
    from scenarios.store.folder import read_trace

    if agent is not None or table not in (None, Table.events):
        raise InputError("a watch has no rounds to show by agent or link. Its only table is --table events")
    if follow and not _follow(folder, None, as_json, wording.describe):
        return
    if csv is not None:
        events = [event | {"text": wording.describe(event)} for event in read_trace(folder)[0]]
        _export(csv, ("time", "at", "event", "id", "delay", "text"), events)
    if as_json and not follow:
        emit(json.dumps(views.facts(Stored.read(folder)), indent=2) + "\n", sys.stdout)
    elif not as_json and csv is None:
        say(*views.overview(Stored.read(folder)))


def _export(name: str, columns: Sequence[str], records: "Sequence[Record]") -> None:
    from rankmesh.results.exports import csv_text, write_csv

    path, rows = Path(name), [columns, *([record.get(key) for key in columns] for record in records)]
    if name == "-":
        shown = ([printable(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        emit(csv_text(shown).replace("\r\n", "\n"), sys.stdout)
    elif path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--csv {name}: name a file in a folder that exists")
    else:
        write_csv(path, rows)
        note(f"wrote {len(records):,} rows to {name}")


def _follow(folder: Path, agent: str | None, as_json: bool, describe: "Callable[[Record], str]") -> bool:
    """Returns whether the reader stayed to the end."""
    from rankmesh.cli import views
    from scenarios.store.folder import is_live, read_trace

    offset, live = 0, True
    try:
        while live:
            live = is_live(folder)
            records, offset = read_trace(folder, offset)
            lines = [
                json.dumps(record) if as_json else printable(describe(record))
                for record in records
                if views.concerns(record, agent)
            ]
            if not emit("".join(f"{line}\n" for line in lines), sys.stdout):
                return False
            time.sleep(_POLL_SECONDS * live)
    except KeyboardInterrupt:
        return False
    return True
