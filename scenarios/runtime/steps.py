"""Which steps a run takes before and after (P1), what they did in words, and the runner's own prepared copy."""

from dataclasses import fields, replace

import numpy as np
from scipy import sparse

from agents.model.problem import Choices, Counts
from agents.network.collectives import Tree, alone
from agents.prepare.rows import choose, prepare
from agents.shard import Options, Questions, Shard, Steps
from readers.wording import counted
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.schema import Scenario

MOST_FILLED = 5_000_000
MOST_SCORED = 25_000_000
"""Cells. Both steps hold dense tables, and beyond the first no completed.csv is written anyway."""
MOST_LINKS = 4000
"""The root learns its model by inverting a links x links matrix some dozens of times."""
NO_DAYS = "answer.per_day needs dated readings. Or set answer.period to the number of slots in a day"
_FOR_LASSO = ("intercept", "standardise")
_NEEDED = {
    "counters": "some rows look like counters",
    "centre": "the rows' offsets dwarf their changes",
    "scale_rows": "the rows' noise levels differ widely",
    "robust_noise": "a few readings are thousands of times further out than the rest",
    "intercept": "the targets are not centred",
    "standardise": "the regressors' spreads differ widely",
}
_BY_LAMBDAS = "the lambdas that you gave are for the data as it is. Leave them out"
_BY_SCALING = "data.scale_rows turns that step off. Leave it out"
_NO_MARKERS = (
    "a private run leaves out data.markers, the search for values such as -999 that stand for a gap. Name any in "
    "data.missing, and set data.markers = false to silence this"
)
_NO_MIRROR = "a private run does not fill a gap from the reverse path, since another agent holds that reading"
_ROUGH = (
    "the columns have gaps in different rows, and the problem is too large to correct the intercepts for that, so the "
    "coefficients are less accurate. Solve the columns one at a time, or set data.intercept = false if there is none"
)


def steps_for(scenario: Scenario, dataset: Dataset) -> Steps:
    return Steps(**{step.name: _mode(step.name, scenario, dataset) for step in fields(Steps)})


def _mode(step: str, scenario: Scenario, dataset: Dataset) -> str:
    wanted, lasso = scenario.step(step), scenario.problem == "lasso"
    if step not in ("scale_rows", "markers") and (step in _FOR_LASSO) != lasso:
        return "off"
    if step == "markers" and scenario.solver.private:
        if wanted:
            raise InputError("data.markers compares readings, so a private run cannot. Name the values in data.missing")
        return "off"
    if wanted is not None:
        return "on" if wanted else "off"
    if not _is_users_table(dataset):
        return "off"
    if lasso and scenario.data.scale_rows is True:
        return "warn"  # Means over rows that are then scaled would no longer be their means.
    return "warn" if scenario.gives_a_lambda and step != "limit_fills" else "auto"


def questions_for(scenario: Scenario, dataset: Dataset) -> Questions:
    answer, (rows, columns) = scenario.answer, dataset.Y.shape
    incidents = scenario.problem in ("anomalies", "rpca") and answer.incidents is not False
    fills = scenario.problem == "completion" and answer.fills is not False
    if answer.fills == "auto":
        switched_off = scenario.data.prepare == "none" or scenario.format == 1 or scenario.gives_a_lambda
        fills &= _is_users_table(dataset) and rows * columns <= MOST_FILLED and not switched_off
    elif fills and rows * columns > MOST_SCORED:
        raise InputError(f"answer.fills takes tables of up to {MOST_SCORED:,} cells. Remove it")
    threshold = None if answer.threshold == "auto" else answer.threshold
    period = None if answer.period == "auto" else 0 if answer.period == "none" else answer.period
    if answer.per_day is not None and dataset.seconds is None and not period:
        raise InputError(NO_DAYS)
    incidents &= answer.incidents is True or not is_too_large(dataset)
    return Questions(incidents, threshold, fills, period, answer.per_day)


def is_too_large(dataset: Dataset) -> bool:
    """To find incidents in."""
    (rows, columns), R = dataset.Y.shape, dataset.R
    if max(rows, len(dataset.flow_labels) / 4) * columns > MOST_SCORED:
        return True
    return R is not None and rows > MOST_LINKS


