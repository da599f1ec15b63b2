"""What the closing lines and `inspect` show of a watch."""

import shlex

from rankmesh.results.wording import how_long, what_happened
from rankmesh.text import aligned, byte_size, counted
from rankmesh.watching.folder import EPISODES, INCIDENTS, SCORES, Stored
from rankmesh.watching.wording import STALLED, UNPROVED, dropped_words
from scenarios.data.common import listing
from scenarios.store.folder import Record

_SHOWN = 5
_REASONS = {
    "running": "a process is watching now",
    "finished": "the readings have ended",
    "stopped": "it was told to stop",
    "interrupted": "its process ended without a word, as after a kill",
    "stalled": STALLED,
    "failed": "it ended with an error",
}


def facts(stored: Stored) -> Record:
    """What `inspect --json` prints."""
    state, book, layout = stored.state, stored.state.book, stored.layout
    return {
        "status": state.status,
        "reason": _REASONS.get(state.status, ""),
        "problem": stored.scenario.problem,
        "source": stored.scenario.data.observations or stored.scenario.watch.source,
        "transport": stored.scenario.transport.kind,
        "agents": len(layout.network.names),
        "rows": len(book.rows),
        "slots": 0 if book.first is None else book.next - book.first,
        "latest": book.latest,
        "learning": book.to_learn != 0,
        "slots_to_learn": book.to_learn,
        "episodes": book.groups.listed,
        "incidents": book.raised,
        "open": [entry["id"] for entry in book.entries if entry["state"] == "open"],
        "silent": book.silent_labels,
        **{key: state.lesson.get(key) for key in ("threshold", "rank")},
        "prepared": state.lesson.get("prepared", {}),
        "troubles": state.troubles,
        "dropped": state.dropped,
        "messages": state.messages,
        "bytes_published": state.bytes_published,
    }


def size(known: Record) -> str:
    return f"{counted(known['rows'], 'row')} on {counted(known['agents'], 'agent')}"


def remarks(known: Record) -> list[str]:
    """What a reader should know before trusting the list."""
    lines = [f"warning: {reason}" for reason in known["troubles"].values()]
    if known["learning"]:
        more = (
            f"{counted(known['slots_to_learn'], 'more slot')} must be read"
            if known["slots_to_learn"]
            else "no slot has come"
        )
        lines.append(f"still learning: {more}, and until then no incident is raised")
    if known["silent"]:
        lines.append(f"silent now: {listing(known['silent'], 8)}")
    if known["dropped"]:
        lines.append("skipped: " + ", ".join(dropped_words(*item) for item in known["dropped"].items()))
    return lines + [f"prepared: {line} ({key})" for key, line in known["prepared"].items()]


def overview(stored: Stored) -> list[str]:
    known, episodes = facts(stored), stored.episodes()
    until = f", up to {known['latest']}" if known["latest"] else ""
    lines = [
        f"{known['status']}: {known['reason']}",
        f"{known['problem']} over {known['transport']}: {size(known)}, {counted(known['slots'], 'slot')}{until}, "
        f"{counted(known['messages'], 'message')}, {byte_size(known['bytes_published'])}",
        *remarks(known),
        f"{counted(known['episodes'], 'episode')}, of {counted(known['incidents'], 'incident')}, "
        f"of which {len(known['open']):,} open",
    ]
    rows = [
        (one["id"], one["state"], one["where"], what_happened(one), one["start"], how_long(one), f"{one['score']:.3g}")
        for state in ("open", "closed")
        for one in [one for one in episodes if one["state"] == state][:_SHOWN]
    ]
    if rows:
        lines += aligned([("episode", "state", "where", "what", "start", "lasts", "score"), *rows], right=(5, 6))
    lines += [UNPROVED, f"files in {stored.path}: {EPISODES}, {INCIDENTS}, {SCORES}, trace.jsonl"]
    if known["status"] in ("stopped", "interrupted", "failed"):
        lines.append(f"to continue: rankmesh resume {shlex.quote(str(stored.path))}")
    return lines
