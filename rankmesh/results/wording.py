"""What the closing lines, `inspect` and the report all say about an answer."""

from rankmesh.text import counted
from scenarios.store.folder import Record

LEAST_SHARE = 0.05


def preparation_lines(summary: Record) -> list[str]:
    return [f"prepared: {line} ({key})" for key, line in summary["prepared"].items()]


def incident_count(summary: Record) -> str:
    answer = summary["answer"]
    count = counted(answer["incidents"], "incident") if answer["incidents"] else "no incident"
    return f"{count} with a score of {answer['threshold']:.3g} or more (answer.threshold)"


def fill_errors(summary: Record, dated: bool) -> str:
    answer = summary["answer"]
    errors = {name: "unknown" if error is None else f"{error:.3g}" for name, error in answer["errors"].items()}
    plain = "interpolation" if dated else "row means"
    return (
        f"expected error {errors['fills']} (root mean square, on {counted(answer['held_out'], 'held-out reading')}), "
        f"against {errors[plain]} for {plain} and {errors['X']} for X alone"
    )


def scope(summary: Record) -> str:
    """What the certificate covers, and what the answer owes to (P1)."""
    answer = summary["answer"]
    proof = "the proof covers" if summary["status"].startswith("converged") else "a proof would cover"
    if "shares" in answer:
        shares = sorted(answer["shares"].items(), key=lambda item: -item[1])
        blend = ", ".join(f"{share:.0%} {name}" for name, share in shares if share >= LEAST_SHARE)
        return f"{proof} X, not the fills. They are a blend of {blend}"
    usual = "X" if answer["usual"] == "factors" else "a running median"
    return f"{proof} X and A, not the incidents, which start from A and measure against {usual}"
