"""The reference cases at full size, judged by their own checker. Run with -s to see the figures."""

import asyncio
import subprocess
import sys
from dataclasses import replace

import pytest

from scenarios.building import build_dataset
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import load_scenario, with_overrides

SWEEPS = {
    **{"backbone": 148, "abilene-links": 39, "abilene-gaps": 36, "abilene-flows": 30},
    **{"outliers": 7, "completion": 4, "regression": 46, "planetlab": 11},
}
"""What a central prototype of `tree`, told the rank, needed to come within 1e-4."""
slow = pytest.mark.slow


@pytest.fixture
def passes(shared, tmp_path_factory):
    def check(case, *settings):
        path, folder = shared / "cases" / f"{case}.toml", tmp_path_factory.mktemp("run")
        outcome = asyncio.run(
            run_scenario(load_scenario(path, ["transport.kind=virtual", *settings]), Controls(folder))
        )
        verdict = subprocess.run(
            [sys.executable, shared / "check_run.py", path, folder], capture_output=True, text=True
        )
        keys = ("status", "rounds", "bound_sweeps", "rank", "duality_gap", "resends", "bytes_delivered", "wall_seconds")
        print(f"\n{case} {' '.join(settings)}:", *(outcome.summary[key] for key in keys), verdict.stdout.strip())
        assert outcome.summary["status"] == "converged", outcome.summary["reason"]
        assert verdict.returncode == 0, verdict.stdout + verdict.stderr
        return outcome

    return check


@pytest.mark.parametrize("case", [case if SWEEPS[case] < 10 else pytest.param(case, marks=slow) for case in SWEEPS])
def test_tree(passes, case):
    outcome = passes(case, "solver.method=tree", "output.trace_every=1")
    near = outcome.summary["lower_bound"] * (1 + 1e-4)
    first = next(
        record["round"] for record in outcome.trace if record["event"] == "round" and record["objective"] <= near
    )
    print("within 1e-4 after", first)
    assert first <= 2 * SWEEPS[case]


@slow
@pytest.mark.parametrize("case", ["outliers", "completion", "regression"])
def test_private_under_loss(passes, case):
    assert passes(case, "solver.private=true", "faults.loss=0.1").summary["resends"] > 0


@slow
@pytest.mark.parametrize("case", ["abilene-gaps", "abilene-flows", "outliers", "completion", "regression"])
def test_edge_over_mqtt(passes, case):
    passes(case, "solver.method=edge", "transport.kind=mqtt")


@slow
@pytest.mark.parametrize(
    ("case", "kind"), [("backbone", "mqtt"), *((case, "virtual") for case in ("outliers", "completion", "regression"))]
)
def test_paper(passes, case, kind):
    passes(case, "solver.method=paper", f"transport.kind={kind}")


@slow
@pytest.mark.parametrize("method", ["edge", "paper"])
@pytest.mark.parametrize("case", ["backbone", "outliers"])
def test_under_an_observer(passes, case, method):
    summary = passes(case, f"solver.method={method}", "solver.supervision=observer").summary
    assert summary["tuning_sweeps"] == summary["bound_sweeps"] == 0


@slow
@pytest.mark.parametrize("method", ["nids", "pg-extra", "gradient-tracking"])
def test_first_order_methods_on_regression(passes, method):
    passes("regression", f"solver.method={method}")


@slow
@pytest.mark.parametrize("case", ["completion", "outliers"])
def test_nids_on_factorised_problems(passes, case):
    passes(case, "solver.method=nids", "solver.supervision=observer")


@pytest.mark.parametrize("case", [case if SWEEPS[case] < 10 else pytest.param(case, marks=slow) for case in SWEEPS])
def test_collect(passes, case):
    passes(case, "solver.method=collect")


@slow
@pytest.mark.parametrize("case", ["backbone", "outliers"])
def test_quantize_saves_two_thirds_of_the_bytes(passes, case):
    plain, coarse = (
        passes(case, "solver.method=edge", "solver.supervision=observer", f"solver.compression={kind}").summary
        for kind in ("none", "quantize")
    )
    assert coarse["bytes_delivered"] <= plain["bytes_delivered"] / 3


@slow
@pytest.mark.parametrize("fault", ["links_down=0.5", "speed=0.02", "loss=0.9"])
@pytest.mark.parametrize("case", ["backbone", "outliers"])
def test_edge_on_a_changing_network(passes, case, fault):
    passes(case, "solver.method=edge", "solver.supervision=observer", f"faults.{fault}")


@slow
@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
@pytest.mark.parametrize("case", ["backbone", "abilene-links"])
def test_edge_without_loss_and_with(passes, case, kind):
    clean, lossy = (
        passes(case, "solver.method=edge", f"transport.kind={kind}", f"faults.loss={loss}") for loss in (0, 0.3)
    )
    assert lossy.summary["rounds"] <= 2 * clean.summary["rounds"]


@slow
@pytest.mark.parametrize("loss", [0.3, 0.5])
@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
@pytest.mark.parametrize("case", ["backbone", "abilene-links"])
def test_edge_with_delay_and_jitter(passes, case, kind, loss):
    faults = f"faults.loss={loss}", "faults.delay_ms=20", "faults.jitter_ms=10"
    passes(case, "solver.method=edge", f"transport.kind={kind}", *faults)


@slow
@pytest.mark.parametrize("method", ["paper", "tree"])
def test_exact_methods_under_loss(passes, method):
    assert passes("outliers", f"solver.method={method}", "faults.loss=0.3").summary["resends"] > 0


@pytest.mark.parametrize("method", ["tree", pytest.param("edge", marks=slow)])
def test_abilene_at_rank_4_is_not_called_converged(shared, method):
    settings = ["transport.kind=virtual", "solver.rank=4", f"solver.method={method}"]
    summary = asyncio.run(run_scenario(load_scenario(shared / "cases/abilene-links.toml", settings))).summary
    assert summary["status"] == "rank_too_low" and summary["duality_gap"] > 1e-3


@slow
def test_abilene_in_other_units(shared):
    scenario = load_scenario(shared / "cases/abilene-links.toml", ["transport.kind=virtual", "solver.method=edge"])
    dataset, found = build_dataset(scenario), {}
    for factor in (1.0, 1e-6, 1e9):
        lambdas = {f"solver.{key}": factor * getattr(scenario.solver, key) for key in ("lambda_nuclear", "lambda_l1")}
        scaled = replace(dataset, Y=factor * dataset.Y)
        found[factor] = summary = asyncio.run(run_scenario(with_overrides(scenario, lambdas), dataset=scaled)).summary
        print(f"\nabilene-links times {factor}:", summary["status"], summary["rounds"])
        assert summary["status"] == "converged" and summary["rounds"] == pytest.approx(found[1.0]["rounds"], rel=0.1)
        assert summary["objective"] == pytest.approx(factor**2 * found[1.0]["objective"], rel=1e-4)
