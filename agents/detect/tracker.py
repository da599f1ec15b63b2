"""From cells to incidents, one slot after another. A whole table is a stream played through.

An incident opens when a view of a series reaches the threshold. It keeps count of how far `off` the series is from its
course before, and closes once that is mostly undone. One that lasts `settle` slots is a shift. It is still followed,
so that its end is no new incident, but the series can have others meanwhile.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isnan, sqrt
from typing import Literal, NamedTuple

import numpy as np

from agents.detect.cells import ABSENCE, Cells
from agents.detect.views import CONTRAST, IDLE, JUMP, LEVEL, RESIDUAL
from agents.messages import Message
from agents.model.findings import IDLE_KINDS, Incident, Kind

State = Literal["opened", "updated", "closed", "settled", "undone"]

STILL_ON = 0.7
"""Of the threshold. An incident goes on while a view is this significant."""
UNDONE = 0.4
"""Of an incident's size. With less than this left, the series is back."""
SHADOW = 0.2
"""Of an incident's size: the most that it makes the readings beside it seem to move."""
SHIFT_LASTS = 12
"""Half windows, which make a day. A shift that no view has shown for so long is the new usual."""


class Change(Message):
    slot: int
    state: State
    """`undone` is the true end of an incident that had settled."""
    incident: Incident


class Followed(Message):
    incident: Incident
    off: float
    shown: int
    """The last slot in which a view showed it."""
    state: State = "opened"
    """Once it is closed it is kept for half a window, in which it may still spoil the medians."""


@dataclass(frozen=True)
class Rules:
    natural: float
    """The significance that noise does not reach. A score is a significance up to it, and beyond it adds importance."""
    asked: float | None
    """The least score that the user wants. A higher one only cuts the list short, which is not done here."""
    half: int
    settle: int
    absent_for: int = 0
    """The slots from the start of an absence until it shows."""
    idle_only: bool = False
    """For links, whose moves are their flows' to report."""

    @property
    def listed_from(self) -> float:
        return self.asked or self.natural

    @property
    def threshold(self) -> float:
        """The significance at which an incident opens."""
        return min(self.natural, self.listed_from)


class _Cell(NamedTuple):
    slot: int
    reading: float
    step: float
    idle: float
    overdue: float
    deviation: list[float]
    significance: list[float]
    importance: list[float]


def track(
    cells: Cells, start: int, followed: Iterable[Followed], rules: Rules
) -> tuple[list[Change], tuple[Followed, ...]]:
    """What happens in these cells, whose first slot is `start`; and what is then still to be followed."""
    flagged = cells.overdue >= 1
    if not rules.idle_only:
        flagged |= (cells.significance >= rules.threshold).any(axis=0)
    series = {row: _Series(row, rules) for row in np.flatnonzero(flagged.any(axis=1)).tolist()}
    for one in followed:
        series.setdefault(one.incident.flow, _Series(one.incident.flow, rules)).followed.append(_Following.of(one))
    for row, each in series.items():
        values = cells.views.values[:, row]
        scalars = np.stack([values[LEVEL], cells.views.steps[row], np.abs(values[IDLE]), cells.overdue[row]], axis=1)
        by_view = np.stack([part[:, row].T for part in (cells.deviation, cells.significance, cells.importance)], axis=1)
        each.by_factors = bool(cells.by_factors[row])
        for t, is_flagged in enumerate(flagged[row].tolist()):
            if is_flagged or each.followed:
                each.take(_Cell(start + t, *scalars[t].tolist(), *by_view[t].tolist()))
    ordered = [series[row] for row in sorted(series)]
    changes = sorted((change for each in ordered for change in each.changes), key=lambda change: change.slot)
    return changes, tuple(one.frozen() for each in ordered for one in each.followed)


def without_shadows(incidents: Iterable[Incident], half: int) -> list[Incident]:
    """With hindsight, a large move pulls the medians before it, and the readings there seem to move the other way."""
    ordered = sorted(incidents, key=lambda one: (one.flow, one.start), reverse=True)
    kept = ordered[:1]
    for one in ordered[1:]:
        is_near = one.flow == kept[-1].flow and kept[-1].start - one.start <= half
        if not (is_near and one.size * kept[-1].size < 0 and abs(one.size) < SHADOW * abs(kept[-1].size)):
            kept.append(one)
    return kept


@dataclass
class _Following:
    """A `Followed` that can change. Its incident's `end` is brought up to date only when it is handed out."""

    incident: Incident
    off: float
    shown: int
    state: State
    end: int

    @classmethod
    def of(cls, one: Followed) -> "_Following":
        return cls(one.incident, one.off, one.shown, one.state, one.incident.end)

    def frozen(self) -> Followed:
        return Followed(replace(self.incident, end=self.end), self.off, self.shown, self.state)

    def explains(self, view: int, deviation: float) -> bool:
        """Whether what a view shows is only this incident: a shift that goes on, or the way back."""
        if self.state == "settled":
            return view != JUMP and deviation * self.incident.size > 0
        is_back = self.incident.kind in IDLE_KINDS or deviation * self.incident.size < 0
        is_shadow = abs(deviation) < SHADOW * abs(self.incident.size)
        return view in (CONTRAST, JUMP) and is_back and (is_shadow or self.off / deviation < 1 - UNDONE)


