"""What the root of an epoch's tree does, in order: wait for the absent, prepare, choose lambdas, solve, answer.

It acts in turns, such as one sweep. All that outlasts a turn is in the objects here, so a checkpoint can fall between.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Self

import numpy as np

from agents.algorithms.collect import Collect, Solution, allowing_for_rounding, whole_shard
from agents.model.local import Local
from agents.model.problem import Lambdas
from agents.network.collectives import Collective, alone
from agents.network.election import Census
from agents.notes import Announcement, Finished, Verdict, Waiting
from agents.saving import saved
from agents.schedules.continuation import Continuation
from agents.schedules.registry import METHODS, schedule_of
from agents.shard import LEAST_PRIVATE, Steps
from agents.supervision.answer import ANSWERED, Ask
from agents.supervision.certificate import MARGIN
from agents.supervision.collecting import HandOut, Relay, hand_out
from agents.supervision.descent import Descent
from agents.supervision.finish import Finish
from agents.supervision.monitor import Monitor
from agents.supervision.node import Node
from agents.supervision.prepare import Prepare
from agents.supervision.privacy import ShareKeys
from agents.supervision.snapshot import TakeSnapshot
from agents.supervision.survey import Agree, TakeSurvey, suits_single_precision
from agents.supervision.tuning import Tuning


@saved
@dataclass
class Supervisor:
    census: Census
    begin_at: float
    """With agents missing, the root waits for them until then. If one returns, a new epoch replaces this one."""
    may_solve: bool = True
    task: Tuning | Descent | Monitor | None = None

    @classmethod
    def appoint(cls, node: Node, census: Census, now: float) -> Self:
        shard, timing = node.local.shard, node.local.shard.timing
        missing = set(range(shard.agents)) - set(census.members) - set(census.left)
        if not missing:
            return cls(census, now)
        node.progress.notes.append(Waiting(tuple(sorted(missing))))
        # Anyone further off than a silent neighbour may be alive but cut off, and a minority must not evict the rest.
        majority = 2 * len(census.members) >= shard.agents - len(census.left)
        if timing.evict_after is not None and missing <= set(census.silent) and majority:
            return cls(census, now + max(timing.evict_after - timing.suspect, 0.0))
        return cls(census, now + max(timing.timeout, timing.evict_after or 0.0) - timing.suspect, may_solve=False)

    @classmethod
    def of_one(cls) -> Self:
        """For an agent that has all the rows, and so nobody to wait for."""
        return cls(Census(np.zeros(1, np.int64), (), ()), begin_at=0.0)

    def due(self, node: Node) -> float:
        """When the next turn may begin."""
        return inf if isinstance(self.task, Monitor) and not self.task.is_due(node) else self.begin_at

    def turn(self, node: Node) -> Collective[None]:
        if not self.may_solve and self.task is None and not self._owes_an_estimate(node):
            yield from self._conclude(node, Verdict("partitioned"))
        elif self.task is None:
            yield from self._survey(node)
        elif isinstance(self.task, Tuning):
            if lambdas := (yield from self.task.turn(node)):
                yield from self._solve(node, lambdas, tuned=node.sweeps.fold is None)
        elif verdict := (yield from self.task.turn(node)):
            yield from self._conclude(node, verdict)

    def _owes_an_estimate(self, node: Node) -> bool:
        """A majority that was cut off before its first round solves its own rows, so as not to end with nothing.

        Not in private: its totals, beside those from before, would show the terms of whoever is missing.
        """
        is_majority = 2 * len(self.census.members) >= node.local.shard.agents - len(self.census.left)
        return is_majority and not node.local.options.private and not (node.progress.rounds and node.estimate())

    def _survey(self, node: Node) -> Collective[None]:
        options = node.local.options
        if options.private and not (len(self.census.members) >= LEAST_PRIVATE and (yield from node.call(ShareKeys()))):
            self.may_solve = False
            return
        if options.steps != Steps():
            yield from node.call(Prepare())
        survey = yield from node.call(TakeSurvey())
        nuclear = options.lambda_nuclear if options.has_X else 0.0
        l1 = options.lambda_l1 if options.has_A else 0.0
        if METHODS[options.method] is Collect:
            yield from self._collect(node)
        elif survey.agreement is not None:
            yield from self._solve(node, survey.agreement)
        elif nuclear is not None and l1 is not None:
            yield from self._solve(node, Lambdas(nuclear, l1))
        else:
            node.announce(Announcement("tuning"))
            yield from node.call(Agree(None, suits_single_precision(options, survey, None)))
            self.task = Tuning.begin(node)

    def _solve(self, node: Node, lambdas: Lambdas, tuned: bool = False) -> Collective[None]:
        """With `tuned`, the tree algorithm holds the end of a path on all the data, which is a good start."""
        options, survey = node.local.options, node.survey
        node.announce(Announcement("solving", lambdas, self.census.members))
        yield from node.call(Agree(lambdas, suits_single_precision(options, survey, lambdas)))
        if schedule_of(options.method) != "sweeps":
            self.task = yield from Monitor.begin(node, self.census.members, node.sweeps.root.rank if tuned else None)
            return
        if tuned:
            reached = inf if options.lambda_nuclear or options.lambda_l1 else 1.0
        else:
            snapshot = yield from node.call(TakeSnapshot())
            # Without an agent's rows, large readings may have to move between X and A again.
            reached = snapshot.level if snapshot.holders == node.local.shard.agents else inf
        node.sweeps.root.limit_rank(survey.max_rank(options.rank))
        continuation = Continuation.down_to(lambdas, node.local, survey, reached)
        self.task = Descent(continuation, options.tolerance, options.max_rounds - survey.rounds)

    def _collect(self, node: Node) -> Collective[None]:
        """The readings go as float32 if that suits them. If the rounding then spoils the proof, they go again whole."""
        options = node.local.options
        given = Lambdas(options.lambda_nuclear or 0.0, options.lambda_l1 or 0.0)
        is_given = bool(options.lambda_nuclear if options.has_X else options.lambda_l1)
        single = suits_single_precision(options, node.survey, given if is_given else None)
        verdict = yield from self._solve_at_root(node, single)
        if single and verdict.status == "converged" and not _is_proved(verdict, options.tolerance):
            verdict = yield from self._solve_at_root(node, single=False)
        yield from self._conclude(node, verdict)

    def _solve_at_root(self, node: Node, single: bool) -> Collective[Verdict]:
        """The root does on all the rows what this class otherwise does on the tree."""
        blocks = yield from node.call(Relay(single))
        whole = Node(Local(whole_shard(node.local.shard, blocks)))
        whole.choices, whole.agreed = node.choices, node.survey.agreement
        alone_at_root = Supervisor.of_one()
        while alone_at_root.due(whole) < inf:
            whole.progress.notes.clear()
            alone(alone_at_root.turn(whole))
            yield from node.tree.rest()
        solved, lambdas = whole.progress.notes[-1], replace(whole.lambdas, tuning_sweeps=0)
        assert isinstance(solved, Finished) and solved.part and solved.part.Q is not None and solved.verdict
        node.announce(Announcement("solving", lambdas, self.census.members))
        yield from node.call(Agree(lambdas, single=False))
        node.tree.send_down(HandOut())
        objective = yield from hand_out(node, Solution(solved.part.Q, solved.part.flows, solved.part.A))
        if solved.verdict.status not in ANSWERED:
            return solved.verdict
        bound = allowing_for_rounding(solved.verdict.lower_bound or 0.0, blocks)
        return replace(solved.verdict, objective=objective, lower_bound=bound)

    def _conclude(self, node: Node, verdict: Verdict) -> Collective[None]:
        members, left = self.census.members, self.census.left
        if not self.may_solve:
            verdict = Verdict("partitioned")
        if verdict.status == "converged" and len(members) < node.local.shard.agents:
            verdict = replace(verdict, status="converged_partial")
        if verdict.status in ANSWERED and node.local.options.questions.any:
            node.announce(Announcement("answering"))
            yield from node.call(Ask())
        own = yield from node.call(Finish(self.may_solve))
        node.progress.notes.append(replace(own, verdict=verdict, lambdas=node.agreed, members=members, left=left))
        self.task, self.begin_at = None, inf


def _is_proved(verdict: Verdict, tolerance: float) -> bool:
    """The root's own proof left a little of the tolerance, of which the rounding of the readings may take half."""
    assert verdict.objective is not None and verdict.lower_bound is not None
    return verdict.objective <= verdict.lower_bound * (1 + (1 + MARGIN) / 2 * tolerance)
