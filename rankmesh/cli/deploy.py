"""`split`, `worker`, `coordinator` and `sweep`."""

import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rankmesh.cli.common import (
    OTHER_OUTCOME,
    SUCCESS,
    Force,
    Listen,
    Out,
    Settings,
    conclude,
    drive,
    note,
    run_folder,
    say,
)
from rankmesh.text import counted
from scenarios.errors import InputError

if TYPE_CHECKING:
    from scenarios.runtime.shards import Manifest
    from scenarios.runtime.solve.ending import Ending

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A .toml file, or a name from `rankmesh list`.")]
Broker = Annotated[
    str | None, typer.Option(metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT. Default: transport.url.")
]
CaFile = Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate authority to trust for mqtts.")]


def register(app: typer.Typer) -> None:
    for command in (split, worker, coordinator, sweep):
        app.command()(command)


def split(
    scenario: ScenarioName,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="DIR", help="Default: runs/NAME-split.")] = None,
    settings: Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a split that the folder already holds.")] = False,
    compose: Annotated[
        bool, typer.Option("--compose", help="Also write docker-compose.yml, with one container per agent.")
    ] = False,
    acl: Annotated[bool, typer.Option("--acl", help="Also write mosquitto.acl, with one user per agent.")] = False,
    parts: Annotated[
        int | None, typer.Option(metavar="K", min=1, help="With --acl: one user for each `worker --part I/K`.")
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="In a private run: the data is this agent's. Write only its shard."),
    ] = None,
) -> None:
    """Write one shard per agent, and a manifest without data for the coordinator."""
    if parts is not None and not acl:
        raise InputError("--parts only shapes the access list. Add --acl, or leave it out")
    out = out or Path("runs", f"{Path(scenario).stem}-split")
    if agent is not None and compose:
        raise InputError("--compose runs all agents on this machine, and --agent writes one shard. Keep one")
    manifest = write_shards(scenario, out, settings or (), force, compose, acl, parts, agent)
    folder, agents, slots = shlex.quote(str(out)), len(manifest.outline.network.names), manifest.outline.column_labels
    say(f"{counted(agents if agent is None else 1, 'shard')} in {out}")
    if acl:
        users = f"part-1 to part-{parts}" if parts else f"agent-0 to agent-{agents - 1}"
        say(f"{out / 'mosquitto.acl'} has the users coordinator and {users}")
    if compose:
        say(f"to run: cd {folder} && docker compose up")
    elif agent is not None:
        say(f"split {manifest.name}, of {counted(len(slots), 'column')} from {slots[0]} to {slots[-1]}")
        say("all agents must see that same line: the name follows from their settings and their columns")
        say("to run:", f"  rankmesh worker {folder} --broker mqtt://HOST:1883")
        say(f"  rankmesh coordinator {folder} --broker mqtt://HOST:1883   # one of you")
    else:
        say("to run, in any order:", f"  rankmesh coordinator {folder} --broker mqtt://HOST:1883")
        say(f"  rankmesh worker {shlex.quote(str(out / 'agent-0.shard'))} --broker mqtt://HOST:1883   # each shard")


def write_shards(
    source: str,
    out: Path,
    settings: Sequence[str],
    force: bool = False,
    compose: bool = False,
    acl: bool = False,
    parts: int | None = None,
    agent: str | None = None,
) -> "Manifest":
    from rankmesh.deploy.splitting import check_folder, own_dataset, split_dataset
    from scenarios.building import build_dataset
    from scenarios.schema import load_scenario, with_overrides

    scenario = load_scenario(source, settings)
    if scenario.transport.kind != "mqtt":
        note("a split runs over MQTT, so the scenario's faults and their times are played on the real clock")
        scenario = with_overrides(scenario, {"transport.kind": "mqtt"})
    check_folder(out, force)
    dataset, only = (build_dataset(scenario), None) if agent is None else own_dataset(scenario, agent)
    note(*dataset.notes, *(f"warning: {warning}" for warning in dataset.warnings))
    return split_dataset(scenario, dataset, out, force, compose, acl, parts, only)


def worker(
    shards: Annotated[list[Path], typer.Argument(metavar="SHARD...", help="Shard files, or a folder of them.")],
    part: Annotated[str | None, typer.Option(metavar="I/K", help="Host only the I-th of K even shares.")] = None,
    broker: Broker = None,
    ca_file: CaFile = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="For a private run's results. Default: a new one under runs/."),
    ] = None,
    force: Force = False,
) -> None:
    """Host agents of a split until their run ends.

    A login is read from RANKMESH_MQTT_USERNAME, and RANKMESH_MQTT_PASSWORD or RANKMESH_MQTT_PASSWORD_FILE.
    """
    from rankmesh.deploy.splitting import choose_shards

    raise typer.Exit(serve_split(choose_shards(shards, part), broker, ca_file, out, force))


