"""The first passes of an epoch: the data's size and scale, and a home for each row of A."""

from dataclasses import asdict, dataclass

import numpy as np

from agents.maths.linear import squared
from agents.node import Agreement, Layout, Node
from agents.saving import saved
from agents.sums.stage import Procedure, ask, stage, total
from agents.types import Body


@saved
@dataclass
class Survey:
    """Network-wide facts, as the root learns them."""

    agents: int
    owners: int
    """Agents with at least one observation."""
    rows: int
    columns: int
    observed: int
    flows: int
    """Rows of A that touch the data."""
    norm: float
    """|P(Y)|_F."""
    mean_size: float
    peak: float
    column_norm: float
    """The root mean square length of a non-zero column of R."""
    local_curvature: float
    """The mean squared length of a non-zero column of an R_n."""
    rounds: int
    agreement: Agreement | None

    @property
    def density(self) -> float:
        return self.observed / (self.rows * self.columns) if self.observed else 1.0

    def max_rank(self, wanted: int | None) -> int:
        """The user's bound on the rank, if any, and at most what the data's shape allows."""
        return min(self.rows, self.columns, wanted or self.rows)

    @property
    def gaps(self) -> bool:
        return self.observed < self.rows * self.columns


@stage()
def describe(node: Node, _: Body, replies: list[Body]) -> Body:
    shard, state, sizes = node.shard, node.state, np.abs(node.all_rows.values)
    sums = {
        "agents": 1,
        "owners": int(len(sizes) > 0),
        "rows": len(shard.rows),
        "observed": len(sizes),
        "squares": squared(sizes),
        "sizes": float(sizes.sum()),
        "local_columns": len(shard.flows),
        "routing_squares": float(len(shard.flows)) if shard.R is None else squared(shard.R),
    }
    reply = total(sums, replies)
    reply["peak"] = max([float(sizes.max(initial=0.0)), *(other["peak"] for other in replies)])
    reply["rounds"] = max([state.rounds, *(other["rounds"] for other in replies)])
    known = [asdict(state.agreement) if state.agreement else None, *(other["agreement"] for other in replies)]
    reply["agreement"] = next((agreement for agreement in known if agreement), None)
    if shard.R is not None:
        state.offers = [shard.flows, *(other["flows"] for other in replies)]
        flows, places = np.unique(np.concatenate(state.offers), return_inverse=True)
        own = abs(shard.R).T @ np.asarray(abs(shard.R).sum(axis=1))
        curvature = np.concatenate([own, *(other["curvature"] for other in replies)])
        state.subtree = {
            "flows": flows,
            "curvature": np.bincount(places, curvature, len(flows)),
        }
        reply.update(state.subtree)
    return reply


def _place(node: Node, arguments: Body) -> list[Body] | None:
    """`above` marks the subtree's rows that also have a holder outside it."""
    state, nothing = node.state, np.zeros(0, dtype=np.int64)
    if state.subtree is None:
        state.layout = Layout(node.shard.flows, nothing, [], np.ones((len(node.shard.flows), 1)))
        return None
    flows, above = state.subtree["flows"], arguments["above"]
    places = [np.searchsorted(flows, offer) for offer in state.offers]
    branches = np.bincount(np.concatenate(places), minlength=len(flows))
    shared = above | (branches > 1)

    is_home = ~above & (shared | np.isin(flows, node.shard.flows))
    order = np.concatenate([np.flatnonzero(is_home), np.flatnonzero(above)])
    position = np.zeros(len(flows), dtype=np.int64)
    position[order] = np.arange(len(order))
    below = [position[child[shared[child]]] for child in places[1:]]
    state.layout = Layout(flows[is_home], flows[above], below, state.subtree["curvature"][is_home, None])
    state.offers, state.subtree = [], None
    return [{"above": shared[child]} for child in places[1:]]


@stage(down=_place)
def place(_node: Node, _arguments: Body, _replies: list[Body]) -> Body:
    return {}


def take_survey(node: Node) -> Procedure[Survey]:
    found = yield from ask(describe())
    flows = len(found["flows"]) if "flows" in found else found["local_columns"]
    yield from ask(place(above=np.zeros(flows if "flows" in found else 0, dtype=bool)))
    squares = found["routing_squares"]
    return Survey(
        agents=found["agents"],
        owners=found["owners"],
        rows=found["rows"],
        columns=node.columns,
        observed=found["observed"],
        flows=flows,
        norm=float(np.sqrt(found["squares"])),
        mean_size=found["sizes"] / max(found["observed"], 1),
        peak=found["peak"],
        column_norm=float(np.sqrt(squares / flows)) if flows else 1.0,
        local_curvature=squares / found["local_columns"] if flows else 1.0,
        rounds=found["rounds"],
        agreement=Agreement(**found["agreement"]) if found["agreement"] else None,
    )
