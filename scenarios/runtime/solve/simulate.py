"""A run on the `virtual` transport."""

import asyncio
import time
from functools import cache
from pathlib import Path

import xxhash

from agents import saving
from broker.traffic import Traffic
from broker.virtual import VirtualNetwork
from scenarios.errors import InputError
from scenarios.runtime.process import without_collecting
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.host import SolveHost, add_counts
from scenarios.runtime.solve.session import Finish, Session, Tally

WIND_DOWN_SECONDS = 3.0
"""After an interruption, how long to play on in search of a moment that can be checkpointed."""


@cache
def layout_digest() -> str:
    """Of the agents' source. Their exact state means something only to the code that saved it."""
    sources = sorted(Path(saving.__file__).parent.rglob("*.py"))
    return xxhash.xxh3_64_hexdigest(b"".join(path.read_bytes() for path in sources))


async def simulate(session: Session) -> Finish:
    plan, observer, private = session.plan, session.observer, session.plan.options.private
    network = VirtualNetwork(plan.network.neighbours, plan.faults, plan.step_seconds, run=plan.scenario.seed)
    host = SolveHost(session.shards, network, plan, observer.note)
    exact = session.checkpoint and session.checkpoint["exact"]
    if session.checkpoint and exact and exact["layout"] == layout_digest():
        before = Tally.from_state(exact["before"])
        network.restore(exact["network"])
        try:
            host.load_state(exact["host"])
        except ValueError as error:  # A plug-in's classes are no longer those that the run began with.
            raise InputError(f"cannot resume: {error}") from None
        observer.restore(exact["observer"])
        observer.start_clock(session.checkpoint["wall_seconds"])
    else:
        before = session.begin()
        network.skip_to(before.time)
        host.start(before.memories, rejoining=session.checkpoint is not None)

    def tally() -> Tally:
        traffic, counts = Traffic.total([before.traffic, network.traffic]), add_counts(before.counts, host.counts())
        return Tally(network.now, traffic, counts, host.memories())

    @without_collecting()
    def save() -> None:
        began = time.monotonic()
        if private:  # The exact state holds the keys, so a private run resumes from the agents' memories.
            session.save(tally())
            return
        parts = {"network": network.state(), "host": host.save_state(), "observer": observer.state()}
        earlier = Tally(before.time, before.traffic, before.counts)
        session.save(tally(), {"layout": layout_digest(), "before": earlier.state(), **parts}, began)

    stop_by, saved_steps = None, host.steps
    try:
        while True:
            await network.advance(min(host.next_action, observer.deadline))
            if host.failure is not None:
                raise host.failure
            observer.tell_faults(network.now)
            if ending := observer.ending(network.now, host.steps, lambda: host.alive, host.awaited):
                return ending, tally()
            if session.stop.is_set():
                stop_by = stop_by or time.monotonic() + WIND_DOWN_SECONDS
                if private or host.between_turns:
                    save()
                if private or host.between_turns or time.monotonic() > stop_by:
                    return Ending("interrupted"), tally()
            elif host.steps > saved_steps and session.checkpoint_due and (private or host.between_turns):
                save()
                saved_steps = host.steps
            if host.next_action <= network.now:
                host.act()
                await asyncio.sleep(0)
    finally:
        await host.stop()
