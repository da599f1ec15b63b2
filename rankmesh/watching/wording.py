"""What the terminal, `inspect`, the report and an alert all say about a watch."""

from collections.abc import Sequence

from agents.model.findings import IDLE_KINDS
from rankmesh.results.wording import UNMOVED, what_happened
from rankmesh.text import counted, prefixed
from scenarios.data.common import listing
from scenarios.store.folder import Record

DROPPED = {
    "bad": "bad line",
    "late": "late reading",
    "repeated": "repeated reading",
    "early": "early reading",
    "unknown": "unknown series' reading",
    "warned": "server's warning",
    "undelivered": "undelivered event",
}
STALLED = (
    "the next slot cannot be judged. Either no agent is left, or the links are too slow for the time-outs: "
    "then raise faults.timeout and faults.evict_after, or the bandwidth"
)
UNPROVED = "a watch proves nothing: its incidents and scores are estimates, each from the readings up to its own slot"


def incident_words(one: Record) -> str:
    if cause := one.get("cause"):
        return f"{cause['where']}: {what_happened({**one, **cause})}, score {one['score']:.3g}"
    where = f" on {one['row']}" if one["kind"] in IDLE_KINDS and one["row"] != one["flow"] else ""
    others = f", or else {' or '.join(one['alternatives'][:3])}" if one["alternatives"] else ""
    size = f" of {prefixed(one['size'])}" * (one["kind"] not in UNMOVED)
    return f"{one['flow']}: {one['kind']}{where}{size}, score {one['score']:.3g}{others}"


def dropped_words(cause: str, count: int) -> str:
    return counted(count, DROPPED.get(cause, cause))


def describe(event: Record) -> str:
    """One line. Those about a slot begin with its time."""
    words = _words(event)
    return f"{event['at']}  {words}" if event.get("at") else words


def _words(event: Record) -> str:
    match name := str(event["event"]):
        case "opened" | "updated":
            delay = f" (heard after {event['delay']:.3g} s)" if "delay" in event and name == "opened" else ""
            episode = f", in episode {event['episode']}" if "episode" in event else ""
            return f"{name:7} #{event['id']} {incident_words(event)}{episode}{delay}"
        case "closed" if event.get("retired"):
            return f"closed  #{event['id']} {event['flow']}: retired after {counted(event['slots'], 'slot')}"
        case "closed":
            where = event["cause"]["where"] if "cause" in event else event["flow"]
            return f"closed  #{event['id']} {where}: back to usual after {counted(event['slots'], 'slot')}"
        case "settled":
            return f"settled #{event['id']} {event['flow']}: its shift since {event['start']} is now the usual level"
        case "learning":
            return f"learning: no incident is raised until {counted(event['slots'], 'slot')} have been read"
        case "watching":
            return "watching: incidents are raised from here on"
        case "silent" | "back":
            return f"{name}: {_names(event['rows'])}" + ", which counts as a gap" * (name == "silent")
        case "joined" | "retired":
            return f"{name}: {_names(event['rows'])}"
        case "rerouted":
            return "rerouted: the new routing holds from here, and the usual levels start afresh"
        case "learnt":
            return f"learnt {counted(event['rows'], 'row')}: rank {event['rank']}, threshold {event['threshold']:.3g}"
        case "dropped":
            return f"skipped {dropped_words(event['cause'], event['count'])}, such as: {event['example']}"
        case "trouble":
            return f"warning: {event['reason']}. Trying again"
        case "recovered":
            return f"the {event['what']} is back"
        case "tree":
            return f"{event['agent']} is the root of {counted(event['members'], 'agent')}"
        case "link_down" | "link_up" | "rejoined" | "left":
            return f"{event['agent']} to {event['neighbour']}: {name.replace('_', ' ')}"
        case "start" | "resume":
            return f"{name}: {counted(event['rows'], 'row')} on {counted(event['agents'], 'agent')}{event['waiting']}"
        case "end":
            return f"end: {event['status']}" + (f", since {STALLED}" if event["status"] == "stalled" else "")
    return str(event.get("text", name))


def _names(rows: Sequence[str]) -> str:
    return listing(rows, 8)
