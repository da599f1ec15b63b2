"""An MQTT topic as a stream. Its session is named, so the broker keeps each message until it is in the journal."""

import asyncio
import contextlib
import secrets
from dataclasses import replace
from math import inf

import xxhash

from broker.errors import BrokerError, UnreachableError
from broker.mqtt.endpoint import Endpoint, topic_url
from broker.mqtt.feeds import Message, end_session, listen
from scenarios.errors import InputError
from scenarios.runtime.watch.fleet import Tell
from scenarios.runtime.watch.layout import FLUSH_SECONDS, Given, Layout
from scenarios.runtime.watch.pushed import Pushed
from scenarios.runtime.watch.slotting import GRACE
from scenarios.runtime.watch.source import MOST_DISCOVERED, PATIENCE, Discovery, Trouble, line_reader
from scenarios.schema import Scenario

POLLS = 3
"""The series are found from at least this many polls."""
QUIET = 1.0
"""Seconds. Discovery goes on until no new series has come for this long."""
LOOK_SECONDS = 0.1

_AT_MOST_ONCE = (
    "readings are published at QoS 0, so the broker keeps none while the watch is away. "
    "In Telegraf, set qos = 1 under [[outputs.mqtt]]"
)


def endpoint_of(url: str, scenario: Scenario, is_filter: bool) -> tuple[Endpoint, str]:
    address, topic = topic_url(url, is_filter)
    return Endpoint.from_url(address, scenario.watch.ca_file if address.startswith("mqtts") else None), topic


class Subscribed(Pushed):
    in_order = False

    def __init__(self, scenario: Scenario, given: Given, layout: Layout | None, tell: Tell, trouble: Trouble) -> None:
        """Only a watch that is resumed has a `layout`."""
        super().__init__(scenario, given, tell, trouble)
        assert scenario.watch.source is not None
        self._endpoint, self._filter = endpoint_of(scenario.watch.source, scenario, is_filter=True)
        self._session = _session_of(layout) if layout else f"rankmesh{secrets.token_hex(7)}"
        self._discovery = None if layout else Discovery(scenario, given, POLLS)
        self._reader, self._cause = line_reader(scenario, self._refuse, needs_header=True), ""
        self._unkept: set[str] = set()
        self._clock, self._news = asyncio.get_running_loop().time, asyncio.Event()
        self._began, self._has_connected = self._clock(), False
        self._awaited_from = inf
        """From this time on, a reading that has not come is missed."""

    def _refuse(self, cause: str) -> None:
        self._cause = cause
        self._tell("bad", cause)

    async def listen(self) -> None:
        """Until it is cancelled. A resumed watch must have its journal first."""
        try:
            await listen(self._endpoint, self._filter, self._session, self._take, self._connected)
        finally:
            if self._journal is None and self._has_connected:
                await end_session(self._endpoint, self._session)

    def _connected(self, error: BrokerError | None) -> None:
        if error is None:
            # After an outage each publisher sends what it has kept, and one may be far ahead of the next.
            self._awaited_from = self._clock() + FLUSH_SECONDS * self._has_connected
            self._has_connected = True
            return self._trouble(None)
        self._awaited_from, waited_out = inf, self._clock() > self._began + self._scenario.transport.start_timeout
        if self._discovery and not self._inbox and (waited_out or not isinstance(error, UnreachableError)):
            raise InputError(str(error))
        return self._trouble(str(error))

    async def _take(self, messages: list[Message]) -> None:
        found = [self._reader.payload(message.payload) for message in messages]
        if self._discovery is not None:
            self._unkept.update(message.topic for message in messages if not message.qos)
            for message, readings in zip(messages, found, strict=True):
                self._discovery.add(readings, message.topic)
        self._accept([reading for readings in found for reading in readings])
        if self._journal is not None:
            self._journal.sync()
        self._news.set()
        while len(self._inbox) > MOST_DISCOVERED:  # noqa: ASYNC110 - the agents are far behind, so there is no hurry.
            await asyncio.sleep(LOOK_SECONDS)

    async def discover(self) -> Layout:
        assert self._discovery is not None
        clock, discovery, news_at = self._clock, self._discovery, self._clock()
        while not discovery.is_complete or clock() < news_at + QUIET:
            series = discovery.series
            await asyncio.sleep(LOOK_SECONDS)
            if discovery.series > series:
                news_at = clock()
                self._trouble(None)
            elif not series and clock() > news_at + PATIENCE:
                cause = self._reader.absent_fields() or self._cause
                self._trouble(f"no reading has come on {self._filter} yet{f'; {cause}' * bool(cause)}")
                news_at = clock() + 30 * PATIENCE
        self._discovery = None
        layout = discovery.layout(self._reader.absent_fields(), _AT_MOST_ONCE * discovery.came_on(self._unkept))
        return replace(layout, session=self._session)

    async def _wait(self, seconds: float) -> float:
        before = self._clock()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(max(seconds, LOOK_SECONDS), GRACE / 2)):
                await self._news.wait()
        self._news.clear()
        return max(self._clock() - max(before, self._awaited_from), 0.0)


def _session_of(layout: Layout) -> str:
    """In watch format 1 its name followed from the watch's."""
    agents = list(range(len(layout.network.names)))
    return layout.session or "rankmesh" + xxhash.xxh3_64_hexdigest(repr((layout.name, agents)).encode())[:15]
