"""The parts of a run's report that are words and numbers: the outcome, the key figures and the settings."""

from rankmesh.report.page import Page, Tone
from rankmesh.report.series import settings_of
from rankmesh.report.words import number, seconds, sentence, shortened
from rankmesh.results.costs import extra_rounds, phase_table
from rankmesh.results.run import Run
from rankmesh.results.wording import preparation_lines
from rankmesh.text import byte_size, counted

PROBLEMS = {
    "anomalies": "Traffic anomalies",
    "rpca": "Robust PCA",
    "completion": "Matrix completion",
    "lasso": "Lasso",
}
_OUTCOMES: dict[str, tuple[str, Tone]] = {
    "converged": ("Converged", "good"),
    "converged_partial": ("Converged on the rows that remain", "warning"),
    "max_rounds": ("Not converged: out of rounds", "warning"),
    "rank_too_low": ("Not converged: the rank bound is too low", "warning"),
    "interrupted": ("Not converged: interrupted", "warning"),
    "running": ("Still running", "plain"),
    "diverged": ("Diverged", "bad"),
    "partitioned": ("Not converged: the network was partitioned", "bad"),
    "failed": ("Failed", "bad"),
}


def subtitle(run: Run) -> str:
    summary, outline, parts = run.summary, run.outline, []
    if outline is not None:
        parts.append(f"{len(outline.row_labels):,} \N{MULTIPLICATION SIGN} {len(outline.column_labels):,} table")
        parts.append(counted(len(outline.network.names), "agent"))
    parts += [f"{summary[key]} {key}" for key in ("method", "supervision", "transport") if summary[key]]
    return " \N{MIDDLE DOT} ".join(parts)


def add_outcome(page: Page, run: Run) -> None:
    summary = run.summary
    title, tone = _OUTCOMES.get(run.status, (run.status, "plain"))
    page.callout(title, shortened(sentence(run.reason), 2000), tone)
    virtual = summary["transport"] == "virtual"
    facts = [
        ("Objective", number(run.objective, 5), _lambdas(run)),
        ("Duality gap", number(run.duality_gap, 2), f"tolerance {number(summary['tolerance'])}"),
        ("Rounds", number(run.rounds), _extra_rounds(run)),
        (
            "Time",
            seconds(summary["wall_seconds"]),
            f"{seconds(summary['time'])} simulated" if virtual else "wall clock",
        ),
        ("Delivered", byte_size(summary["bytes_delivered"]), counted(summary["messages"], "message")),
    ]
    nonzeros = "" if summary["nonzeros"] is None else f"{counted(summary['nonzeros'], 'non-zero')} in\xa0A"
    if summary["problem"] != "lasso" and run.rank is not None:
        facts.append(("Rank of X", number(run.rank), nonzeros))
    elif nonzeros:
        facts.append(("Non-zeros in A", number(summary["nonzeros"]), ""))
    page.facts(facts)
    for kind, texts in (("Advice", summary["advice"]), ("Warning", summary["warnings"])):
        for text in texts:
            page.callout("", f"{kind}: {shortened(text, 2000)}", "warning")


def add_costs(page: Page, run: Run) -> None:
    if not run.summary["phases"]:
        return
    page.heading("Cost")
    header, *rows = phase_table(run.summary)
    caption = "Tuning chooses the lambdas, and proving finds the lower bound. Both run on the spanning tree."
    if run.summary["supervision"] == "observer":
        caption = (
            "An observer with all the data chose the lambdas and found the lower bound, so neither cost a message."
        )
    elif run.summary["method"] != "tree":
        caption += " Here the proof is a whole solve by the tree method, begun from a copy of the estimate."
    page.table([name.capitalize() for name in header], rows, caption)


def _lambdas(run: Run) -> str:
    pairs = (("*", run.lambda_nuclear), ("\N{SUBSCRIPT ONE}", run.lambda_l1))
    return ", ".join(f"\N{GREEK SMALL LETTER LAMDA}{mark}\xa0{number(value, 3)}" for mark, value in pairs if value)


def _extra_rounds(run: Run) -> str:
    extra = extra_rounds(run.summary)
    return f"and {extra:,} to tune and prove" if extra else ""


def add_details(page: Page, run: Run) -> None:
    page.heading("Details")
    if run.scenario is not None and run.scenario.description:
        page.paragraph(shortened(run.scenario.description, 2000))
    for note in (*(run.outline.notes if run.outline else ()), *preparation_lines(run.summary)):
        page.paragraph(shortened(note, 2000), muted=True)
    plain = [(key, number(value, 8)) for key, value in run.summary.items() if isinstance(value, str | int | float)]
    versions = [(f"{name} version", version) for name, version in run.summary["versions"].items()]
    page.table(("Key", "Value"), [(key, shortened(value, 2000)) for key, value in plain + versions], folded="Summary")
    if settings := settings_of(run):
        page.table(("Key", "Value"), settings.items(), folded="Settings")
