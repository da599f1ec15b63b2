"""Watches the agents' telemetry: writes the trace, and sees when they have finished or can get no further."""

import time
from collections.abc import Callable, Collection
from dataclasses import asdict

from agents.model.problem import Counts
from agents.notes import RowsPrepared, TablePrepared
from broker.port import Body
from broker.traffic import Traffic
from scenarios.runtime.plan import Plan
from scenarios.runtime.solve.central_supervisor import CentralSupervisor
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.estimate import Assembler, Estimate
from scenarios.runtime.solve.sampling import Sampler
from scenarios.runtime.solve.telemetry import unpacked
from scenarios.store.folder import FORMAT, Record, jsonable
from scenarios.store.preparation import Preparation

PATIENCE = 3
"""Time-outs without a single step, after which a run has `failed`. The agents give their own verdict within two."""
MOST_EPOCHS = 300


class Observer:
    def __init__(
        self,
        plan: Plan,
        assembler: Assembler,
        write: Callable[[Record], None],
        supervisor: CentralSupervisor | None = None,
        on_sent: Callable[[int, list[int]], None] | None = None,
    ) -> None:
        """With a `supervisor`, the verdict is its own, and not the agents'."""
        self.plan, self._assembler, self._write, self._supervisor = plan, assembler, write, supervisor
        self.sampler = Sampler(assembler, self._judge if supervisor else None)
        self._on_sent = on_sent
        self._judged: Ending | None = None
        if supervisor is not None and supervisor.table_prepared is not None:
            assembler.take(supervisor.table_prepared, 0)
        if supervisor is not None:
            self.sampler.lambdas = [supervisor.setup.lambdas.lambda_nuclear, supervisor.setup.lambdas.lambda_l1]
        self._names = plan.network.names
        self._schedule = sorted(
            (
                (when, {"event": "fault", "kind": event.kind, "phase": phase, "agents": list(event.agents)})
                for event in plan.scenario.faults.events
                for when, phase in ((event.at, "begin"), (event.until, "end"))
                if when is not None
            ),
            key=lambda entry: entry[0],
        )
        self._totals: dict[str, list[int]] = {}
        self._busiest_before = 0
        self._results: dict[tuple[int, int], dict[int, Body]] = {}
        self._verdicts: dict[tuple[int, int], Body] = {}
        self._epoch_of: dict[int, tuple[int, int]] = {}
        self._epochs = 0
        self._complete: list[tuple[int, int]] = []
        self._progress = [0, 0.0]
        self._wall_origin = time.perf_counter()
        self._wall_end: float | None = None
        self.rounds, self.steps = 0, {"skipped": 0, "extra_steps": 0}
        """The most that any agent has told of."""

    @property
    def wall_seconds(self) -> float:
        return (self._wall_end or time.perf_counter()) - self._wall_origin

    def stop_clock(self) -> None:
        self._wall_end = self._wall_end or time.perf_counter()

    def start_clock(self, elapsed: float = 0.0) -> None:
        self._wall_origin = time.perf_counter() - elapsed

    def write(self, record: Record) -> None:
        self._write(jsonable({**record, "wall_seconds": self.wall_seconds}))

    def begin(self) -> None:
        options, kind = self.plan.options, self.plan.scenario.transport.kind
        facts = {"problem": options.problem, "method": options.method, "transport": kind, "agents": len(self._names)}
        self.write({"event": "start", "format": FORMAT, "time": 0.0, **facts, "supervision": options.supervision})
        if self._supervisor is not None:
            lambdas = dict(zip(("lambda_nuclear", "lambda_l1"), self.sampler.lambdas, strict=True))
            self.write(
                {"event": "phase", "time": 0.0, "phase": "solving", **lambdas, "lower_bound": self._supervisor.bound}
            )

    def _judge(self, rounds: int, estimate: Estimate, samples: dict[int, Body], worst: float | None) -> None:
        assert self._supervisor is not None
        if self._judged is None and (ending := self._supervisor.judge(rounds, estimate, worst)):
            for n, sample in samples.items():
                ending.results[n]["copy"] = sample
            self._judged = ending

    def note(self, note: Body, source: str = "") -> None:
        """`source` tells apart the processes whose traffic is to be added."""
        event, agent, epoch = note["event"], note["agent"], (note["epoch"][0], note["epoch"][1])
        self.tell_faults(note["time"])
        self._totals[source] = max(note["traffic"], self._totals.get(source, []))
        self._epoch_of[agent] = max(epoch, self._epoch_of.get(agent, epoch))
        self.rounds = max(self.rounds, note.get("round", 0))
        if self._on_sent is not None:
            self._on_sent(agent, note.get("sent", []))
        self.steps = {key: max(count, note.get(key, 0)) for key, count in self.steps.items()}
        common = {"time": note["time"], "agent": self._names[agent]}
        if event == "sample":
            totals = [sum(column) for column in zip(*self._totals.values(), strict=True)]
            busiest = self._busiest_before + note.get("busiest_link", 0)
            self._write_rounds(self.sampler.add({**note, "traffic": totals, "busiest_link": busiest}))
            if self._supervisor is not None and self.sampler.has_reached(self.plan.options.max_rounds):
                self.flush()
                agreed = asdict(self._supervisor.setup.lambdas)
                self._judged = self._judged or Ending("max_rounds", {**agreed, "lower_bound": self._supervisor.bound})
        elif event == "result":
            self._take_result(note, agent, epoch)
        elif event == "rows_prepared":
            self._assembler.take(unpacked(RowsPrepared, note["content"]), agent)
        elif event == "table_prepared":
            self._assembler.take(unpacked(TablePrepared, note["content"]), agent)
        elif event == "tree":
            self._epochs += 1
            self.write({"event": "tree", **common, "members": len(note["members"])})
        elif event == "phase":
            if "lambda_nuclear" in note:
                self.sampler.lambdas, self.sampler.members = (
                    [note["lambda_nuclear"], note["lambda_l1"]],
                    note["members"],
                )
            details: Body = {
                key: note[key] for key in ("phase", "lambda_nuclear", "lambda_l1", "rank", "lower_bound") if key in note
            }
            self.write({"event": "phase", **common, **details})
        elif event == "waiting":
            self.write({"event": "waiting", **common, "awaited": [self._names[m] for m in note["awaited"]]})
        else:
            self.write({"event": "link", **common, "change": event, "neighbour": self._names[note["neighbour"]]})

    def _write_rounds(self, records: list[Body]) -> None:
        for record in records:
            self.write(record)

    def flush(self) -> None:
        self._write_rounds(self.sampler.flush())

    def tell_faults(self, now: float) -> None:
        while self._schedule and self._schedule[0][0] <= now:
            when, record = self._schedule.pop(0)
            self.write({**record, "time": when})

    def skip_faults(self, now: float) -> None:
        self._schedule = [entry for entry in self._schedule if entry[0] > now]

    def _take_result(self, note: Body, agent: int, epoch: tuple[int, int]) -> None:
        results = self._results.setdefault(epoch, {})
        results[agent] = note
        if "verdict" in note:
            self._verdicts[epoch] = note
        root = self._verdicts.get(epoch)
        if root is not None and epoch not in self._complete and len(results) >= len(root["members"]):
            self._complete.append(epoch)

    @property
    def deadline(self) -> float:
        """When to give up if nobody takes another step."""
        timing = self.plan.timing
        return float(self._progress[1] + PATIENCE * max(timing.timeout, timing.evict_after or 0.0))

    def ending(
        self, now: float, steps: int, alive: Callable[[], Collection[int]], awaited: Callable[[], list[list[int]]]
    ) -> Ending | None:
        """`steps` counts all the agents' steps so far."""
        if steps != self._progress[0]:
            self._progress = [steps, now]
        if self._judged is not None:
            return self._judged
        for epoch in self._complete:
            verdict = self._verdicts[epoch]["verdict"]
            if verdict["status"] != "partitioned":
                return Ending(verdict["status"], verdict, self._results[epoch])
        if self._complete:
            current = [e for e in self._complete if all(self._epoch_of[n] == e for n in self._results[e])]
            sides = sorted((sorted(self._results[epoch]) for epoch in current), key=lambda side: (-len(side), side))
            if sides and (now >= self.deadline or {n for side in sides for n in side} >= set(alive())):
                results = {n: result for epoch in current for n, result in self._results[epoch].items()}
                left = {n for epoch in current for n in self._verdicts[epoch]["verdict"]["left"]}
                verdict = {**self._verdicts[current[0]]["verdict"], "left": sorted(left)}
                return Ending("partitioned", verdict, results, sides)
        if now >= self.deadline:
            return Ending("failed", reason=self._stall(now, alive(), awaited()))
        if self._epochs > MOST_EPOCHS + 2 * len(self._names):
            return Ending(
                "failed",
                reason=f"links went down and up so often that the tree was rebuilt {self._epochs} times. "
                "Raise faults.timeout and faults.evict_after, lower the loss, or raise the bandwidth",
            )
        return None

    def _stall(self, now: float, alive: Collection[int], awaited: list[list[int]]) -> str:
        names = self._names
        gone = [names[n] for n in range(len(names)) if n not in alive]
        waits = [f"{names[n]} waits for {names[m]}" for n, m in awaited[:8]]
        details = [f"nothing is heard from {', '.join(gone[:20])}"] * bool(gone) + waits
        return f"no agent took a step for {now - self._progress[1]:.0f} s: {'; '.join(details) or 'all are asleep'}"

    def state(self) -> Body:
        preparation = self._assembler.outline.preparation
        return {
            "prepared": preparation and [preparation.to_json(), asdict(self._assembler.counts)],
            "sampler": self.sampler.state(),
            "schedule": len(self._schedule),
            "totals": self._totals,
            "results": [result for results in self._results.values() for result in results.values()],
            "epoch_of": [[n, *epoch] for n, epoch in self._epoch_of.items()],
            "numbers": [self._epochs, self.rounds, self.steps, self._busiest_before, *self._progress],
            "supervisor": self._supervisor and [self._supervisor.bound, self._supervisor.history.points],
        }

    def restore(self, state: Body) -> None:
        if state["prepared"]:
            self._assembler.restore(Preparation.from_json(state["prepared"][0]), Counts(**state["prepared"][1]))
        self.sampler.restore(state["sampler"])
        self._schedule, self._totals = self._schedule[len(self._schedule) - state["schedule"] :], dict(state["totals"])
        for note in state["results"]:
            self._take_result(note, note["agent"], (note["epoch"][0], note["epoch"][1]))
        self._epoch_of = {n: (count, origin) for n, count, origin in state["epoch_of"]}
        self._epochs, self.rounds, self.steps, self._busiest_before, *self._progress = state["numbers"]
        if self._supervisor is not None:
            self._supervisor.bound, self._supervisor.history.points = state["supervisor"]

    def carry_over(self, traffic: Traffic, now: float) -> None:
        """For a run that resumes from the agents' memories alone. Its busiest link is taken to stay so."""
        self._totals["before"] = [traffic.messages, traffic.bytes_published, traffic.bytes_delivered]
        self._busiest_before, self._progress = traffic.busiest_link, [0, now]
        self.skip_faults(now)
