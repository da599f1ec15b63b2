"""Solving and running from Python.

A run has a thread and an event loop of its own. The caller's loop, such as a notebook's, is then neither needed nor
held up by the agents' arithmetic.
"""

import asyncio
import contextlib
import inspect
import threading
import warnings
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

from broker.loop import new_loop, run_in_loop
from rankmesh.loading import load_run
from rankmesh.result import Location, Result, report_on
from rankmesh.results.axes import Axes
from rankmesh.results.exports import protect_files, write_exports
from scenarios.building import dataset_from_objects
from scenarios.dataset import Dataset, Problem
from scenarios.errors import InputError
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import is_finished, resume_run, run_scenario
from scenarios.schema import Scenario, load_scenario, scenario_from_dict, with_overrides
from scenarios.store.folder import SCENARIO, Record, is_watch

Auto = Literal["auto"]
_Job = Callable[[Controls], Awaitable[Result]]


class RunOptions(TypedDict, total=False):
    """The keywords that `solve` and `run` share. Those from `method` on are short for a scenario key."""

    out: Location | None
    force: bool
    workers: int
    on_event: Callable[[Record], None] | None
    settings: Mapping[str, Any] | Sequence[str] | None
    method: str
    lambda_nuclear: float | Auto
    lambda_l1: float | Auto
    rank: int | Auto
    max_rounds: int
    tolerance: float
    judge: Literal["average", "worst"]
    penalty: str
    nonnegative: bool
    select: Literal["noise", "holdout", "cv"]
    seed: int
    agents: int
    transport: Literal["mqtt", "virtual"]
    time_axis: Literal["auto", "rows", "columns"]
    missing: float | str | Sequence[float | str]


_INPUT_KEYS = ("data.observations", "data.routing", "data.owners", "network.edges", "data.links")
_SOLVER_KEYS = "method lambda_nuclear lambda_l1 rank max_rounds tolerance judge penalty nonnegative select"
_SHORT_KEYS = {
    **{key: f"solver.{key}" for key in _SOLVER_KEYS.split()},
    **{"seed": "seed", "agents": "network.agents", "transport": "transport.kind"},
    **{"time_axis": "data.time_axis", "missing": "data.missing"},
}


