"""`solve`: from a file to an answer and a picture, with no scenario file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rankmesh.cli import reading
from rankmesh.cli.common import Force, Listen, Out, Settings, Workers
from rankmesh.cli.running import start
from scenarios.errors import InputError

if TYPE_CHECKING:
    from scenarios.schema import Scenario


def solve(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="anomalies, rpca, completion or lasso.")],
    file: Annotated[
        reading.Text, typer.Argument(metavar="FILE", help="The readings: a table, an export, or a Prometheus URL.")
    ] = None,
    query: reading.Query = None,
    last: Annotated[reading.Text, reading.option("TIME", "How far back to read from Prometheus, as in 6h.")] = None,
    step: reading.Step = None,
    name_by: reading.NameBy = None,
    routing: reading.Routing = None,
    links: reading.Links = None,
    owners: reading.Owners = None,
    edges: reading.Edges = None,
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
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    listen: Listen = None,
) -> None:
    """Solve a problem on your own files.

    FILE may be text, .xlsx, Parquet, .npy, .npz, .mat, or an export of Prometheus, InfluxDB, Grafana, rrdtool or
    Zabbix, and may be compressed. A Prometheus URL needs --query and --last. With a URL, PROBLEM is optional: it is
    then anomalies with --routing or --links, and otherwise rpca.

    How a file is laid out is detected, and the options for it are needed only where a message asks for them.
    Each is short for a data key: --time-axis rows is --set data.time_axis=rows.
    """
    if file is None and "://" in problem:
        problem, file = "anomalies" if routing or links else "rpca", problem
    if file is None or not file.strip():
        raise InputError(f"FILE is {'missing' if file is None else 'empty'}. Name the file that holds the readings")
    history = None
    if "://" in file or any(given is not None for given in (query, last, step, name_by)):
        from scenarios.runtime.watch.history import History

        history = History.of(file, query, last, step, name_by or ())
    raw = reading.raw_scenario(problem, None if history else file, locals())

    def load() -> "Scenario":
        from scenarios.schema import scenario_from_dict

        return scenario_from_dict(raw, Path.cwd(), settings or ())

    name = "prometheus" if history else Path(file).stem
    raise typer.Exit(
        start(load, name, out, force=force, workers=workers, report=report, listen=listen, history=history)
    )
