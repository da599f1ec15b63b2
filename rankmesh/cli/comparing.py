"""`compare`."""

from pathlib import Path
from typing import Annotated

import typer

from rankmesh.cli import reading
from rankmesh.cli.common import OTHER_OUTCOME, SUCCESS, Settings, Workers, live_progress, note, run_folder, say
from scenarios.errors import InputError


def compare(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO", help="A .toml file, or a name from `rankmesh list`. With FILE, the problem."
        ),
    ],
    methods: Annotated[
        list[str],
        typer.Option(
            metavar="A,B,...",
            help="Each is [NAME=]METHOD[+SETTING...], as in tree,edge,edge+quantize,dgd+step=0.5. A list, as in "
            "p=[0.1,0.5], makes a grid. Repeatable.",
        ),
    ],
    file: Annotated[str | None, typer.Argument(metavar="[FILE]", help="The readings, as for `solve`.")] = None,
    routing: reading.Routing = None,
    links: reading.Links = None,
    owners: reading.Owners = None,
    edges: reading.Edges = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="LIST", help="Seeds, as in 0-4 or 1,7,9. Default: the scenario's.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="DIR", help="Default: a new folder under runs/.")
    ] = None,
    settings: Settings = None,
    transport: Annotated[
        str | None, typer.Option(metavar="KIND", help="virtual or mqtt. Default: virtual, unless the scenario says.")
    ] = None,
    judge: Annotated[str | None, reading.option("worst|average", "Whose estimate is measured. Default: worst.")] = None,
    best_by: Annotated[str, reading.option("COST", "The cost that picks a grid's best point.")] = "bytes_delivered",
    x_axis: Annotated[str, reading.option("log|linear", "The scale of the costs in the figures.")] = "log",
    force: Annotated[
        bool, typer.Option("--force", help="Replace the folder's comparison, and keep no run of it.")
    ] = False,
    workers: Workers = 0,
) -> None:
    """Compare methods by their distance from the optimum, against rounds, bytes and time.

    The same command goes on with a comparison that was stopped, and may add methods or seeds to it.
    """
    from rankmesh.comparing import folder as stored
    from rankmesh.comparing import wording
    from rankmesh.comparing.api import Comparison
    from rankmesh.comparing.page import require_x_axis
    from rankmesh.comparing.running import Hosting, Request, run_comparison
    from rankmesh.comparing.tables import TABLES
    from scenarios.runtime.process import interrupt_on_termination
    from scenarios.schema import load_scenario, scenario_from_dict, with_overrides

    require_x_axis(x_axis)
    if file is not None and not file.strip():
        raise InputError("FILE is empty. Name the file that holds the readings")
    flags = {"data.observations": file, "data.routing": routing, "data.owners": owners, "network.edges": edges}
    flags |= {"data.links": links, "transport.kind": transport, "solver.judge": judge}
    loaded = (
        load_scenario(scenario, settings or ())
        if file is None
        else scenario_from_dict({"problem": scenario}, Path.cwd(), settings or ())
    )
    loaded = with_overrides(loaded, {key: value for key, value in flags.items() if value})
    name, hosting = Path(file or scenario).stem, Hosting(workers, note, live_progress)
    with run_folder(out, f"{name}-compare") as folder, interrupt_on_termination():
        findings = run_comparison(Request(name, loaded, ",".join(methods), seeds, folder, force, best_by), hosting)
    if findings.interrupted:
        note(f"stopped. The table has the runs that had ended. To go on, repeat the command with --out {folder}")
    note(*wording.kept_lines(findings))
    comparison = Comparison(findings, x_axis)
    say(*repr(comparison).split("\n"), *wording.cost_lines(findings), *wording.failure_lines(findings))
    if seeds is None:
        note("for the spread over seeds, add --seeds 0-4")
    comparison.report()
    names = stored.REPORT, *TABLES, stored.FIGURE_FOLDER, stored.RUNS
    say(f"files in {folder}: {', '.join(name for name in names if (folder / name).exists())}")
    raise typer.Exit(SUCCESS if findings.complete else OTHER_OUTCOME)
