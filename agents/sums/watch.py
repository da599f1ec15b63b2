"""The root's watch over `paper`, `edge` or a plug-in: when to stop, and when to add to the rank.

Every so often the root takes a snapshot and its objective. Once, it pauses the method and polishes a copy by exact
sweeps, which gives a tight lower bound and the optimum's rank. The estimate is always the method's own snapshot.
"""

from dataclasses import dataclass, field
from math import inf, isfinite, sqrt

import numpy as np

from agents.methods import METHODS
from agents.node import Node
from agents.saving import saved
from agents.sums.certificate import Certificate, certify
from agents.sums.descent import MARGIN, Descent, head_start
from agents.sums.dual_bound import contradicts
from agents.sums.snapshot import Snapshot, take_snapshot
from agents.sums.stage import Procedure, Request, ask, stage
from agents.sums.survey import Survey
from agents.sums.sweep import Sweeper
from agents.types import Body

INTERVAL = 20
"""Rounds between two snapshots."""
LEASE = 100
"""An agent that hears nothing from the root idles after this many steps, so a long outage uses up no rounds."""
FIRST_RANK = 4
STALL_ROUNDS = 100
MOST_STIFFENINGS = 5


@stage()
def start(node: Node, arguments: Body, _: list[Body]) -> Body:
    method = METHODS[node.options.method]
    node.state.method = method.start(node, arguments["plan"], arguments["Q"], arguments["warm"])
    return {}


def _allow(node: Node, arguments: Body) -> None:
    state = node.state
    state.limit = min(node.options.max_rounds, arguments.get("until", state.rounds + arguments.get("more", 0)))


@stage(down=_allow)
def allow(_node: Node, _arguments: Body, _replies: list[Body]) -> Body:
    """Let the method step `until` a round, or so many `more` steps. With neither, it pauses."""
    return {}


@stage()
def grow(node: Node, arguments: Body, _: list[Body]) -> Body:
    assert node.state.method is not None
    node.state.method.grow(node, arguments["columns"])
    return {}


@stage()
def stiffen(node: Node, _arguments: Body, _replies: list[Body]) -> Body:
    assert node.state.method is not None
    node.state.method.stiffen(node)
    return {}


