"""An algorithm from outside: the manual's NIDS, and the first release's, which is kept exactly as it was printed."""

import asyncio
import re
import runpy
from dataclasses import field, replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import rankmesh
from agents.schedules.registry import METHODS
from scenarios.errors import InputError
from scenarios.runtime.solve.runner import resume_run
from tests.manual import blocks
from tests.runs import assert_optimal, interrupting, run, small_problem

DEFINITION, USE, _ = blocks("extending.md", "python")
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


def test_a_plugin_wins_over_the_baseline_of_its_name(tmp_path, monkeypatch):
    package = tmp_path / "mine-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[rankmesh.methods]\nnids = my_nids:Nids\ndgd = absent:Dgd\n")
    (tmp_path / "my_nids.py").write_text(DEFINITION.partition("rankmesh.register_method")[0])
    monkeypatch.syspath_prepend(tmp_path)
    dataset, lambdas = small_problem("completion")
    with pytest.raises(InputError, match="solves only lasso"):
        run(dataset, {"method": "nids", **lambdas})
    assert METHODS["nids"].__module__ == "my_nids"
    with pytest.raises(InputError, match=r"absent:Dgd.*cannot be loaded"):
        run(dataset, {"method": "dgd", **lambdas})


def test_a_plugin_in_lockstep_is_compressed_only_if_it_takes_what_was_sent():
    manual = define_new()

    class Takes(manual["Nids"]):
        def sent_as(self, message, to):
            self.z, self.y = self.z + self.y - message.y, message.y

    with pytest.raises(InputError, match="sent_as"):
        run_with(manual["Nids"], solver={"compression": "quantize"})
    assert_optimal(run_with(Takes, solver={"compression": "quantize", "max_rounds": 2000}))


def test_under_loss_and_a_crash(nids):
    outcome = run(*nids, faults={"loss": 0.3, "jitter_ms": 10, "events": [CRASH]})
    assert_optimal(outcome)
    assert "rejoined" in {record.get("change") for record in outcome.trace}


def test_under_an_observer(nids):
    dataset, solver = nids
    assert_optimal(run(dataset, {"supervision": "observer", **solver}, faults={"loss": 0.2}))


@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
def test_resuming(nids, tmp_path, kind):
    controls = interrupting(tmp_path, 7)
    assert run(*nids, kind, controls, faults={"delay_ms": 5}).summary["status"] == "interrupted"
    resumed = asyncio.run(resume_run(tmp_path))
    assert_optimal(replace(resumed, dataset=nids[0]))
    if kind == "virtual":
        np.testing.assert_array_equal(resumed.arrays["A"], run(*nids, faults={"delay_ms": 5}).arrays["A"])


def test_under_an_observer_with_a_crash(nids):
    dataset, solver = nids
    crash = {**CRASH, "at": 0.05, "until": 0.3}
    outcome = run(dataset, {"supervision": "observer", **solver}, faults={"delay_ms": 5, "events": [crash]})
    assert_optimal(outcome)
    times = [record["time"] for record in outcome.trace if record["event"] == "round"]
    assert times[0] < crash["at"] and times[-1] > crash["until"]


def run_with(kind, controls=None, solver=(), **sections):
    rankmesh.register_method("plug-in", kind)
    dataset, lambdas = small_problem("lasso", rows=24, columns=2, flows=5, signed=True, graph=nx.cycle_graph(4))
    solver = {"method": "plug-in", "max_rounds": 20, **lambdas, **dict(solver)}
    return run(dataset, solver, "virtual", controls, **sections)


class Inner(rankmesh.Message):
    ys: tuple[rankmesh.Array, ...]


class Outer(rankmesh.Message):
    inner: Inner = field(kw_only=True)


def test_an_algorithm_may_write_over_what_it_has_sent():
    manual = define_new()

    class InPlace(manual["Nids"]):
        def send(self, neighbours):
            return Outer(inner=Inner((super().send(neighbours).y,)))

        def update(self, received):
            super().update({m: manual["Share"](outer.inner.ys[0]) for m, outer in received.items()})
            self.y[:] = np.nan

    lossy = run_with(InPlace, faults={"loss": 0.4})
    assert lossy.summary["resends"] > 0
    np.testing.assert_array_equal(lossy.arrays["A"], run_with(manual["Nids"]).arrays["A"])


