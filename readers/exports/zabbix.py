"""Zabbix history and trends as JSON: replies to history.get and trend.get, and the real-time export's lines."""

from typing import Any

from readers.errors import InputError
from readers.exports.series import Series, table_of
from readers.table import ReadOptions, Table
from readers.times.stamps import SECOND
from readers.wording import counted, quoted

_VALUE_KEYS = ("value", "value_avg", "avg")
"""History has the first, and trends one of the others."""
_NUMERIC_TYPES = (0, 3, "0", "3")
"""Float and unsigned. The others hold text, logs or bytes."""


def read(documents: list[Any], name: str, options: ReadOptions) -> Table | None:
    records = [record for document in documents for record in _records(document, name)]
    replied = isinstance(documents[0], dict) and "jsonrpc" in documents[0]
    if not replied and not (records and isinstance(records[0], dict) and {"itemid", "clock"} <= records[0].keys()):
        return None
    series: dict[str, Series] = {}
    skipped = set()
    for number, record in enumerate(records, 1):
        try:
            item = str(record["itemid"])
            if record.get("type", 0) not in _NUMERIC_TYPES:
                skipped.add(item)
                continue
            own = series.get(item) or series.setdefault(item, Series(_tags(record)))
            own.micros.append(int(record["clock"]) * SECOND + int(record.get("ns", 0)) // 1000)
            own.values.append(float(record[next((key for key in _VALUE_KEYS if key in record), "value")]))
        except KeyError as error:
            raise InputError(f"{name}, record {number} has no {error}; export the history of items") from None
        except (TypeError, ValueError, AttributeError, OverflowError):
            raise InputError(
                f"{name}, record {number}: the clock or the value is not a number; export numeric items only"
            ) from None
    notes = ["Zabbix history", *([f"{counted(len(skipped), 'item')} of text skipped"] if skipped else [])]
    return table_of(series.values(), name, notes, options, ("name",))


def _records(document: Any, name: str) -> list[Any]:
    if isinstance(document, dict) and "jsonrpc" in document:
        if isinstance(error := document.get("error"), dict):
            raise InputError(f"{name}: Zabbix refused the request: {quoted(error.get('data') or error.get('message'))}")
        document = document.get("result")
    return document if isinstance(document, list) else [document]


def _tags(record: dict[str, Any]) -> dict[str, str]:
    """The real-time export names the host, since 4.4 as an object, and the item."""
    host = record.get("host", "")
    host = host.get("host", "") if isinstance(host, dict) else host
    return {"host": str(host), "name": str(record.get("name", "")), "itemid": str(record["itemid"])}
