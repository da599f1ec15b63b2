"""What a run spent on choosing its lambdas, on solving, on its proof and on its answer."""

from collections.abc import Sequence

from agents.notes import PHASES, Phase, phase_of
from broker.traffic import Traffic
from scenarios.store.folder import Record

_COUNTED = ("rounds", "messages", "bytes_published")


class Meter:
    """Charges what a process sends to the phase that the sender is in. `solving` is whatever is not charged."""

    def __init__(self, traffic: Traffic) -> None:
        self._messages, self._bytes = traffic.messages, traffic.bytes_published

    def charge(self, counts: dict[str, int], phase: Phase, traffic: Traffic) -> None:
        """Call it after each step."""
        if phase != "solving":
            _add(counts, f"{phase} messages", traffic.messages - self._messages)
            _add(counts, f"{phase} bytes_published", traffic.bytes_published - self._bytes)
        self._messages, self._bytes = traffic.messages, traffic.bytes_published

    def charge_round(self, counts: dict[str, int], phase: Phase) -> None:
        _add(counts, f"{phase} rounds", 1)


def _add(counts: dict[str, int], key: str, amount: int) -> None:
    counts[key] = counts.get(key, 0) + amount


def take_phase_costs(counts: dict[str, int], summary: Record, trace: Sequence[Record]) -> dict[Phase, Record]:
    """The summary's `phases`. The meters' entries are taken out of `counts`."""
    costs: dict[Phase, Record] = {phase: {key: counts.pop(f"{phase} {key}", 0) for key in _COUNTED} for phase in PHASES}
    costs["solving"]["rounds"] = summary["rounds"]
    for key in ("messages", "bytes_published"):
        costs["solving"][key] = summary[key] - sum(costs[phase][key] for phase in PHASES if phase != "solving")
    for phase, seconds in _durations(trace, summary["time"]).items():
        costs[phase]["time"] = seconds
    return costs


def _durations(trace: Sequence[Record], end: float) -> dict[Phase, float]:
    durations, since = dict.fromkeys(PHASES, 0.0), 0.0
    current: Phase = "solving"
    for record in trace:
        if record["event"] in ("phase", "tree", "resume"):
            now = min(max(record["time"], since), end)
            durations[current] += now - since
            current, since = phase_of(record.get("phase", "solving")), now
    durations[current] += end - since
    return durations