@saved
@dataclass
class Watch:
    survey: Survey
    rounds: int
    next_at: int = 0
    """The root's own round at which to look again; 0 while the method is paused."""
    history: list[tuple[int, float]] = field(default_factory=list)
    polish: Descent | None = None
    needed_rank: int | None = None
    """The optimum's rank, known after the polish."""
    bound_sweeps: int = 0
    stiffened: int = 0
    objective: float = inf
    bound: float = 0.0
    spectral_ratio: float | None = None
    outcome: str | None = None

    @classmethod
    def begin(cls, node: Node, survey: Survey, rank_hint: int | None) -> Procedure["Watch"]:
        options = node.options
        snapshot = yield from take_snapshot(node.agreement)
        Q, warm = snapshot.Q, snapshot.holders > 0 and isfinite(snapshot.objective)
        if options.has_X and not (warm and Q.shape[1]):
            rank = survey.max_rank(options.rank or (FIRST_RANK if rank_hint is None else rank_hint + 1))
            size = sqrt(survey.norm / sqrt(survey.density) / (survey.columns * sqrt(max(rank, 1))))
            Q, warm = size * np.random.default_rng(options.seed).standard_normal((survey.columns, rank)), False
        plan = yield from METHODS[options.method].plan(node, survey)
        yield from ask(start(plan=plan, Q=Q, warm=warm))
        return cls(survey, survey.rounds)

    def ready(self, node: Node) -> bool:
        state = node.state
        assert state.method is not None
        return state.rounds >= min(self.next_at, state.limit) or state.method.held_up()

    def turn(self, node: Node) -> Procedure[None]:
        if self.polish is None:
            yield from self._look(node)
            return
        polish = self.polish
        yield from polish.turn(node)
        if polish.outcome is not None:
            self.polish, self.bound, self.bound_sweeps = None, polish.bound, polish.sweeper.sweeps
            self.needed_rank = polish.sweeper.rank
            node.announce("bounded", lower_bound=self.bound)
            if polish.outcome == "failed":
                self.objective, self.outcome = polish.objective, "failed"
                return
            yield from self._judge(node, (yield from take_snapshot(node.agreement)), paused=True)

    def _look(self, node: Node) -> Procedure[None]:
        assert node.state.method is not None
        until = min(self.rounds + INTERVAL, node.options.max_rounds)
        if node.state.method.lockstep:
            snapshot = yield from take_snapshot(node.agreement, [allow(until=until)], at_round=until)
        elif self.next_at == 0:
            self.next_at = node.state.rounds + INTERVAL
            yield from ask(allow(more=LEASE))
            return
        else:
            snapshot = yield from take_snapshot(node.agreement, [allow(more=LEASE)])
            self.next_at = node.state.rounds + INTERVAL
        self.history = [*self.history[-40:], (snapshot.rounds, snapshot.objective)]
        yield from self._judge(node, snapshot, paused=False)

    def _pause(self) -> Request:
        self.next_at = 0
        return allow()

    def _judge(self, node: Node, snapshot: Snapshot, paused: bool) -> Procedure[None]:
        options, objective = node.options, snapshot.objective
        self.rounds, self.objective = snapshot.rounds, objective
        spent, rank = snapshot.rounds >= options.max_rounds, snapshot.Q.shape[1]
        if not objective <= 1e12 * (self.survey.norm**2 + node.agreement.lambda_nuclear * snapshot.Q.size + 1e-300):
            self.outcome = "diverged"
        elif self.needed_rank is None:
            # A later polish is a shorter one, but a rank that must grow should do so early.
            soon = options.has_X and options.rank is None
            drift, rounds = (0.02, 300) if soon else (10 * options.tolerance, 600)
            if (
                spent
                or self._circling(1.0)
                or self.rounds - self.survey.rounds >= rounds
                or self._drift(INTERVAL) < drift * objective
            ):
                yield from ask(self._pause())
                self._begin_polish(node, snapshot)
        elif objective <= self.bound * (1 + MARGIN * options.tolerance):
            # The verdict rests on the same evaluation as `tree`'s, which also yields Proposition 1's ratio.
            yield from self._examine(node, 0)
            self.outcome = "converged"
        elif options.rank is None and self.needed_rank > rank and not spent:
            yield from self._grow(node, (yield from self._examine(node, self.needed_rank + 1 - rank)))
        elif not spent and snapshot.disagreement > 3e-3 and self.stiffened < MOST_STIFFENINGS and self._circling(0.95):
            self.stiffened, self.history = self.stiffened + 1, []
            node.announce("stiffening")
            yield from ask(self._pause())
            yield from ask(stiffen())
        elif spent or (not paused and self._stalled(options.tolerance)):
            yield from self._judge_stall(node, rank, self.needed_rank, spent)
        if contradicts(self.bound, objective, options.tolerance):
            self.outcome = "failed"

    def _judge_stall(self, node: Node, rank: int, needed: int, spent: bool) -> Procedure[None]:
        stalled = self._stalled(node.options.tolerance)
        self.history = []
        if not spent and rank > needed:
            return
        found = yield from self._examine(node, 1)
        sizes = found.spectrum.sizes if found.spectrum else np.zeros(0)
        violated = stalled and sizes.max(initial=0.0) > node.agreement.lambda_nuclear * (1 + node.options.tolerance)
        if violated and node.options.rank is not None and needed > rank:
            self.outcome = "rank_too_low"
        elif spent:
            self.outcome = "max_rounds"
        elif violated and node.options.rank is None:
            yield from self._grow(node, found)

    def _drift(self, rounds: int) -> float:
        """The objective's range over at least this many of the latest rounds."""
        for first in reversed(range(len(self.history))):
            if self.history[first][0] <= self.rounds - rounds:
                values = [objective for _, objective in self.history[first:]]
                return max(values) - min(values)
        return inf

    def _circling(self, share: float) -> bool:
        """Whether the latest rounds have stayed above this share of the gap that earlier ones reached."""
        earlier = [objective for rounds, objective in self.history if rounds <= self.rounds - STALL_ROUNDS]
        latest = min(objective for rounds, objective in self.history[len(earlier) :]) if earlier else 0.0
        return bool(earlier) and latest - self.bound > share * (min(earlier) - self.bound)

    def _stalled(self, tolerance: float) -> bool:
        return self._drift(STALL_ROUNDS) < max(tolerance * self.bound / 10, (self.objective - self.bound) / 50)

    def _begin_polish(self, node: Node, snapshot: Snapshot) -> None:
        options, lambdas = node.options, node.agreement
        node.announce("bounding")
        sweeper = Sweeper.from_snapshot(self.survey, snapshot.Q, None)
        budget, multiple = max(options.max_rounds, 5000), head_start(node, self.survey, lambdas)
        self.polish = Descent(sweeper, lambdas, options.tolerance / 4, budget, multiple)

    def _examine(self, node: Node, directions: int) -> Procedure[Certificate]:
        """Pause the method, and test Proposition 1's condition on the snapshot."""
        yield from ask(self._pause())
        node.announce("bounding")
        found = yield from certify(node, self.survey, node.agreement, inf, directions=directions)
        self.bound = max(self.bound, found.bound)
        node.announce("bounded", lower_bound=self.bound)
        if found.spectrum is not None:
            self.spectral_ratio = found.spectrum.norm / node.agreement.lambda_nuclear
        return found

    def _grow(self, node: Node, found: Certificate) -> Procedure[None]:
        """The residual's leading directions outside Q become its new columns."""
        if found.spectrum is None:
            return
        weight, room = node.agreement.lambda_nuclear, min(self.survey.rows, node.columns) - node.work.Q.shape[1]
        sizes = np.sqrt(np.maximum(found.spectrum.sizes - weight, weight / 10) / self.survey.density)
        columns = np.ascontiguousarray((found.spectrum.directions * sizes)[:, :room])
        self.history = []
        node.announce("growing", rank=node.work.Q.shape[1] + columns.shape[1])
        yield from ask(grow(columns=columns))
