"""All that the agents of a private run may send each other and their coordinator, and how an epoch of one begins.

Every packet passes `require_listed`, and every note `told`. So a step that needs more than sums over all agents cannot
run in private.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.algorithms.tree_root import Momentum, Plan
from agents.detect.by_slot import GoesOn, Slots, Timetable
from agents.detect.table import Gram
from agents.fill import blending, candidates
from agents.fill.factors import Factor
from agents.messages import Message, PrivacyError, Sum
from agents.model.findings import Answer
from agents.model.gram_step import NewA
from agents.model.problem import Choices, Survey
from agents.network.collectives import Collective, Ghosts
from agents.network.election import Census, Echo, Join
from agents.network.homes import Curvatures
from agents.network.masked_sums import Masked, MaskedSums, Scales
from agents.network.mesh import Outgoing
from agents.notes import (
    Announcement,
    Finished,
    LinkChanged,
    Note,
    RowsPrepared,
    Sample,
    TablePrepared,
    TreeBuilt,
    Waiting,
)
from agents.prepare import counters, intercept, scaling
from agents.series.periods import Autocovariance
from agents.shard import LEAST_PRIVATE
from agents.supervision import (
    answer,
    certificate,
    cut,
    descent,
    dual_bound,
    finish,
    misfit,
    path,
    plateau,
    prepare,
    snapshot,
    spectrum,
    survey,
)
from agents.supervision.masked_gram import Span
from agents.supervision.node import Call, EnterPhase, Node
from agents.types import Bits


class PublicKey(Message):
    agent: int
    key: Bits


class PublicKeys(Sum):
    is_common = True
    each: tuple[PublicKey, ...]


class Owners(Sum):
    count: int


class ShareKeys(Call[bool]):
    """From here on the tree masks its sums. Returns whether enough agents have readings to hide among."""

    def run(self, node: Node) -> Collective[bool]:
        # These are slow to import, and most runs are not private.
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        from agents.network.masks import Masks

        tree, me, key = node.tree, node.local.index, X25519PrivateKey.generate()
        own = PublicKey(me, np.frombuffer(key.public_key().public_bytes_raw(), np.uint8))
        keys = {one.agent: one.key.tobytes() for one in (yield from tree.all_reduce(PublicKeys((own,)))).each}
        tree.masked_sums = MaskedSums(Masks(me, key, keys))
        return (yield from tree.reduce(Owners(int(len(node.local.rows.values) > 0)))).count >= LEAST_PRIVATE


ELECTING = {Join, Echo, Census}
"""They tell of links alone, and may go to any neighbour."""
UP = ELECTING | {Masked, PublicKeys, prepare.Known, survey.SoFar, snapshot.FactorSums}
"""To the parent. The last three only bring back what an earlier root has sent down to all."""
DOWN = ELECTING | {
    # The root's calls.
    *(ShareKeys, EnterPhase, prepare.Prepare, survey.TakeSurvey, survey.Agree, snapshot.TakeSnapshot, descent.Sweep),
    *(path.BeginPath, path.BeginTest, path.ScoreFold, plateau.CountNonzeros, certificate.Certify, answer.Ask),
    finish.Finish,
    # Totals, and what the root makes of totals: in masking, preparing, tuning, solving, proving and answering.
    *(PublicKeys, Scales),
    *(prepare.Known, Choices, counters.Counting, scaling.TableSizes, scaling.Outstanding, scaling.Noise),
    *(intercept.Gaps, intercept.Means),
    *(Survey, Curvatures, path.Places, path.Stripes),
    *(snapshot.MeanQ, Plan, Momentum, Ghosts, NewA),
    *(certificate.Objective, dual_bound.Shrinking, dual_bound.InBall, spectrum.Spectrum, spectrum.Vectors),
    *(cut.Overlap, cut.Cut, Span),
    *(Autocovariance, Gram, Slots, Timetable, GoesOn, misfit.Errors),
    *(blending.Missing, blending.HeldOut, blending.Weights, blending.Squares, candidates.Level, Factor),
}
"""To the children."""
TOLD = {TreeBuilt, Waiting, LinkChanged, Announcement, TablePrepared}
"""To the coordinator, as they are."""


def told(note: Note) -> Note | None:
    """What the coordinator gets in this note's place."""
    if type(note) in TOLD:
        return note
    if isinstance(note, Sample | RowsPrepared):
        return None
    if not isinstance(note, Finished):
        raise PrivacyError(f"a private run may not tell its coordinator of {type(note).__name__}")
    shared = None
    if note.verdict is not None and note.answer is not None:
        found = note.answer.findings
        shared = Answer(found and replace(found, incidents=(), unjudged=found.unjudged[:0]), fills=note.answer.fills)
    return Finished(note.round, None, note.verdict, note.lambdas, note.members, note.left, shared)


def require_listed(outbox: Sequence[Outgoing], parent: int | None, children: Sequence[int]) -> None:
    for receivers, packet in outbox:
        for to in receivers:
            allowed = UP if to == parent else DOWN if to in children else ELECTING
            for message in (*packet.items, packet.datagram):
                if message is not None and type(message) not in allowed:
                    raise PrivacyError(f"a private run may not send {type(message).__name__} to agent {to}")
