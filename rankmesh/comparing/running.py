"""Checking a comparison, and then running it one seed after another, so that a part of it is a fair one too."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import isclose
from numbers import Integral
from pathlib import Path

from rankmesh.api import run_dataset
from rankmesh.comparing import folder as stored
from rankmesh.comparing.contenders import Contender, Methods, check_contenders, parse_contenders
from rankmesh.comparing.findings import Findings
from rankmesh.comparing.instance import Instance, fix_instance
from rankmesh.comparing.trial import COSTS, Trial
from rankmesh.loading import load_run
from rankmesh.report.words import number
from rankmesh.sweep.grid import parse_seeds
from rankmesh.text import counted
from scenarios.building import build_dataset, dataset_from_objects
from scenarios.dataset import Dataset
from scenarios.errors import InputError, StorageError
from scenarios.runtime.controls import require_broker_for_workers
from scenarios.runtime.directions import allows_directed
from scenarios.runtime.solve.runner import is_finished
from scenarios.schema import Scenario, with_overrides
from scenarios.store.folder import Record

SAME_LAMBDA = 1e-8
"""Another machine or release may choose other lambdas, and so another problem."""

Seeds = str | int | Iterable[int] | None
OnEvent = Callable[[Record], None] | None


@dataclass(frozen=True)
class Hosting:
    workers: int = 0
    tell: Callable[[str], None] = lambda _: None
    """Gets each line of progress."""
    watching: Callable[[], contextlib.AbstractContextManager[OnEvent]] = contextlib.nullcontext
    """Entered for each run. It yields what to call with the records of the trace."""


@dataclass(frozen=True)
class Request:
    name: str
    scenario: Scenario
    methods: Methods
    seeds: Seeds
    out: Path | None
    force: bool
    best_by: str
    inputs: tuple[object, ...] = ()
    """The data, routing, owners, edges and links, if any of them is in memory."""

    def dataset(self, problem: Scenario) -> Dataset:
        """Without the warnings about the scenario's own method, which no contender need be."""
        dataset = dataset_from_objects(problem, *self.inputs) if self.inputs else build_dataset(problem)
        idle = problem.unused_settings()
        return replace(dataset, warnings=tuple(line for line in dataset.warnings if line not in idle))


def run_comparison(request: Request, hosting: Hosting) -> Findings:
    """Bad input is refused before the folder is touched. After Ctrl-C, it returns with the runs that have ended."""
    if request.best_by not in COSTS:
        raise InputError(f"a grid's best point is chosen by one of {', '.join(COSTS)}, not by {request.best_by!r}")
    contenders, shared = parse_contenders(request.methods), _shared(request.scenario)
    require_broker_for_workers(shared, hosting.workers)
    seeds = _seed_list(request.seeds, shared)
    dataset = request.dataset(with_overrides(shared, {"seed": seeds[0]}))
    if dataset.network.receivers and shared.network.directed and any(allows_directed(one.method) for one in contenders):
        shared = with_overrides(shared, {"network.directed": True})  # Or they would not all have one graph.
    problems = [with_overrides(shared, {"seed": seed}) for seed in seeds]
    plans = check_contenders(contenders, problems[0], dataset)
    supervisions = [plan.options.supervision for plan in plans]
    fingerprint = stored.fingerprint(problems[0], dataset, generated=not (request.inputs or shared.data.observations))
    findings = Findings(
        request.name, shared, contenders, supervisions, seeds, request.out, request.best_by, fingerprint
    )
    resuming = stored.check_folder(findings, request.force)
    for line in dataset.notes:
        hosting.tell(line)
    # A shared setting that only some contenders read, such as solver.step, is no mistake.
    idle = [[*plan.scenario.unused_settings(), *plan.warnings] for plan in plans]
    _warn(findings, [line for line in idle[0] if all(line in lines for lines in idle)], hosting)
    first = fix_instance(problems[0], dataset)
    with stored.claimed(findings, resuming):
        try:
            for problem in problems:
                _run_seed(findings, request, problem, first if problem is problems[0] else None, hosting)
        except KeyboardInterrupt:
            findings.interrupted = True
        stored.write_tables(findings)
    return findings


