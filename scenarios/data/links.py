"""Reading a label `A-B` as a pair of agents, whose own names may contain hyphens."""

from collections import Counter
from collections.abc import Container, Sequence

from scenarios.data.common import listing
from scenarios.data.graphs import Graph
from scenarios.errors import InputError

Pair = tuple[str, str]


def label_of(pair: Pair) -> str:
    return "-".join(pair)


def pairs_on(graph: Graph, labels: Sequence[str], *, links: bool) -> list[Pair]:
    """The two ends of each link (which must be an edge, or `A-A`) or of each flow."""
    found = [
        [(a, b) for a, b in _splits(label) if a in graph and b in graph and (not links or a == b or b in graph[a])]
        for label in labels
    ]
    if unknown := [label for label, pairs in zip(labels, found, strict=True) if not pairs]:
        wanted = "an edge of the graph" if links else "two agents of the graph"
        raise InputError(
            f"routes can be derived only if each row is named A-B after {wanted}, and these are not: "
            f"{listing(unknown)}. Correct them, or give a routing matrix (data.routing, or --routing)"
        )
    if unclear := [label for label, pairs in zip(labels, found, strict=True) if len(pairs) > 1]:
        raise InputError(
            f"these rows can be split into two agents' names in more than one way: {listing(unclear)}. "
            "Rename the agents, or give a routing matrix (data.routing, or --routing)"
        )
    return [pairs[0] for pairs in found]


def pair_among(label: str, names: Container[str]) -> Pair | None:
    """The label's two ends, if it splits into two of these names in just one way."""
    pairs = [(a, b) for a, b in _splits(label) if a in names and b in names]
    return pairs[0] if len(pairs) == 1 else None


def source_of(label: str, agents: Container[str]) -> str | None:
    """The agent that a row is named after: `A` itself, or the A of `A-B`, where B may lie outside the network."""
    if label in agents:
        return label
    known = [(b in agents, len(a), a) for a, b in _splits(label) if a in agents]
    return max(known)[2] if known else None


def guess_pairs(labels: Sequence[str]) -> list[Pair] | None:
    """Split the labels with no list of agents to go by, or return None if they are not clearly pairs."""
    options = [_splits(label) for label in labels]
    if not all(options):
        return None
    sources = Counter(a for splits in options for a, _ in splits)
    targets = Counter(b for splits in options for _, b in splits)

    def evidence(pair: Pair) -> tuple[int, int]:
        # A true name turns up on both sides of the hyphen; a fragment of one does not.
        return (pair[0] in targets) + (pair[1] in sources), min(sources[name] + targets[name] for name in pair)

    pairs = []
    for splits in options:
        best, *others = sorted(splits, key=evidence, reverse=True)
        if others and evidence(others[0]) == evidence(best):
            return None
        pairs.append(best)
    # `sensor-1`, `sensor-2` are no links: no name there both sends and receives.
    return pairs if {a for a, _ in pairs} & {b for _, b in pairs} else None


def _splits(label: str) -> list[Pair]:
    halves = ((label[:at].strip(), label[at + 1 :].strip()) for at, letter in enumerate(label) if letter == "-")
    return [(a, b) for a, b in halves if a and b]
