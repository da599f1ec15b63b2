"""Replies of Graphite's render API, with format=json."""

import math
from typing import Any

from readers.errors import InputError
from readers.exports.series import Series, table_of
from readers.table import ReadOptions, Table
from readers.times.dates import micros_of


def read(documents: list[Any], name: str, options: ReadOptions) -> Table | None:
    if not (isinstance(documents[0], list) and "datapoints" in documents[0][0]):
        return None
    try:
        series = [_series(item) for document in documents for item in document]
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a valid Graphite reply ({error}); run the query again") from None
    return table_of(series, name, ["Graphite reply"], options, ("__name__",))


def _series(item: Any) -> Series:
    micros = [micros_of(time) for _, time in item["datapoints"]]
    values = [math.nan if value is None else float(value) for value, _ in item["datapoints"]]
    return Series({"__name__": str(item["target"])}, micros, values)
