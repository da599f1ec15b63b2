"""Replies of Prometheus' HTTP API, to /api/v1/query_range and /api/v1/query."""

from dataclasses import dataclass, replace
from typing import Any

from readers.errors import InputError
from readers.exports.series import Series, table_of
from readers.table import ReadOptions, Table
from readers.times.stamps import SECOND
from readers.wording import quoted

NAME_KEYS = ("__name__",)
_MAX_MESSAGE = 300
_SERIES_OF = {
    "counter": (("", "_total"), "counter"),
    "gauge": (("",), "gauge"),
    "histogram": (("_bucket", "_count", "_sum"), "counter"),
    "summary": (("_count", "_sum"), "counter"),
}
"""For each type of metric, what its series add to its name, and their own type."""


@dataclass(frozen=True)
class Reply:
    series: list[Series]
    warnings: list[str]


def parse_reply(reply: Any, name: str) -> Reply:
    """`reply` is the decoded JSON: all of it, its `data`, or its `data.result`. `name` says where it came from."""
    try:
        outer = reply if isinstance(reply, dict) else {"result": reply}
        if outer.get("status") == "error":
            raise InputError(f"{name}: Prometheus refused the query: {_message(outer.get('error'))}")
        data = outer.get("data", outer)
        if (kind := data.get("resultType", "matrix")) not in ("matrix", "vector"):
            raise InputError(f"{name}: the query gave a {quoted(kind)} and no series; use a range query")
        warnings = [f"{name}: Prometheus warned: {_message(text)}" for text in outer.get("warnings") or ()]
        if any("histograms" in item or "histogram" in item for item in data["result"]):
            warnings.append(f"{name}: native histograms are left out; query histogram_quantile() or histogram_count()")
        return Reply([_series(item) for item in data["result"]], warnings)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a valid Prometheus reply ({_message(error)}); run the query again") from None


def _series(item: Any) -> Series:
    samples = [item["value"]] if "value" in item else item.get("values", [])
    # Values are strings, since JSON has no NaN or Inf.
    micros, values = [round(float(time) * SECOND) for time, _ in samples], [float(value) for _, value in samples]
    return Series({key: str(value) for key, value in item["metric"].items()}, micros, values)


def parse_metadata(reply: Any) -> dict[str, str]:
    """From a reply to /api/v1/metadata, "counter" or "gauge" for each name that the targets agree on."""
    types: dict[str, str] = {}
    for family, entries in reply["data"].items():
        if len(kinds := {entry["type"] for entry in entries}) == 1:
            suffixes, kind = _SERIES_OF.get(kinds.pop(), ((), ""))
            types |= {family + suffix: kind for suffix in suffixes}
    return types


def _message(text: object) -> str:
    return repr(str(text)[:_MAX_MESSAGE])


def read(documents: list[Any], name: str, options: ReadOptions) -> Table | None:
    first = documents[0]
    if isinstance(first, list):
        ours = "metric" in first[0]
    else:
        data = first.get("data", first)
        ours = "errorType" in first or (isinstance(data, dict) and "resultType" in data)
    if not ours:
        return None
    replies = [parse_reply(document, name) for document in documents]
    series = (series for reply in replies for series in reply.series)
    table = table_of(series, name, ["Prometheus reply"], options, NAME_KEYS)
    warnings = dict.fromkeys(warning for reply in replies for warning in reply.warnings)
    return replace(table, warnings=(*warnings, *table.warnings))
