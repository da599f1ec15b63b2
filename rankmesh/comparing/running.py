"""Checking a comparison, and then running it one seed after another, so that a part of it is a fair one too."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path

from rankmesh.api import run_dataset
from rankmesh.comparing import folder as stored
from rankmesh.comparing.contenders import Contender, Methods, check_contenders, parse_contenders
from rankmesh.comparing.findings import Findings
from rankmesh.comparing.instance import Instance, fix_instance
from rankmesh.comparing.trial import Trial
from rankmesh.report.words import number
from rankmesh.sweep.grid import parse_seeds
from rankmesh.text import counted
from scenarios.data import build_dataset
from scenarios.dataset import Dataset
from scenarios.errors import InputError, StorageError
from scenarios.run.runner import require_broker_for_workers
from scenarios.schema import Scenario, with_overrides
from scenarios.store.folder import Record

Seeds = str | int | Iterable[int] | None
OnEvent = Callable[[Record], None] | None


@dataclass(frozen=True)
class Hosting:
    workers: int = 0
    tell: Callable[[str], None] = lambda _: None
    """Gets each line of progress."""
    watching: Callable[[], contextlib.AbstractContextManager[OnEvent]] = contextlib.nullcontext
    """Entered for each run. It yields what to call with the records of the trace."""


def run_comparison(
    name: str, scenario: Scenario, methods: Methods, seeds: Seeds, out: Path | None, force: bool, hosting: Hosting
) -> Findings:
    """Bad input is refused before the folder is touched. After Ctrl-C, it returns with the runs that have ended."""
    contenders, shared = parse_contenders(methods), _shared(scenario)
    require_broker_for_workers(shared, hosting.workers)
    problems = [with_overrides(shared, {"seed": seed}) for seed in _seed_list(seeds, shared)]
    dataset = _dataset(problems[0])
    scenarios = check_contenders(contenders, problems[0], dataset)
    supervisions: list[str] = [one.solver.supervision for one in scenarios]
    findings = Findings(name, shared, contenders, supervisions, [one.seed for one in problems], out)
    stored.check_folder(findings, force)
    for line in dataset.notes:
        hosting.tell(line)
    # A shared setting that only some contenders read, such as solver.step, is no mistake.
    idle = [line for line in scenarios[0].unused_settings() if all(line in one.unused_settings() for one in scenarios)]
    _warn(findings, idle, hosting)
    first = fix_instance(problems[0], dataset)
    with stored.claimed(findings):
        try:
            for problem in problems:
                _run_seed(findings, problem, first if problem is problems[0] else None, hosting)
        except KeyboardInterrupt:
            findings.interrupted = True
        stored.write_tables(findings)
    return findings


def _shared(scenario: Scenario) -> Scenario:
    if scenario.watch.source is not None:
        raise InputError("watch.source makes this scenario a stream, which has no optimum to compare on. Remove it")
    settings: dict[str, object] = {"answer.incidents": False, "answer.fills": False}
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


def _dataset(problem: Scenario) -> Dataset:
    """Without the warnings about the scenario's own method, which no contender need be."""
    dataset, idle = build_dataset(problem), problem.unused_settings()
    return replace(dataset, warnings=tuple(line for line in dataset.warnings if line not in idle))


def _warn(findings: Findings, warnings: Sequence[str], hosting: Hosting) -> None:
    for warning in warnings:
        if warning not in findings.warnings:
            findings.warnings.append(warning)
            hosting.tell(f"warning: {warning}")


def _run_seed(findings: Findings, problem: Scenario, instance: Instance | None, hosting: Hosting) -> None:
    try:
        instance = instance or fix_instance(problem, _dataset(problem))
    except InputError as error:
        findings.trials += [Trial(one.name, problem.seed, "failed", str(error)) for one in findings.contenders]
        hosting.tell(f"seed {problem.seed}: failed: {error}")
        return
    optimum = instance.optimum
    findings.optima.append(optimum)
    _warn(findings, instance.warnings, hosting)
    hosting.tell(f"seed {optimum.seed}: the optimum is {optimum.objective:.9g}, proved to {number(optimum.gap, 2)}")
    for contender in findings.contenders:
        trial, interrupted = _run_trial(contender, instance, findings.folder, hosting)
        findings.trials.append(trial)
        count = f"{len(findings.trials)}/{len(findings.contenders) * len(findings.seeds)}"
        rounds = f" after {counted(int(trial.totals['rounds']), 'round')}" if trial.totals else ""
        hosting.tell(f"[{count}] {contender.name}, seed {trial.seed}: {trial.status}{rounds}")
        if interrupted:
            raise KeyboardInterrupt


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
                {"out": path, "workers": hosting.workers, "on_event": on_event},
                keep_inputs=instance.derived,
            )
    except StorageError:
        raise
    except Exception as error:  # A method that is still being written may raise anything.
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return Trial(contender.name, seed, "failed", reason, place if path and path.exists() else None), False
    return Trial.of(contender.name, result, instance.optimum, place), interrupted
