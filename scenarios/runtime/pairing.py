"""Which method may run with which problem, supervision, compression and changes of the network."""

from agents.algorithms.base import Algorithm
from agents.schedules.registry import METHODS, schedule_of
from agents.shard import Options
from scenarios.errors import InputError
from scenarios.schema import Scenario


def require_offered(options: Options, scenario: Scenario) -> None:
    kind, method = METHODS[options.method], f'solver.method "{options.method}"'
    if options.problem not in kind.problems:
        raise InputError(f"{method} solves only {', '.join(kind.problems)}. Choose another")
    if options.supervision == "observer" and schedule_of(options.method) == "sweeps":
        raise InputError(
            f'under solver.supervision = "observer" no tree is built, and {method} runs on one. Change either'
        )
    if options.private and (reason := _why_not_private(options, method)):
        raise InputError(reason)
    if (options.compression.any or options.changes.any) and (reason := _refusal(options, scenario, method)):
        raise InputError(reason)


def _why_not_private(options: Options, method: str) -> str | None:
    if options.problem == "anomalies":
        return (
            "solver.private does not suit anomalies: the agents share A by design, and a sum for one flow involves "
            "only a few of them. Solve it as rpca, or remove solver.private"
        )
    if options.method != "tree":
        return f'solver.private needs solver.method "tree", which works by sums, and this run would use {method}'
    if options.share_anomalies:
        return "solver.share_anomalies gives every agent the others' rows of A. Remove it, or solver.private"
    return None


def _refusal(options: Options, scenario: Scenario, method: str) -> str | None:
    """Of compression, or of a network that changes."""
    kind, compressed, changes = METHODS[options.method], options.compression.any, options.changes
    change = "faults.speed" if changes.speed else "faults.links_down"
    key, observed = "solver.compression" if compressed else change, options.supervision == "observer"
    if not issubclass(kind, Algorithm):
        return f'{key} is for neighbour-to-neighbour algorithms such as "edge", and {method} is none. Change either'
    if changes.any and kind.needs_fixed_graph:
        return f'{method} needs the same neighbours in every round. Remove {change}, or use "edge"'
    if changes.speed and not observed:
        return 'agents that move keep no tree to prove their answer on. Set solver.supervision = "observer"'
    if kind.schedule != "lockstep":
        return None
    if options.reuse_stale:
        return f"{key} needs every message of a method in lockstep to arrive. Remove solver.reuse_stale"
    if compressed and kind.sent_as is Algorithm.sent_as:
        return f"{method} would end at a wrong answer under {key}, since it has no `sent_as`. Change either"
    if compressed and changes.any:
        return f'{method} sends one compressed message to all, which none may miss. With {change} use "edge"'
    if changes.any and observed and scenario.faults.events:
        return f"after faults.events nothing tells {method} the round, which {change} goes by. Remove one"
    return None
