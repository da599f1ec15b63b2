"""From the agents' samples to the trace's `round` records."""

from collections.abc import Callable, Collection
from math import sqrt

import numpy as np

from agents.model.linear import squared, widened
from agents.schedules.registry import schedule_of
from broker.port import Body
from scenarios.runtime.solve.copies import worst_objective
from scenarios.runtime.solve.estimate import Assembler, Estimate

MOST_ROUNDS_OPEN = 20
_TRAFFIC = ("messages", "bytes_published", "bytes_delivered")
"""A record has these as they were at its last sample, however much later it is written."""

Judge = Callable[[int, Estimate, dict[int, Body], float | None], None]
"""Takes a round, the mean of the agents' samples, those samples, and the objective of the worst if it was measured."""


class Sampler:
    """In lock-step, a record is of one round. Otherwise it is of each agent's latest sample as the fastest moves on."""

    def __init__(self, assembler: Assembler, judge: Judge | None = None) -> None:
        """`judge` is called for each round to which every agent has given its part."""
        self._judge = judge
        self._assembler, self._names = assembler, assembler.outline.network.names
        schedule = schedule_of(assembler.options.method)
        self._exact, self._lockstep = schedule == "sweeps", schedule != "asynchronous"
        self.members = list(range(len(self._names)))
        self.lambdas = [0.0, 0.0]
        self._open: dict[int, dict[int, Body]] = {}
        self._latest: dict[int, Body] = {}
        self._front = self._written = 0

    def add(self, sample: Body) -> list[Body]:
        number, agent = sample["round"], sample["agent"]
        if not self._lockstep:
            records = self.flush() if number > self._front else []
            self._latest[agent], self._front = sample, max(number, self._front)
            return records
        parts = self._open.setdefault(number, {})
        parts[agent] = sample
        if len(self._open) > MOST_ROUNDS_OPEN:
            del self._open[min(self._open)]
        if len(parts) < len(self.members) or not parts.keys() >= set(self.members):
            return []
        self._open = {later: parts for later, parts in self._open.items() if later > number}
        return self._record(number, parts)

    def has_reached(self, number: int) -> bool:
        """Whether all agents have, in lockstep, or else the fastest."""
        return (self._written if self._lockstep else self._front) >= number

    def flush(self) -> list[Body]:
        return self._record(self._front, self._latest)

    def _record(self, number: int, parts: dict[int, Body]) -> list[Body]:
        parts = {n: parts[n] for n in self.members if n in parts}
        if number <= self._written or not parts:
            return []
        self._written, assembler, names = number, self._assembler, self._names
        with np.errstate(all="ignore"):
            estimate = assembler.combine(parts, own_X=not self._exact)
            fit = None if self._exact else assembler.squared_residual(estimate)
            if fit is None:
                fit = sum(part["squared_residual"] for part in parts.values())
            whole = len(parts) == len(self.members)
            objective, worst = fit / 2 + assembler.penalties(estimate, *self.lambdas) if whole else None, None
            if whole and assembler.options.judge == "worst" and any(self.lambdas):
                copies = parts.values()
                worst = objective if self._exact else worst_objective(assembler, estimate, copies, *self.lambdas)
            if whole and self._judge is not None:
                self._judge(number, estimate, parts, worst)
            consensus_Q, consensus_A = dict.fromkeys((names[n] for n in parts), 0.0), {names[n]: 0.0 for n in parts}
            for n, part in () if self._exact else parts.items():
                consensus_Q[names[n]] = _distance(widened(part["Q"], estimate.Q.shape[1]), estimate.Q)
                mean = estimate.A if len(part["flows"]) == len(estimate.A) else estimate.A[part["flows"]]
                consensus_A[names[n]] = _distance(part["A"], mean)
            record = {
                "event": "round",
                "round": number,
                "time": max(part["time"] for part in parts.values()),
                "objective": objective,
                "worst_objective": worst,
                "residual": sqrt(fit) if whole else None,
                "rank": estimate.Q.shape[1],
                **assembler.errors(estimate),
                "residuals": {names[n]: sqrt(part["squared_residual"]) for n, part in parts.items()},
                "consensus_Q": consensus_Q,
                "consensus_A": consensus_A,
                **dict(zip(_TRAFFIC, max(part["traffic"] for part in parts.values()), strict=True)),
                "busiest_link": max(part["busiest_link"] for part in parts.values()),
                **step_counts(number, parts.values()),
            }
        return [record]

    def state(self) -> Body:
        return {
            "members": self.members,
            "lambdas": self.lambdas,
            "samples": [*self._latest.values(), *(part for parts in self._open.values() for part in parts.values())],
            "rounds": [self._front, self._written],
        }

    def restore(self, state: Body) -> None:
        self.members, self.lambdas, (self._front, self._written) = state["members"], state["lambdas"], state["rounds"]
        for sample in state["samples"]:
            parts = self._open.setdefault(sample["round"], {}) if self._lockstep else self._latest
            parts[sample["agent"]] = sample


def step_counts(rounds: int, agents: Collection[Body]) -> dict[str, int]:
    """From the notes or the memories of the agents, the fastest of which has taken so many `rounds`."""
    skipped, extra = (max((one.get(key, 0) for one in agents), default=0) for key in ("skipped", "extra_steps"))
    return {"exchanges": rounds - skipped, "local_steps": rounds + extra}


def _distance(own: np.ndarray, mean: np.ndarray) -> float:
    """|own - mean| / |mean|, or 1 where the mean is zero and this agent's is not."""
    apart, size = squared(own - mean), squared(mean)
    return sqrt(apart / size) if size else float(apart > 0)
