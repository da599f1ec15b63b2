"""An agent's part in a stream: it prepares its own rows, and without a routing it judges them."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from agents.detect.stream import Stream
from agents.detect.tracker import Change, Followed, Rules, track
from agents.model.findings import Incident
from agents.network.collectives import Collective, Tree
from agents.series.places import NEW, places_of
from agents.types import Array, Indices, Mask
from agents.watch.history import History, Stretch
from agents.watch.horizons import BLOCK, Horizons
from agents.watch.subspace import Fit, Subspace

SUBSPACE_SLOTS = 10 * BLOCK
"""The subspace is learnt from so many of the last."""
NO_LESSON = -1

T = TypeVar("T", Change, Followed)


@dataclass(frozen=True)
class Pending:
    """Slots that have been judged, and that the root has not heard of yet. Incidents go by the rows' places here."""

    stretch: Stretch
    fit: Fit | None
    weights: Array
    """By slot. NaN where no row was judged."""
    changes: tuple[Change, ...]
    followed: tuple[Followed, ...]


@dataclass
class OwnRows:
    rows: Indices
    history: History
    stream: Stream
    followed: tuple[Followed, ...] = ()
    untold: tuple[Change, ...] = ()
    """From slots that the others judged without this agent."""
    subspace: Subspace | None = None
    lesson: int = NO_LESSON
    """Names the last. The subspaces of two lessons do not fit together."""
    metric_types: Indices | None = None
    """None while the rows are those of the shard."""

    @classmethod
    def empty(cls, rows: Indices) -> Self:
        return cls(rows, History.empty(len(rows)), Stream())

    def keep(self, rows: Indices, metric_types: Indices) -> None:
        """From now on it has these rows."""
        if np.array_equal(rows, self.rows):
            return
        places, moves = places_of(rows, self.rows), places_of(self.rows, rows).tolist()
        self.rows, self.metric_types = rows, metric_types
        self.followed, self.untold = _moved(self.followed, moves), _moved(self.untold, moves)
        self.history.keep(places)
        self.stream.keep(places)
        if not len(rows):
            self.stream = Stream()
        if self.subspace:
            self.subspace.keep(places)

    def learn(self, tree: Tree, grain: Array, changed: Mask, horizons: Horizons) -> Collective[None]:
        history, past = self.history, self.history.past.readings
        lately = history.since(history.next - SUBSPACE_SLOTS).readings
        subspace, fit = (yield from Subspace.learnt(tree, lately, horizons.pace.half, horizons.forgetting)) or (
            None,
            None,
        )
        if past.size:
            fit = fit and (fit[0][:, -past.shape[1] :], fit[1])
            yield from self.stream.learn(tree, past, history.next, horizons.pace, grain, changed, fit)
        self.subspace = subspace

    def judge(
        self, tree: Tree | None, raw: Array, late: Array, horizons: Horizons, rules: Rules
    ) -> Collective[Pending]:
        """With no tree, it does without the other agents."""
        history, stretch = self.history, self.history.prepared(raw, late, horizons)
        fit = (yield from self.subspace.fit(tree, stretch.readings)) if tree and self.subspace else None
        if self.stream.scales is None:
            return Pending(stretch, fit, np.full(raw.shape[1], np.nan), (), self.followed)
        residual = fit.residual if fit else None
        cells = self.stream.cells(history.past.readings, stretch.readings, history.next, horizons.pace, residual)
        changes, followed = track(cells, history.next, self.followed, rules)
        return Pending(stretch, fit, self.stream.weights(cells), (*self.untold, *changes), followed)

    def take(self, pending: Pending, horizons: Horizons, told: bool) -> None:
        self.history.append(pending.stretch, horizons)
        self.followed, self.untold = pending.followed, () if told else pending.changes
        if self.subspace and pending.fit:
            self.subspace.take(pending.fit, horizons.forgetting)
            if self.history.next % BLOCK == 0:
                self.subspace.refit()

    def in_all_rows(self, incident: Incident) -> Incident:
        return replace(incident, flow=int(self.rows[incident.flow]), row=int(self.rows[incident.flow]))


def _moved(items: tuple[T, ...], places: list[int]) -> tuple[T, ...]:
    """`places` has each row's new one."""
    found = ((one, places[one.incident.flow]) for one in items)
    return tuple(replace(one, incident=replace(one.incident, flow=to, row=to)) for one, to in found if to != NEW)