def test_a_resume_goes_on_with_the_registered_one_of_a_factorys_classes(tmp_path):
    base = define_new()["Nids"]

    def make(step):
        class Share(rankmesh.Message):
            y: rankmesh.Array

        class Made(base):
            def send(self, neighbours):
                self.step = step / self.survey.lipschitz
                return Share(super().send(neighbours).y)

            def update(self, received):
                assert all(type(share) is Share for share in received.values())
                super().update(received)

        return Made

    slow, _ = make(0.05), make(1.9)
    controls = interrupting(tmp_path, 7)
    assert run_with(slow, controls, {"max_rounds": 60}).summary["status"] == "interrupted"
    rankmesh.register_method("plug-in", base)
    with pytest.raises(InputError, match="Register the same class"):
        asyncio.run(resume_run(tmp_path))
    straight = run_with(slow, solver={"max_rounds": 60})
    np.testing.assert_array_equal(asyncio.run(resume_run(tmp_path)).arrays["A"], straight.arrays["A"])


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"schedule": "async"}, "Mine.schedule is 'async'"),
        ({"schedule": "sweeps"}, "Mine.schedule is 'sweeps'"),
        ({"keeps": "mine"}, "Mine.keeps is 'mine'"),
        ({"problems": "lasso"}, "Mine.problems is 'lasso'"),
        ({"problems": ("laso",)}, "Mine.problems"),
        ({"update": rankmesh.Algorithm.update}, "Mine must define update"),
    ],
)
def test_a_wrong_declaration_is_refused_at_registration(attributes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        rankmesh.register_method("mine", type("Mine", (define_new()["Nids"],), attributes))
    assert "mine" not in METHODS


@pytest.mark.parametrize("method", [lambda: None, object])
def test_only_an_algorithm_can_be_registered(method):
    with pytest.raises(TypeError, match="must be a subclass of"):
        rankmesh.register_method("mine", method)


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (lambda share, near: None, "type NoneType"),
        (lambda share, near: share.y, "type ndarray"),
        (lambda share, near: [share for _ in near], "type list"),
        (lambda share, near: dict.fromkeys(near, share.y), "type ndarray for neighbour"),
        (lambda share, near: {near[0]: share}, "nothing for"),
        (lambda share, near: dict.fromkeys([*near, 9], share), "9, which is not a neighbour"),
    ],
)
def test_a_wrong_result_of_send_is_named(returned, cause):
    class Mine(define_new()["Nids"]):
        def send(self, neighbours):
            return returned(super().send(neighbours), neighbours)

    with pytest.raises((TypeError, ValueError), match=f"Mine.send returned .*{cause}"):
        run_with(Mine)


@pytest.mark.parametrize("hook", ["start", "update"])
def test_state_that_cannot_be_saved_is_named_before_any_checkpoint(hook):
    base = define_new()["Nids"]

    def keeping(self, argument):
        getattr(base, hook)(self, argument)
        self.kept = {"penalty": self.local.penalty}

    with pytest.raises(TypeError, match=r"Mine.kept\['penalty'\] is of type .*L1.*cached_property"):
        run_with(type("Mine", (base,), {hook: keeping}))


@pytest.mark.parametrize("supervision", ["network", "observer"])
def test_a_released_method_may_read_all_of_its_node(supervision):
    base, seen = define_released()["Nids"], {}

    def read(node):
        work, layout, rows = node.work, node.layout, node.all_rows
        assert layout.span.tolist() == [*layout.home, *layout.guests] and len(work.guests) == len(layout.guests)
        assert node.working_iterate().A.shape == (len(layout.home), 2) and node.iterate().A.shape[1] == 2
        A = np.arange(10.0).reshape(5, 2)
        np.testing.assert_allclose(node.R @ A[layout.span], node.shard.R @ A[node.shard.flows])
        np.testing.assert_array_equal(node.residual(), rows.Y - node.route())
        assert len(rows.only(rows.values > 0).values) == (rows.Y > 0).sum()
        assert (node.state.fold, node.state.memory, node.state.finished) == (None, None, False)
        with pytest.raises(AttributeError, match=r"Use node\.R"):
            _ = node.focus
        if supervision == "network":
            seen[node.shard.index] = node.parent, node.children, layout.home.tolist()
        else:
            with pytest.raises(AttributeError, match=r"Set solver\.supervision"):
                _ = node.parent

    class Reading(base):
        @classmethod
        def plan(cls, node, survey):
            read(node)
            return (yield from super().plan(node, survey))

        @classmethod
        def start(cls, node, plan, Q, warm):
            read(node)
            return super().start(node, plan, Q, warm)

    assert run_with(Reading, solver={"supervision": supervision}).summary["rounds"] == 20
    if supervision == "network":
        up = {(n, parent) for n, (parent, _, _) in seen.items() if parent is not None}
        assert len(up) == 3 and up == {(m, n) for n, (_, children, _) in seen.items() for m in children}
        assert sorted(flow for *_, home in seen.values() for flow in home) == [1, 2, 3, 4]


def test_a_problem_that_an_algorithm_does_not_serve_is_refused():
    define_new()
    with pytest.raises(InputError, match='"nids" solves only lasso'):
        run(small_problem("completion")[0], {"method": "nids"})


def test_a_factory_may_rename_its_class(tmp_path):
    base = define_new()["Nids"]

    def make(name):
        class Made(base):
            pass

        Made.__name__ = Made.__qualname__ = name
        return Made

    first, _ = make("First"), make("Second")
    assert run_with(first, interrupting(tmp_path, 7)).summary["status"] == "interrupted"
    np.testing.assert_array_equal(asyncio.run(resume_run(tmp_path)).arrays["A"], run_with(base).arrays["A"])
