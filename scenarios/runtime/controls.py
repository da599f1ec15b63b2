"""What a caller decides about a run or a watch, apart from its scenario."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from broker.keeper_process import Keeper
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.store.folder import Record


@dataclass(frozen=True)
class Controls:
    out: Path | None = None
    """The run folder. Without one, nothing is written."""
    force: bool = False
    workers: int = 0
    """Local processes to host the agents in. With 0 they run in this one."""
    on_event: Callable[[Record], None] | None = None
    """Called with each record of the trace."""
    stop: asyncio.Event | None = None
    """Set it to end the run as `interrupted`."""
    keep_inputs: bool = False
    """The dataset came from memory, so the run folder gets a copy."""
    keeper: Keeper | None = None
    """A process for the embedded broker, if one was started ahead."""
    on_sent: Callable[[int, list[int]], None] | None = None
    """Called during a run with an agent, and the bytes that it has sent to each of its neighbours."""
    page: str | None = None
    """The URL of a watch's live page, for its alerts."""


def require_broker_for_workers(scenario: Scenario, workers: int) -> None:
    if workers and scenario.transport.kind != "mqtt":
        raise InputError('--workers needs transport.kind = "mqtt": a simulated clock lives in one process')
