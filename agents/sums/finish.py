"""The last passes: telling every agent the verdict and, on request, the whole of A."""

from dataclasses import asdict

import numpy as np

from agents.node import Node
from agents.sums.stage import Procedure, ask, stage
from agents.types import Body


@stage()
def collect_A(node: Node, _: Body, replies: list[Body]) -> Body:
    used = node.work.A.any(axis=1)
    return {
        "flows": np.concatenate([node.layout.home[used], *(reply["flows"] for reply in replies)]),
        "A": np.concatenate([node.work.A[used], *(reply["A"] for reply in replies)]),
    }


def _finish(node: Node, arguments: Body) -> None:
    state, verdict = node.state, arguments["verdict"]
    state.limit, state.finished = 0, verdict["status"] != "partitioned"
    iterate = node.working_iterate() if state.finished else node.iterate()
    if arguments["whole"] is not None:
        state.whole_A = np.zeros((node.shard.total_flows, node.columns))
        state.whole_A[arguments["whole"]["flows"]] = arguments["whole"]["A"]
    part: Body | None = (
        None if iterate is None else {"L": iterate.L, "Q": iterate.Q, "flows": iterate.flows, "A": iterate.A}
    )
    if part is not None and state.finished and node.parent is not None:
        part["Q"] = None
    root = {"verdict": verdict, "members": arguments.get("members")} if node.parent is None else {}
    node.notes.append({"event": "result", "round": state.rounds, "iterate": part, **root})


def _announce(node: Node, arguments: Body) -> list[Body]:
    _finish(node, arguments)
    return [{**arguments, "members": None}] * len(node.children)


@stage(down=_announce)
def finish(_node: Node, _arguments: Body, _replies: list[Body]) -> Body:
    return {}


def conclude(node: Node, members: list[int], verdict: Body) -> Procedure[None]:
    whole = None
    if node.options.share_anomalies and node.options.has_A and verdict["status"] != "partitioned":
        whole = yield from ask(collect_A())
    agreed = asdict(node.state.agreement) if node.state.agreement else {}
    yield from ask(finish(verdict={**agreed, **verdict}, members=members, whole=whole))
