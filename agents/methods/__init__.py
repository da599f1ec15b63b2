"""The methods in which each agent keeps its own iterate. (`tree` has none of its own: it is `sums.descent`.)"""

from agents.methods.base import Method
from agents.methods.edge import Edge
from agents.methods.paper import Paper

METHODS: dict[str, type[Method]] = {"paper": Paper, "edge": Edge}


def register_method(name: str, method: type[Method]) -> None:
    """Make `solver.method = name` select this class."""
    METHODS[name] = method
