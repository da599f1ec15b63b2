"""What every process of a run derives from the scenario and the network, and the dealing of shards."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agents.model.gram_step import gram_bytes, is_affordable
from agents.model.problem import Setup
from agents.shard import LEAST_PRIVATE, Changes, Compression, Options, Shard, Timing
from agents.types import Indices
from broker.faults import FaultPlan
from scenarios.dataset import Dataset, Matrix, Network
from scenarios.errors import InputError
from scenarios.runtime import faults, plugins
from scenarios.runtime.directions import network_for
from scenarios.runtime.faults import Action
from scenarios.runtime.pairing import require_offered
from scenarios.runtime.steps import left_out_in_private, questions_for, steps_for
from scenarios.schema import Scenario
from scenarios.store.outline import Outline

SIZES = 1e-100, 1e100
"""Beyond these, sums of squares leave the range of float64."""


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    network: Network
    options: Options
    timing: Timing
    faults: FaultPlan
    actions: list[Action]
    largest_message: int
    """A rough size in bytes, for time-outs and the embedded broker's logs."""
    setup: Setup | None = None
    """What the agents start from, where an observer supervises them."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, network: Network, shape: tuple[int, int, int], data: Dataset | None = None) -> Self:
        """`shape` is (L, T, F). Without the `data`, nothing is prepared or answered.

        The plan's scenario spells out the method's parameters, and its network is directed only if it is used so.
        """
        solver, plan = scenario.solver, faults.fault_plan(scenario, network)
        plugins.require(solver.penalty, solver.method)
        settings: dict[str, Any] = {key: None if value == "auto" else value for key, value in solver}
        compression = Compression(*(settings.pop(key) for key in ("compression", "bits", "top_share")))
        changes = _changes(scenario, len(network.names))
        settings |= {"compression": compression, "changes": changes}
        no_tree = solver.max_staleness or solver.supervision == "observer" or compression.any or changes.any
        # `tree` is the quicker under loss and with slow agents too; benchmarks/choice.py measures that.
        settings["method"] = settings["method"] or ("edge" if no_tree else "tree")
        settings["precision"] = solver.precision
        settings["params"], unread = plugins.params_for(settings["method"], solver.params)
        scenario = scenario.model_copy(update={"solver": solver.model_copy(update={"params": settings["params"]})})
        if data is not None:
            settings |= {"steps": steps_for(scenario, data), "questions": questions_for(scenario, data)}
        options = Options(scenario.problem, seed=scenario.seed, sample_every=scenario.output.trace_every, **settings)
        require_offered(options, scenario)
        network, warnings = network_for(options, scenario, network, plan)
        rows, columns, flows = shape
        if options.private:
            rows = max(columns, flows * (scenario.problem == "lasso"))  # Its sums are squares, however few the rows.
            warnings += left_out_in_private(scenario, data, _mirror(data) is not None) if data else ()
        plugins.require_norm(options, columns)
        largest = 8 * columns * max(min(rows, columns, 500), flows if scenario.problem != "rpca" else 0) + 1000
        # Markers and folds can give each column its own gaps, and so its own Gram matrix.
        gram = gram_bytes(rows, flows, columns) * (scenario.problem == "lasso" and is_affordable(flows, columns))
        timing = faults.timing(scenario, plan, network, max(largest, gram))
        actions = faults.actions(scenario, network)
        return cls(scenario, network, options, timing, plan, actions, largest, warnings=unread + warnings)

    @property
    def step_seconds(self) -> float:
        return self.scenario.transport.step_ms / 1000


def _changes(scenario: Scenario, agents: int) -> Changes:
    faults, radius = scenario.faults, scenario.network.radius
    if not faults.links_down and not faults.speed:
        return Changes()
    from scenarios.data.graphs import default_radius

    reach = default_radius(agents) if radius == "auto" else radius
    return Changes(faults.links_down, faults.speed, reach, scenario.transport.step_ms / 1000)


def shape_of(outline: Outline) -> tuple[int, int, int]:
    return len(outline.row_labels), len(outline.column_labels), len(outline.flow_labels)


def as_solved(dataset: Dataset) -> tuple[Matrix, Matrix | None]:
    return dataset.solved or (dataset.Y, dataset.R)


def deal(dataset: Dataset, plan: Plan, only: int | None = None) -> list[Shard]:
    """One shard per agent. Each holds copies, so that no array leads back to another agent's rows.

    With `only`, the dataset is that agent's part of a private run, and no other gets a shard.
    """
    Y, R, mirror = dataset.Y, dataset.R, None if plan.options.private else _mirror(dataset)
    for name, matrix in (("observations", Y), ("routing", R)):
        values = np.zeros(0) if matrix is None else matrix if isinstance(matrix, np.ndarray) else matrix.data
        peak = np.nanmax(np.abs(values), initial=0.0)
        if peak and not SIZES[0] < peak < SIZES[1]:
            raise InputError(f"the largest entry of the {name} is {peak:g}; rescale it to between 1e-100 and 1e100")
    if plan.options.private:
        require_company(len(np.unique(dataset.owners) if only is None else dataset.network.names))
    shards, neighbours, routers = [], dataset.network.neighbours, dataset.router_map
    for n, rows in enumerate(Outline.of(dataset).rows_of()) if only is None else [(only, np.arange(Y.shape[0]))]:
        flows, own = rows.copy() if dataset.problem == "rpca" else np.zeros(0, np.int64), None
        if R is not None:
            block = R[rows]
            flows = np.flatnonzero(np.asarray(abs(block).sum(axis=0)).ravel())
            own = _best_form(block[:, flows])
        shared = len(dataset.flow_labels), plan.options, plan.timing
        late = None if dataset.late is None else dataset.late[rows]
        metric_types = None if dataset.metric_types is None else dataset.metric_types[rows]
        axes: tuple[Any, Any, Any, Any] = dataset.seconds, late, mirror, metric_types
        shard = Shard(n, len(neighbours), neighbours[n], rows.copy(), Y[rows], flows, own, *shared, *axes)
        receivers, senders = plan.network.ends_at(n)
        shards.append(replace(shard, receivers=receivers, senders=senders, routers=routers))
    return shards


def require_company(owners: int) -> None:
    if owners < LEAST_PRIVATE:
        raise InputError(
            f"solver.private needs {LEAST_PRIVATE} or more agents with rows, not {owners}. With fewer, an agent could "
            "take its own term from a total, and see the other's"
        )


def _mirror(dataset: Dataset) -> Indices | None:
    columns = {label: place for place, label in enumerate(dataset.column_labels)}
    if dataset.problem != "completion" or sorted(columns) != sorted(dataset.row_labels):
        return None
    return np.array([columns[label] for label in dataset.row_labels])


def _best_form(R: Matrix) -> Matrix:
    """Sparse products only pay on a block that is both large and nearly empty."""
    if isinstance(R, np.ndarray):
        return np.array(R, order="C")
    return R if R.shape[0] * R.shape[1] > max(200_000, 30 * R.nnz) else R.toarray()
