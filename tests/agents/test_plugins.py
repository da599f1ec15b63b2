"""An algorithm from outside: the manual's NIDS, and the first release's, which is kept exactly as it was printed."""

import asyncio
import re
import runpy
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import rankmesh
from agents.schedules.registry import METHODS
from scenarios.errors import InputError
from scenarios.run.runner import Controls, resume_run
from tests.runs import assert_optimal, run, small_problem

DEFINITION, USE = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/algorithms.md").read_text(), re.S
)
CRASH = {"kind": "crash", "agents": ["2"], "at": 0.4, "until": 0.8}


def define_new():
    scope = {"__name__": "manual"}
    exec(DEFINITION, scope)
    return scope


def define_released():
    return runpy.run_path(str(Path(__file__).with_name("released_nids.py")), run_name="released")


@pytest.fixture(autouse=True)
def forget_plugins():
    before = dict(METHODS)
    yield
    METHODS.clear()
    METHODS.update(before)


@pytest.fixture(params=[define_new, define_released], ids=["Algorithm", "Method"])
def nids(request):
    request.param()
    dataset, lambdas = small_problem("lasso", rows=24, columns=2, flows=5, signed=True, graph=nx.cycle_graph(4))
    return dataset, {"method": "nids", **lambdas}


def test_the_manuals_nids_is_short_uses_only_exported_names_and_runs_as_printed():
    assert len(DEFINITION.splitlines()) <= 25
    assert re.findall(r"^(?:from|import) .*", DEFINITION, re.M) == ["import rankmesh"]
    assert set(re.findall(r"rankmesh\.(\w+)", DEFINITION)) <= set(rankmesh.__all__)
    scope = define_new()
    exec(USE, scope)
    assert scope["result"].converged and scope["result"].summary["resends"] > 0


def test_the_released_example_runs_as_printed():
    assert define_released()["result"].converged


def test_under_loss_and_a_crash(nids):
    outcome = run(*nids, faults={"loss": 0.3, "jitter_ms": 10, "events": [CRASH]})
    assert_optimal(outcome)
    assert "rejoined" in {record.get("change") for record in outcome.trace}


def test_under_an_observer(nids):
    dataset, solver = nids
    assert_optimal(run(dataset, {"supervision": "observer", **solver}, faults={"loss": 0.2}))


@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
def test_resuming(nids, tmp_path, kind):
    stop = asyncio.Event()
    controls = Controls(tmp_path, keep_inputs=True, stop=stop, on_event=lambda r: r.get("round", 0) >= 7 and stop.set())
    assert run(*nids, kind, controls, faults={"delay_ms": 5}).summary["status"] == "interrupted"
    resumed = asyncio.run(resume_run(tmp_path))
    assert_optimal(replace(resumed, dataset=nids[0]))
    if kind == "virtual":
        np.testing.assert_array_equal(resumed.arrays["A"], run(*nids, faults={"delay_ms": 5}).arrays["A"])


def test_an_algorithm_may_write_over_what_it_has_sent():
    base = define_new()["Nids"]

    class InPlace(base):
        def update(self, received):
            super().update(received)
            self.y[:] = np.nan

    rankmesh.register_method("in place", InPlace)
    dataset, lambdas = small_problem("lasso", rows=24, columns=2, flows=5, signed=True)
    assert_optimal(run(dataset, {"method": "in place", **lambdas}, faults={"loss": 0.4}))


def test_a_problem_that_an_algorithm_does_not_serve_is_refused():
    define_new()
    with pytest.raises(InputError, match='"nids" solves only lasso'):
        run(small_problem("completion")[0], {"method": "nids"})
