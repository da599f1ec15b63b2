"""A watch from its start or its folder to its end."""

import asyncio
import contextlib
import tempfile
from collections.abc import Coroutine, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from broker.errors import BrokerError
from rankmesh.results.exports import protect_files
from rankmesh.watching.alerts import Alerts, name_of
from rankmesh.watching.book import Book
from rankmesh.watching.feeding import Feeder, StalledError, digest_of, until
from rankmesh.watching.folder import Checkpoint, State, Stored, WatchFolder
from rankmesh.watching.recorder import Recorder
from readers.live.pipe import Pipe, standard_input, whole_table
from scenarios.errors import InputError
from scenarios.runtime.connecting import connected
from scenarios.runtime.controls import Controls, require_broker_for_workers
from scenarios.runtime.host import cancel
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.watch.fleet import Fleet
from scenarios.runtime.watch.host import News, Start
from scenarios.runtime.watch.hosting import Brokered, Hosting, Simulated
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.piped import Piped
from scenarios.runtime.watch.replay import Replay
from scenarios.runtime.watch.source import Source
from scenarios.runtime.watch.subscribed import Subscribed
from scenarios.runtime.watch.workers import Workers
from scenarios.schema import Scenario
from scenarios.store.folder import JOURNAL

T = TypeVar("T")

TICK = 0.05
WIND_DOWN_SECONDS = 5.0
DELIVERING_SECONDS = 10.0
LIVES = 10**6
"""Each start of a process leaves room for so many restarts of its agents."""


@dataclass(frozen=True)
class Inputs:
    """What came from Python. Readings are a table or an iterable."""

    table: object = None
    items: Iterable[object] | None = None
    given: Given = field(default_factory=Given)


class _StoppedError(Exception):
    pass


async def watch(scenario: Scenario, controls: Controls, inputs: Inputs | None = None) -> State | None:
    """Returns None if it was stopped before it had begun."""
    scenario.watch.require_no_secret()
    protect_files(scenario, controls.out, controls.force)
    return await _Watch(scenario, controls, inputs or Inputs(), None).run()


async def resume_watch(controls: Controls, inputs: Inputs | None = None) -> State | None:
    assert controls.out is not None
    # The lock first, so that what is read is the last that was written.
    with contextlib.closing(WatchFolder(controls.out)) as folder:
        stored = Stored.read(controls.out)
        return await _Watch(stored.scenario, controls, inputs or Inputs(), stored, folder).run()


