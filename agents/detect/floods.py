"""All the flows from one router, or to one, as a single cause. Their sum is judged as a further flow."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from agents.model.findings import GROUP_SCOPES, Incident
from agents.shard import RouterMap
from agents.types import Array, Sparse

LEAST_FLOWS = 3
"""Fewer flows are no flood."""


class Groups:
    """Number 2 r is the flows from the router r, and 2 r + 1 those to it."""

    def __init__(self, routers: RouterMap | None, v: Array) -> None:
        """`v` is each flow's variance. A flow's share of a flood is taken to go by its root."""
        ends = np.full((len(v), 2), -1) if routers is None else routers.flow_ends
        flows, side = np.nonzero((ends >= 0) & (ends != ends[:, ::-1]) & (v > 0)[:, None])
        groups, count = 2 * ends[flows, side] + side, 2 * (int(ends.max(initial=-1)) + 1)
        weights = np.sqrt(v[flows]) * (np.bincount(groups)[groups] >= LEAST_FLOWS)
        shares = csr_array((weights / np.bincount(groups, np.sqrt(v[flows]))[groups], (groups, flows)), (count, len(v)))
        shares.eliminate_zeros()
        self._rows = shares
        self.shares: Sparse = csr_array(shares.T)
        """(flows, groups)."""

    def as_listed(self, incident: Incident) -> Incident:
        """A group's incident goes by its largest flow, with that flow's share of the size."""
        if (group := incident.flow - self.shares.shape[0]) < 0:
            return incident
        shares = self._rows[[group]].toarray()[0]
        flow, (router, side) = int(np.argmax(shares)), divmod(group, 2)
        whole = replace(incident, scope=GROUP_SCOPES[side], router=router, total=incident.size)
        return replace(whole, flow=flow, size=float(incident.size * shares[flow]))
