"""A generated feed to try `rankmesh watch` on: python -m rankmesh.deploy.feed mqtt://HOST

Ten routers publish their links' octet counters as Telegraf would, each on telegraf/ROUTER/interface. A poll stands for
15 minutes, and comes every half second.
"""

import asyncio
import itertools
import sys
from collections.abc import Iterator

import numpy as np

from agents.model.linear import dense
from broker.errors import UnreachableError
from broker.loop import run_in_loop
from broker.mqtt import Endpoint
from broker.mqtt.feeds import client_of
from rankmesh.cli.common import exit_statuses, say
from readers.times.dates import micros_of
from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.runtime.watch.clock import Clock
from scenarios.schema import load_scenario

POLLS = 96 * 7 * 8
"""The traffic repeats after eight weeks."""
POLLS_TO_AN_INCIDENT = 20
PAUSE = 0.5
FIRST_POLLS = 150
"""This many polls come faster, so that the watch has soon learnt."""
FIRST_PAUSE = 0.1
OCTETS_TO_A_MEGABIT = 125_000


def polls() -> Iterator[tuple[dict[str, str], list[str]]]:
    """For ever: the payload for each topic, and a line on each incident that is planted in it."""
    data = build_dataset(
        load_scenario(
            "demo",
            {"data.floods": 0, "data.cuts": 0, "data.columns": POLLS, "data.incidents": POLLS // POLLS_TO_AN_INCIDENT},
        )
    )
    assert data.truth is not None and data.truth.A is not None and data.seconds is not None
    planted, octets = dense(data.truth.A) * OCTETS_TO_A_MEGABIT, np.zeros(len(data.Y), np.int64)
    clock = Clock(micros_of(data.column_labels[0]), round(data.seconds[1] * 1e6))
    for poll in itertools.count():
        octets += np.rint(data.Y[:, poll % POLLS] * OCTETS_TO_A_MEGABIT * clock.seconds).astype(np.int64)
        payloads, stamp, sizes = dict[str, str](), 1000 * (clock.origin + poll * clock.step), planted[:, poll % POLLS]
        for (source, target), count in zip((link.split("-") for link in data.row_labels), octets, strict=True):
            line = f"interface,source={source},target={target} ifHCOutOctets={count}i {stamp}\n"
            topic = f"telegraf/{source}/interface"
            payloads[topic] = payloads.get(topic, "") + line
        yield (
            payloads,
            [f"{clock.label(poll)}  planted {data.flow_labels[f]}: {sizes[f]:+.4g}" for f in np.flatnonzero(sizes)],
        )


async def publish(endpoint: Endpoint) -> None:
    feed = enumerate(polls())
    while True:
        try:
            async with client_of(endpoint) as client:
                for poll, (payloads, planted) in feed:
                    for topic, payload in payloads.items():
                        await client.publish(topic, payload, qos=1)
                    say(*planted)
                    await asyncio.sleep(PAUSE if poll >= FIRST_POLLS else FIRST_PAUSE)
        except UnreachableError as error:
            say(f"{error}. Trying again")
            await asyncio.sleep(1)


if __name__ == "__main__":
    with exit_statuses():
        if len(sys.argv) != 2:
            raise InputError("name the broker: python -m rankmesh.deploy.feed mqtt://HOST")
        run_in_loop(publish(Endpoint.from_url(sys.argv[1])))
