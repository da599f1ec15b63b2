"""Once (P1) has its verdict: the incidents, or the fills. The certificate does not speak of either."""

from agents.answers.fills import fill
from agents.answers.gathering import gather
from agents.answers.incidents import Detector
from agents.answers.timeline import Timeline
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
        timeline = Timeline.of(local.columns, shard.seconds, questions.period)
        gathered = yield from gather(tree, local, own, node.sweeps.RA, timeline)
        if tree.is_root:
            yield from tree.rest()
            detector = Detector(gathered, shard.total_flows, timeline)
            node.answer = Answer(findings=(yield from detector.find(tree, questions.threshold)))
