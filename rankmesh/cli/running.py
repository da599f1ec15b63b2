"""`run`, `resume` and `list`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.keeper_process import early_keeper
from rankmesh.cli.common import Force, Listen, Out, Settings, Workers, conclude, drive, importing, note, run_folder, say
from rankmesh.cli.watching import follow, start_watch
from rankmesh.text import aligned

if TYPE_CHECKING:
    from scenarios.runtime.solve.runner import Outcome
    from scenarios.runtime.watch.history import History
    from scenarios.schema import Scenario

Report = Annotated[bool, typer.Option("--report", help="Also write report.html.")]


def run(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A .toml file, or a name from `rankmesh list`.")],
    out: Out = None,
    settings: Settings = None,
    force: Force = False,
    workers: Workers = 0,
    report: Report = False,
    listen: Listen = None,
) -> None:
    """Run a scenario."""

    def load() -> "Scenario":
        from scenarios.schema import load_scenario

        return load_scenario(scenario, settings or ())

    raise typer.Exit(start(load, Path(scenario).stem, out, force=force, workers=workers, report=report, listen=listen))


def start(
    load: "Callable[[], Scenario]",
    name: str,
    out: Path | None,
    *,
    force: bool,
    workers: int,
    report: bool,
    listen: str | None,
    history: "History | None" = None,
) -> int:
    with importing():
        scenario = load()
    if scenario.watch.source is None or history:
        return _solve(scenario, name, out, force, workers, report, listen, history)
    return start_watch(scenario, name, out, force, workers, report, listen)


def _solve(
    scenario: "Scenario",
    name: str,
    out: Path | None,
    force: bool,
    workers: int,
    report: bool,
    listen: str | None,
    history: "History | None",
) -> int:
    """Read the inputs and say how, before the wait for the run, so that a misreading can be stopped at once."""
    with early_keeper(scenario.transport.kind == "mqtt" and scenario.transport.url is None) as keeper:
        with importing():
            from broker.loop import run_in_loop
            from rankmesh.results.exports import protect_files
            from scenarios.building import build_dataset, dataset_from_objects
            from scenarios.runtime.controls import Controls
            from scenarios.runtime.solve.runner import run_scenario

        protect_files(scenario, out, force)
        table = history and run_in_loop(history.table(scenario))
        dataset = dataset_from_objects(scenario, table) if table else build_dataset(scenario)
        warned = dataset.warnings
        note(*dataset.notes, *(f"warning: {warning}" for warning in warned))
        with run_folder(out, name) as folder:

            async def job(controls: Controls) -> "Outcome":
                return await run_scenario(scenario, replace(controls, keep_inputs=bool(history)), dataset)

            return drive(
                job,
                out=folder,
                force=force,
                workers=workers,
                report=report,
                warned=warned,
                keeper=keeper,
                listen=listen,
            )


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of an interrupted or killed run.")],
    workers: Workers = 0,
    report: Report = False,
    listen: Listen = None,
) -> None:
    """Continue a run or a watch from its last checkpoint."""
    from rankmesh.loading import load_run
    from scenarios.runtime.solve.runner import is_finished, resume_run
    from scenarios.store.folder import is_watch

    if is_watch(folder):
        from rankmesh.watching.runner import resume_watch

        raise typer.Exit(follow(resume_watch, folder, False, workers, report, listen))
    if folder.is_dir() and is_finished(folder):
        note(f"the run in {folder} has already finished")
        raise typer.Exit(conclude(load_run(folder), report=report))
    raise typer.Exit(drive(partial(resume_run, folder), out=folder, workers=workers, report=report, listen=listen))


def list_scenarios() -> None:
    """List the bundled scenarios."""
    from scenarios.schema import bundled

    say(*(line.lstrip() for line in aligned(list(bundled().items()))))
