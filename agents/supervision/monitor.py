"""The root's watch over a neighbour-to-neighbour algorithm: when to stop, and when to add to the rank.

Every so often the root takes a snapshot and its objective. Once, it pauses the algorithm and polishes a copy by sweeps
of the tree, which gives a tight lower bound and the optimum's rank. The estimate is always the algorithm's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, inf, isfinite
from typing import Self

import numpy as np

from agents.network.collectives import Collective
from agents.notes import Announcement, Status, Verdict
from agents.saving import saved
from agents.schedules.continuation import Continuation
from agents.supervision.certificate import MARGIN, Certify, proves
from agents.supervision.copies import MeasureCopy
from agents.supervision.descent import Descent
from agents.supervision.dual_bound import contradicts
from agents.supervision.history import History, has_diverged
from agents.supervision.launch import GatherHoldings, Launch, make_setup, needs_keepers, random_Q
from agents.supervision.node import Call, Node
from agents.supervision.snapshot import Snapshot, TakeSnapshot
from agents.supervision.spectrum import Spectrum
from agents.types import Array

INTERVAL = 20
"""Rounds between two snapshots, each of which costs about as much as two rounds."""
SHORTEST_INTERVAL = 4
"""The next snapshot comes sooner, down to this, if the trend says that it will be the last."""
LEASE = 100
"""An agent that hears nothing from the root idles after this many steps, so a long outage uses up no rounds."""
FIRST_RANK = 4
"""Where nothing suggests a rank. It grows if it must, while a spare column only costs bytes."""
POLISH_AT_DRIFT = 10
"""In tolerances. A later polish is a shorter one, so it waits until an interval moves the objective by less."""
POLISH_BY_ROUND = 600
"""An algorithm that never settles is polished at this round, since nothing can be judged without the bound."""
EARLY_POLISH_AT_DRIFT = 0.02
"""Of the objective, in place of `POLISH_AT_DRIFT` where the rank is free: one that must grow should do so early."""
EARLY_POLISH_BY_ROUND = 300
"""In place of `POLISH_BY_ROUND` where the rank is free, for the same reason."""
POLISH_TOLERANCE = 0.25
"""The bound takes this share of the tolerance, and leaves the algorithm the rest."""
POLISH_SWEEPS = 5000
"""The polish may take at least this many sweeps, so that a low `max_rounds` does not cost the run its bound."""
WARM_MULTIPLE = 20
"""The polish skips a continuation that would start at up to this multiple of the lambdas. The algorithm has by then
moved readings of that size to A, and raising the lambdas would only undo its work."""
DISAGREEING = 3e-3
"""Agents whose Q are further than this from their mean, relative to its size, have not agreed."""
NO_PROGRESS = 0.95
"""If this share of the gap stays open while the agents disagree, they are circling, and are pulled together."""
MOST_STIFFENINGS = 5
"""Each one also slows the algorithm down, so beyond this it is left to end as it will."""
LEAST_NEW_COLUMN = 0.1
"""Of lambda_nuclear. A column that starts near zero takes very long to grow."""


class AllowUntil(Call[None]):
    round: int

    def run(self, node: Node) -> Collective[None]:
        node.progress.limit = self.round
        yield from ()


class AllowMore(Call[None]):
    """Each agent may take this many steps from its own count."""

    steps: int

    def run(self, node: Node) -> Collective[None]:
        node.progress.limit = min(node.local.options.max_rounds, node.progress.rounds + self.steps)
        yield from ()


class Pause(Call[None]):
    def run(self, node: Node) -> Collective[None]:
        node.progress.limit = node.progress.rounds
        yield from ()


class Grow(Call[None]):
    columns: Array

    def run(self, node: Node) -> Collective[None]:
        assert node.schedule is not None
        node.schedule.grow(self.columns)
        return node.tree.barrier()


class Stiffen(Call[None]):
    def run(self, node: Node) -> Collective[None]:
        assert node.schedule is not None
        node.schedule.stiffen()
        return node.tree.barrier()


@saved
@dataclass
class Monitor:
    rounds: int
    members: list[int]
    """In the order in which their copies are to be measured: the last one that fell short comes first."""
    next_look: int = 0
    """In the root's own rounds; 0 while the algorithm is paused."""
    history: History = field(default_factory=History)
    polish: Descent | None = None
    needed_rank: int | None = None
    """The optimum's rank, known after the polish."""
    polish_sweeps: int = 0
    stiffenings: int = 0
    bound: float = 0.0
    spectral_ratio: float | None = None

    @classmethod
    def begin(cls, node: Node, members: Sequence[int], likely_rank: int | None) -> Collective[Self]:
        options, survey = node.local.options, node.survey
        snapshot = yield from node.call(TakeSnapshot())
        Q, warm = node.sweeps.Q, snapshot.holders > 0 and isfinite(snapshot.objective)
        if options.has_X and not (warm and snapshot.rank):
            rank = survey.max_rank(options.rank or (FIRST_RANK if likely_rank is None else likely_rank + 1))
            Q, warm = random_Q(survey, rank, options.seed), False
        holdings = (yield from node.call(GatherHoldings())).each if needs_keepers(node) else ()
        yield from node.call(Launch(make_setup(node, survey, Q, warm, holdings)))
        return cls(survey.rounds, list(members))

    def is_due(self, node: Node) -> bool:
        assert node.schedule is not None
        return node.progress.paused or node.progress.rounds >= self.next_look or node.schedule.held_up()

    def turn(self, node: Node) -> Collective[Verdict | None]:
        """One look at the algorithm, or one sweep of the polish. Returns the verdict once there is one."""
        if self.polish is None:
            if (snapshot := (yield from self._look(node))) is None:
                return None
            status = yield from self._judge(node, snapshot)
        else:
            if (polished := (yield from self.polish.turn(node))) is None or polished.status == "failed":
                return polished
            self.bound, self.polish = self.polish.bound, None
            self.needed_rank, self.polish_sweeps = node.sweeps.root.rank, node.sweeps.root.sweeps
            node.announce(Announcement("bounded", lower_bound=self.bound))
            snapshot = yield from node.call(TakeSnapshot())
            status = yield from self._judge(node, snapshot, may_stall=False)
        if contradicts(self.bound, snapshot.objective, node.local.options.tolerance):
            status = "failed"
        facts = self.bound, self.spectral_ratio, self.needed_rank, self.polish_sweeps
        return None if status is None else Verdict(status, snapshot.objective, *facts)

    def _look(self, node: Node) -> Collective[Snapshot | None]:
        assert node.schedule is not None
        if node.schedule.lockstep:
            until = min(self.rounds + self._interval(node), node.local.options.max_rounds)
            yield from node.call(AllowUntil(until))
            return (yield from self._take_snapshot(node, until))
        yield from node.call(AllowMore(LEASE))
        snapshot = (yield from self._take_snapshot(node)) if self.next_look else None
        self.next_look = node.progress.rounds + self._interval(node)
        return snapshot

    def _take_snapshot(self, node: Node, at_round: int = 0) -> Collective[Snapshot]:
        snapshot = yield from node.call(TakeSnapshot(at_round))
        self.history.add(snapshot.rounds, snapshot.objective)
        return snapshot

    def _interval(self, node: Node) -> int:
        goal = self.bound * (1 + MARGIN * node.local.options.tolerance)
        return ceil(min(max(self.history.rounds_until(self.bound, goal), SHORTEST_INTERVAL), INTERVAL))

    def _judge(self, node: Node, snapshot: Snapshot, may_stall: bool = True) -> Collective[Status | None]:
        options, history, self.rounds = node.local.options, self.history, snapshot.rounds
        spent = snapshot.rounds >= options.max_rounds
        if has_diverged(snapshot.objective, node.survey, node.lambdas, snapshot.rank):
            return "diverged"
        if self.needed_rank is None:
            if spent or self._time_to_polish(node, snapshot):
                yield from self._pause(node, Announcement("bounding"))
                continuation = Continuation.down_to(node.lambdas, node.local, node.survey)
                if continuation.multiple <= WARM_MULTIPLE:
                    continuation = Continuation(node.lambdas)
                sweeps = max(options.max_rounds, POLISH_SWEEPS)
                self.polish = Descent(continuation, POLISH_TOLERANCE * options.tolerance, sweeps)
        elif proves(self.bound, snapshot.objective, options.tolerance):
            if options.judge == "worst" and not (yield from self._proves_every_copy(node)):
                return "max_rounds" if spent else None
            yield from self._examine(node, 0)
            return "converged"
        elif options.rank is None and self.needed_rank > snapshot.rank and not spent:
            yield from self._grow(node, (yield from self._examine(node, self.needed_rank + 1 - snapshot.rank)))
        elif not spent and self._is_circling(snapshot):
            self.stiffenings, self.history = self.stiffenings + 1, History()
            yield from self._pause(node, Announcement("stiffening"))
            yield from node.call(Stiffen())
        elif spent or (may_stall and history.stalled(self.bound, options.tolerance)):
            return (yield from self._judge_stall(node, snapshot.rank, self.needed_rank, spent))
        return None

    def _proves_every_copy(self, node: Node) -> Collective[bool]:
        yield from self._pause(node, Announcement("bounding"))
        for place, agent in enumerate(self.members):
            if not proves(self.bound, (yield from node.call(MeasureCopy(agent))), node.local.options.tolerance):
                self.members = self.members[place:] + self.members[:place]
                node.announce(Announcement("bounded", lower_bound=self.bound))
                return False
        return True

    def _time_to_polish(self, node: Node, snapshot: Snapshot) -> bool:
        options = node.local.options
        drift, rounds = POLISH_AT_DRIFT * options.tolerance, POLISH_BY_ROUND
        if options.has_X and options.rank is None:
            drift, rounds = EARLY_POLISH_AT_DRIFT, EARLY_POLISH_BY_ROUND
        settling = self.history.drift(INTERVAL) < drift * snapshot.objective
        return settling or self.history.circling(self.bound) or snapshot.rounds - node.survey.rounds >= rounds

    def _is_circling(self, snapshot: Snapshot) -> bool:
        could_help = snapshot.disagreement > DISAGREEING and self.stiffenings < MOST_STIFFENINGS
        return could_help and self.history.circling(self.bound, NO_PROGRESS)

    def _judge_stall(self, node: Node, rank: int, needed: int, spent: bool) -> Collective[Status | None]:
        options = node.local.options
        stalled, self.history = self.history.stalled(self.bound, options.tolerance), History()
        if not spent and rank > needed:
            return None
        spectrum = yield from self._examine(node, 1)
        outside_Q = 0.0 if spectrum is None else spectrum.sizes.max(initial=0.0)
        wants_a_column = stalled and outside_Q > node.lambdas.lambda_nuclear * (1 + options.tolerance)
        if wants_a_column and options.rank is not None and needed > rank:
            return "rank_too_low"
        if spent:
            return "max_rounds"
        if wants_a_column and options.rank is None:
            yield from self._grow(node, spectrum)
        return None

    def _pause(self, node: Node, reason: Announcement) -> Collective[None]:
        self.next_look = 0
        node.announce(reason)
        yield from node.call(Pause())

    def _examine(self, node: Node, directions: int) -> Collective[Spectrum | None]:
        """Test Proposition 1's condition on the snapshot."""
        yield from self._pause(node, Announcement("bounding"))
        found = yield from node.call(Certify(inf, directions=directions))
        self.bound = max(self.bound, found.bound)
        node.announce(Announcement("bounded", lower_bound=self.bound))
        if found.spectrum is not None:
            self.spectral_ratio = found.spectrum.norm / node.lambdas.lambda_nuclear
        return found.spectrum

    def _grow(self, node: Node, spectrum: Spectrum | None) -> Collective[None]:
        """The residual's leading directions outside Q become its new columns."""
        if spectrum is None:
            return
        weight, rank, self.history = node.lambdas.lambda_nuclear, node.sweeps.Q.shape[1], History()
        sizes = np.sqrt(np.maximum(spectrum.sizes - weight, LEAST_NEW_COLUMN * weight) / node.survey.density)
        columns = np.ascontiguousarray((spectrum.directions * sizes)[:, : node.survey.max_rank(None) - rank])
        node.announce(Announcement("growing", rank=rank + columns.shape[1]))
        yield from node.call(Grow(columns))
