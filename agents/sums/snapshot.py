"""One estimate from the agents' many: Q and each row of A are averaged, and each agent fits its L to them."""

from dataclasses import dataclass

import numpy as np

from agents.maths.linear import nuclear_norm, squared, widened
from agents.node import Agreement, Node, Work
from agents.sums.stage import Procedure, Request, ask, climb, descend_A, stage, total
from agents.types import Array, Body


@dataclass(frozen=True)
class Snapshot:
    Q: Array
    objective: float
    rounds: int
    holders: int
    """How many agents had an estimate to give."""
    disagreement: float
    """The root mean square distance of the agents' Q from their mean, over its size."""


def _at_round(node: Node, arguments: Body) -> bool:
    return bool(node.state.rounds >= arguments.get("round", 0))


@stage(ready=_at_round)
def gather(node: Node, _: Body, replies: list[Body]) -> Body:
    state, layout, T = node.state, node.layout, node.columns
    own = state.method.iterate(node) if state.method else state.memory
    factors = [reply["Q"] for reply in replies] + ([own.Q] if own else [])
    rank = max((Q.shape[1] for Q in factors), default=0)
    reply = total({"holders": int(own is not None), "squares": squared(own.Q) if own else 0.0}, replies)
    reply["Q"] = sum((widened(Q, rank) for Q in factors), np.zeros((T, rank)))
    reply["rounds"] = max([state.rounds, *(other["rounds"] for other in replies)])
    span = layout.span
    A, counts = np.zeros((len(span), T)), np.zeros(len(span))
    if own is not None:
        mine, theirs = np.intersect1d(span, own.flows, assume_unique=True, return_indices=True)[1:]
        A[mine], counts[mine] = own.A[theirs], 1
    if node.shard.R is not None:
        A, partial = climb(node, A, [other["A"] for other in replies])
        counts, reply["counts"] = climb(node, counts, [other["counts"] for other in replies])
        reply["A"] = node.narrow(partial)
    A = A / np.maximum(counts, 1)[:, None]
    if node.options.nonnegative:
        # The objective takes the constraint for granted, and a plug-in's iterate may break it.
        A = np.maximum(A, 0.0)
    nothing = np.zeros((len(node.shard.rows), 0))
    state.work = Work(nothing, np.zeros((T, 0)), A, np.zeros((len(layout.guests), T)))
    return reply


@stage(down=descend_A)
def adopt(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, rows = node.work, node.rows
    work.Q, work.RA = arguments["Q"], node.route() if node.options.has_A else None
    Z = rows.target(work.RA)
    work.L = rows.solve_L(Z, work.Q, arguments["lambda_nuclear"])
    sums = {"fit": squared(rows.residual(Z, work.L, work.Q)) / 2, "LL": work.L.T @ work.L}
    return total({**sums, "penalty": node.penalty.value(work.A)}, replies)


def take_snapshot(lambdas: Agreement, first: list[Request] | None = None, at_round: int = 0) -> Procedure[Snapshot]:
    """Afterwards the snapshot is every agent's working iterate. `first` rides on the same pass."""
    found = (yield [*(first or []), gather(round=at_round)])[-1]
    Q = found["Q"] / max(found["holders"], 1)
    sums = yield from ask(adopt(Q=Q, lambda_nuclear=lambdas.lambda_nuclear))
    penalties = lambdas.lambda_nuclear * nuclear_norm(sums["LL"], Q) + lambdas.lambda_l1 * sums["penalty"]
    spread = max(found["squares"] / max(found["holders"], 1) / (squared(Q) or 1.0) - 1, 0.0)
    return Snapshot(Q, sums["fit"] + penalties, found["rounds"], found["holders"], float(np.sqrt(spread)))
