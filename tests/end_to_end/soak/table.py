"""The closing table of a soak, and what only many seeds together can show."""

from collections import Counter

JUDGED_FROM, LEAST_CONVERGED = 50, 0.25
"""One run of few rounds may end as `max_rounds`. But of so many solves of a kind, this share must converge."""


def unproductive_kinds(results):
    solves = [one for one in results if one.kind not in ("stream", "live")]
    played, converged = (
        Counter(one.kind for one in solves),
        Counter(one.kind for one in solves if one.excess is not None),
    )
    return [
        kind for kind, count in played.items() if count >= JUDGED_FROM and converged[kind] < LEAST_CONVERGED * count
    ]


def table(results):
    """A line for each kind. The worst excess over the optimum is in tolerances, so above 1 it is a failure."""
    kinds = [kind for kind, _ in Counter(one.kind for one in results).most_common()]
    lines = [f"{'kind':<13}{'seeds':>6}{'mean s':>8}{'most s':>8}{'excess/tol':>12}{'failures':>10}  statuses"]
    lines += [_line(kind, [one for one in results if one.kind == kind]) for kind in kinds]
    return "\n".join([*lines, _line("all", results)])


def _line(name, results):
    seconds, excesses = [one.seconds for one in results], [one.excess for one in results if one.excess is not None]
    worst, failures = f"{max(excesses):.3f}" if excesses else "-", sum(bool(one.failure) for one in results)
    statuses = ", ".join(f"{count} {status}" for status, count in Counter(one.status for one in results).most_common())
    costs = f"{sum(seconds) / len(seconds):>8.2f}{max(seconds):>8.1f}"
    return f"{name:<13}{len(results):>6}{costs}{worst:>12}{failures:>10}  {statuses}"
