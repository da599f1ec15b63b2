"""How well the list of anomalies matches what a generator planted."""

from collections.abc import Sequence
from itertools import takewhile

from rankmesh.results.anomalies import Anomaly
from scenarios.dataset import Matrix


def leading_planted(ranked: Sequence[Anomaly], planted: Matrix) -> tuple[int, int]:
    """How many planted entries of A come, with the right sign, before any other entry; and how many there are."""
    leading = takewhile(lambda entry: entry.size * planted[entry.flow, entry.time] > 0, ranked)
    return sum(1 for _ in leading), len(planted.nonzero()[0])
