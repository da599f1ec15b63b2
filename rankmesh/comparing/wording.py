"""The table and the lines under it, as the terminal and the report both show them."""

from collections import Counter
from collections.abc import Callable, Sequence
from math import isinf, isnan

from rankmesh.comparing.findings import Findings, Standing
from rankmesh.comparing.spread import Spread
from rankmesh.report.words import ABSENT, listed, number, seconds
from rankmesh.text import byte_size, counted

_INCLUDED = {
    "own messages": "the method's own messages alone. An observer supplies the rank and the proof at no cost",
    "tree + proof": "its own messages, and building the spanning tree, finding the rank and proving the bound on it",
    "rows + answer": "building the spanning tree, relaying the rows to the root, its solve, and handing that back",
}


def includes(standing: Standing) -> str:
    if standing.supervision == "observer":
        return "own messages"
    return "rows + answer" if standing.contender.method == "collect" else "tree + proof"


def statuses(standing: Standing) -> str:
    counts = Counter(trial.status for trial in standing.trials).most_common()
    if len(counts) == 1:
        return counts[0][0]
    return ", ".join(f"{count} {status}" for status, count in counts) or "not run"


def _spread(spread: Spread, show: Callable[[float], str], infinite: str = "never") -> str:
    if isnan(spread.median):
        return ABSENT
    middle, least, most = (infinite if isinf(value) else show(value) for value in spread)
    return middle if least == most else f"{middle} ({least} to {most})"


def table_rows(findings: Findings, standings: Sequence[Standing]) -> list[tuple[str, ...]]:
    """The heading, and a row for each of the `standings`."""
    counts = "rounds", *findings.telling_counts
    rows = [
        (
            one.contender.name,
            statuses(one),
            f"{one.reached}/{len(one.ended)}",
            *(_spread(one.cost(key), lambda count: f"{count:,.1f}".removesuffix(".0")) for key in counts),
            _spread(one.cost("bytes_delivered"), byte_size),
            _spread(one.cost("time"), seconds),
            _spread(one.final_distance, lambda distance: number(distance, 2), ABSENT),
            includes(one),
        )
        for one in standings
    ]
    costs = *(key.replace("_", " ") for key in counts), "bytes delivered", findings.clock
    return [("method", "status", "reached", *costs, "final distance", "cost includes"), *rows]


def caption(findings: Findings) -> str:
    seeds = findings.seeds
    over = f"on seed {seeds[0]}" if len(seeds) == 1 else f"as the median (and range) over {counted(len(seeds), 'seed')}"
    who = "every agent" if findings.judge == "worst" else "the agents' average"
    return f"The cost of bringing {who} within {number(findings.tolerance)} of the optimum, {over}"


def cost_lines(findings: Findings) -> list[str]:
    kinds = dict.fromkeys(map(includes, findings.standings()))
    grids = [f"a grid is shown at its best point, by {findings.best_by.replace('_', ' ')}"] * findings.has_grid
    return [*(f"{kind}: {_INCLUDED[kind]}" for kind in kinds), *grids]


def failure_lines(findings: Findings) -> list[str]:
    seeds: dict[tuple[str, str], list[str]] = {}
    for trial in findings.trials:
        if trial.status == "failed":
            seeds.setdefault((trial.contender, trial.reason), []).append(str(trial.seed))
    return [f"{name} failed on seed {listed(those)}: {reason}" for (name, reason), those in seeds.items()]


def kept_lines(findings: Findings) -> list[str]:
    line = (
        f"kept {counted(findings.kept, 'run')} that the folder held. If a plug-in's code has changed since, use --force"
    )
    return [line] * bool(findings.kept)
