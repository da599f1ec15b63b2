"""Once (P1) has its verdict: the incidents, or the fills. The certificate does not speak of either."""

from dataclasses import replace

import numpy as np

from agents.detect.table import Rows, detect
from agents.fill.blending import fill
from agents.fill.totals import never_falling
from agents.model.findings import Answer
from agents.model.problem import Choices
from agents.network.collectives import Collective
from agents.prepare.counters import running_totals
from agents.prepare.rows import prepare
from agents.series.robust import with_gaps
from agents.supervision.node import Call, Node

ANSWERED = ("converged", "converged_partial", "max_rounds", "rank_too_low")
"""The outcomes that leave an estimate worth answering from."""


class Ask(Call[None]):
    def run(self, node: Node) -> Collective[None]:
        node.progress.limit, tree, local, own = 0, node.tree, node.local, node.sweeps.iterate()
        questions, choices, node.answer = local.options.questions, node.choices or Choices(), None
        if questions.fills:
            if filled := (yield from fill(tree, local, own, node.lambdas.lambda_nuclear)):
                # With `data.counters` set, it is rates that were filled.
                for row in np.flatnonzero(running_totals(local.given) & (choices.counters == "none")):
                    filled[0][row] = never_falling(with_gaps(local.shard.Y[[row]])[0], filled[0][row])
                node.answer = Answer(filled=filled[0], fills=filled[1] if tree.is_root or tree.is_private else None)
            return
        # Scaling rounds a reading, which would hide its digits and its zeros.
        prepared = prepare(local.given, choices)
        X = local.offset[:, None] + local.scale[:, None] * (own.L @ own.Q.T)
        rows = Rows(with_gaps(prepared.readings), prepared.grain, X, own.L, own.flows, own.A)
        # A private shard need not know how many rows the others have.
        series = node.survey.rows if tree.is_private else local.shard.total_flows
        node.answer = yield from detect(tree, replace(local.given, options=local.options, total_flows=series), rows)
