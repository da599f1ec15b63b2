"""From a table of flows to the link loads that the agents see."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from agents.model.problem import Choices
from agents.network.collectives import Tree, alone
from agents.prepare.counters import as_rates, choose_counters
from agents.prepare.markers import choose_markers, without_markers
from agents.shard import Options, Shard, Steps
from readers.table import Table
from scenarios.data.common import Remarks, require_dense_fits
from scenarios.dataset import Array
from scenarios.schema import Scenario


def prepared_flows(flows: Table, scenario: Scenario, remarks: Remarks) -> Table:
    """Markers and wraps cannot be recognised in a sum, so those two steps are taken before it."""
    if scenario.gives_a_lambda:
        return flows
    Y, rows = flows.values, np.arange(len(flows.values))
    # A flow is often idle for a slot, and a gap in it would be one in each of its links.
    found = alone(choose_markers(Tree(), Y, "auto")).markers if scenario.step("markers") is None else ()
    if markers := tuple(filter(None, found)):
        Y = without_markers(Y, markers)
        remarks.notes.append(f"flows: took {', '.join(f'{x:.10g}' for x in markers)} as a gap (data.markers)")
    if scenario.step("counters") is None:
        options = Options("rpca", steps=Steps(counters="auto"))
        shard = Shard(0, 1, (), rows, Y, rows, None, len(rows), options, seconds=flows.seconds, late=flows.late)
        shard = replace(shard, metric_types=flows.metric_types)
        Y, counts, _ = as_rates(Y, shard, alone(choose_counters(Tree(), Y, shard, Choices())))
        if counts.counters:
            remarks.notes.append(f"flows: turned {counts.counters:,} counters into rates (data.counters)")
    return replace(flows, values=Y)


def link_loads(flows: Table, routing: Table) -> Array:
    """A link's load is missing whenever one of its flows is."""
    require_dense_fits(routing.values.shape[0], flows.values.shape[1], "the link loads", "Solve a part at a time")
    # Stored as CSR, a flow that does not cross a link cannot pass its NaN on to it.
    R = sparse.csr_array(routing.values, copy=True)
    R.eliminate_zeros()
    loads: Array = R @ flows.values
    return loads
