"""Events as JSON on an MQTT topic. Each is sent at least once, and a repeat has the same `sequence`."""

import asyncio
import json
from collections.abc import Callable, Sequence

from broker.errors import BrokerError
from broker.mqtt.feeds import FIRST_RETRY, SLOWEST_RETRY, client_of
from rankmesh.watching.folder import State
from rankmesh.watching.outlet import Outlet
from scenarios.runtime.watch.subscribed import endpoint_of
from scenarios.schema import Scenario
from scenarios.store.folder import Record, jsonable

PUBLISHED = (
    "opened",
    "updated",
    "closed",
    "settled",
    "learning",
    "watching",
    "silent",
    "back",
    "rerouted",
    "joined",
    "retired",
)


class Publisher(Outlet):
    def __init__(self, scenario: Scenario, state: State, name: str, trouble: Callable[[str | None], None]) -> None:
        super().__init__(state, name, trouble)
        assert scenario.watch.publish is not None
        self._endpoint, self._topic = endpoint_of(scenario.watch.publish, scenario, is_filter=False)

    def take(self, events: Sequence[Record]) -> None:
        state = self._state
        for event in events:
            if event["event"] in PUBLISHED:
                state.published += 1
                state.unpublished.append(jsonable({**event, "watch": self._name, "sequence": state.published}))
        self._bound(state.unpublished)

    @property
    def waiting(self) -> int:
        return len(self._state.unpublished)

    async def deliver(self) -> None:
        waiting, pause = self._state.unpublished, FIRST_RETRY
        while True:
            try:
                async with client_of(self._endpoint) as client:
                    while True:
                        self._news.clear()
                        while waiting:
                            await client.publish(self._topic, json.dumps(event := waiting[0]), qos=1)
                            del waiting[: int(waiting[0] is event)]
                            pause = FIRST_RETRY
                        self._trouble(None)
                        await self._news.wait()
            except BrokerError as error:
                self._trouble(str(error))
            await asyncio.sleep(pause)
            pause = min(2 * pause, SLOWEST_RETRY)
