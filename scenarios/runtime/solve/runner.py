"""The ways to run: a scenario from its start, a run folder from its checkpoint, or a split as its coordinator."""

import asyncio
import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from broker.errors import BrokerError
from broker.port import Body
from scenarios.dataset import Array, Dataset
from scenarios.errors import InputError
from scenarios.runtime.controls import Controls, require_broker_for_workers
from scenarios.runtime.plan import Plan, deal, shape_of
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.shards import Manifest, require_own_supervision
from scenarios.runtime.solve.answer import answered
from scenarios.runtime.solve.central_supervisor import CentralSupervisor
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.estimate import Assembler
from scenarios.runtime.solve.observer import Observer
from scenarios.runtime.solve.session import Session, Tally
from scenarios.runtime.solve.simulate import simulate
from scenarios.runtime.solve.summary import final_estimate, summarise
from scenarios.schema import Scenario, changed_inputs, dump_scenario, load_scenario
from scenarios.store import folder as files
from scenarios.store.folder import Record, RunFolder, jsonable
from scenarios.store.outline import Outline

_END_KEYS = ("status", "time", "objective", "worst_objective", "duality_gap", "error_X", "error_A")
_COST_KEYS = ("messages", "bytes_published", "bytes_delivered", "busiest_link", "exchanges", "local_steps")


# With no repr, since asyncio formats its main task's result as it ends, and would print every array.
@dataclass(frozen=True, repr=False)
class Outcome:
    scenario: Scenario
    outline: Outline
    summary: Record
    arrays: dict[str, Array]
    """As in estimate.npz; empty if there was no iterate."""
    trace: list[Record]
    folder: Path | None
    dataset: Dataset | None
    incidents: list[Record] | None = None
    episodes: list[Record] | None = None
    """Both as in answer.json."""


async def run_scenario(scenario: Scenario, controls: Controls | None = None, dataset: Dataset | None = None) -> Outcome:
    from scenarios.building import build_dataset

    controls = controls or Controls()
    _refuse_to_overwrite(controls)
    dataset = dataset or build_dataset(scenario)
    return await _run(scenario, Outline.of(dataset), dataset, controls)


async def coordinate(manifest: Manifest, controls: Controls) -> Outcome:
    """Run a split whose workers are started elsewhere. No data is read."""
    if manifest.scenario.transport.url is None or manifest.scenario.transport.kind != "mqtt":
        raise InputError("a split runs over an outside broker. Give one with --broker mqtt://HOST:PORT")
    require_own_supervision(manifest.scenario)
    _refuse_to_overwrite(controls)
    return await _run(manifest.scenario, manifest.outline, None, controls, split=manifest.name)


def is_finished(path: Path) -> bool:
    """Whether the agents concluded this run, so that there is nothing to resume."""
    summary = files.read_json(path / files.SUMMARY)
    return summary is not None and summary.get("status") not in ("interrupted", "failed")


async def resume_run(path: Path, controls: Controls | None = None) -> Outcome:
    """Continue from the checkpoint, or from the start if there is none."""
    from scenarios.building import build_dataset

    if (path / "compare.json").is_file():
        raise InputError(f"{path} holds a comparison. To go on with it, give the same `rankmesh compare` command again")
    if not (path / files.SCENARIO).is_file():
        raise InputError(f"{path} holds no run: it has no {files.SCENARIO}")
    if is_finished(path):
        raise InputError(f"the run in {path} has finished, so there is nothing to resume")
    scenario = load_scenario(path / files.SCENARIO)
    if changed := changed_inputs(scenario):
        raise InputError(f"cannot resume, since {changed[0]} has changed or is gone. Restore it, or start a new run")
    dataset = build_dataset(scenario)
    return await _run(scenario, Outline.of(dataset), dataset, replace(controls or Controls(), out=path), resuming=True)


def _refuse_to_overwrite(controls: Controls) -> None:
    if controls.out is not None and not controls.force and files.holds_run(controls.out):
        raise InputError(f"{controls.out} already holds a run. Choose another --out, or replace it with --force")


