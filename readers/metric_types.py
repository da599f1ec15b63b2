"""Whether a series is a counter or a gauge, as far as its source or a naming convention says so.

This is evidence for the agents, who also look at the readings. Where nothing is conventional, the type is unknown.
"""

import re
from collections.abc import Iterable, Mapping

COUNTER = 1
GAUGE = -1
UNKNOWN = 0
TYPE_TAG = "__type__"
"""Where Prometheus can keep a series' type."""
METRIC_KEYS = ("_field", "_measurement", "__name__")
"""The tags that hold a metric's name."""
_TYPE_NAMES = {"counter": COUNTER, "gauge": GAUGE}

_TAGS = re.compile(r"\{.*\}")
_DERIVED = re.compile(r"\w\(|/s\b|(?<![a-z])(rate\d*[smh]?|per)(?![a-z])", re.IGNORECASE)
"""A function of a metric, or its rate. The metric's own name then says nothing about the series."""
_CAPACITY = re.compile(
    r"(?<![a-z])(mem|memory|swap|disk|inodes|vmalloc|pages|high|low|space|capacity|processes)_total\b"
)
"""Telegraf and others call a size or a head count a total."""
_COUNTER = re.compile(
    r"[^\W_]_total\b"  # Prometheus and OpenMetrics
    r"|[a-zA-Z](Octets|Pkts)(?![a-zA-Z])|(In|Out)(Errors|Discards|UnknownProtos)(?![a-zA-Z])"  # SNMP
)
_GAUGE = re.compile(r"_(ratio|percent|celsius|volts|amperes|watts|hertz|info)\b")
"""Prometheus' suffixes for what cannot be added up over time. `_bytes` and `_seconds` are used for both types."""


def name_type(name: str) -> int:
    """The type that a metric's name stands for. The name may be part of a longer label, as in `web1 errors_total`."""
    name = _TAGS.sub("", name)
    if _DERIVED.search(name) or _CAPACITY.search(name):
        return UNKNOWN
    return COUNTER if _COUNTER.search(name) else GAUGE if _GAUGE.search(name) else UNKNOWN


def series_type(series: Mapping[str, str] | Iterable[tuple[str, str]]) -> int:
    """The type of a series with these tags, which hold its metric's name and perhaps its type."""
    tags = dict(series)
    # Telegraf can name the field after the type of a metric that it scraped.
    if declared := _TYPE_NAMES.get(tags.get(TYPE_TAG, "")) or _TYPE_NAMES.get(tags.get("_field", "")):
        return declared
    field = tags.get("__name__") or tags.get("_field", "value")
    name = tags.get("_measurement", "") if field == "value" else field
    return COUNTER if name.endswith("_bucket") and "le" in tags else name_type(name)