def serve_split(
    shards: Sequence[Path],
    broker: str | None,
    ca_file: Path | None = None,
    out: Path | None = None,
    force: bool = False,
) -> int:
    from broker.loop import run_in_loop
    from rankmesh.result import Result
    from rankmesh.results.exports import protect_files
    from scenarios.runtime.shards import read_shards
    from scenarios.runtime.solve.brokered import serve
    from scenarios.runtime.solve.own_results import write_own_results
    from scenarios.store.atomic import storing

    hosting, authority = read_shards(shards), str(ca_file) if ca_file else None
    if not hosting.plan.options.private:
        if out is not None:
            raise InputError("the coordinator writes the results of a split that is not private. Remove --out")
        return _report_ending(run_in_loop(serve(hosting, broker, authority))[0])
    with run_folder(out, "own") as folder:
        places = [folder / f"agent-{shard.index}" for shard in hosting.shards] if len(shards) > 1 else [folder]
        for place in places:
            protect_files(hosting.plan.scenario, place, force)
        with storing(folder):  # Now, since nobody else will have these results.
            folder.mkdir(parents=True, exist_ok=True)
        ending, served = run_in_loop(serve(hosting, broker, authority))
        if not served.kept:
            return _report_ending(ending, "this worker took no part, so it has no results")
        outcomes = [
            write_own_results(hosting, served, ending, *own) for own in zip(hosting.shards, places, strict=True)
        ]
        return max(conclude(Result.of(outcome)) for outcome in outcomes)


def _report_ending(ending: "Ending", otherwise: str = "the coordinator has the results") -> int:
    say(f"{ending.status}: {ending.reason or otherwise}")
    return SUCCESS if ending.status == "converged" else OTHER_OUTCOME


def coordinator(
    folder: Annotated[Path, typer.Argument(metavar="SPLIT", help="A split's folder. Its shards need not be there.")],
    out: Out = None,
    force: Force = False,
    broker: Broker = None,
    ca_file: CaFile = None,
    listen: Listen = None,
) -> None:
    """Start the run of a split, and write its run folder and report. It logs in as `worker` does."""
    with run_folder(out, folder.resolve().name.removesuffix("-split")) as path:
        status = coordinate_split(folder, path, broker, ca_file, force, listen)
    raise typer.Exit(status)


def coordinate_split(
    folder: Path,
    out: Path,
    broker: str | None,
    ca_file: Path | None = None,
    force: bool = False,
    listen: str | None = None,
) -> int:
    from rankmesh.results.exports import protect_files
    from scenarios.runtime.shards import read_manifest
    from scenarios.runtime.solve.runner import coordinate

    overrides = {"transport.url": broker, "transport.ca_file": None} if broker else {}
    manifest = read_manifest(folder, overrides | ({"transport.ca_file": str(ca_file)} if ca_file else {}))
    if out.resolve() == folder.resolve():
        raise InputError(f"{out} is the split itself. Choose another --out")
    protect_files(manifest.scenario, out, force)
    if manifest.scenario.transport.url is not None:
        note(f"waiting for {counted(len(manifest.outline.network.names), 'agent')}; the run folder is {out}")
    return drive(partial(coordinate, manifest), out=out, force=force, report=True, listen=listen)


def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="A scenario key and its values. Repeat it for a grid."),
    ] = None,
    seeds: Annotated[str | None, typer.Option(metavar="LIST", help="Seeds, as in 0-4 or 1,7,9.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="DIR", help="Default: runs/NAME-sweep.")] = None,
    settings: Settings = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: a local cluster.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="K", min=1, help="Processes of the local cluster. Default: one a core.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Run every cell again, and replace another scenario's sweep.")
    ] = False,
) -> None:
    """Run a grid of settings and seeds on Dask. The same command again runs only the cells that are missing."""
    from rankmesh.sweep.grid import parse_axes
    from rankmesh.sweep.running import run_sweep
    from rankmesh.sweep.table import REPORT, TABLE, table_lines
    from scenarios.runtime.process import interrupt_on_termination

    if scheduler and jobs:
        raise InputError("--jobs sizes the local cluster, and --scheduler names another. Keep one")
    out = out or Path("runs", f"{Path(scenario).stem}-sweep")
    axes = parse_axes(vary or (), seeds)
    with interrupt_on_termination():
        rows = run_sweep(scenario, settings or (), axes, out, scheduler, jobs, force, note)
    say(*table_lines(rows, list(axes)))
    say(f"files in {out}: {', '.join(name for name in (TABLE, REPORT, 'cells') if (out / name).exists())}")
    raise typer.Exit(SUCCESS if all(row["status"] == "converged" for row in rows) else OTHER_OUTCOME)