def open_folder(
    folder: RunFolder, scenario: Scenario, outline: Outline, inputs: Dataset | None, resuming: bool
) -> Body | None:
    """Returns the checkpoint to resume from, if any."""
    checkpoint = None
    if resuming and (folder.path / files.CHECKPOINT).exists():
        try:
            checkpoint = files.read_binary(folder.path / files.CHECKPOINT)
        except InputError as error:
            raise InputError(f"{error}. Delete it to resume from the start") from None
    folder.remove(files.SUMMARY, files.ANSWER, *files.DERIVED)
    if not resuming:
        folder.remove(files.CHECKPOINT, files.ESTIMATE, files.TRACE, files.OUTLINE, *files.OF_A_WATCH)
        if inputs is not None:
            from scenarios.building import save_inputs

            scenario = save_inputs(inputs, scenario, folder.path)
        folder.write_scenario(dump_scenario(scenario, folder.path))
    folder.write_outline(outline)
    folder.open_trace(checkpoint["trace_bytes"] if checkpoint else 0)
    return checkpoint


async def _run(
    scenario: Scenario,
    outline: Outline,
    dataset: Dataset | None,
    controls: Controls,
    split: str | None = None,
    resuming: bool = False,
) -> Outcome:
    if scenario.watch.source is not None:
        raise InputError("watch.source makes this scenario a stream. Use `rankmesh run`, or rankmesh.watch in Python")
    require_broker_for_workers(scenario, controls.workers)
    if controls.workers and scenario.solver.private:
        raise InputError("the workers of a private run keep their results. Remove --workers, or use `rankmesh split`")
    plan = Plan.of(scenario, outline.network, shape_of(outline), dataset)
    scenario = plan.scenario
    outline = replace(outline, network=plan.network, warnings=(*outline.warnings, *plan.warnings))
    assembler = Assembler(outline, plan.options, dataset)
    trace: list[Record] = []

    def write(record: Record) -> None:
        trace.append(record)
        if session.folder is not None:
            session.folder.append(record)
        if controls.on_event is not None:
            controls.on_event(record)

    shards, supervisor = deal(dataset, plan) if dataset else [], None
    if dataset is not None and plan.options.supervision == "observer":
        with lean_numerics():
            supervisor = await CentralSupervisor.prepare(dataset, plan, shards)
        plan = replace(plan, setup=supervisor.setup)
    observer = Observer(plan, assembler, write, supervisor, controls.on_sent)
    session = Session(plan, shards, observer, None, controls.stop or asyncio.Event())
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(lean_numerics())
        connection = None
        if scenario.transport.kind == "mqtt":
            from scenarios.runtime.connecting import connected
            from scenarios.runtime.solve import brokered

            # Before the folder is touched, so that a wrong URL costs nobody an earlier run.
            patience = scenario.transport.start_timeout if split else 0.0
            try:
                connection = await stack.enter_async_context(connected(plan, session.stop, patience, controls.keeper))
            except BrokerError as error:
                raise InputError(str(error)) from None
        if controls.out is not None:
            session.folder = stack.enter_context(contextlib.closing(RunFolder(controls.out)))
            inputs = replace(dataset, network=plan.network) if dataset and controls.keep_inputs else None
            session.checkpoint = open_folder(session.folder, scenario, outline, inputs, resuming)
            trace += files.read_trace(controls.out)[0]
        if connection is None:
            ending, tally = await simulate(session)
        else:
            ending, tally = await brokered.run_brokered(session, connection, outline, controls.workers, split)
        return outcome_of(assembler, observer, ending, tally, trace, session.folder)


def outcome_of(
    assembler: Assembler,
    observer: Observer,
    ending: Ending,
    tally: Tally,
    trace: list[Record],
    folder: RunFolder | None,
) -> Outcome:
    """Put the agents' results together, and write them."""
    observer.stop_clock()
    observer.flush()
    with np.errstate(all="ignore"):
        estimate = final_estimate(assembler, ending, tally)
        answer = answered(assembler.outline, ending.results)
        summary = summarise(assembler, observer, ending, tally, estimate, answer, trace)
        arrays = (
            {} if estimate is None else assembler.arrays(estimate, observer.plan.scenario.output.dense) | answer.arrays
        )
        lists = jsonable(answer.lists or {})
    ended = {key: summary[key] for key in (*_END_KEYS, *_COST_KEYS)}
    observer.write({"event": "end", "round": summary["rounds"], **ended})
    if folder is not None:
        if arrays:
            folder.write_estimate(arrays)
        if lists:
            folder.write_answer(lists)
        folder.write_outline(assembler.outline)
        folder.write_summary(summary)
        if summary["status"] not in ("interrupted", "failed"):
            folder.remove(files.CHECKPOINT)
    path = None if folder is None else folder.path
    return Outcome(observer.plan.scenario, assembler.outline, summary, arrays, trace, path, assembler.dataset, **lists)
