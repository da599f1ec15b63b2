"""`solve`: from a file to an answer and a picture, with no scenario file."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from rankmesh.cli.common import Force, Out, Settings, Workers
from rankmesh.cli.running import start

Text = str | None


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def solve(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="anomalies, rpca, completion or lasso.")],
    file: Annotated[str, typer.Argument(metavar="FILE", help="The readings: a table or a monitoring export.")],
    routing: Annotated[Text, _option("FILE", "The routing matrix or its lines, or lasso's regressors.")] = None,
    owners: Annotated[Text, _option("FILE", "Which agent holds each row: columns row,agent.")] = None,
    edges: Annotated[Text, _option("FILE", "The network: an edge list, GraphML or GML.")] = None,
    out: Out = None,
    settings: Settings = None,
    force: Force = False,
    flows: Annotated[bool, typer.Option("--flows", help="FILE holds flows, to compute link loads from.")] = False,
    time_axis: Annotated[Text, _option("rows|columns", "`rows` if each row of FILE is one time.")] = None,
    missing: Annotated[list[str] | None, _option("VALUE", "Marks a missing reading, as -101 may. Repeatable.")] = None,
    variable: Annotated[Text, _option("NAME", "The variable in a .mat or .npz FILE, or the file in a zip.")] = None,
    routing_variable: Annotated[Text, _option("NAME", "The same, for the routing file.")] = None,
    sheet: Annotated[Text, _option("NAME", "The sheet to read from an .xlsx FILE.")] = None,
    delimiter: Annotated[Text, _option("CHAR", "What separates the cells.")] = None,
    decimal: Annotated[Text, _option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[Text, _option("NAME", "The text encoding, such as cp1250.")] = None,
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")] = None,
    header: Annotated[bool | None, typer.Option(help="Whether the first line holds labels.")] = None,
    row_labels: Annotated[bool | None, typer.Option(help="Whether the first column holds labels.")] = None,
    workers: Workers = 0,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
) -> None:
    """Solve a problem on your own files.

    FILE may be text, .xlsx, Parquet, .npy, .npz, .mat, or an export of Prometheus, InfluxDB, Grafana, rrdtool or
    Zabbix, and may be compressed.

    How a file is laid out is detected, and the options for it are needed only where a message asks for them.
    Each is short for a data key: --time-axis rows is --set data.time_axis=rows.
    """
    from scenarios.errors import InputError
    from scenarios.schema import scenario_from_dict

    if not file.strip():
        raise InputError("FILE is empty. Name the file that holds the readings")
    data = {
        **{"observations": file, "routing": routing, "owners": owners, "rows": "flows" if flows else None},
        **{"time_axis": time_axis, "missing": [_number_or_text(marker) for marker in missing or ()] or None},
        **{"variable": variable, "routing_variable": routing_variable, "sheet": sheet, "delimiter": delimiter},
        **{"decimal": decimal, "encoding": encoding, "day_first": day_first},
        **{"header": header, "row_labels": row_labels},
    }
    raw = {
        "problem": problem,
        "data": {key: value for key, value in data.items() if value is not None},
        "network": {} if edges is None else {"edges": edges},
    }
    scenario = scenario_from_dict(raw, Path.cwd(), settings or ())
    raise typer.Exit(start(scenario, Path(file).stem, out, force=force, workers=workers, report=report))


def _number_or_text(marker: str) -> float | str:
    try:
        number = float(marker)
    except ValueError:
        return marker
    return number if math.isfinite(number) else marker  # A scenario holds finite numbers only.
