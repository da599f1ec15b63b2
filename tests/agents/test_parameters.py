"""An algorithm's own parameters."""

import re
import tomllib

import pytest

import rankmesh
from agents.algorithms.nids import Nids
from agents.schedules.registry import METHODS
from rankmesh.sweep.grid import make_cells
from tests.rankmesh.comparing.support import SMALL


class Tunable(Nids):
    gain = rankmesh.Parameter(0.5, above=0, at_most=2)
    inner = rankmesh.Parameter(3, at_least=1)
    rule = rankmesh.Parameter("plain", choices=("plain", "heavy"))
    warm = rankmesh.Parameter(False)


@pytest.fixture
def seen(monkeypatch):
    values = set()

    class Recording(Tunable):
        def begin(self):
            values.add(repr((self.gain, self.inner, self.rule, self.warm)))
            super().begin()

    monkeypatch.setitem(METHODS, "mine", Recording)
    return values


def run(*settings, method="mine", **options):
    return rankmesh.run(SMALL, method=method, transport="virtual", max_rounds=2, settings=settings, **options)


def test_they_reach_the_algorithm_and_are_stored_with_their_defaults(seen, tmp_path):
    result = run("solver.params.gain=2", 'solver.params={rule="heavy"}', "solver.params.warm=true", out=tmp_path)
    assert seen == {"(2.0, 3, 'heavy', True)"}
    stored = tomllib.loads((tmp_path / "scenario.toml").read_text())["solver"]["params"]
    assert stored == result.summary["params"] == {"gain": 2.0, "inner": 3, "rule": "heavy", "warm": True}


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("gian=1", 'solver.params.gian is no parameter of solver.method "mine". Did you mean gain?'),
        ("gain=0", "solver.params.gain must be a number (above 0, at most 2), not 0"),
        ("gain=true", "must be a number (above 0, at most 2), not true"),
        ("gain=nan", "solver.params.gain must be"),
        ("gain=[1]", "solver.params.gain must be"),
        ("inner=1.5", "must be a whole number (at least 1), not 1.5"),
        ("rule=light", 'must be one of "plain", "heavy", not "light"'),
        ("warm=1", "must be true or false, not 1"),
    ],
)
def test_a_wrong_one_is_named(seen, setting, cause):
    with pytest.raises(rankmesh.InputError, match=re.escape(cause)):
        run(f"solver.params.{setting}")


def test_another_methods_does_not_block_switching():
    with pytest.warns(UserWarning, match="solver.params.p is ignored: it applies only to proxskip"):
        assert run("solver.params.p=0.5", method="nids").summary["params"] == {}


def test_a_sweep_varies_them():
    cells = make_cells("regression", ["solver.method=proxskip"], {"solver.params.p": ["0.1", "1"]})
    assert [cell.scenario.solver.params for cell in cells] == [{"p": 0.1}, {"p": 1}] and cells[0].name != cells[1].name


@pytest.mark.parametrize("name", ["L", "alpha"], ids=["of every algorithm", "its own"])
def test_state_cannot_take_the_place_of_one(monkeypatch, name):
    monkeypatch.setitem(METHODS, "mine", type("Clashing", (Nids,), {name: rankmesh.Parameter(2.0)}))
    with pytest.raises(AttributeError, match=f"Clashing.{name} is a Parameter"):
        run()


def test_a_wrong_default_is_refused():
    with pytest.raises(TypeError, match="bool, int, float or str"):
        rankmesh.Parameter(None)
    with pytest.raises(ValueError, match="default is 0, but must be a whole number"):
        rankmesh.Parameter(0, above=0)
