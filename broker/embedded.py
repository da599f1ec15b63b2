"""A private broker on a loopback port, with a password, which lives exactly as long as its run."""

import base64
import hashlib
import importlib.util
import os
import re
import secrets
import shutil
import socket
from typing import Self

import tomli_w

from broker.errors import BrokerError
from broker.keeper_process import Keeper
from broker.mqtt.endpoint import USERNAME, Endpoint

_LOG_BUDGET = 192 * 2**20
"""Bytes for all agents' link logs. Broadcast logs, which have one writer each, get half as much."""
_SEGMENTS = 16
_LARGEST_PACKET = 2**28 - 1
_ATTEMPTS = 3
_HOST = "127.0.0.1"
_SALT_BYTES = 12
_HASH_ROUNDS = 101
"""The salt and the rounds are those of Mosquitto 2.0's own mosquitto_passwd."""

# iotcore keeps a ring of segments for each subscription filter, read or not, and a reader that falls behind the ring
# loses messages. A segment takes at least one message, so a ring holds both its bytes and its count of messages.
# Filters for one agent are many and get small rings; the few that serve a whole run get large ones.
_IOTCORE = """\
id = 0
[router]
id = 0
max_connections = {connections}
max_outgoing_packet_count = 200
max_segment_size = {shared_segment}
max_segment_count = {segments}
[router.custom_segment.'+/+/mesh/link/+/+']
max_segment_size = {segment}
max_segment_count = {segments}
[router.custom_segment.'+/+/mesh/broadcast/+']
max_segment_size = {segment}
max_segment_count = {broadcast_segments}
[v4.1]
name = "rankmesh"
listen = "127.0.0.1:{port}"
next_connection_delay_ms = 0
[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {packet}
max_inflight_count = 100
dynamic_filters = true
[v4.1.connections.auth]
{login}
"""

_MOSQUITTO = """\
listener {port} 127.0.0.1
allow_anonymous false
persistence false
log_dest none
set_tcp_nodelay true
max_queued_messages 100000
max_packet_size {packet}
"""


class EmbeddedBroker:
    """iotcore in a child process, or Mosquitto where iotcore is not installed.

    It admits one login, a user name and a password. By default that is random and the port is any free one.
    `keeper` is a child process that was started ahead, which it then owns.
    """

    endpoint: Endpoint
    """The address, with the login."""
    pid: int

    def __init__(
        self,
        agents: int,
        largest_message: int,
        port: int | None = None,
        login: tuple[str, str] | None = None,
        keeper: Keeper | None = None,
    ) -> None:
        self._agents = max(agents, 1)
        self._largest_message = largest_message
        self._port = port
        self._user, self._password = login or ("rankmesh", secrets.token_hex(32))
        # Mosquitto's password file could not hold any other.
        if not re.fullmatch(r"\w[\w.@-]*", self._user, re.ASCII):
            raise BrokerError(f"the embedded broker's user name may hold only letters, digits and _.@-; see {USERNAME}")
        self._keeper = keeper

    @property
    def url(self) -> str:
        return self.endpoint.url

    def __enter__(self) -> Self:
        program = _program()
        for _ in range(_ATTEMPTS):  # another process may take the port between choosing and binding it
            try:
                if self._start(program, _free_port(self._port)):
                    return self
            except BaseException as error:
                self.__exit__()
                if isinstance(error, OSError):
                    raise BrokerError(f"cannot start the embedded broker: {error.strerror}") from None
                raise
            self.__exit__()
        raise BrokerError(
            f"the embedded broker ({program}) did not start; it needs a loopback port and a writable temporary "
            "folder. Or set transport.url to another broker, or transport.kind to virtual"
        )

    def __exit__(self, *exception: object) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper is not None:
            keeper.close()

    def _start(self, program: str, port: int) -> bool:
        if self._keeper is None or not self._keeper.is_alive:
            self.__exit__()
            self._keeper = Keeper()
        pid = self._keeper.serve(program, port, self._files(program, port))
        if pid is not None:
            self.endpoint, self.pid = Endpoint(_HOST, port, username=self._user, password=self._password), pid
        return pid is not None

    def _files(self, program: str, port: int) -> dict[str, str]:
        if program == "iotcore":
            return {"broker.toml": self._iotcore_configuration(port)}
        return {
            "mosquitto.conf": _MOSQUITTO.format(port=port, packet=_LARGEST_PACKET),
            "passwords": f"{self._user}:{_mosquitto_hash(self._password)}\n",
        }

    def _iotcore_configuration(self, port: int) -> str:
        affordable = _LOG_BUDGET // (self._agents * _SEGMENTS)
        affordable -= min(self._largest_message, affordable // 2)  # a segment overshoots by up to one message
        return _IOTCORE.format(
            port=port,
            login=tomli_w.dumps({self._user: self._password}),
            packet=_LARGEST_PACKET,
            connections=self._agents + 100,
            segment=max(1024, min(affordable, max(2**16, 4 * self._largest_message))),
            segments=_SEGMENTS,
            broadcast_segments=_SEGMENTS // 2,
            shared_segment=min(2**23, max(2**21, self._agents * self._largest_message // 2)),
        )


def _program() -> str:
    if importlib.util.find_spec("iotcore") is not None:
        return "iotcore"
    # Debian puts it in /usr/sbin, which is not on an ordinary user's PATH.
    if mosquitto := shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])):
        return mosquitto
    raise BrokerError(
        "there is no broker to embed: install the Python package iotcore or the program mosquitto, "
        "or set transport.url to another broker, or transport.kind to virtual"
    )


def _mosquitto_hash(password: str) -> str:
    """Made here, since mosquitto_passwd may be missing."""
    salt = secrets.token_bytes(_SALT_BYTES)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _free_port(wanted: int | None) -> int:
    try:
        with socket.create_server((_HOST, wanted or 0)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        if wanted is None:
            raise
        raise BrokerError(
            f"the embedded broker cannot use port {wanted} ({os.strerror(error.errno or 0)}); "
            "choose another transport.watch_port"
        ) from None
