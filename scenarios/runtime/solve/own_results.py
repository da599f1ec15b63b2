"""The results of a private split, which each worker keeps to itself and writes for its own agents' rows."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from agents.notes import RowsPrepared, TablePrepared
from agents.prepare.rows import prepare
from agents.shard import Shard
from scenarios.dataset import Dataset
from scenarios.runtime.shards import Assignment
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.estimate import Assembler
from scenarios.runtime.solve.observer import Observer
from scenarios.runtime.solve.runner import Outcome, open_folder, outcome_of
from scenarios.runtime.solve.telemetry import unpacked
from scenarios.runtime.solve.worker import Worker
from scenarios.runtime.steps import prepared
from scenarios.store.folder import RunFolder
from scenarios.store.outline import Outline


def write_own_results(assignment: Assignment, worker: Worker, ending: Ending, shard: Shard, out: Path) -> Outcome:
    """A run folder like any other, but of this agent's rows alone."""
    n, plan, outline = shard.index, assignment.plan, assignment.outlines[shard.index]
    given, assembler = _dataset_of(shard, outline), Assembler(outline, plan.options, None)
    notes, agent = [note for note in worker.kept if note["agent"] == n], worker.host.agents.get(n)
    choices = agent and agent.node.choices
    for note in notes:
        if note["event"] == "rows_prepared":
            assembler.take(unpacked(RowsPrepared, note["content"]), n)
    if choices:
        assembler.take(TablePrepared(choices, prepare(shard, choices).counts), n)

    # Only a result of the epoch that the run ended in is covered by its verdict.
    results, epoch = dict(ending.results), ending.results.get(n, {}).get("epoch")
    for note in notes:
        if note["event"] == "result" and note["epoch"] == epoch:
            results[n] = note
    tally = worker.tally()
    tally.memories = {m: memory for m, memory in tally.memories.items() if m == n and not results}
    with contextlib.closing(RunFolder(out)) as folder:
        open_folder(folder, plan.scenario, outline, given if len(shard.rows) else None, resuming=False)
        observer = Observer(plan, assembler, folder.append)
        observer.start_clock(tally.time)
        observer.begin()
        observer.rounds = max((note.get("round", 0) for note in notes), default=0)
        outcome = outcome_of(assembler, observer, replace(ending, results=results), tally, [], folder)
    return replace(outcome, dataset=prepared(given, choices) if choices else given)


def _dataset_of(shard: Shard, outline: Outline) -> Dataset:
    R, count = shard.R, len(shard.flows)
    if R is not None:
        R = R @ csr_array((np.ones(count), (np.arange(count), shard.flows)), (count, shard.total_flows))
    labels = outline.row_labels, outline.column_labels, outline.flow_labels
    axes: dict[str, Any] = {key: getattr(shard, key) for key in ("seconds", "late", "metric_types")}
    axes |= {"turned": outline.turned, "corner": outline.corner}
    return Dataset(outline.problem, shard.Y, R, outline.owners, outline.network, *labels, **axes)
