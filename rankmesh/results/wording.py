"""What the closing lines, `inspect` and the report all say about an answer."""

from rankmesh.results.stored import Stored
from rankmesh.text import counted, prefixed
from scenarios.store.folder import Record

LEAST_SHARE = 0.05
UNMOVED = "stuck", "silent"
"""The kinds whose size says nothing."""
CAUSES = {
    "link": "link down, {size} both ways",
    "router": "router down, {size} on its links",
    "source": "{kind} of {size} in the flows from it",
    "destination": "{kind} of {size} in the flows to it",
}


def preparation_lines(summary: Record) -> list[str]:
    return [f"prepared: {line} ({key})" for key, line in summary["prepared"].items()]


def episode_count(result: Stored) -> str:
    episodes, incidents = len(result.episode_records or ()), len(result.incident_records or ())
    count = f"{counted(episodes, 'episode')}, of {counted(incidents, 'incident')}" if episodes else "no incident"
    if episodes and result.scenario and result.scenario.solver.private:
        count = f"{counted(episodes, 'episode')}, and in the rows that are here {counted(incidents, 'incident')}"
    per_day = result.scenario and result.scenario.answer.per_day
    budget = f", and at most {per_day:g} a day (answer.per_day)" if per_day else ""
    return f"{count} past answer.threshold ({result.summary['answer']['threshold']:.3g}){budget}"


def what_happened(episode: Record) -> str:
    """Its cause, or else what its first incident did, and whose that is if the episode has several series."""
    if episode["scope"] == "elsewhere":
        return "in other agents' rows"
    kind, size = episode["kind"], prefixed(episode["size"])
    if episode["scope"] in CAUSES and kind not in UNMOVED:
        return CAUSES[episode["scope"]].format(kind=kind, size=size)
    words = kind if kind in UNMOVED else f"{kind} of {size}"
    return f"{words} in {episode['first']}" if episode["scope"] == "several" else str(words)


def how_long(episode: Record) -> str:
    return counted(episode["slots"], "slot") if episode["minutes"] is None else f"{episode['minutes']:,.10g} min"


def fill_errors(summary: Record, dated: bool) -> str:
    answer = summary["answer"]
    errors = {name: "unknown" if error is None else f"{error:.3g}" for name, error in answer["errors"].items()}
    plain = "interpolation" if dated else "row means"
    return (
        f"expected error {errors['fills']} (root mean square, on {counted(answer['held_out'], 'held-out reading')}), "
        f"against {errors[plain]} for {plain} and {errors['X']} for X alone"
    )


def scope(summary: Record) -> str:
    """What the certificate covers, and what the answer owes to (P1)."""
    answer = summary["answer"]
    proof = "the proof covers" if summary["status"].startswith("converged") else "a proof would cover"
    if "shares" in answer:
        shares = sorted(answer["shares"].items(), key=lambda item: -item[1])
        blend = ", ".join(f"{share:.0%} {name}" for name, share in shares if share >= LEAST_SHARE)
        return f"{proof} X, not the fills. They are a blend of {blend}"
    return f"{proof} X and A, not the episodes, which are estimates from each series' usual range"
