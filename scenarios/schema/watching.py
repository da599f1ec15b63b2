"""The [watch] section, which makes a scenario a stream."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, model_validator

from scenarios.errors import InputError
from scenarios.schema.base import AgentName, Auto, Count, NonNegative, Positive, Section
from scenarios.schema.inputs import Text

Names = Annotated[
    tuple[AgentName, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]
SHORTEST_STEP = 0.05


class RoutingChange(Section):
    start: Annotated[str, BeforeValidator(str)]
    """The first time at which it holds: a date and time, or a column's label."""
    file: Text
    """The routing from then on, read as `data.routing` is."""


class Watch(Section):
    source: Text | None = None
    """`data` to replay the scenario's data, `-` for standard input, `mqtt://host/topic`, or a Prometheus URL."""
    query: Text | None = None
    """The PromQL expression whose series are watched."""
    fields: Names = ()
    """Watch only these fields of line protocol or JSON. Without it, every numeric field is a series."""
    name_by: Names = ()
    """The tags whose values, joined by `-`, name a series. Without it, those that tell the series apart."""
    step: Annotated[float, Field(ge=SHORTEST_STEP, le=1e8)] | Auto = "auto"
    """The seconds from one slot to the next. `auto` goes by the first polls. A file has its own."""
    wait: NonNegative | Auto = "auto"
    """Seconds to wait for a slot's missing readings. `auto` is a step plus 15."""
    pace: Positive | None = None
    """Seconds between two slots of a replay. Without it, 1 if there are [faults], and otherwise none."""
    history: Annotated[int, Field(ge=96, le=100_000)] = 2016
    """How many slots each agent keeps, and how many are fetched from Prometheus at the start."""
    settle: Count | Auto = "auto"
    """After so many slots, an incident is the new usual. `auto` is two hours, but from 4 to 24 slots."""
    forgetting: Annotated[float, Field(ge=0.9, lt=1)] = 0.99
    """The weight that the subspace's past keeps from one slot to the next."""
    routings: tuple[RoutingChange, ...] = ()
    """Later routings, each from its own time."""
    publish: Text | None = None
    """`mqtt://host/topic`, to publish each event on as JSON."""
    alertmanager: Text | tuple[Text, ...] | None = None
    """The URL of an Alertmanager to send the episodes to, or a list of them."""
    name: Text | None = None
    """The alerts' label `watch`. Without it, a hash of the problem, the source, the query and the fields."""
    severity: Text = "warning"
    """The alerts' label `severity`."""
    least_duration: NonNegative = 0.0
    """An episode becomes an alert only once it has lasted so many seconds."""
    least_size: NonNegative = 0.0
    """An episode becomes an alert only once a series or flow in it has moved so far, in the input's units."""
    heartbeat: bool = False
    """Keep the alert `RankmeshHeartbeat` firing for as long as the watch runs."""
    external_url: Text | None = None
    """The alerts' link to the live page. Without it, the address of `--listen`."""
    hold: NonNegative = 360.0
    """An alert fires for at least so many seconds. Keep it above Alertmanager's `group_interval`, by default 300."""
    ca_file: Text | None = None
    """The certificate authority to trust for these `https` and `mqtts` URLs, in place of the system's."""

    @property
    def kind(self) -> str:
        """`data`, `-`, `mqtt` or `http`."""
        return (self.source or "").partition("://")[0].removesuffix("s")

    @property
    def alertmanagers(self) -> tuple[str, ...]:
        return (self.alertmanager,) if isinstance(self.alertmanager, str) else self.alertmanager or ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source not in (None, "data", "-"):
            if "://" not in self.source or self.kind not in ("mqtt", "http"):
                raise ValueError('the source must be "data", "-", mqtt://HOST/TOPIC or http://HOST:PORT')
            (check_http if self.kind == "http" else _check_mqtt)(self.source, "source")
        if self.source is not None and (self.kind == "http") != (self.query is not None):
            raise ValueError("a Prometheus URL needs a query (--query), and no other source takes one")
        if self.pace is not None and self.source not in (None, "data"):
            raise ValueError("only a replay has a pace. Remove watch.pace")
        if self.publish is not None:
            _check_mqtt(self.publish, "publish")
        for url in self.alertmanagers:
            check_http(url, "alertmanager")
        if self.external_url is not None:
            check_http(self.external_url, "external_url")
        for key in ("least_duration", "least_size", "heartbeat"):
            if getattr(self, key) and not self.alertmanagers:
                raise ValueError(f"{key} applies only to alerts. Name an Alertmanager (--alertmanager), or remove it")
        return self

    def require_no_secret(self) -> None:
        """For a new watch only, since one that was stored with such a topic must still open."""
        for key, url in (("source", self.source), ("publish", self.publish)):
            if url is not None and url.startswith("mqtt") and re.search(r"\?.*=", url):
                raise InputError(
                    f"watch.{key}: a query in the URL would be saved with the watch, as part of the topic. For a "
                    "login, set RANKMESH_MQTT_USERNAME and RANKMESH_MQTT_PASSWORD. Write a topic's own ? as %3F"
                )


def _check_mqtt(url: str, key: str) -> None:
    # Importing the MQTT client would slow every command that only reads a scenario.
    from broker.errors import BrokerError
    from broker.mqtt.endpoint import topic_url

    try:
        topic_url(url, is_filter=key == "source")
    except BrokerError as error:
        raise ValueError(f"{key}: {error}") from None


def check_http(url: str, key: str) -> None:
    """No message quotes the URL, since it might hold a secret."""
    if "@" in url:
        name = {"source": "RANKMESH_PROMETHEUS", "alertmanager": "RANKMESH_ALERTMANAGER"}.get(key)
        advice = f"Set {name}_USERNAME and {name}_PASSWORD" if name else "Leave it out"
        raise ValueError(f"{key}: a login in the URL would be saved with the run. {advice}")
    try:
        parts = urlsplit(url)
        fine = parts.scheme in ("http", "https") and (parts.hostname or "").encode("idna") and parts.port != 0
    except ValueError:
        fine = False
    if not fine or parts.query or parts.fragment or " " in url or not url.isprintable():
        raise ValueError(f"{key}: write the server's URL as http://HOST:PORT, with any path prefix but no query")
