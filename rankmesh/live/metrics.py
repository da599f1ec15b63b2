"""Metrics from plain numbers. One that is not known yet is left out."""

from collections.abc import Mapping

from prometheus_client import Metric

from rankmesh.text import printable

Values = float | Mapping[str, float] | None


def metric(name: str, meaning: str, values: Values, label: str = "") -> Metric:
    """A counter if its name ends in `_total`, and otherwise a gauge. A mapping is by the values of `label`."""
    name = f"rankmesh_{name}"
    family = Metric(name.removesuffix("_total"), meaning, "counter" if name.endswith("_total") else "gauge")
    if isinstance(values, Mapping):
        for key, value in values.items():
            family.add_sample(name, {label: printable(key)}, value)
    elif values is not None:
        family.add_sample(name, {}, values)
    return family


def traffic(messages: int | None, size: int | None) -> list[Metric]:
    return [
        metric("messages_total", "Messages that the agents have sent.", messages),
        metric("published_bytes_total", "Bytes that the agents have sent.", size),
    ]
