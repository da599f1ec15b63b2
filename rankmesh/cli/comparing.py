"""`compare`."""

from pathlib import Path
from typing import Annotated

import typer

from rankmesh.cli.common import OTHER_OUTCOME, SUCCESS, Settings, Workers, live_progress, note, run_folder, say


def compare(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A .toml file, or a name from `rankmesh list`.")],
    methods: Annotated[
        list[str],
        typer.Option(
            metavar="A,B,...",
            help="Each is [NAME=]METHOD[+SETTING...], as in tree,edge,edge+quantize,dgd+step=0.5. Repeatable.",
        ),
    ],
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
    force: Annotated[bool, typer.Option("--force", help="Replace a comparison that the folder already holds.")] = False,
    workers: Workers = 0,
) -> None:
    """Compare methods by their distance from the optimum, against rounds, bytes and time."""
    from rankmesh.comparing import folder as stored
    from rankmesh.comparing import wording
    from rankmesh.comparing.api import Comparison
    from rankmesh.comparing.running import Hosting, run_comparison
    from rankmesh.comparing.tables import TABLES
    from scenarios.run.process import interrupt_on_termination
    from scenarios.schema import load_scenario

    loaded = load_scenario(scenario, [*(settings or ()), *([f"transport.kind={transport}"] if transport else ())])
    name, hosting = Path(scenario).stem, Hosting(workers, note, live_progress)
    with run_folder(out, f"{name}-compare") as folder, interrupt_on_termination():
        findings = run_comparison(name, loaded, ",".join(methods), seeds, folder, force, hosting)
    if findings.interrupted:
        note("stopped. The table and the report have the runs that had ended")
    comparison = Comparison(findings)
    say(*repr(comparison).split("\n"), *wording.cost_lines(findings), *wording.failure_lines(findings))
    if seeds is None:
        note("for the spread over seeds, add --seeds 0-4")
    comparison.report()
    names = stored.REPORT, *TABLES, stored.FIGURE_FOLDER, stored.RUNS
    say(f"files in {folder}: {', '.join(name for name in names if (folder / name).exists())}")
    raise typer.Exit(SUCCESS if findings.complete else OTHER_OUTCOME)