def _shared(scenario: Scenario) -> Scenario:
    if scenario.watch.source is not None:
        raise InputError("watch.source makes this scenario a stream, which has no optimum to compare on. Remove it")
    settings: dict[str, object] = {"answer.incidents": False, "answer.fills": False}
    if "judge" not in scenario.solver.model_fields_set:
        settings["solver.judge"] = "worst"
    if "kind" not in scenario.transport.model_fields_set:
        settings["transport.kind"] = "mqtt" if scenario.transport.url else "virtual"
    return with_overrides(scenario, settings)


def _seed_list(seeds: Seeds, scenario: Scenario) -> list[int]:
    if seeds is None:
        return [scenario.seed]
    if isinstance(seeds, str):
        seeds = map(int, parse_seeds(seeds))
    given = list(seeds) if isinstance(seeds, Iterable) else [seeds]
    if not given or not all(isinstance(seed, Integral) for seed in given):
        raise InputError(f"seeds must be one or more whole numbers, as in range(5), not {seeds!r}")
    return list(dict.fromkeys(map(int, given)))


def _warn(findings: Findings, warnings: Sequence[str], hosting: Hosting) -> None:
    for warning in warnings:
        if warning not in findings.warnings:
            findings.warnings.append(warning)
            hosting.tell(f"warning: {warning}")


def _run_seed(
    findings: Findings, request: Request, problem: Scenario, instance: Instance | None, hosting: Hosting
) -> None:
    try:
        instance = instance or fix_instance(problem, request.dataset(problem))
    except InputError as error:
        findings.trials += [Trial(one.name, problem.seed, "failed", str(error)) for one in findings.contenders]
        hosting.tell(f"seed {problem.seed}: failed: {error}")
        return
    instance, optimum = replace(instance, derived=instance.derived or bool(request.inputs)), instance.optimum
    findings.optima.append(optimum)
    _warn(findings, instance.warnings, hosting)
    hosting.tell(f"seed {optimum.seed}: the optimum is {optimum.objective:.9g}, proved to {number(optimum.gap, 2)}")
    for contender in findings.contenders:
        kept = _kept_trial(contender, instance, findings.folder)
        trial, interrupted = (kept, False) if kept else _run_trial(contender, instance, findings.folder, hosting)
        findings.trials.append(trial)
        findings.kept += bool(kept)
        count = f"{len(findings.trials)}/{len(findings.contenders) * len(findings.seeds)}"
        rounds = f" after {counted(int(trial.totals['rounds']), 'round')}" if trial.totals else ""
        hosting.tell(
            f"[{count}] {contender.name}, seed {trial.seed}: {trial.status}{rounds}{', from before' * bool(kept)}"
        )
        if interrupted:
            raise KeyboardInterrupt


def _kept_trial(contender: Contender, instance: Instance, out: Path | None) -> Trial | None:
    """From a run that had come to a result. Any other starts again, since a warm start would bend its curve."""
    optimum = instance.optimum
    place = stored.run_path(contender.folder, optimum.seed)
    if out is None or not is_finished(out / place):
        return None
    run = load_run(out / place)
    pairs = (run.lambda_nuclear, optimum.lambda_nuclear), (run.lambda_l1, optimum.lambda_l1)
    if not all(isclose(then or 0.0, now or 0.0, rel_tol=SAME_LAMBDA) for then, now in pairs):
        return None
    return Trial.of(contender.name, run, optimum, instance.scenario.solver.judge, place)


def _run_trial(contender: Contender, instance: Instance, out: Path | None, hosting: Hosting) -> tuple[Trial, bool]:
    """The trial, and whether Ctrl-C was pressed during it."""
    seed, scenario = instance.optimum.seed, contender.scenario(instance.scenario)
    place = None if out is None else stored.run_path(contender.folder, seed)
    path = out / place if out and place else None
    try:
        with hosting.watching() as on_event:
            result, interrupted = run_dataset(
                scenario,
                instance.dataset,
                {"out": path, "force": True, "workers": hosting.workers, "on_event": on_event},
                keep_inputs=instance.derived,
            )
    except StorageError:
        raise
    except Exception as error:  # A method that is still being written may raise anything.
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return Trial(contender.name, seed, "failed", reason, place if path and path.exists() else None), False
    return Trial.of(contender.name, result, instance.optimum, scenario.solver.judge, place), interrupted
