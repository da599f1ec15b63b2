"""The report and its table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rankmesh.report.page import Page
from rankmesh.reproduce import abilene, answers, cartography, planetlab, synthetic
from rankmesh.reproduce.bench import Bench
from rankmesh.reproduce.section import HEADER, Section
from scenarios.errors import InputError

PARTS: dict[str, tuple[str, tuple[Callable[[Bench, Section], None], ...]]] = {
    "1": ("Figure 1: the network", (synthetic.network,)),
    "2": ("Figure 2: DUNA", (synthetic.duna,)),
    "3": ("Figure 3: anomalies from link loads", (abilene.link_loads,)),
    "4": ("Figure 4: DRPCA", (synthetic.drpca, abilene.flow_spikes)),
    "5": ("Figure 5: DMC", (synthetic.dmc, planetlab.latencies)),
    "spectrum": ("Spectrum maps", (cartography.generated, cartography.powder)),
    "answers": (
        "Incidents and fills, with no settings",
        (answers.weeks, answers.injected, answers.servers, answers.counts, answers.latencies, answers.generated),
    ),
}
LEGEND = "* marks a run that ended without proving its objective within 1e-4 of the optimum. An empty cell was not run."


@dataclass(frozen=True)
class Reproduction:
    report: Path
    table: str
    """In Markdown."""
    missing: list[str]


def reproduce(bench: Bench, parts: Sequence[str] = ()) -> Reproduction:
    """Write report.html, table.md and figures/ to `bench.out`. Without `parts`, all are made."""
    for name in parts:
        if name not in PARTS:
            raise InputError(f"there is no figure {name!r}. Choose from {', '.join(PARTS)}")
    if bench.data is not None and not bench.data.is_dir():
        raise InputError(f"{bench.data} is not a folder. Give --data the folder that holds the public data sets")
    if bench.out.exists() and not bench.out.is_dir():
        raise InputError(f"{bench.out} is a file. Give --out a folder")
    if (bench.out / "scenario.toml").exists():
        raise InputError(f"{bench.out} holds a run, whose report this would replace. Choose another --out")
    sections = [Section(name, title) for name, (title, _) in PARTS.items() if name in parts or not parts]
    for section in sections:
        for experiment in PARTS[section.name][1]:
            experiment(bench, section)
    rows = [row for section in sections for row in section.rows]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (HEADER, ["---"] * len(HEADER), *rows)) + f"\n\\{LEGEND}\n"
    page = _page(bench, sections, rows)
    page.export(bench.out / "figures", ("png",))
    bench.write(bench.out / "table.md", table)
    missing = list(dict.fromkeys(text for section in sections for text in section.missing))
    return Reproduction(page.write(bench.out / "report.html"), table, missing)


def _page(bench: Bench, sections: list[Section], rows: list[tuple[str, ...]]) -> Page:
    source = "Mardani, Mateos and Giannakis, In-network Sparsity-regularized Rank Minimization"
    page = Page("The paper, reproduced", source)
    if bench.quick:
        page.callout("Quick version", "The problems are tiny and the runs short: these are not the results.", "warning")
    page.heading("Published and measured")
    page.paragraph(
        "paper is the published algorithm; edge and tree solve the same problem by other exchanges. Each run is "
        "distributed, with one seed, on a simulated network without faults. The paper does not give its lambdas."
    )
    page.table(HEADER, rows, LEGEND)
    for section in sections:
        page.heading(section.title)
        for text in section.notes:
            page.paragraph(text)
        for figure, name, caption in section.figures:
            page.figure(figure, name, caption)
        for text in section.missing:
            page.callout("Not reproduced: data is missing", text, "warning")
    if bench.runs:
        page.heading("Runs")
        page.table(
            ("Folder under runs/", "Status", "Rounds", "Duality gap", "Rank", "MB delivered"),
            [
                (
                    name,
                    *map(run.summary.get, ("status", "rounds", "duality_gap", "rank")),
                    run.summary["bytes_delivered"] / 1e6,
                )
                for name, run in bench.runs.items()
            ],
            "Each is an ordinary run folder, for `rankmesh inspect` and `rankmesh report`.",
        )
    return page
