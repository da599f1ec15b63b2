"""Watch format 1 knew no episodes, and its agents kept other things beside their past. This makes format 2 of it."""

from collections import defaultdict

from agents.model.findings import IDLE_KINDS
from scenarios.runtime.watch.layout import Layout
from scenarios.store.folder import Record


def state_from_format_1(state: Record, layout: Layout) -> Record:
    """Each incident becomes an episode of its own."""
    book, flows, growing = state["book"], {label: flow for flow, label in enumerate(layout.flows)}, []
    for entry in book["entries"]:
        number, first = entry["id"], entry["first"]
        entry |= {"episode": number, "key": entry["key"] if layout.routings else entry["place"]}
        if entry["state"] == "open":
            incident = {"flow": flows[entry["flow"]], "start": first, "peak": first, "end": entry["last"]}
            incident |= {"row": entry["place"], **{key: entry[key] for key in ("size", "score", "kind")}}
            episode = {"number": number, "id": number, "start": first, "peak": first, "score": entry["score"]}
            growing.append({**episode, "before": [], "members": [{"incident": incident, "state": "open"}]})
    episodes = [{key: entry[key] for key in ("id", "score", "peak")} for entry in book["entries"]]
    groups = {"growing": growing, "begun": book["raised"] + 1, "listed": book["raised"]}
    rows = {"rows": list(range(len(layout.rows))), "silent_labels": [layout.rows[row] for row in book["silent"]]}
    return state | {"book": book | {"episodes": episodes, "groups": groups, **rows}}


def checkpoint_from_format_1(checkpoint: Record, layout: Layout) -> Record:
    """The readings and the open incidents are kept. What is usual is learnt again from the readings."""
    memories = []
    for memory in checkpoint["memories"]:
        own, standing = memory["own"], memory["known"]["standing"]
        # An agent that knew the newest standing did not repeat it.
        standing = checkpoint["known"]["standing"] if own["history"]["next"] and not standing["next"] else standing
        places, following = {row: place for place, row in enumerate(own["rows"].tolist())}, defaultdict(list)
        for one in (one for one in standing["open"] if not one["is_habit"]):
            incident, followed = one["incident"], {"off": one["held"], "shown": one["incident"]["end"]}
            if layout.routings and incident["kind"] in IDLE_KINDS:
                following["links"].append({"incident": incident | {"flow": incident["row"]}, **followed})
            elif layout.routings:
                following["flows"].append({"incident": incident, **followed})
            elif (place := places.get(incident["row"])) is not None:
                following["own"].append({"incident": incident | {"flow": place, "row": place}, **followed})
        own = {"rows": own["rows"], "history": own["history"], "stream": {}, "followed": following["own"]}
        memories.append(memory | {"own": own, "standing": standing | {"following": following}})
    return checkpoint | {"memories": memories}
