"""From an agent's readings to the rows that it solves.

`choose` settles, by sums over the tree, what the whole table needs. `prepare` then does that to one agent's rows, and
depends on nothing else, so an agent that restarts or resumes gets the same rows again.
"""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Annotated

import numpy as np

from agents.answers.counters import Steps
from agents.answers.markers import Suspects, without_markers
from agents.answers.regressors import choose_regressors, regressors
from agents.answers.robust import step_noise, with_gaps
from agents.answers.scaling import LEAST_READINGS, RowSizes, TableSizes
from agents.messages import Sum
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Mask, Matrix

FEW_ROWS = 8
"""With no more rows than this, X leaves too few directions free to show the noise, so time must show it."""


class Counters(Sum):
    varying: int
    counting: int


class Facts(Sum):
    sizes: TableSizes
    observed: Mask
    """By slot."""
    lowest: Annotated[float, min]


class Noises(Sum):
    rows: int
    squares: float
    wild: int


@dataclass(frozen=True)
class Prepared:
    shard: Shard
    """With Y and R as they are solved."""
    readings: Matrix
    """In the input's units, with rates for counters and gaps for markers."""
    offset: Array | None = None
    scale: Array | None = None
    with_wild: Array | None = None
    """The shard's Y, but with the wild readings as they came."""
    counts: Counts = Counts()


def choose(tree: Tree, shard: Shard) -> Collective[Choices]:
    if shard.options.problem == "lasso":
        return (yield from choose_regressors(tree, shard, Choices(scale_rows=shard.options.steps.scale_rows == "on")))
    steps, problem, choices = shard.options.steps, shard.options.problem, Choices()

    def markers(suspects: Suspects) -> Choices:
        likely = [one for one in suspects.each if one.is_likely]
        sure = tuple(one.value for one in likely if one.is_sure or steps.markers == "on") * (steps.markers != "warn")
        return Choices(markers=sure, suspects=tuple(one.value for one in likely if one.value not in sure))

    def counters(rows: Counters) -> Choices:
        # Filling the gaps of a counter means giving counts back, so there rates must be asked for.
        mode = "off" if problem == "completion" and steps.counters != "on" else steps.counters
        decided, taken = choices.consider("counters", mode, rows.counting > 0)
        mostly = 2 * rows.counting >= rows.varying
        return (
            replace(decided, counters="all" if mode == "on" else "likely" if mostly else "sure") if taken else decided
        )

    def sizes(facts: Facts) -> Choices:
        decided, scale = choices.consider("scale_rows", steps.scale_rows, facts.sizes.noise_differs(problem))
        solved = facts.sizes.scaled if scale else facts.sizes.plain
        decided, centre = decided.consider("centre", steps.centre, solved.offsets_matter)
        spread = solved.typical_spread * (steps.robust_noise != "off")
        decided = replace(decided, scale_rows=scale, centre=centre, typical_spread=spread)
        empty = tuple(np.flatnonzero(~facts.observed).tolist())
        return replace(decided, empty_slots=empty, nonnegative=facts.lowest >= 0)

    Y = with_gaps(shard.Y)
    if steps.markers != "off":
        choices = yield from tree.decide(Suspects.of(Y), Choices, markers)
        Y = without_markers(Y, choices.markers)
    if steps.counters != "off":
        rows = [Steps.of(row) for row in Y]
        varying = sum(bool(row.wrapped.any()) for row in rows)
        own = Counters(varying, sum(row.must_count(shard.seconds is not None) for row in rows))
        choices = yield from tree.decide(own, Choices, counters)
        Y = _rates(Y, shard, choices)[0]
    own_sizes, lowest = RowSizes.of(Y), float(np.nanmin(Y, initial=0.0))
    choices = yield from tree.decide(Facts(TableSizes.of(own_sizes), (Y == Y).any(axis=0), lowest), Choices, sizes)

    def noise(total: Noises) -> Choices:
        decided, taken = choices.consider("robust_noise", steps.robust_noise, total.wild > 0)
        decided = decided if taken else replace(decided, typical_spread=0.0)
        few = 0 < total.rows <= FEW_ROWS and steps.robust_noise in ("auto", "on")
        return replace(decided, noise_limit=sqrt(total.squares / total.rows)) if few else decided

    scale = own_sizes.noise if choices.scale_rows else np.ones(len(Y))
    wild = Y - own_sizes.clipped(Y, choices.typical_spread * scale, problem) if choices.typical_spread else np.zeros(0)
    telling = [(row[~np.isnan(row)], by) for row, by in zip(Y[: FEW_ROWS + 1], scale, strict=False)]
    noises = [step_noise(row, 2) / by for row, by in telling if len(row) >= 2 * LEAST_READINGS and np.ptp(row)]
    own_noise = Noises(len(noises), float(np.square(noises).sum()), int(np.count_nonzero(np.nan_to_num(wild))))
    return (yield from tree.decide(own_noise, Choices, noise))


def _rates(Y: Array, shard: Shard, choices: Choices) -> tuple[Array, Counts]:
    if choices.counters == "none":
        return Y, Counts()
    Y, counts, dated = Y.copy(), Counts(), shard.seconds is not None
    times = np.arange(Y.shape[1], dtype=float) if shard.seconds is None else shard.seconds
    for place, row in enumerate(Y):
        steps = Steps.of(row)
        # Among counters, a row that hardly moves is an idle one.
        if choices.counters == "all" or (
            steps.could_count() if choices.counters == "likely" else steps.must_count(dated)
        ):
            row[:], wraps, resets = steps.rates(times if shard.late is None else times + shard.late[place])
            counts += Counts(counters=1, wraps=wraps, resets=resets)
    return Y, counts


def prepare(shard: Shard, choices: Choices) -> Prepared:
    if not choices.change_the_rows:
        return Prepared(shard, shard.Y)
    given, problem, R, flows = with_gaps(shard.Y), shard.options.problem, shard.R, shard.flows
    marked = without_markers(given, choices.markers)
    readings, counts = _rates(marked, shard, choices)
    sizes = RowSizes.of(readings)
    offset, scale = sizes.median if choices.centre else None, sizes.noise if choices.scale_rows else None
    weights = np.ones((len(given), 1)) if scale is None else 1 / scale[:, None]

    shift = choices.target_means if offset is None else offset[:, None]
    Y = with_wild = (readings if shift is None else readings - shift) * weights
    if choices.typical_spread:
        clipped = sizes.clipped(readings, choices.typical_spread / weights[:, 0], problem)
        wild = (clipped != readings) & ~np.isnan(readings)
        # With an A of its own a reading can be clipped, and X stays the same. Otherwise it is left out.
        Y = np.where(
            wild, (clipped if shift is None else clipped - shift) * weights if problem == "rpca" else np.nan, Y
        )
        counts += Counts(wild=int(wild.sum()))
    if R is not None and problem == "lasso":
        R, flows = regressors(R, flows, shard.total_flows, choices)
    if R is not None and scale is not None:
        R = R * weights if isinstance(R, np.ndarray) else R.multiply(weights).tocsr()
    counts += Counts(markers=int(np.isnan(marked).sum() - np.isnan(given).sum()))
    return Prepared(replace(shard, Y=Y, R=R, flows=flows), readings, offset, scale, with_wild, counts)