def solve(
    problem: Problem,
    data: object,
    *,
    routing: object = None,
    owners: object = None,
    edges: object = None,
    links: object = None,
    query: str | None = None,
    last: str | None = None,
    step: float | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Solve `problem` for `data`: an array (NaN or masked is missing), a sparse matrix, a frame, or a file's path.

    It may also be a Prometheus URL, with a `query`, a length of time such as `last="6h"`, and perhaps a `step`.
    Nothing is written unless `out` names a folder. `settings` takes any scenario key, as in `{"faults.loss": 0.3}`.
    Bad input raises `InputError`. A run that does not converge raises nothing, so check `Result.converged`.
    """
    return _Running(
        _solving(problem, (_readings(data, query, last, step), routing, owners, edges, links), options), options
    ).wait()


async def solve_async(
    problem: Problem,
    data: object,
    *,
    routing: object = None,
    owners: object = None,
    edges: object = None,
    links: object = None,
    query: str | None = None,
    last: str | None = None,
    step: float | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """As `solve`. Cancelling it winds the run down first."""
    return await _Running(
        _solving(problem, (_readings(data, query, last, step), routing, owners, edges, links), options), options
    ).finished()


def run(scenario: Location | Mapping[str, Any] | Scenario, **options: Unpack[RunOptions]) -> Result:
    """Run a scenario: a file, a bundled name, or a mapping shaped like the file."""
    return _Running(_running(scenario, options), options).wait()


async def run_async(scenario: Location | Mapping[str, Any] | Scenario, **options: Unpack[RunOptions]) -> Result:
    """As `run`. Cancelling it winds the run down first."""
    return await _Running(_running(scenario, options), options).finished()


def resume(folder: Location, *, workers: int = 0, on_event: Callable[[Record], None] | None = None) -> Result:
    """Continue an interrupted run. One that has finished is only loaded."""
    path = Path(folder).expanduser()

    async def job(controls: Controls) -> Result:
        done = path.is_dir() and (is_watch(path) or is_finished(path))
        return load_run(path) if done else Result.of(await resume_run(path, controls))

    return _Running(job, {"workers": workers, "on_event": on_event}).wait()


def write_report(
    runs: Result | Location | Sequence[Result | Location],
    out: Location | None = None,
    figures: Location | None = None,
    formats: Sequence[str] = ("png", "svg"),
) -> Path:
    """One HTML page on one run, or on several overlaid. By default it is report.html in the first run's folder."""
    given = [runs] if isinstance(runs, Result | str | PathLike) else runs
    if len(given) == 1 and not isinstance(given[0], Result) and is_watch(folder := Path(given[0]).expanduser()):
        from rankmesh.report.compose import write_page
        from rankmesh.report.watch import watch_page
        from rankmesh.watching.folder import Stored

        path = Path(out or folder / "report.html").expanduser()
        exported = None if figures is None else Path(figures).expanduser()
        return write_page(lambda: watch_page(Stored.read(folder)), path, exported, formats)
    return report_on([each if isinstance(each, Result) else load_run(each) for each in given], out, figures, formats)


def _configured(load: Callable[[Any], Scenario], options: Mapping[str, Any]) -> Scenario:
    for key in options.keys() - RunOptions.__optional_keys__:
        near = get_close_matches(key, RunOptions.__optional_keys__, 1)
        advice = f"Did you mean {near[0]}?" if near else 'Give any scenario key as settings={"section.key": value}'
        raise InputError(f"there is no keyword {key!r}. {advice}")
    short = {_SHORT_KEYS[key]: value for key, value in options.items() if key in _SHORT_KEYS and value is not None}
    return with_overrides(load(options.get("settings") or ()), short)


def scenario_of(source: Location | Mapping[str, Any] | Scenario, options: RunOptions) -> Scenario:
    if isinstance(source, Scenario):
        return _configured(partial(with_overrides, source), options)
    if isinstance(source, Mapping):
        return _configured(partial(scenario_from_dict, source, Path.cwd()), options)
    return _configured(partial(load_scenario, Path(source).expanduser()), options)


def run_dataset(
    scenario: Scenario, dataset: Dataset, options: RunOptions, keep_inputs: bool = False
) -> tuple[Result, bool]:
    """One run of several: its result, and whether Ctrl-C was pressed meanwhile. Warnings are left to the caller."""

    async def job(controls: Controls) -> Result:
        return Result.of(await run_scenario(scenario, replace(controls, keep_inputs=keep_inputs), dataset))

    running = _Running(job, options)
    interrupted = running.settle()
    return running.future.result(), interrupted


def _running(source: Location | Mapping[str, Any] | Scenario, options: RunOptions) -> _Job:
    scenario = scenario_of(source, options)

    async def job(controls: Controls) -> Result:
        protect_files(scenario, controls.out, controls.force)
        return Result.of(await run_scenario(scenario, controls))

    return job


def scenario_of_inputs(problem: object, inputs: Sequence[object], options: RunOptions) -> tuple[Scenario, list[str]]:
    """`inputs` go with `_INPUT_KEYS`. The scenario names the paths; the list has the others' keys."""
    given = dict(zip(_INPUT_KEYS, inputs, strict=True))
    paths = {key: Path(source) for key, source in given.items() if isinstance(source, str | PathLike)}
    scenario = with_overrides(
        _configured(partial(scenario_from_dict, {"problem": problem}, Path.cwd()), options), paths
    )
    return scenario, [key for key, source in given.items() if source is not None and key not in paths]


def _readings(data: object, query: str | None, last: str | None, step: float | None) -> object:
    if (isinstance(data, str) and "://" in data) or (query, last, step) != (None, None, None):
        from scenarios.runtime.watch.history import History

        return History.of(data, query, last, step).table
    return data


def _solving(problem: Problem, inputs: Sequence[object], options: RunOptions) -> _Job:
    scenario, in_memory = scenario_of_inputs(problem, inputs, options)

    async def job(controls: Controls) -> Result:
        protect_files(scenario, controls.out, controls.force)
        data, routing, *others = inputs
        if inspect.iscoroutinefunction(data):
            data = await data(scenario, routing, others[-1])
        dataset = dataset_from_objects(scenario, data, routing, *others)
        outcome = await run_scenario(scenario, replace(controls, keep_inputs=bool(in_memory)), dataset)
        # Run again as it stands, a scenario that names no observations would quietly generate some.
        if in_memory and outcome.folder is not None:
            outcome = replace(outcome, scenario=load_scenario(outcome.folder / SCENARIO))
        elif in_memory:
            outcome = replace(outcome, scenario=with_overrides(scenario, dict.fromkeys(in_memory, "(in memory)")))
        return Result.of(outcome, Axes.of(dataset, data, routing, as_flows=scenario.data.rows == "flows"))

    return job


class _Running:
    def __init__(self, job: _Job, options: RunOptions) -> None:
        out, workers = options.get("out"), options.get("workers", 0)
        if not isinstance(workers, int) or workers < 0:
            raise InputError(f"workers must be a whole number from 0, not {workers!r}")
        folder = None if out is None else Path(out).expanduser().absolute()
        self._stop, self._loop = asyncio.Event(), new_loop()
        self._controls = Controls(folder, options.get("force", False), workers, options.get("on_event"), self._stop)
        self.future: Future[Result] = Future()
        self.future.set_running_or_notify_cancel()
        self._thread = threading.Thread(target=self._work, args=(job,), name="rankmesh", daemon=True)

    def _work(self, job: _Job) -> None:
        async def whole() -> Result:
            return await job(self._controls)

        try:
            result = run_in_loop(whole(), self._loop)
            write_exports(result)
        except BaseException as error:
            self.future.set_exception(error)
        else:
            self.future.set_result(result)

    def _wind_down(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed, so the run is over.
            self._loop.call_soon_threadsafe(self._stop.set)

    def _block(self) -> None:
        # In slices, since on Windows an endless wait is deaf to Ctrl-C.
        while not self.future.done():
            wait([self.future], timeout=0.2)

    def _result(self) -> Result:
        result = self.future.result()
        for warning in result.summary["warnings"]:
            warnings.warn(warning, stacklevel=4)
        return result

    def settle(self) -> bool:
        """Run to the end. Returns whether a first Ctrl-C brought that about. A second is raised."""
        try:
            self._thread.start()
            self._block()
        except KeyboardInterrupt:
            self._wind_down()
            self._block()
            return True
        return False

    def wait(self) -> Result:
        """The first Ctrl-C returns the best estimate so far, which would otherwise be lost."""
        if self.settle():
            warnings.warn("the run was interrupted; the result holds the estimate so far", stacklevel=3)
        return self._result()

    async def finished(self) -> Result:
        self._thread.start()
        done = asyncio.wrap_future(self.future)
        try:
            await asyncio.shield(done)
        except asyncio.CancelledError:
            self._wind_down()
            await asyncio.gather(done, return_exceptions=True)
            raise
        return self._result()
