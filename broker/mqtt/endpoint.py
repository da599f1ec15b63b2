"""Where a broker is, and how to log in to it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from broker.errors import BrokerError

USERNAME = "RANKMESH_MQTT_USERNAME"
PASSWORD = "RANKMESH_MQTT_PASSWORD"
PASSWORD_FILE = "RANKMESH_MQTT_PASSWORD_FILE"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_TOPIC = 2**16 - 1


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 1883
    tls: bool = False
    ca_file: str | Path | None = None
    """The authority to trust, in place of the system's."""
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def url(self) -> str:
        """The address alone, which is safe to show."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @classmethod
    def from_url(cls, url: str, ca_file: str | Path | None = None, environ: Mapping[str, str] = os.environ) -> Self:
        """Read `mqtt[s]://[user@]host[:port]`. Errors never quote the URL, since it might hold a secret."""
        if ":" in url.split("://", 1)[-1].rpartition("@")[0]:
            raise BrokerError(
                f"the broker URL holds a password, which would be saved with the run; set {PASSWORD} "
                f"or {PASSWORD_FILE} instead"
            )
        bad = BrokerError("the broker URL is not valid; write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
        try:
            parts = urlsplit(url)
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            raise bad from None
        extras = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in _PORTS or not host or port == 0 or extras or " " in host or not url.isprintable():
            raise bad
        tls = parts.scheme == "mqtts"
        if ca_file is not None and not tls:
            raise BrokerError("a CA file is given, but the broker URL does not use TLS; write mqtts://HOST:PORT")
        username = environ.get(USERNAME) or unquote(parts.username or "") or None
        password = secret(PASSWORD, environ)
        if password is not None and username is None:
            raise BrokerError(f"a broker password is set without a user name; set {USERNAME} too")
        return cls(host, port or _PORTS[parts.scheme], tls, ca_file, username, password)


def topic_url(url: str, is_filter: bool) -> tuple[str, str]:
    """The broker's URL and the topic, from `mqtt://host/topic`. A # is MQTT's wildcard here, and no fragment."""
    scheme, _, rest = url.partition("://")
    place, _, topic = rest.partition("/")
    Endpoint.from_url(f"{scheme}://{place}", environ={})
    levels = (topic := unquote(topic)).split("/")
    wildcards = [level for level in levels[: -1 if levels[-1] == "#" else None] if "#" in level or "+" in level]
    if not topic or not topic.isprintable() or len(topic.encode()) > _LONGEST_TOPIC:
        raise BrokerError(f"the URL needs a topic, as in mqtt://HOST/{'telegraf/#' if is_filter else 'incidents'}")
    if not is_filter and ("+" in topic or "#" in topic):
        raise BrokerError("a topic to publish on cannot hold the wildcards + and #")
    if set(wildcards) - {"+"}:
        raise BrokerError("in a topic, + must be a whole level, and # the whole last one")
    return f"{scheme}://{place}", topic


def secret(name: str, environ: Mapping[str, str] = os.environ) -> str | None:
    """The value of this environment variable, or the content of the file that NAME_FILE names."""
    value, path = environ.get(name), environ.get(f"{name}_FILE")
    if value and path:
        raise BrokerError(f"both {name} and {name}_FILE are set; keep one")
    if not path:
        return value or None
    try:
        return Path(path).read_text(encoding="utf-8").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise BrokerError(f"cannot read the file that {name}_FILE names: {cause}") from None
