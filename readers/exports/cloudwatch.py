"""Replies of Amazon CloudWatch's GetMetricData, as `aws cloudwatch get-metric-data` prints them."""

from dataclasses import replace
from typing import Any

from readers.errors import InputError
from readers.exports.series import Series, table_of
from readers.table import ReadOptions, Table
from readers.times.dates import micros_of
from readers.wording import listed


def read(documents: list[Any], name: str, options: ReadOptions) -> Table | None:
    if not (isinstance(documents[0], dict) and "MetricDataResults" in documents[0]):
        return None
    try:
        results = [result for document in documents for result in document["MetricDataResults"]]
        labels_repeat = len({(result["Id"], _label(result)) for result in results}) > len(set(map(_label, results)))
        series = [_series(result, labels_repeat) for result in results]
        # A series may come in several pages, of which only the last is complete.
        status = {_label(result): result.get("StatusCode", "Complete") for result in results}
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a valid CloudWatch reply ({error}); run the query again") from None
    table = table_of(series, name, ["CloudWatch reply"], options, ("label",))
    if partial := [label for label, code in status.items() if code != "Complete"]:
        return replace(table, warnings=(f"{name}: CloudWatch gave only part of {listed(partial)}", *table.warnings))
    return table


def _label(result: Any) -> str:
    return str(result.get("Label") or result["Id"])


def _series(result: Any, with_id: bool) -> Series:
    pairs = list(zip(result["Timestamps"], result["Values"], strict=True))
    tags = {"label": _label(result), "id": str(result["Id"]) if with_id else ""}
    return Series(tags, [micros_of(time) for time, _ in pairs], [float(value) for _, value in pairs])
