"""The [data] and [network] sections."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from scenarios.schema.base import Auto, Count, NonNegative, Positive, Section
from scenarios.schema.preparing import Preparing

Text = Annotated[str, Field(min_length=1)]
Markers = Annotated[
    tuple[float | str, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]

DIRECTED_TOPOLOGIES = ("directed-ring", "exponential")
GENERATOR_KEYS = (
    "generator",
    "columns",
    "flows",
    "rank",
    "noise",
    "sparsity",
    "incidents",
    "floods",
    "cuts",
    "observed",
)
READER_KEYS = (
    *("variable", "sheet", "layout", "time_axis", "missing", "header", "row_labels"),
    *("delimiter", "decimal", "encoding", "day_first", "long_columns", "units"),
)
READER_STEPS = ("grid", "sort_times", "clock_change", "skip_clocks")
ROUTING_READER_KEYS = ("variable", "sheet", "layout", "header", "row_labels", "delimiter", "decimal", "encoding")


class Data(Preparing):
    observations: Text | None = None
    """The file that holds Y. Without it, the data is generated."""
    routing: Text | None = None
    """The file that holds R. Without it, `anomalies` routes by shortest paths over rows named `A-B`."""
    links: Text | None = None
    """A file with the columns `device,interface,neighbour`, and perhaps `metric`, which turns counters into links."""
    ecmp: bool | None = None
    """Whether derived routes split evenly at each hop over paths of equal cost. If left out, ties give a warning."""
    owners: Text | None = None
    """A file with the columns `row,agent`. Without it, a row named `A-B` belongs to A, or rows go in even blocks."""
    rows: Count | Literal["flows"] | None = None
    """How many rows to generate. For a file, `"flows"` says that its rows are flows, so that Y is R times them."""
    hide: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The fraction of the observed entries to hide from the agents and keep for scoring."""

    variable: Text | None = None
    """The variable to read from a .mat or .npz file, or the file to read from a zip archive."""
    sheet: Text | Annotated[int, Field(ge=0)] | None = None
    """The sheet to read from an .xlsx file: its name, or its position from 0."""
    layout: Literal["auto", "wide", "long"] = "auto"
    """`wide` is a matrix; `long` has one reading a line."""
    time_axis: Literal["auto", "rows", "columns"] = "auto"
    """Which way time runs in the file. `auto` goes by dates, then by R's shape, and otherwise takes `columns`."""
    missing: Markers = ()
    """Further markers of a missing reading, such as 0 or -101."""
    header: bool | None = None
    """Whether the first line holds labels. Detected if left out."""
    row_labels: bool | None = None
    """Whether the first column holds labels. Detected if left out."""
    delimiter: Text | None = None
    """What separates the cells. Detected if left out."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Detected if left out."""
    encoding: Text | None = None
    """The text encoding, such as `cp1252`. Detected if left out."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February. Detected if left out."""
    long_columns: tuple[str, str, str] | None = None
    """The names of a long table's time, row and value columns."""
    units: bool = True
    """Convert cells such as `1.2 Gb/s` to one base unit for each series."""
    sort_times: bool | Auto = "auto"
    """Put dates that are out of order, or newest first, in order of time."""
    clock_change: bool | Auto = "auto"
    """Allow for local clocks that go back or forward an hour. `true` keeps a repeated hour on any date."""
    skip_clocks: bool | Auto = "auto"
    """Leave out a series that is a second clock or a record number."""

    routing_variable: Text | None = None
    """As `variable`, for the routing file."""
    routing_sheet: Text | Annotated[int, Field(ge=0)] | None = None
    """As `sheet`, for the routing file."""
    routing_layout: Literal["auto", "wide", "long"] = "auto"
    """`wide` is a matrix; `long` has a link, a flow and a fraction on each line."""
    routing_header: bool | None = None
    """As `header`, for the routing file."""
    routing_row_labels: bool | None = None
    """As `row_labels`, for the routing file."""
    routing_delimiter: Text | None = None
    """As `delimiter`, for the routing file."""
    routing_decimal: Literal[".", ","] | None = None
    """As `decimal`, for the routing file."""
    routing_encoding: Text | None = None
    """As `encoding`, for the routing file."""

    generator: Literal["paper", "traffic", "spectrum"] | None = None
    """The synthetic model: the `paper`'s (the default), daily `traffic` on links, or a radio `spectrum`."""
    columns: Count | None = None
    """How many columns (time slots) to generate."""
    flows: Count | None = None
    """How many columns of R to generate: flows for `anomalies`, features for `lasso`."""
    rank: Count | None = None
    """The rank of the planted X (3 if left out)."""
    noise: NonNegative | None = None
    """The standard deviation of the generated noise (0.01 if left out). For `traffic` it is relative (0.05)."""
    sparsity: Annotated[float, Field(ge=0, le=1)] | None = None
    """The probability that an entry of the planted A is not zero."""
    incidents: Annotated[int, Field(ge=0)] | None = None
    """How many incidents the `traffic` generator plants (5 if left out)."""
    floods: Annotated[int, Field(ge=0, le=1000)] | None = None
    """How often the `traffic` generator triples all flows to one router, for an hour."""
    cuts: Annotated[int, Field(ge=0, le=1000)] | None = None
    """How often the `traffic` generator cuts a link for two hours, so that its traffic goes round."""
    observed: Annotated[float, Field(gt=0, le=1)] | None = None
    """The probability that a generated entry is observed."""


class NetworkSettings(Section):
    edges: Text | None = None
    """The graph: an edge list with the columns `source,target`, GraphML or GML. Without it, one is generated."""
    weight: Text | None = None
    """The column or attribute of `edges` that holds link lengths for shortest paths. Without it, hops count."""
    agents: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """How many agents a generated graph has. Without it, the owners, or one a row up to 20."""
    topology: Literal[
        "geometric",
        "ring",
        "path",
        "star",
        "grid",
        "complete",
        "erdos-renyi",
        "small-world",
        "directed-ring",
        "exponential",
    ] = "geometric"
    """The kind of graph that is generated."""
    degree: Annotated[float, Field(ge=2)] | Auto = "auto"
    """The mean number of neighbours in `erdos-renyi` and `small-world`. `auto` is 2 ln(agents), and at least 4."""
    radius: Positive | Auto = "auto"
    """Placed agents closer than this are neighbours. `auto` is 0.35 for 20 agents, and shrinks with more."""
    directed: bool | Auto = "auto"
    """Whether messages go only from source to target. `auto`: if the graph says so, and the method allows it."""