class _Series:
    def __init__(self, row: int, rules: Rules) -> None:
        self.row, self.rules, self.by_factors = row, rules, False
        self.followed: list[_Following] = []
        self.changes: list[Change] = []

    def take(self, cell: _Cell) -> None:
        rules = self.rules
        for one in self.followed:
            one.off = cell.deviation[RESIDUAL] if self.by_factors else one.off + cell.step
            if one.state != "closed":
                (self._follow_idle if one.incident.kind in IDLE_KINDS else self._follow)(one, cell)
        self.followed = [one for one in self.followed if one.state != "closed" or cell.slot <= one.end + rules.half]
        current = next((one for one in self.followed if one.state == "opened"), None)
        if self._is_idle(cell):
            self._turn_idle(current, cell)
        elif current is None and not rules.idle_only:
            views = [
                view
                for view, z in enumerate(cell.significance)
                if z >= rules.threshold and not any(one.explains(view, cell.deviation[view]) for one in self.followed)
            ]
            if views:
                size, score = self._measured(views, cell)
                since = cell.slot - rules.absent_for * (views == [ABSENCE])
                self._open(since, cell, size, score, "spike" if size > 0 else "drop")

    def _measured(self, views: list[int], cell: _Cell) -> tuple[float, float]:
        """The size and the score, by the view that is most significant."""
        view, natural = max(views, key=cell.significance.__getitem__), self.rules.natural
        z = cell.significance[view]
        return cell.deviation[view], z if z < natural else natural + (1 - natural / z) * max(
            cell.importance[view], cell.importance[CONTRAST]
        )

    def _open(self, start: int, cell: _Cell, size: float, score: float, kind: Kind) -> None:
        start = max(start, 0, *(one.end + 1 for one in self.followed if one.state == "closed"))
        incident = Incident(self.row, start, cell.slot, cell.slot, size, score, kind, row=self.row)
        self.followed.append(one := _Following(incident, size, cell.slot, "opened", cell.slot))
        self._tell(one, cell, "opened")

    def _tell(self, one: _Following, cell: _Cell, state: State) -> None:
        self.changes.append(Change(cell.slot, state, one.frozen().incident))

    def _close(self, one: _Following, cell: _Cell) -> None:
        self._tell(one, cell, "closed" if one.state == "opened" else "undone")
        one.state = "closed"

    def _follow(self, one: _Following, cell: _Cell) -> None:
        rules, size, is_shift = self.rules, one.incident.size, one.state == "settled"
        is_stale = cell.slot - one.shown > SHIFT_LASTS * rules.half
        if isnan(cell.reading):
            return self._close(one, cell) if is_stale else None
        views = [
            view
            for view, z in enumerate(cell.significance)
            if z >= STILL_ON * rules.threshold and cell.deviation[view] * size > 0
            # Once it has settled, what the medians show is another incident's.
            if not (is_shift and view in (CONTRAST, JUMP))
        ]
        if not views and (one.off / size < UNDONE or is_stale or (is_shift and cell.deviation[LEVEL] * size < 0)):
            return self._close(one, cell)
        one.end = cell.slot
        if views:
            one.shown, one.off = cell.slot, cell.deviation[LEVEL] if LEVEL in views else one.off
            self._raise(one, cell, *self._measured(views, cell))
        if not is_shift and cell.slot - one.incident.start >= rules.settle:
            one.incident, one.state = replace(one.incident, kind="shift"), "settled"
            self._tell(one, cell, "settled")
        return None

    def _raise(self, one: _Following, cell: _Cell, size: float, score: float) -> None:
        if score > one.incident.score:
            one.incident = replace(one.incident, peak=cell.slot, size=size, score=score)
            if one.state == "opened":
                self._tell(one, cell, "updated")

    def _is_idle(self, cell: _Cell) -> bool:
        """A few lost polls are no silence."""
        return cell.overdue >= 1 and (not isnan(cell.reading) or cell.idle > self.rules.half)

    def _turn_idle(self, current: _Following | None, cell: _Cell) -> None:
        kind: Kind = "silent" if isnan(cell.reading) else "stuck" if cell.reading else "outage"
        if current is None:
            size, score = self._measured(list(range(IDLE)), cell)
            score = max(score, self.rules.natural * sqrt(cell.overdue))
            self._open(cell.slot + 1 - int(cell.idle), cell, size, score, kind)
        elif current.incident.kind not in IDLE_KINDS:
            current.incident, current.end = replace(current.incident, kind=kind), cell.slot
            self._tell(current, cell, "updated")

    def _follow_idle(self, one: _Following, cell: _Cell) -> None:
        """It never settles, and ends with the first reading that is news."""
        if not isnan(cell.reading) and (cell.idle == 1 or one.incident.kind == "silent"):
            one.off = 0.0
            return self._close(one, cell)
        one.end = cell.slot
        return self._raise(one, cell, *self._measured(list(range(IDLE)), cell))
