"""Once (P1) has its verdict: the incidents, or the fills. The certificate does not speak of either."""

from agents.answers.fills.blending import fill
from agents.answers.incidents.detecting import find_incidents
from agents.answers.incidents.gathering import gather
from agents.answers.incidents.picture import Picture
from agents.answers.periods import timeline_of
from agents.answers.robust import with_gaps
from agents.model.findings import Answer
from agents.network.collectives import Collective
from agents.supervision.node import Call, Node

ANSWERED = ("converged", "converged_partial", "max_rounds", "rank_too_low")
"""The outcomes that leave an estimate worth answering from."""


class Ask(Call[None]):
    def run(self, node: Node) -> Collective[None]:
        node.progress.limit, tree, local, own = 0, node.tree, node.local, node.sweeps.iterate()
        questions, shard, node.answer = local.options.questions, local.shard, None
        if questions.fills:
            if filled := (yield from fill(tree, local, own, node.lambdas.lambda_nuclear)):
                node.answer = Answer(filled=filled[0], fills=filled[1] if tree.is_root else None)
            return
        assert node.sweeps.RA is not None
        timeline = yield from timeline_of(tree, shard, with_gaps(shard.Y))
        reports, by_factor = yield from gather(tree, local, own, node.sweeps.RA, timeline)
        if tree.is_root:
            yield from tree.rest()
            picture, flows = Picture(reports.each, shard.total_flows, timeline), shard.total_flows
            if picture.paths.twins:
                findings = yield from find_incidents(tree, picture, timeline, by_factor, flows, questions.threshold)
                node.answer = Answer(findings)
