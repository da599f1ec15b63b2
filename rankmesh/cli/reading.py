"""The options that say how a user's files are read, which `solve` and `watch` share."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

Text = str | None


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Routing = Annotated[Text, option("FILE", "The routing matrix or its lines, or lasso's regressors.")]
Links = Annotated[Text, option("FILE", "Where each interface leads: columns device,interface,neighbour,metric.")]
Owners = Annotated[Text, option("FILE", "Which agent holds each row: columns row,agent.")]
Edges = Annotated[Text, option("FILE", "The network: an edge list, GraphML or GML.")]
Query = Annotated[Text, option("PROMQL", "The series to read, for a Prometheus URL.")]
NameBy = Annotated[list[str] | None, option("TAG", "Name each series by this tag. Several are joined by -.")]
Step = Annotated[float | None, option("SECONDS", "From one slot to the next.")]
Flows = Annotated[bool, typer.Option("--flows", help="FILE holds flows, to compute link loads from.")]
TimeAxis = Annotated[Text, option("rows|columns", "`rows` if each row of FILE is one time.")]
Missing = Annotated[list[str] | None, option("VALUE", "Marks a missing reading, as -101 may. Repeatable.")]
Variable = Annotated[Text, option("NAME", "The variable in a .mat or .npz FILE, or the file in a zip.")]
RoutingVariable = Annotated[Text, option("NAME", "The same, for the routing file.")]
Sheet = Annotated[Text, option("NAME", "The sheet to read from an .xlsx FILE.")]
Delimiter = Annotated[Text, option("CHAR", "What separates the cells.")]
Decimal = Annotated[Text, option(".|,", "The decimal mark.")]
Encoding = Annotated[Text, option("NAME", "The text encoding, such as cp1250.")]
DayFirst = Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")]
Header = Annotated[bool | None, typer.Option(help="Whether the first line holds labels.")]
RowLabels = Annotated[bool | None, typer.Option(help="Whether the first column holds labels.")]

_DATA_KEYS = (
    *("routing", "links", "owners", "time_axis", "variable", "routing_variable", "sheet"),
    *("delimiter", "decimal", "encoding", "day_first", "header", "row_labels"),
)


def raw_scenario(problem: str, file: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` holds a command's arguments. Most of those above are named as their keys of [data]."""
    data = {key: options[key] for key in _DATA_KEYS} | {"observations": file}
    data["rows"] = "flows" if options["flows"] else None
    data["missing"] = [_number_or_text(marker) for marker in options["missing"] or ()] or None
    return {
        "problem": problem,
        "data": {key: value for key, value in data.items() if value is not None},
        "network": {} if options["edges"] is None else {"edges": options["edges"]},
    }


def _number_or_text(marker: str) -> float | str:
    try:
        number = float(marker)
    except ValueError:
        return marker
    return number if math.isfinite(number) else marker  # A scenario holds finite numbers only.