class _Watch:
    def __init__(
        self,
        scenario: Scenario,
        controls: Controls,
        inputs: Inputs,
        stored: Stored | None,
        folder: WatchFolder | None = None,
    ) -> None:
        require_broker_for_workers(scenario, controls.workers)
        self._scenario, self._controls, self._inputs, self._stored, self._folder = (
            scenario,
            controls,
            inputs,
            stored,
            folder,
        )
        self._stop, self._recorder = controls.stop or asyncio.Event(), Recorder(controls.on_event)
        self._stack, self._tasks = contextlib.AsyncExitStack(), list[asyncio.Task[None]]()

    async def run(self) -> State | None:
        async with self._stack:
            self._stack.enter_context(lean_numerics())
            self._stack.push_async_callback(self._cancel_tasks)
            try:
                source = await self._unless_stopped(self._source())
                if self._stored:
                    feeder = await self._begin(source, self._stored.layout)
                    self._listen(source)
                else:
                    self._listen(source)
                    feeder = await self._begin(source, await self._unless_stopped(self._discover(source)))
            except _StoppedError:
                return None
            except BrokerError as error:
                raise InputError(str(error)) from None
            state = self._recorder.state
            try:
                state.status = await self._follow(source, feeder)
                await self._wind_down(feeder)
            except Exception:
                state.status = "failed"
                raise
            finally:
                await self._cancel_tasks()
                await self._hosting.stop()
                self._recorder.tell_drops()
                self._recorder.note("end", status=state.status)
                self._recorder.commit()
            return state

    async def _source(self) -> Source:
        scenario, inputs, recorder = self._scenario, self._inputs, self._recorder
        if scenario.watch.kind == "data":
            return Replay(scenario, inputs.given, inputs.table, recorder.drop)
        if scenario.watch.kind == "mqtt":
            layout = self._stored.layout if self._stored else None
            return Subscribed(scenario, inputs.given, layout, recorder.drop, recorder.troubled("source"))
        if scenario.watch.kind == "http":
            from scenarios.runtime.watch.prometheus import Prometheus

            prometheus = Prometheus(scenario, inputs.given, recorder.drop, recorder.troubled("source"))
            self._stack.push_async_callback(prometheus.server.close)
            return prometheus
        batches = standard_input(scenario.data.encoding) if inputs.items is None else ([item] for item in inputs.items)
        pipe = self._stack.enter_context(contextlib.closing(Pipe(batches)))
        if inputs.items is None and (text := await whole_table(pipe)) is not None:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "input.csv")).write_text(text, "utf-8")
                return Replay(scenario, inputs.given, path, recorder.drop)
        if self._stored and self._stored.layout.clock is None:
            raise InputError("this watch replayed a table. Give it that table again, or a longer one")
        return Piped(scenario, inputs.given, pipe, recorder.drop, recorder.troubled("source"))

    def _listen(self, source: Source) -> None:
        if isinstance(source, Subscribed):
            self._tasks.append(asyncio.create_task(source.listen()))

    async def _discover(self, source: Source) -> Layout:
        if not isinstance(source, Replay):
            self._recorder.note("note", text="listening for the first polls, to find the series and their step")
        layout = await source.discover()
        for change in self._scenario.watch.routings:
            times = source if isinstance(source, Replay) else layout.clock
            assert times is not None
            if (start := times.slot_from(change.start)) <= 0:
                raise InputError(
                    f"the routing from {change.start} would hold from the very start. Give it as --routing"
                )
            layout = layout.with_routing(layout.routing_in(Path(change.file), start, self._scenario), 0)
        for line in (*layout.notes, *(f"warning: {warning}" for warning in layout.warnings)):
            self._recorder.note("note", text=line)
        return layout

    async def _begin(self, source: Source, layout: Layout) -> Feeder:
        """The folder is touched last, so that a wrong URL costs nobody an earlier run."""
        scenario, stored, recorder = self._scenario, self._stored, self._recorder
        times = source if isinstance(source, Replay) else layout.clock
        if times is None or (isinstance(source, Replay) and layout.clock is not None):
            raise InputError("this watch cannot go on with another kind of input than it began with")
        fleet = Fleet(layout, scenario, recorder.drop)
        book = Book(layout, fleet, times.label, scenario, stored.state.book if stored else None)
        state, checkpoint = (stored.state, stored.checkpoint()) if stored else (State(book.pages), Checkpoint())
        self._add_outlets(state, layout, fleet)
        self._hosting = await self._hosts(layout)
        self._stack.push_async_callback(self._hosting.stop)
        await self._unless_stopped(self._hosting.prepare())

        journal = self._open_folder(source, layout, fleet, state)
        fleet.skip_rows(max(book.pages.rows, default=0))
        recorder.open(layout, book, state, self._folder, checkpoint, journal, lambda: self._hosting.now)

        slot = max(checkpoint.behind, recorder.heard - scenario.watch.history, journal.stop)
        # A simulation's faults are played again from the checkpoint, while a real clock must never go back.
        start = self._start(checkpoint.time if scenario.transport.kind == "virtual" else state.time, slot)
        self._hosting.start(start)
        waiting = f"; a slot waits up to {layout.wait(scenario):g} s for its readings" * (layout.clock is not None)
        sizes = {"rows": len(book.pages.rows), "agents": len(layout.network.names)}
        recorder.note("resume" if stored else "start", **sizes, waiting=waiting)
        recorder.commit()
        return Feeder(scenario, layout, self._hosting, recorder, slot)

    def _open_folder(self, source: Source, layout: Layout, fleet: Fleet, state: State) -> Journal:
        scenario = self._scenario
        if self._folder is not None:
            for name in self._folder.reopen(state):
                self._recorder.note("note", text=f"warning: {name} was cut short, and goes on from its last whole line")
        elif self._controls.out is not None:
            self._folder = self._stack.enter_context(contextlib.closing(WatchFolder(self._controls.out)))
            self._folder.begin(scenario, layout)
        if not self._stored and scenario.data.routing and layout.clock:
            state.routing_file = digest_of(Path(scenario.data.routing))
        state.status = "running"
        path = None if self._folder is None or isinstance(source, Replay) else self._folder.path / JOURNAL
        source.keep_in(journal := Journal(path, layout, fleet))
        return journal

    def _start(self, time: float, slot: int) -> Start:
        recorder, memories = self._recorder, self._recorder.memories
        recorder.state.lives += 1
        incarnation = (recorder.state.lives - 1) * LIVES
        return Start(
            time, slot, incarnation, tuple(memories), tuple(memories.values()), tuple(recorder.journal.entries)
        )

    def _add_outlets(self, state: State, layout: Layout, fleet: Fleet) -> None:
        scenario, recorder = self._scenario, self._recorder
        if not self._stored:
            state.alerts_name = name_of(scenario)
        alerts = Alerts(scenario, layout, fleet, state.alerts_name or layout.name, self._controls.page)
        for server in range(len(scenario.watch.alertmanagers)):
            from rankmesh.watching.alerting import Alerter

            trouble = recorder.troubled(f"alertmanager {server + 1}" if server else "alertmanager")
            recorder.outlets.append(Alerter(scenario, state, alerts, server, trouble))
        if scenario.watch.publish is not None:
            from rankmesh.watching.publishing import Publisher

            recorder.outlets.append(Publisher(scenario, state, layout.name, recorder.troubled("publisher")))

    async def _hosts(self, layout: Layout) -> Hosting:
        plan, transport, workers = layout.plan(self._scenario), self._scenario.transport, self._controls.workers
        if transport.kind == "virtual":
            return Simulated(plan, layout, self._report, lambda: self._recorder.heard)
        patience = transport.start_timeout * (self._scenario.watch.kind != "data")
        connection = await self._stack.enter_async_context(connected(plan, self._stop, patience))
        if workers:
            return Workers(plan, layout, workers, connection.endpoint, self._report, self._restart)
        return Brokered(plan, layout, range(len(layout.network.names)), connection, self._report)

    def _report(self, agent: int, news: News) -> None:
        self._recorder.take(agent, news)
        self._hosting.reported()

    def _restart(self) -> Start:
        return self._start(self._hosting.now, self._recorder.book.pages.next)

    async def _follow(self, source: Source, feeder: Feeder) -> str:
        keep = self._folder.write_layout if self._folder else lambda _: None
        chores = [self._hosting.serve(), self._keep_up()]
        chores += [feeder.keep_checkpoints(), feeder.mind_the_silence(), feeder.follow_the_routing(keep)]
        self._deliveries = [asyncio.create_task(outlet.deliver()) for outlet in self._recorder.outlets]
        self._tasks += [*map(asyncio.create_task, chores), *self._deliveries]
        try:
            await self._unless_stopped(feeder.feed(source.slots(feeder.layout, feeder.fed)))
        except _StoppedError:
            return "stopped"
        except StalledError:
            return "stalled"
        return "finished"

    async def _keep_up(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            try:
                self._recorder.keep_up()
            except Exception:
                # At once, or an outlet would send what has not been committed.
                for task in self._deliveries:
                    task.cancel()
                raise

    async def _wind_down(self, feeder: Feeder) -> None:
        """A last checkpoint, and a last try at what is undelivered."""
        recorder = self._recorder
        await self._beside_the_tasks(feeder.collect_memories())
        recorder.save_memories()
        recorder.commit()
        patience = WIND_DOWN_SECONDS if self._stop.is_set() else DELIVERING_SECONDS
        await until(lambda: not any(outlet.waiting for outlet in recorder.outlets), patience)
        if waiting := sum(outlet.waiting for outlet in recorder.outlets):
            recorder.note(
                "note", text=f"warning: {waiting:,} events could not be delivered. `rankmesh resume` tries again"
            )

    async def _unless_stopped(self, work: Coroutine[Any, Any, T]) -> T:
        async def stopping() -> None:
            await self._stop.wait()
            raise _StoppedError

        return await self._beside_the_tasks(work, stopping())

    async def _beside_the_tasks(self, work: Coroutine[Any, Any, T], *others: Coroutine[Any, Any, None]) -> T:
        """The work's result, unless a task fails first."""
        main, extra = asyncio.create_task(work), [asyncio.create_task(other) for other in others]
        try:
            while not main.done():
                for task in [task for task in (*self._tasks, *extra) if task.done()]:
                    task.result()
                running = [task for task in (main, *self._tasks, *extra) if not task.done()]
                await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in [task for task in self._tasks if task.done()]:
                task.result()
            return main.result()
        finally:
            await cancel([main, *extra])

    async def _cancel_tasks(self) -> None:
        await cancel(self._tasks)
