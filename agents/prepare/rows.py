"""From an agent's readings to the rows that it solves.

`choose` settles, by sums over the tree, what the whole table needs. `prepare` then does that to one agent's rows. It
depends on nothing else, so an agent that restarts or resumes gets the same rows again.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.prepare.counters import as_rates, choose_counters
from agents.prepare.markers import choose_markers, choose_target_markers, without_markers
from agents.prepare.regressors import choose_regressors, regressors
from agents.prepare.scaling import RowSizes, choose_scales
from agents.series.robust import with_gaps
from agents.series.timeline import is_dated
from agents.shard import Shard
from agents.types import Array, Matrix


@dataclass(frozen=True)
class Prepared:
    shard: Shard
    """With Y and R as they are solved."""
    readings: Matrix
    """In the input's units, with rates for counters and gaps for markers."""
    grain: Array
    """For a counter, the rate of one count in a slot. 0 for any other row."""
    offset: Array | None = None
    scale: Array | None = None
    with_wild: Array | None = None
    """The shard's Y, but with the wild readings as they came."""
    counts: Counts = field(default_factory=Counts)


def choose(tree: Tree, shard: Shard) -> Collective[Choices]:
    """Each step sees the rows as the steps before it leave them."""
    steps, Y, choices = shard.options.steps, with_gaps(shard.Y), Choices()
    if shard.options.problem == "lasso":
        if steps.markers != "off":
            choices = yield from choose_target_markers(tree, Y, steps.markers)
        shard = replace(shard, Y=without_markers(Y, choices.markers))
        return (yield from choose_regressors(tree, shard, replace(choices, scale_rows=steps.scale_rows == "on")))
    if steps.markers != "off":
        choices = yield from choose_markers(tree, Y, steps.markers)
        Y = without_markers(Y, choices.markers)
    if steps.counters != "off":
        choices = yield from choose_counters(tree, Y, shard, choices)
        Y = as_rates(Y, shard, choices)[0]
    return (yield from choose_scales(tree, Y, shard.options, choices))


def prepare(shard: Shard, choices: Choices) -> Prepared:
    if not choices.change_the_rows:
        return Prepared(shard, shard.Y, np.zeros(len(shard.rows)))
    given, problem, R, flows = with_gaps(shard.Y), shard.options.problem, shard.R, shard.flows
    marked = without_markers(given, choices.markers)
    readings, counts, counting = as_rates(marked, shard, choices)
    counts += Counts(markers=int(np.isnan(marked).sum() - np.isnan(given).sum()))

    sizes = RowSizes.of(readings)
    offset, scale = sizes.median if choices.centre else None, sizes.noise if choices.scale_rows else None
    shift = choices.target_means if offset is None else offset[:, None]
    weights = np.ones((len(given), 1)) if scale is None else 1 / scale[:, None]

    def solved(M: Array) -> Array:
        return (M if shift is None else M - shift) * weights

    Y = with_wild = solved(readings)
    if choices.typical_spread:
        clipped = sizes.clipped(readings, choices.typical_spread / weights[:, 0], problem)
        wild = np.abs(readings - clipped) > 0
        # With an entry of A to itself, a reading can be clipped and X stays the same. Otherwise it is left out.
        Y = solved(clipped) if problem == "rpca" else np.where(wild, np.nan, Y)
        counts += Counts(wild=int(wild.sum()))
    if R is not None and problem == "lasso":
        R, flows = regressors(R, flows, shard.total_flows, choices)
    if R is not None and scale is not None:
        R = R * weights if isinstance(R, np.ndarray) else R.multiply(weights).tocsr()
    step = np.median(np.diff(shard.seconds)) if shard.seconds is not None and is_dated(shard.seconds) else 1.0
    return Prepared(replace(shard, Y=Y, R=R, flows=flows), readings, counting / step, offset, scale, with_wild, counts)
