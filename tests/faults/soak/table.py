"""The closing table of a soak."""

from collections import Counter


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
