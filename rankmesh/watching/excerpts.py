"""A watch's incident against its row's usual range, from what the row's agent remembers."""

from collections.abc import Sequence

import numpy as np

from agents.detect.table import Table
from agents.model.findings import Excerpt, Incident
from agents.series.timeline import Pace
from agents.types import Indices
from agents.watch.own_rows import OwnRows
from scenarios.store.folder import Record


def excerpt_of(entry: Record, agents: Sequence[OwnRows], pace: Pace, routed: bool) -> tuple[Indices, Excerpt] | None:
    """With its slots, counted from the incident's start. None if that is not in the agent's past."""
    for own in (own for own in agents if entry["place"] in own.rows):
        Y = own.history.past.readings[own.rows == entry["place"]]
        if 0 <= (first := entry["first"] - own.history.next + Y.shape[1]) < Y.shape[1]:
            table, last = Table(np.arange(Y.shape[1], dtype=float), pace), min(first + entry["slots"], Y.shape[1]) - 1
            with np.errstate(all="ignore"):
                incident = Incident(0, first, first, last, entry["size"], entry["score"], entry["kind"])
                excerpt = table.excerpt(incident, 0, table.usual(Y, np.zeros(1)), routed)
            return excerpt.start - first + np.arange(len(excerpt.readings)), excerpt
    return None
