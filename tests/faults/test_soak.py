import pytest

from tests.faults.soak import allowed_statuses, soak_run
from tests.runs import excess

QUICK = 18


@pytest.mark.parametrize(
    "seed", [seed if seed < QUICK else pytest.param(seed, marks=pytest.mark.slow) for seed in range(200)]
)
def test_random_fault_schedule_ends_truthfully(seed):
    outcome = soak_run(seed)
    summary = outcome.summary
    assert summary["status"] in allowed_statuses(outcome), summary["reason"]
    if summary["status"].startswith("converged"):
        assert (summary["status"] == "converged") == (not summary["agents_left_out"])
        assert excess(outcome) <= 1e-4
