"""What `inspect` shows, as lines of text and as tables."""

import math
from collections.abc import Iterator, Sequence
from difflib import get_close_matches

from rankmesh.cli.closing import outcome_lines
from rankmesh.result import Result
from rankmesh.results.wording import preparation_lines
from rankmesh.text import aligned, byte_size, counted
from scenarios.errors import InputError
from scenarios.store.folder import Record

ROUND_COLUMNS = (
    *("round", "time", "wall_seconds", "objective", "residual", "rank", "error_X", "error_A"),
    *("consensus_Q", "consensus_A", "messages", "bytes_published", "bytes_delivered"),
)
COLUMNS = {
    "rounds": ROUND_COLUMNS,
    "agents": ("round", "time", "agent", "residual", "consensus_Q", "consensus_A"),
    "links": ("sender", "receiver", "messages", "bytes"),
    "events": ("time", "wall_seconds", "event", "text"),
}
_TROUBLE = ("fault", "link", "waiting", "resume")
_SHOWN = 5
_EVENTS_SHOWN = 12
_WIDTH = 40
BLOCKS = "▁▂▃▄▅▆▇█"
ASCII_BLOCKS = "_.-:=+*#"


def table(result: Result, name: str, agent: str | None = None) -> list[Record]:
    """The rows of one of `COLUMNS`' tables, or those that concern one agent."""
    if name == "links":
        links = [link for link in result.summary["links"] if agent in (None, *link[:2])]
        return [dict(zip(COLUMNS[name], link, strict=True)) for link in sorted(links, key=lambda link: -link[3])]
    if name == "events":
        events = (record for record in result.trace if record["event"] != "round" and concerns(record, agent))
        return [{**record, "text": describe(record)} for record in events]
    rounds = [record for record in result.trace if record["event"] == "round"]
    if name == "agents":
        return [row for record in rounds for row in _by_agent(record) if agent in (None, row["agent"])]
    return [
        record | {key: max(filter(None, record[key].values()), default=0.0) for key in ("consensus_Q", "consensus_A")}
        for record in rounds
    ]


def _by_agent(record: Record) -> Iterator[Record]:
    for agent, residual in record["residuals"].items():
        consensus = {key: record[key][agent] for key in ("consensus_Q", "consensus_A")}
        yield {"round": record["round"], "time": record["time"], "agent": agent, "residual": residual, **consensus}


def concerns(record: Record, agent: str | None) -> bool:
    named = [record.get("agent"), record.get("neighbour"), *record.get("awaited", ())]
    named += record["agents"] if record["event"] == "fault" else []
    return agent is None or agent in named or not any(named)


def describe(record: Record) -> str:
    match record["event"]:
        case "start":
            return f"{counted(record['agents'], 'agent')} start on {record['problem']} by {record['method']}"
        case "round":
            return f"round {record['round']}: objective {_number(record['objective'], 7)}, rank bound {record['rank']}"
        case "fault":
            return f"{record['kind']} {record['phase']}s: {', '.join(record['agents']) or 'all agents'}"
        case "link":
            return f"{record['agent']} marks {record['neighbour']} as {record['change']}"
        case "waiting":
            return f"{record['agent']} waits for {', '.join(record['awaited'])}"
        case "tree":
            return f"{record['agent']} is the root of a tree of {counted(record['members'], 'agent')}"
        case "phase":
            keys = ("lambda_nuclear", "lambda_l1", "rank", "lower_bound")
            return ", ".join(
                [record["phase"], *(f"{key} {_number(record[key], 7)}" for key in keys if record.get(key))]
            )
        case "end":
            return f"ends as {record['status']}"
    return str(record["event"])


def worst_agents(result: Result) -> list[Record]:
    """Each agent's latest sample, those furthest from the others first, and then those that fit their rows worst."""
    latest = {row["agent"]: row for row in table(result, "agents")}

    def badness(row: Record) -> tuple[float, float]:
        Q, A, residual = (
            math.inf if row[key] is None else row[key] for key in ("consensus_Q", "consensus_A", "residual")
        )
        return max(Q, A), residual

    return sorted(latest.values(), key=badness, reverse=True)


def trouble(result: Result, agent: str | None = None) -> list[Record]:
    return [record for record in table(result, "events", agent) if record["event"] in _TROUBLE]


