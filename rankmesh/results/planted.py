"""How well the incidents match what a generator planted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.model.linear import dense
from scenarios.dataset import Matrix, Planted
from scenarios.store.folder import Record


class Match(NamedTuple):
    planted: int
    leading: int
    """The planted cells that are listed, with the right sign, before any incident that has none."""
    found: int
    listed: int
    """Cells, as are the three above."""
    others: int
    """Incidents with no planted cell."""


def match(incidents: Sequence[Record], planted: Matrix) -> Match:
    truth, spans = dense(planted), [(one["flow"], slice(one["start"], one["end"] + 1)) for one in incidents]
    hits = [int(np.count_nonzero(truth[span] * one["size"] > 0)) for span, one in zip(spans, incidents, strict=True)]
    leading, listed = sum(hits[: [*hits, 0].index(0)]), sum(truth[span].size for span in spans)
    return Match(int(np.count_nonzero(truth)), leading, sum(hits), listed, hits.count(0))


def are_planted(episodes: Sequence[Record], planted: Sequence[Planted], times: Sequence[str]) -> list[bool]:
    """For each labelled episode, whether it is the first to name one that was planted, at its time."""
    left, slots, hits = list(planted), {label: slot for slot, label in enumerate(times)}, []
    for episode in episodes:
        same = [one for one in left if one.scope == episode["scope"] and episode["where"] in one.names]
        found = [one for one in same if slots[episode["start"]] <= one.end and one.start <= slots[episode["end"]]][:1]
        left = [one for one in left if one not in found]
        hits.append(bool(found))
    return hits
