"""Moves that show only how wrong the usual levels became under an incident that has just ended."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from agents.answers.live.ledger import Open
from agents.model.findings import Incident
from agents.types import Array

STALE_BY = 2.0
"""In squared thresholds, for each slot of an incident. Its level's error grows with its length, not with its size."""
LARGEST_OVERSHOOT = 0.5
"""Of the incident's size."""
MATCH_WITHIN = 0.5
"""Of the error that a row's level would have."""


def is_overshoot(move: Incident, ended: Open, threshold: float) -> bool:
    """A level goes stale under a lasting incident, so the flow may seem to overshoot as it returns."""
    slots = ended.incident.end + 1 - ended.incident.start
    faint = slots > 1 and move.score < threshold * sqrt(STALE_BY * slots)
    return move.flow == ended.incident.flow and faint and -LARGEST_OVERSHOOT < move.size / ended.held < 0


def is_misplaced_level(move: Incident, ended: Open, path_of: Callable[[int], Array]) -> bool:
    """If the incident was another flow's, rows that started afresh meanwhile are off by the paths' difference."""
    rows = np.flatnonzero(path := path_of(move.flow))
    if not np.isin(rows, ended.afresh).all():
        return False
    named = path_of(ended.incident.flow)
    errors = (ended.held * (named - path_of(other))[rows] for other in ended.incident.alternatives)
    return any((np.abs(move.size * path[rows] - error) < MATCH_WITHIN * np.abs(error)).all() for error in errors)
