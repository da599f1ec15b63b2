"""The table and the lines under it, as the terminal and the report both show them."""

from collections import Counter
from collections.abc import Callable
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


def table_rows(findings: Findings) -> list[tuple[str, ...]]:
    """The heading, and a row for each contender."""
    rows = [
        (
            one.contender.name,
            statuses(one),
            f"{one.reached}/{len(one.ended)}",
            _spread(one.cost("rounds"), lambda rounds: f"{rounds:,.1f}".removesuffix(".0")),
            _spread(one.cost("bytes_delivered"), byte_size),
            _spread(one.cost("time"), seconds),
            _spread(one.final_distance, lambda distance: number(distance, 2), ABSENT),
            includes(one),
        )
        for one in findings.standings()
    ]
    costs = "rounds", "bytes delivered", findings.clock
    return [("method", "status", "reached", *costs, "final distance", "cost includes"), *rows]


def caption(findings: Findings) -> str:
    seeds = findings.seeds
    over = f"on seed {seeds[0]}" if len(seeds) == 1 else f"as the median (and range) over {counted(len(seeds), 'seed')}"
    return f"The cost of coming within {number(findings.tolerance)} of the optimum, {over}"


def cost_lines(findings: Findings) -> list[str]:
    kinds = dict.fromkeys(map(includes, findings.standings()))
    return [f"{kind}: {_INCLUDED[kind]}" for kind in kinds]


def failure_lines(findings: Findings) -> list[str]:
    seeds: dict[tuple[str, str], list[str]] = {}
    for trial in findings.trials:
        if trial.status == "failed":
            seeds.setdefault((trial.contender, trial.reason), []).append(str(trial.seed))
    return [f"{name} failed on seed {listed(those)}: {reason}" for (name, reason), those in seeds.items()]
