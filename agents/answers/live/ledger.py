"""The incidents that are open, and how each slot changes them.

An incident opens when a flow's score reaches the threshold. While it is open its size is `held` out of the usual level,
so the flow is still measured against what was usual before. It closes when the flow is back. If that takes too long it
*settles*: its size joins the usual level.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Literal

import numpy as np
from scipy.special import pdtrc

from agents.answers.incidents.events import ALIKE, SAME_EVENT
from agents.answers.incidents.usual import CYCLES
from agents.answers.live.horizons import Horizons
from agents.messages import Message
from agents.model.findings import Incident
from agents.types import Array

State = Literal["opened", "updated", "closed", "settled"]

STILL_OFF = 2.5
"""An incident goes on while its flow is off by so many standard deviations, and by `SAME_EVENT` of its peak."""
ORDINARY = 3.0
"""In standard deviations. A smaller change in an open incident's size is the usual level's own movement."""
LEAST_HABIT, HABIT_WITHIN, BY_CHANCE = 2, 1 / 96, 0.005
"""A move is a habit if a like one began at that time in so many of the last cycles, to within this share of a cycle,
and if that is so unlikely to be chance."""
MOST_REMEMBERED = 4000


class Open(Message):
    incident: Incident
    held: float
    is_habit: bool = False
    """Then it is followed like any other, but nobody is told."""
    afresh: tuple[int, ...] = ()
    """The rows whose levels started afresh while it had alternatives."""


class Change(Message):
    slot: int
    state: State
    incident: Incident


@dataclass(frozen=True)
class Move:
    """What one slot says of one flow."""

    size: float
    score: float
    significance: float


@dataclass
class Ledger:
    """Its methods add to `changes`. Flows have their own numbers, and a stuck row is filed under -1 - row."""

    horizons: Horizons
    open: dict[int, Open]
    threshold: float = inf
    earlier: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """(incidents, 3): the flow, start and first size of those of the last cycles."""
    changes: list[Change] = field(default_factory=list)

    @staticmethod
    def key(incident: Incident) -> int:
        return -1 - incident.row if incident.kind in ("stuck", "outage") else incident.flow

    def begin(self, incident: Incident) -> None:
        is_habit = self._is_habit(incident)
        if self.horizons.period is not None and self.key(incident) >= 0:
            recent = self.earlier[self.earlier[:, 1] > incident.start - (CYCLES + 0.5) * self.horizons.period]
            self.earlier = np.vstack([recent[-MOST_REMEMBERED:], [incident.flow, incident.start, incident.size]])
        self._keep(incident.end, Open(incident, incident.size, is_habit), "opened")

    def follow(self, slot: int, key: int, move: Move | None, at_peak: Callable[[Incident], Incident]) -> float:
        """Take one slot for an open incident; `move` is None if its flow was not seen. Returns what has settled."""
        one = self.open[key]
        incident, too_long = one.incident, slot - one.incident.start >= self.horizons.settle
        if move is None:
            if slot - incident.end > self.horizons.settle:
                self.end(slot, key)
            return 0.0
        share = move.size / incident.size
        if not (share > 0 and move.score >= self.threshold) and (share < SAME_EVENT or move.significance < STILL_OFF):
            self.end(slot, key)
            return 0.0
        moved = abs(move.size - one.held) * move.significance > ORDINARY * abs(move.size)
        one = replace(one, incident=replace(incident, end=slot), held=move.size if moved else one.held)
        if too_long:
            self.open[key] = replace(one, incident=replace(one.incident, kind="shift"))
            self.end(slot, key, "settled")
            return one.held
        self.open[key] = one
        if move.score > incident.score and share >= 1:
            peak = at_peak(replace(one.incident, peak=slot, size=move.size, score=move.score))
            if peak.score > incident.score:
                risen = replace(one, incident=peak, is_habit=one.is_habit and self._is_habit(peak))
                self._keep(slot, risen, "opened" if one.is_habit else "updated")
        return 0.0

    def start_afresh(self, rows: Sequence[int]) -> None:
        for key, one in self.open.items():
            if one.incident.alternatives:
                self.open[key] = replace(one, afresh=tuple(sorted({*one.afresh, *rows})))

    def turn_stuck(self, slot: int, incident: Incident, explained: int | None) -> None:
        """A row is stuck. The open incident of the flow `explained`, if there is one, was its beginning."""
        if explained is None or explained not in self.open or self.open[explained].is_habit:
            self._keep(slot, Open(incident, 0.0), "opened")
            return
        first = self.open.pop(explained).incident
        incident = replace(first, end=slot, kind=incident.kind, row=incident.row, alternatives=())
        self._keep(slot, Open(incident, 0.0), "updated")

    def end(self, slot: int, key: int, state: State = "closed") -> None:
        one = self.open.pop(key)
        if not one.is_habit:
            self.changes.append(Change(slot, state, one.incident))

    def end_all(self, slot: int, keys: Iterable[int]) -> None:
        for key in list(keys):
            self.end(slot, key)

    def _keep(self, slot: int, one: Open, state: State) -> None:
        self.open[self.key(one.incident)] = one
        if not one.is_habit:
            self.changes.append(Change(slot, state, one.incident))

    def _is_habit(self, incident: Incident) -> bool:
        if (period := self.horizons.period) is None:
            return False
        flows, starts, sizes = self.earlier.T
        like = (flows == incident.flow) & (sizes / incident.size > ALIKE)
        ago, within = incident.start - starts[like], max(HABIT_WITHIN * period, 1)
        cycles = np.rint(ago / period)
        times = len(set(cycles[(np.abs(ago - cycles * period) <= within) & (cycles > 0)].tolist()))
        # A flow that bursts all day does so at any given time too.
        return times >= LEAST_HABIT and pdtrc(times - 1, len(ago) * (2 * within + 1) / period) < BY_CHANCE
