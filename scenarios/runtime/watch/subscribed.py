"""An MQTT topic as a stream. The series are discovered here; after that each host subscribes for its own agents."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection

import numpy as np
import xxhash

from agents.watch.backlog import Readings
from broker.errors import BrokerError, UnreachableError
from broker.mqtt.endpoint import Endpoint, topic_url
from broker.mqtt.feeds import listen
from scenarios.errors import InputError
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.slotting import Slotter, Tell
from scenarios.runtime.watch.source import PATIENCE, Discovery, Trouble, line_reader
from scenarios.schema import Scenario

POLLS = 3
"""The series are found from at least this many polls."""
QUIET = 1.0
"""Seconds. Discovery goes on until no new series has come for this long."""
GATHERING = 0.02
"""Seconds. The messages that come within this time are taken together."""

Message = tuple[str, bytes]
_AT_MOST_ONCE = (
    "readings are published at QoS 0, so the broker keeps none while the watch is away. "
    "In Telegraf, set qos = 1 under [[outputs.mqtt]]"
)


def endpoint_of(url: str, scenario: Scenario, is_filter: bool) -> tuple[Endpoint, str]:
    address, topic = topic_url(url, is_filter)
    return Endpoint.from_url(address, scenario.watch.ca_file if address.startswith("mqtts") else None), topic


def topics_for(layout: Layout, agents: Collection[int]) -> list[str] | None:
    """Those on which these agents' rows came. None means all, as for an agent whose rows have never come."""
    by_agent: dict[int, set[str]] = {agent: set() for agent in agents if len(layout.rows_of(agent))}
    for one in layout.series:
        by_agent.get(int(layout.owners[one.row]), set()).update(one.topics)
    if len(agents) == len(layout.network.names) or not all(by_agent.values()):
        return None
    return sorted(set[str]().union(*by_agent.values()))


class Subscribed:
    def __init__(self, scenario: Scenario, given: Given, trouble: Trouble) -> None:
        assert scenario.watch.source is not None
        self._endpoint, self.filter = endpoint_of(scenario.watch.source, scenario, is_filter=True)
        self._scenario, self._trouble, self._discovery = scenario, trouble, Discovery(scenario, given, POLLS)
        self._reader = line_reader(scenario, self._refuse, messages=True)
        self._heard, self._cause = list[Message](), ""
        self._unkept: set[str] = set()
        self._listener: asyncio.Task[None] | None = None

    def _refuse(self, cause: str) -> None:
        self._cause = cause

    async def discover(self) -> Layout:
        clock, discovery, read = asyncio.get_running_loop().time, self._discovery, 0
        began = news_at = clock()

        def tell(error: BrokerError | None) -> None:
            waited_out = clock() > began + self._scenario.transport.start_timeout
            if error and not self._heard and (waited_out or not isinstance(error, UnreachableError)):
                raise InputError(str(error))
            self._trouble(str(error) if error else None)

        self._listener = asyncio.create_task(listen(self._endpoint, [self.filter], None, self._take, tell))
        while not discovery.is_complete or clock() < news_at + QUIET:
            await asyncio.wait([self._listener], timeout=0.1)
            if self._listener.done():
                self._listener.result()
            series = discovery.series
            for topic, payload in self._heard[read:]:
                discovery.add(self._reader.payload(payload), topic)
            if not discovery.series:
                self._heard.clear()
                if clock() > news_at + PATIENCE:
                    cause = self._reader.absent_fields() or self._cause
                    self._trouble(f"no reading has come on {self.filter} yet{f'; {cause}' * bool(cause)}")
                    news_at = clock() + 30 * PATIENCE
            elif discovery.series > series:
                news_at = clock()
                self._trouble(None)
            read = len(self._heard)
        return discovery.layout(self._reader.absent_fields(), _AT_MOST_ONCE * discovery.came_on(self._unkept))

    def _take(self, topic: str, payload: bytes, qos: int) -> None:
        if not qos:
            self._unkept.add(topic)
        self._heard.append((topic, payload))

    async def hand_over(self) -> list[Message]:
        """Once the hosts have subscribed: stop listening, and return all that was heard."""
        if self._listener is not None:
            self._listener.cancel()
            await asyncio.wait([self._listener])
        heard, self._heard = self._heard, []
        return heard


class Subscription:
    """A host's own. Its session is named, so the broker keeps its readings while the host is away."""

    def __init__(
        self, scenario: Scenario, layout: Layout, agents: Collection[int], tell: Tell, trouble: Trouble
    ) -> None:
        assert scenario.watch.source is not None
        self._endpoint, everything = endpoint_of(scenario.watch.source, scenario, is_filter=True)
        self.topics = [everything] if (topics := topics_for(layout, agents)) is None else topics
        self.rows = np.flatnonzero(np.isin(layout.owners, list(agents)))
        self._session = "rankmesh" + xxhash.xxh3_64_hexdigest(repr((layout.name, sorted(agents))).encode())[:15]
        self._scenario, self._layout, self._tell, self._trouble = scenario, layout, tell, trouble
        self._inbox, self._news, self.subscribed = list[Message](), asyncio.Event(), asyncio.Event()

    async def listen(self) -> None:
        def take(topic: str, payload: bytes, _qos: int) -> None:
            self._inbox.append((topic, payload))
            self._news.set()

        def tell(error: BrokerError | None) -> None:
            self._trouble(str(error) if error else None)
            if error is None:
                self.subscribed.set()

        if not self.topics:
            self.subscribed.set()
            await asyncio.Event().wait()
        await listen(self._endpoint, self.topics, self._session, take, tell)

    async def slots(self, start: int, heard: list[Message]) -> AsyncIterator[Readings]:
        """Of this host's rows. `heard` came during discovery, and may overlap what has come here since."""
        clock, overlap = asyncio.get_running_loop().time, set(heard)
        reader = line_reader(self._scenario, lambda cause: self._tell("bad", cause), messages=True)
        slotter = Slotter(self._layout, self.rows, start, self._layout.wait(self._scenario), self._tell, in_order=False)
        self._inbox = heard + [message for message in self._inbox if message not in overlap]
        del heard, overlap
        while True:
            messages, self._inbox = self._inbox, []
            self._news.clear()
            slotter.add((reading for _, payload in messages for reading in reader.payload(payload)), clock())
            for readings in slotter.closed(clock()):
                yield readings
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(slotter.next_at - clock(), PATIENCE)):
                    await self._news.wait()
            await asyncio.sleep(GATHERING)
