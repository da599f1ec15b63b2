import asyncio
from dataclasses import replace

import pytest

from rankmesh import Result, load_run
from rankmesh.report import write_report
from rankmesh.report.compose import build_page
from scenarios.building import build_dataset
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import scenario_from_dict
from tests.rankmesh.report.support import HOSTILE, altered

SMALL = {
    "anomalies": ({"columns": 30, "rank": 1, "sparsity": 0.03}, {"lambda_nuclear": 0.5, "lambda_l1": 0.2}),
    "rpca": ({"rows": 12, "columns": 30, "rank": 1, "sparsity": 0.03}, {"lambda_nuclear": 0.5, "lambda_l1": 0.12}),
    "completion": ({"rows": 16, "columns": 20, "rank": 1, "observed": 0.7}, {"lambda_nuclear": 0.3}),
    "lasso": ({"rows": 30, "flows": 12, "sparsity": 0.3}, {"lambda_l1": 0.05}),
}


def small_scenario(problem, folder, overrides=()):
    data, solver = SMALL[problem]
    raw = {
        "problem": problem,
        "data": {"generator": "paper", **data},
        "network": {"agents": 4},
        "solver": {"method": "tree", **solver},
        "transport": {"kind": "virtual"},
    }
    return scenario_from_dict(raw, folder, dict(overrides))


@pytest.fixture(scope="session")
def make(tmp_path_factory):
    """Runs a small scenario once, and loads it afresh each time."""
    folders = {}

    def made(problem, overrides=()):
        key = problem, repr(overrides)
        if key not in folders:
            folder = tmp_path_factory.mktemp(problem)
            asyncio.run(run_scenario(small_scenario(problem, folder, overrides), Controls(out=folder)))
            folders[key] = folder
        return load_run(folders[key])

    return made


@pytest.fixture(scope="session")
def partial(make):
    return make("rpca", {"faults.events": [{"kind": "leave", "agents": ["3"], "at": 0.15}]})


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """A run with a fault, in which every name is one that some format would take for markup."""
    folder = tmp_path_factory.mktemp("hostile") / "<img src=x onerror=alert(1)>$x^$"
    crash = {"kind": "crash", "agents": [HOSTILE[1]], "at": 0.1, "until": 0.2}
    dataset = build_dataset(small_scenario("rpca", folder))
    rows, columns = (tuple(f"{HOSTILE[n % len(HOSTILE)]}{n}" for n in range(count)) for count in dataset.Y.shape)
    dataset = replace(
        dataset,
        network=replace(dataset.network, names=HOSTILE[:4]),
        row_labels=rows,
        flow_labels=rows,
        column_labels=columns,
        truth=None,
        notes=HOSTILE,
        warnings=HOSTILE[:1],
    )
    scenario = small_scenario("rpca", folder, {"faults.events": [crash], "description": HOSTILE[0]})
    return altered(Result.of(asyncio.run(run_scenario(scenario, dataset=dataset))), folder=folder)


@pytest.fixture(scope="session")
def hostile_report(hostile, tmp_path_factory):
    return write_report([hostile], tmp_path_factory.mktemp("report") / "report.html")


@pytest.fixture
def undrawn(monkeypatch):
    """Builds a page without rendering its figures, which takes most of a report's time."""
    monkeypatch.setattr("rankmesh.report.page.render", lambda *_: b"<svg/>")
    return lambda *runs: build_page(runs)
