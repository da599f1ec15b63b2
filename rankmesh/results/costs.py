"""A run's cost by phase, as the closing lines and the report show it."""

from rankmesh.text import byte_size
from scenarios.store.folder import Record


def extra_rounds(summary: Record) -> int:
    """The rounds of tuning and proving. A summary without `phases` knows only their sweeps."""
    phases = summary["phases"]
    if not phases:
        return int(summary["tuning_sweeps"] + summary["bound_sweeps"])
    return int(phases["tuning"]["rounds"] + phases["proving"]["rounds"])


def phase_table(summary: Record) -> list[tuple[str, ...]]:
    """The heading, and a row for each phase."""
    clock = "simulated time" if summary["transport"] == "virtual" else "time"
    rows = [
        (
            phase,
            f"{cost['rounds']:,}",
            f"{cost['messages']:,}",
            byte_size(cost["bytes_published"]),
            f"{cost['time']:.2f} s",
        )
        for phase, cost in summary["phases"].items()
        if phase != "answering" or summary["answer"]
    ]
    return [("phase", "rounds", "messages", "sent", clock), *rows]
