"""`solver.supervision = "observer"`: the runner, which has all the data, does what the agents' root otherwise would.

It runs the agents' own supervision code on a tree of one. Before the start, that gives the lambdas, the optimum's rank
and a lower bound. During the run it judges the agents' samples. All that it ever gives an agent is the `Setup`, whose
Q is random, and the order to stop. At the end it answers from their estimate.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import reduce
from math import inf
from operator import add
from typing import Self

import numpy as np

from agents.model.findings import Answer
from agents.model.local import Local
from agents.model.problem import Choices, Iterate, Setup
from agents.network.collectives import alone
from agents.notes import Finished, Note, Status, TablePrepared, Verdict
from agents.shard import Questions, Shard
from agents.supervision.answer import ANSWERED, Ask
from agents.supervision.certificate import Certify, proves
from agents.supervision.dual_bound import contradicts
from agents.supervision.history import History, has_diverged
from agents.supervision.launch import holding_of, make_setup, needs_keepers, random_Q
from agents.supervision.monitor import POLISH_SWEEPS, POLISH_TOLERANCE
from agents.supervision.node import Node
from agents.supervision.prepare import adopt
from agents.supervision.snapshot import TakeSnapshot
from agents.supervision.supervisor import Supervisor
from agents.supervision.survey import SoFar, Totals, suits_single_precision
from broker.port import Body
from scenarios.dataset import Dataset, Network
from scenarios.runtime.plan import Plan, deal
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.estimate import Estimate
from scenarios.runtime.solve.telemetry import packed


class CentralSupervisor:
    def __init__(self, node: Node, notes: Sequence[Note], shards: Sequence[Shard]) -> None:
        """`node` holds all the rows, and has left these `notes` on solving them."""
        solved = notes[-1]
        assert isinstance(solved, Finished) and solved.verdict is not None and solved.part is not None
        self.table_prepared = next((note for note in notes if isinstance(note, TablePrepared)), None)
        self._node, self._shards, self._options = node, shards, shards[0].options
        self._needed_rank = int(solved.part.L.any(axis=0).sum())
        self._contradicted = solved.verdict if solved.verdict.status == "failed" else None
        self.bound, self.history = solved.verdict.lower_bound or 0.0, History()
        self.setup = self._make_setup()

    @classmethod
    async def prepare(cls, dataset: Dataset, plan: Plan, shards: Sequence[Shard]) -> Self:
        """Solve the problem in one place."""
        options = replace(
            plan.options,
            method="tree",
            judge="average",
            rank=None,
            tolerance=POLISH_TOLERANCE * plan.options.tolerance,
            max_rounds=max(plan.options.max_rounds, POLISH_SWEEPS),
            precision="float64",
            share_anomalies=False,
            questions=Questions(),
        )
        everything = replace(dataset, owners=np.zeros_like(dataset.owners), network=Network(("all",), ((),)))
        node = Node(Local(deal(everything, replace(plan, options=options, network=everything.network))[0]))
        supervisor = Supervisor.of_one()
        while supervisor.due(node) < inf:
            node.progress.notes = [note for note in node.progress.notes if isinstance(note, TablePrepared)]
            with np.errstate(all="ignore"):
                alone(supervisor.turn(node))
            await asyncio.sleep(0)
        return cls(node, node.progress.notes, shards)

    def _make_setup(self) -> Setup:
        """What the agents would have agreed on, from what each knows of its own rows."""
        whole, options, nodes = self._node, self._options, [Node(Local(shard)) for shard in self._shards]
        for node in nodes if whole.choices else ():
            adopt(node, whole.choices or Choices())
        first, totals = nodes[0], reduce(add, map(Totals.of, nodes))
        survey = totals.survey(whole.survey.columns, whole.survey.flows, SoFar(0, 0, None))
        first.agreed = replace(whole.lambdas, tuning_sweeps=0)
        first.single = suits_single_precision(options, survey, first.agreed)
        rank = survey.max_rank(options.rank or self._needed_rank + 1) if options.has_X else 0
        shards = [node.local.shard for node in nodes] if needs_keepers(first) else []
        holdings = [holding_of(shard, shard.neighbours) for shard in shards]
        setup = make_setup(first, survey, random_Q(survey, rank, options.seed), False, holdings)
        return replace(setup, choices=whole.choices)

    def judge(self, rounds: int, estimate: Estimate, worst: float | None) -> Ending | None:
        """`estimate` is the mean of the agents' samples. As in a snapshot, L is fitted to its Q and A.

        The objective of the `worst` of them, if it is given, must be within the tolerance too.
        """
        node, options, weight = self._node, self._options, self.setup.lambdas.lambda_nuclear
        node.remembered = Iterate(estimate.L, estimate.Q, np.arange(len(estimate.A)), estimate.A)
        snapshot = alone(TakeSnapshot().run(node))
        self.history.add(rounds, snapshot.objective)
        if self._contradicted is not None:
            return self._ending(self._contradicted)
        if has_diverged(snapshot.objective, node.survey, node.lambdas, snapshot.rank):
            return self._ending(Verdict("diverged", snapshot.objective, self.bound))
        stuck = self.history.stalled(self.bound, options.tolerance) or self.history.circling(self.bound)
        held_back = stuck and snapshot.rank < self._needed_rank
        judged = max(snapshot.objective, worst or 0.0)
        if not (proves(self.bound, judged, options.tolerance) or held_back or rounds >= options.max_rounds):
            return None
        found = alone(Certify(inf, directions=int(held_back)).run(node))
        self.bound, spectrum = max(self.bound, found.bound), found.spectrum
        status: Status = "max_rounds"
        if proves(self.bound, max(found.objective, worst or 0.0), options.tolerance):
            status = "failed" if contradicts(self.bound, found.objective, options.tolerance) else "converged"
        elif spectrum is not None and spectrum.sizes.max(initial=0.0) > weight * (1 + options.tolerance) and held_back:
            status = "rank_too_low"
        elif rounds < options.max_rounds:
            self.history = History()
            return None
        ratio = None if spectrum is None else spectrum.norm / weight
        return self._ending(Verdict(status, found.objective, self.bound, ratio, self._needed_rank))

    def _answer(self) -> Answer | None:
        local = self._node.local
        local.options = replace(local.options, questions=self._options.questions)
        with np.errstate(all="ignore"):
            alone(Ask().run(self._node))
        return self._node.answer

    def _ending(self, verdict: Verdict) -> Ending:
        whole, results = self._node.sweeps.iterate(), dict[int, Body]()
        answer = self._answer() if verdict.status in ANSWERED and self._options.questions.any else None
        for shard in self._shards:
            # One agent's part carries all that is shared.
            Q, flows = (whole.Q, len(whole.flows)) if not results else (None, 0)
            part = {"L": whole.L[shard.rows], "Q": Q, "flows": whole.flows[:flows], "A": whole.A[:flows]}
            own = answer and replace(
                answer if not results else Answer(), filled=None if answer.filled is None else answer.filled[shard.rows]
            )
            results[shard.index] = {"iterate": part, "answer": own and packed(own)}
        return Ending(verdict.status, {**asdict(self.setup.lambdas), **asdict(verdict), "left": []}, results)