def agent_facts(result: Result, agent: str) -> Record:
    outline = result.outline
    names = () if outline is None else outline.network.names
    if outline is None or agent not in names:
        near = get_close_matches(agent, names, 1)
        advice = f"Did you mean {near[0]}?" if near else f"Its agents are {_some(names) or 'not known yet'}"
        raise InputError(f"this run has no agent called {agent!r}. {advice}")
    index = names.index(agent)
    return {
        "agent": agent,
        "status": result.status,
        "left_out": agent in result.summary["agents_left_out"],
        "neighbours": [names[other] for other in outline.network.neighbours[index]],
        "rows": [outline.row_labels[row] for row in outline.rows_of()[index]],
        "samples": table(result, "agents", agent),
        "links": table(result, "links", agent),
        "fault_events": trouble(result, agent),
    }


def overview(result: Result, blocks: str) -> list[str]:
    summary, rounds = result.summary, table(result, "rounds")
    lines = outcome_lines(result, read_inputs=False)
    lines += [f"warning: {text}" for text in summary["warnings"]]
    if result.outline is not None:
        lines += _section("Inputs", [(note,) for note in (*result.outline.notes, *preparation_lines(summary))])
    bound = summary["lower_bound"]
    gaps = [None if row["objective"] is None or not bound else row["objective"] / bound - 1 for row in rounds]
    curves = {"above the bound": gaps} if bound else {}
    curves |= {key: [row[key] for row in rounds] for key in ("objective", "consensus_Q", "consensus_A", "error_X")}
    lines += _curves(curves, rounds, blocks)
    keys = ("consensus_Q", "consensus_A", "residual")
    worst = [(row["agent"], row["round"], *(_number(row[key]) for key in keys)) for row in worst_agents(result)]
    lines += _section("Worst agents", worst[:_SHOWN], ("agent", "round", *keys))
    lines += _links(table(result, "links"), _SHOWN)
    counts = {key: summary[key] for key in ("lost", "duplicated", "resends", "reconnects")}
    counts |= {f"dropped as {reason}": count for reason, count in summary["dropped"].items()}
    lines += _section("Messages", [(f"{count:,}", what) for what, count in counts.items() if count])
    return lines + _events(trouble(result))


def agent_view(result: Result, agent: str, blocks: str) -> list[str]:
    facts = agent_facts(result, agent)
    samples = facts["samples"]
    lines = [f"agent {agent} of a run that is {result.status}" + ("; it was left out" if facts["left_out"] else "")]
    lines += aligned([(f"{key} ({len(facts[key])})", _some(facts[key])) for key in ("neighbours", "rows")])
    curves = {key: [row[key] for row in samples] for key in ("residual", "consensus_Q", "consensus_A")}
    return lines + _curves(curves, samples, blocks) + _links(facts["links"], 20) + _events(facts["fault_events"])


def sparkline(values: Sequence[float], blocks: str) -> str:
    """On a log scale, with zero at the foot."""
    picked = [values[round(i * (len(values) - 1) / (_WIDTH - 1))] for i in range(_WIDTH)]
    floor = min(value for value in values if value > 0)
    span = math.log(max(values)) - math.log(floor) or 1.0
    heights = ((math.log(max(value, floor)) - math.log(floor)) / span for value in picked)
    return "".join(blocks[round(height * (len(blocks) - 1))] for height in heights)


def _curves(curves: dict[str, list[float | None]], rounds: list[Record], blocks: str) -> list[str]:
    rows = []
    for name, curve in curves.items():
        values = [value for value in curve if value is not None]
        if any(value > 0 for value in values):
            rows.append((name, _number(values[0]), sparkline(values, blocks), _number(values[-1])))
    return _section(f"Rounds {rounds[0]['round']} to {rounds[-1]['round']}, on a log scale", rows) if rows else []


def _links(links: list[Record], shown: int) -> list[str]:
    rows = [(f"{link['sender']} -> {link['receiver']}", link["messages"], byte_size(link["bytes"])) for link in links]
    return _section(f"Busiest of {counted(len(rows), 'link')}", rows[:shown], ("link", "messages", "sent"))


def _events(events: list[Record]) -> list[str]:
    # What the scenario scheduled comes before what the agents noticed of it.
    places = sorted(range(len(events)), key=lambda place: events[place]["event"] != "fault")[:_EVENTS_SHOWN]
    rows = [(f"{events[place]['time']:.2f} s", events[place]["text"]) for place in sorted(places)]
    more = [("", f"and {len(events) - len(rows)} more; --csv FILE --table events has all")] * (len(events) > len(rows))
    return _section("Fault events", rows + more)


def _section(title: str, rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> list[str]:
    if not rows:
        return []
    return ["", title, *(aligned([header, *rows], right=range(1, len(header))) if header else aligned(rows))]


def _number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
