"""Moves that show only how wrong the usual levels became under an incident that has just ended."""

from collections.abc import Callable

import numpy as np

from agents.answers.live.ledger import Open
from agents.types import Array

WITHIN = 0.5
"""Of the incident's size. A move that is further than this from an echo's is an incident of its own."""


def is_echo(flow: int, size: float, ended: Open, path_of: Callable[[int], Array]) -> bool:
    incident = ended.incident
    if flow == incident.flow:
        # A level goes stale under a lasting incident, so the flow may seem to overshoot as it returns.
        return incident.end > incident.start and -WITHIN < size / ended.held < 0
    # If the incident was really another flow's, rows that started afresh meanwhile are off by the paths' difference.
    load = size * path_of(flow)
    errors = (ended.held * (path_of(incident.flow) - path_of(other)) for other in incident.alternatives)
    return any((np.abs(load - error) < WITHIN * np.abs(error))[load != 0].all() for error in errors)
