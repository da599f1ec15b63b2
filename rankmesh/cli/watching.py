"""`watch`: flag incidents as the readings arrive."""

from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rankmesh.cli import reading
from rankmesh.cli.common import (
    OTHER_OUTCOME,
    SUCCESS,
    Force,
    Listen,
    Out,
    Settings,
    Workers,
    listening,
    note,
    run_folder,
    say,
)
from rankmesh.cli.reading import Text, option

if TYPE_CHECKING:
    from scenarios.runtime.controls import Controls
    from scenarios.schema import Scenario
    from scenarios.store.folder import Record

Many = list[str] | None
_QUIET = ("learnt", "tree", "end")


def watch(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="anomalies or rpca.")],
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A file, - for standard input, mqtt://HOST/TOPIC, or a Prometheus URL."),
    ],
    query: reading.Query = None,
    routing: reading.Routing = None,
    routing_from: Annotated[Many, option("TIME=FILE", "A routing that holds from this time on. Repeatable.")] = None,
    links: reading.Links = None,
    owners: reading.Owners = None,
    edges: reading.Edges = None,
    field: Annotated[Many, option("NAME", "Watch only this field of line protocol or JSON. Repeatable.")] = None,
    name_by: reading.NameBy = None,
    step: reading.Step = None,
    wait: Annotated[float | None, option("SECONDS", "How long a slot waits for missing readings.")] = None,
    publish: Annotated[Text, option("mqtt://HOST/TOPIC", "Publish each event there, as JSON.")] = None,
    alertmanager: Annotated[Many, option("URL", "Send each episode to this Alertmanager. Repeatable.")] = None,
    out: Out = None,
    settings: Settings = None,
    force: Force = False,
    flows: reading.Flows = False,
    time_axis: reading.TimeAxis = None,
    missing: reading.Missing = None,
    variable: reading.Variable = None,
    routing_variable: reading.RoutingVariable = None,
    sheet: reading.Sheet = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    day_first: reading.DayFirst = None,
    header: reading.Header = None,
    row_labels: reading.RowLabels = None,
    workers: Workers = 0,
    report: Annotated[bool, typer.Option(help="Write report.html at the end.")] = False,
    listen: Listen = None,
) -> None:
    """Flag incidents as the readings arrive.

    A file is replayed, and read as `solve` reads it. Standard input and MQTT take InfluxDB line protocol or Telegraf's
    JSON, and standard input also CSV with a time on each line.

    Ctrl-C stops the watch, and `rankmesh resume DIR` goes on with it.
    """
    from scenarios.errors import InputError
    from scenarios.schema import scenario_from_dict

    if not source.strip():
        raise InputError("SOURCE is empty. Name a file, - for standard input, or a URL")
    is_file, changes = source != "-" and "://" not in source, [change.partition("=") for change in routing_from or ()]
    if not all(start and file for start, _, file in changes):
        raise InputError("--routing-from takes TIME=FILE, as in 2024-03-01T02:00=routing-2.csv")
    raw = reading.raw_scenario(problem, source if is_file else None, locals())
    keys = {"source": "data" if is_file else source, "query": query, "fields": field, "name_by": name_by}
    keys |= {"publish": publish, "alertmanager": alertmanager or None}
    others = {"step": step, "wait": wait, "routings": [{"start": start, "file": file} for start, _, file in changes]}
    raw["watch"] = {key: value for key, value in {**keys, **others}.items() if value is not None}
    scenario = scenario_from_dict(raw, Path.cwd(), settings or ())
    name = Path(source).stem if is_file else "watch"
    raise typer.Exit(start_watch(scenario, name, out, force, workers, report, listen))


def start_watch(
    scenario: "Scenario", name: str, out: Path | None, force: bool, workers: int, report: bool, listen: str | None
) -> int:
    from rankmesh.watching.runner import watch

    with run_folder(out, name) as folder:
        return follow(partial(watch, scenario), folder, force, workers, report, listen)


def follow(
    start: "Callable[[Controls], Coroutine[Any, Any, object]]",
    out: Path,
    force: bool,
    workers: int,
    report: bool,
    listen: str | None,
) -> int:
    """Watch until the readings end or a signal comes. Returns the exit status."""
    import asyncio

    from broker.loop import run_in_loop
    from rankmesh.watching.folder import Stored
    from rankmesh.watching.views import overview
    from rankmesh.watching.wording import describe
    from scenarios.runtime.controls import Controls
    from scenarios.runtime.process import stop_on_signals

    def show(event: "Record") -> None:
        if event["event"] not in _QUIET:
            (say if "at" in event else note)(describe(event))

    async def until_stopped() -> object:
        stop = asyncio.Event()
        controls = Controls(out=out, force=force, workers=workers, on_event=show, stop=stop)
        with stop_on_signals(stop), listening(listen, controls, is_watch=True) as controls:
            return await start(controls)

    if run_in_loop(until_stopped()) is None:
        note("stopped before the watch had begun")
        return OTHER_OUTCOME
    stored = Stored.read(out)
    say(*overview(stored))
    if report:
        from rankmesh.api import write_report

        say(str(write_report(out)))
    # Stopping is the only way for a live watch to end.
    is_live = stored.scenario.watch.kind != "data"
    return SUCCESS if stored.state.status in ("finished", *["stopped"] * is_live) else OTHER_OUTCOME