def left_out_in_private(scenario: Scenario, dataset: Dataset, mirrored: bool) -> tuple[str, ...]:
    """A warning for each step that an open run would take, and that cannot work by sums."""
    markers = scenario.step("markers") is None and _is_users_table(dataset)
    mirrored &= questions_for(scenario, dataset).fills
    return tuple(words for words, applies in ((_NO_MARKERS, markers), (_NO_MIRROR, mirrored)) if applies)


def _is_users_table(dataset: Dataset) -> bool:
    """Generated data stays the paper's, a spectrum map prepares its own, and a large sparse table must stay sparse."""
    stays_sparse = sparse.issparse(dataset.Y) and dataset.Y.shape[0] * dataset.Y.shape[1] > MOST_FILLED
    return dataset.truth is None and "grid" not in dataset.extras and not stays_sparse


def _as_one_shard(dataset: Dataset, steps: Steps) -> Shard:
    rows, flows = np.arange(dataset.Y.shape[0]), np.arange(len(dataset.flow_labels))
    options = Options(dataset.problem, steps=steps)
    shard = Shard(0, 1, (), rows, dataset.Y, flows, dataset.R, len(flows), options)
    return replace(shard, seconds=dataset.seconds, late=dataset.late, metric_types=dataset.metric_types)


def choices_for(scenario: Scenario, dataset: Dataset) -> Choices:
    """What the agents would choose."""
    return alone(choose(Tree(), _as_one_shard(dataset, steps_for(scenario, dataset))))


def prepared(dataset: Dataset, choices: Choices) -> Dataset:
    """With rates for counters and gaps for markers, and with the Y and R that are solved."""
    if not choices.change_the_rows:
        return dataset
    with np.errstate(all="ignore"):
        rows = prepare(_as_one_shard(dataset, Steps()), choices)
    R: object = rows.shard.R
    if R is not None and len(rows.shard.flows) < len(dataset.flow_labels):
        places = np.arange(len(rows.shard.flows)), rows.shard.flows
        R = R @ sparse.csr_array((np.ones(len(places[0])), places), (len(places[0]), len(dataset.flow_labels)))
    return replace(dataset, Y=rows.readings, row_scale=rows.scale, solved=(rows.shard.Y, R))


def lines_of(choices: Choices, counts: Counts, dated: bool) -> dict[str, str]:
    """One line for each step that was taken, by its key."""
    lines, robust = {}, []
    if choices.markers:
        values = ", ".join(f"{value:.10g}" for value in choices.markers)
        lines["markers"] = f"took {values} as a gap in {counted(counts.markers, 'cell')}, as --missing would"
    if counts.counters:
        rates = f"turned {counted(counts.counters, 'counter')} into rates per {'second' if dated else 'slot'}"
        falls = [counted(count, noun) for count, noun in ((counts.wraps, "wrap"), (counts.resets, "reset")) if count]
        lines["counters"] = f"{rates}, across {' and '.join(falls)}" if falls else rates
    if choices.centre:
        lines["centre"] = "took each row's median from it"
    if choices.scale_rows:
        lines["scale_rows"] = "divided each row by its own noise level"
    if counts.wild:
        robust.append(f"kept {counted(counts.wild, 'wild reading')} out of the objective")
    if choices.noise_limit is not None:
        robust.append("held the noise level to what the rows' course in time shows")
    if robust:
        lines["robust_noise"] = ", and ".join(robust)
    if choices.target_means is not None:
        lines["intercept"] = "fitted an intercept"
    if choices.feature_weights is not None:
        lines["standardise"] = "brought the regressors to one spread"
    return {f"data.{key}": line for key, line in lines.items()}


def warnings_of(choices: Choices) -> list[str]:
    values = [f"{value:.10g}" for value in choices.suspects]
    suspects = [f"{x} recurs far from the other readings. If it marks a gap, give --missing={x}" for x in values]
    declined = [
        f"{_NEEDED[step]}, but {_BY_SCALING if step in _FOR_LASSO and choices.scale_rows else _BY_LAMBDAS}, or set "
        f"data.{step} to true, or to false to silence this"
        for step in choices.declined
    ]
    return suspects + declined + [_ROUGH] * choices.rough_intercepts
