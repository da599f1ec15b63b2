"""`inspect`: read a run, finished or not."""

import json
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rankmesh.cli.common import emit, note, say
from rankmesh.text import printable
from scenarios.errors import InputError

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
    table: Annotated[Table | None, typer.Option(help="For --csv. Default: rounds, or agents with --agent.")] = None,
) -> None:
    """Show what happened in a run, or is happening."""
    from rankmesh.cli import views
    from rankmesh.loading import load_run
    from rankmesh.results.exports import csv_text, write_csv

    if table is not None and csv is None:
        raise InputError("--table chooses what --csv exports. Add --csv FILE, or --csv - to print it")
    if csv == "-" and (as_json or follow):
        raise InputError("--csv - needs standard output to itself. Name a file, or leave out --json and --follow")
    result = load_run(folder)
    facts = None if agent is None else views.agent_facts(result, agent)
    if follow:
        if not _follow(folder, agent, as_json):
            return
        result = load_run(folder)
    if csv is not None:
        name = table.value if table else "rounds" if agent is None else "agents"
        columns = views.COLUMNS[name]
        rows = [[row.get(key) for key in columns] for row in views.table(result, name, agent)]
        if csv == "-":
            shown = ([printable(cell) if isinstance(cell, str) else cell for cell in row] for row in [columns, *rows])
            emit(csv_text(shown).replace("\r\n", "\n"), sys.stdout)
        else:
            write_csv(_export_path(csv), [columns, *rows])
            note(f"wrote {len(rows):,} rows to {csv}")
    if as_json and not follow:
        more = {"worst_agents": views.worst_agents(result)[:5], "fault_events": views.trouble(result)}
        emit(json.dumps(facts or result.summary | more, indent=2) + "\n", sys.stdout)
    elif not as_json and csv is None:
        blocks = views.BLOCKS if (sys.stdout.encoding or "utf-8").lower().startswith("utf") else views.ASCII_BLOCKS
        say(*(views.overview(result, blocks) if agent is None else views.agent_view(result, agent, blocks)))


def _export_path(name: str) -> Path:
    path = Path(name)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--csv {name}: name a file in a folder that exists")
    return path


def _follow(folder: Path, agent: str | None, as_json: bool) -> bool:
    """Returns whether the reader stayed to the end."""
    from rankmesh.cli import views
    from scenarios.store.folder import is_live, read_trace

    offset, live = 0, True
    try:
        while live:
            live = is_live(folder)
            records, offset = read_trace(folder, offset)
            lines = [
                json.dumps(record) if as_json else printable(f"{record['time']:9.2f} s  {views.describe(record)}")
                for record in records
                if views.concerns(record, agent)
            ]
            if not emit("".join(f"{line}\n" for line in lines), sys.stdout):
                return False
            time.sleep(_POLL_SECONDS * live)
    except KeyboardInterrupt:
        return False
    return True
