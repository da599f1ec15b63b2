"""Which method may run with which problem, supervision, compression and changes of the network."""

from agents.algorithms.base import Algorithm
from agents.schedules.registry import METHODS, schedule_of
from agents.shard import Options
from scenarios.errors import InputError
from scenarios.schema import Scenario


def require_offered(options: Options, scenario: Scenario) -> None:
    if (reason := _refusal(options, scenario)) is not None:
        raise InputError(reason)


def _refusal(options: Options, scenario: Scenario) -> str | None:
    kind, schedule, method = METHODS[options.method], schedule_of(options.method), f'solver.method "{options.method}"'
    observed, compressed, changes = (
        options.supervision == "observer",
        options.compression.any,
        options.changes,
    )
    if options.problem not in kind.problems:
        return f"{method} solves only {', '.join(kind.problems)}. Choose another"
    if observed and schedule == "sweeps":
        return f'under solver.supervision = "observer" no tree is built, and {method} runs on one. Change either'
    if not compressed and not changes.any:
        return None
    key = "solver.compression" if compressed else "faults.speed" if changes.speed else "faults.links_down"
    if not issubclass(kind, Algorithm):
        return f'{key} is for neighbour-to-neighbour algorithms such as "edge", and {method} is none. Change either'
    if changes.speed and not observed:
        return 'agents that move keep no tree to prove their answer on. Set solver.supervision = "observer"'
    if schedule != "lockstep":
        return None
    if options.reuse_stale:
        return f"{key} needs every message of a method in lockstep to arrive. Remove solver.reuse_stale"
    if compressed and kind.sent_as is Algorithm.sent_as:
        return f"{method} would end at a wrong answer under {key}, since it has no `sent_as`. Change either"
    if compressed and changes.any:
        return f'{method} sends one compressed message to all, which none may miss. On a changing network use "edge"'
    if changes.any and observed and scenario.faults.events:
        return f"after faults.events nothing tells {method} the round, which {key} goes by. Remove one"
    return None
