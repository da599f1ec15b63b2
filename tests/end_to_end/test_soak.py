"""Some seeds of the soak, and its own machinery. `make soak` plays many more."""

import os
import time

import pytest

from agents.algorithms import tree_homes
from agents.model import rows
from agents.model.linear import FEW_OF_ALL
from agents.supervision import certificate, spectrum, survey
from tests.end_to_end.soak import __main__ as command
from tests.end_to_end.soak import solves
from tests.end_to_end.soak.case import Played
from tests.end_to_end.soak.kinds import kind_of, play
from tests.end_to_end.soak.table import unproductive_kinds
from tests.end_to_end.soak.workers import play_all

QUICK = ("tree", "collect", "edge", "first-order", "observer", "compressed", "changing", "lowered", "stream")


def assert_passes(seed, kind):
    played = play(seed, kind)
    assert played.failure is None, played.failure
    return played


@pytest.mark.parametrize("kind", QUICK)
def test_a_schedule_of_a_small_kind_ends_truthfully(kind):
    assert_passes(0, kind)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_live_watch_loses_nothing(seed):
    assert_passes(seed, "live")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_random_fault_schedule_ends_truthfully(seed):
    assert_passes(seed, kind_of(seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "module", "name", "when"),
    [
        ("active-set", tree_homes, "ActiveSet", lambda *_: True),
        ("gram-step", tree_homes, "many_steps", lambda *_: True),
        ("projection", certificate, "projected", lambda *_: True),
        ("long-routing", survey, "curvature_bound", lambda R: hasattr(R, "nnz")),
        ("thin-rows", rows.Rows, "solve_L", lambda self, Z, *_: hasattr(Z, "nnz") and self._observed_columns is None),
        ("thin-rows", rows.Rows, "solve_L", lambda self, *_: self._observed_columns is not None),
        ("wide-rpca", spectrum, "largest_eigenvalues", lambda M, count: len(M) >= FEW_OF_ALL * count),
        ("lanczos", spectrum, "_lanczos", lambda *_: True),
    ],
)
def test_a_large_kind_passes_its_threshold(monkeypatch, kind, module, name, when):
    original, reached = getattr(module, name), []

    def spy(*arguments):
        reached.append(when(*arguments))
        return original(*arguments)

    monkeypatch.setattr(module, name, spy)
    assert any(assert_passes(seed, kind).excess is not None and any(reached) for seed in range(8))


def test_the_whole_problems_bound_is_not_held_against_the_rows_that_are_left():
    assert assert_passes(2636, "observer").status == "max_rounds"


def test_an_incident_that_was_put_down_to_the_wrong_flow_leaves_no_false_one_behind():
    assert_passes(18206, "stream")


def test_the_first_slots_are_kept_though_the_side_that_reports_first_read_none_of_them():
    assert_passes(432, "stream")


@pytest.mark.parametrize("seed", [1081, 1386])
def test_a_side_that_learnt_alone_does_not_take_a_spike_for_its_subspace(seed):
    assert_passes(seed, "stream")


def test_two_flows_of_a_router_are_no_flood():
    assert_passes(7305, "stream")


def test_a_replay_is_finished_by_an_agent_that_restarts_after_its_last_slot():
    assert assert_passes(10183, "stream").status == "finished"


def test_a_slow_link_is_given_time_for_a_gram_matrix():
    assert assert_passes(1504, "gram-step").status == "converged"


def test_a_wrong_answer_is_a_failure_that_says_how_to_replay_it(monkeypatch, capsys):
    def run_and_spoil(*arguments, run=solves.run, **sections):
        outcome = run(*arguments, **sections | {"faults": {}})
        for name in {"X", "A"} & set(outcome.arrays):
            outcome.arrays[name] *= 0.9
        return outcome

    monkeypatch.setattr(solves, "run", run_and_spoil)
    assert command.main(["--replay", "0", "--kind", "tree"]) == 1
    printed = capsys.readouterr().out
    assert "--replay 0 --kind tree" in printed and "but the optimum is" in printed


def test_a_false_bound_is_a_failure_even_if_the_run_did_not_converge(monkeypatch):
    def run_and_boast(dataset, solver, run=solves.run, **sections):
        outcome = run(dataset, solver | {"max_rounds": 1}, **sections | {"faults": {}})
        assert outcome.summary["status"] == "max_rounds"
        outcome.summary["lower_bound"] = 1e9
        return outcome

    monkeypatch.setattr(solves, "run", run_and_boast)
    assert "the bound is above the optimum" in play(0, "tree").failure


def test_a_kind_that_hardly_ever_converges_is_a_failure():
    stuck = [Played(seed, "first-order", "max_rounds") for seed in range(50)]
    sound = [Played(seed, "tree", "converged", excess=0.1) for seed in range(50)]
    assert unproductive_kinds(stuck + sound) == ["first-order"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_seed_that_hangs_or_dies_fails_alone():
    def pretend(seed, kind):
        if kind == "hangs":
            time.sleep(60)
        if kind == "dies":
            os._exit(3)
        return Played(seed, kind, "converged")

    results = play_all(pretend, enumerate(["hangs", "dies", "works", "works"]), jobs=2, limit=1)
    assert {one.seed: one.status for one in results} == {0: "hung", 1: "crashed", 2: "converged", 3: "converged"}
