"""How long a run waits before a resend, and between checkpoints."""

import asyncio
from types import SimpleNamespace

import pytest

from scenarios.dataset import Network
from scenarios.runtime.faults import BROKER_SECONDS, fault_plan, timing
from scenarios.runtime.solve import session
from scenarios.schema import load_scenario
from tests.runs import assert_optimal, run, small_problem


def timing_of(*settings):
    scenario, network = load_scenario("completion", settings), Network(("a", "b"), ((1,), (0,)))
    return timing(scenario, fault_plan(scenario, network), network, 1000)


def test_over_a_lossy_broker_only_resends_leave_the_simulated_steps_out():
    faults = "faults.loss=0.5", "faults.delay_ms=5"
    simulated, real = (timing_of(f"transport.kind={kind}", *faults) for kind in ("virtual", "mqtt"))
    assert real.resend == pytest.approx(0.01 + BROKER_SECONDS)
    assert real.answer == pytest.approx(simulated.answer) == simulated.resend
    assert timing_of("transport.kind=mqtt", *faults, "faults.slow=2").resend > simulated.resend
    assert timing_of("transport.kind=mqtt").resend >= 2


def test_a_message_that_is_long_on_the_air_is_not_sent_again_at_once():
    """The largest takes over half of `evict_after`, so a second copy would silence its sender for too long."""
    dataset, lambdas = small_problem("completion", agents=2, rows=12, columns=60, observed=0.8)
    outcome = run(dataset, lambdas, faults={"bandwidth_kbps": 7, "evict_after": 20}, answer={"fills": False})
    assert_optimal(outcome)
    assert [record["event"] for record in outcome.trace].count("tree") == 1


def test_a_link_whose_messages_outlast_evict_after_is_given_longer():
    dataset, lambdas = small_problem("completion", agents=4, rows=80, columns=60, observed=0.5)
    outcome = run(dataset, lambdas, faults={"bandwidth_kbps": 20, "evict_after": 5}, answer={"fills": False})
    assert_optimal(outcome)
    assert outcome.summary["status"] == "converged" and any(r.get("change") == "link_down" for r in outcome.trace)


@pytest.mark.parametrize(("kbps", "longest"), [(1_000_000, 1), (16, 5), (2, 15)])
def test_leeway_delays_an_eviction_by_ten_messages_or_a_quarter_of_the_timeout_at_most(kbps, longest):
    waits = timing_of("faults.evict_after=1", "faults.timeout=60", f"faults.bandwidth_kbps={kbps}")
    assert waits.suspect * waits.most_leeway == pytest.approx(longest)


def plan_of(agents):
    return SimpleNamespace(scenario=load_scenario("completion"), network=SimpleNamespace(names=range(agents)))


@pytest.mark.parametrize(("took", "wait"), [(0.5, 30), (10, 150)])
def test_a_slow_checkpoint_puts_off_the_next(monkeypatch, took, wait):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(session, "time", SimpleNamespace(monotonic=lambda: clock.now))
    plan, observer = plan_of(agents=2), SimpleNamespace(wall_seconds=0.0)
    saver = session.Session(plan, [], observer, SimpleNamespace(write_checkpoint=len), asyncio.Event())
    saver.save(session.Tally(), began=clock.now - took)
    clock.now += wait - 1
    assert not saver.checkpoint_due
    clock.now += 2
    assert saver.checkpoint_due


@pytest.mark.parametrize(("agents", "wait"), [(1000, 30), (10_000, 150)])
def test_a_crowd_puts_off_even_the_first_checkpoint(monkeypatch, agents, wait):
    saver = session.Session(plan_of(agents), [], None, SimpleNamespace(), asyncio.Event(), _saved_at=0.0)
    for now in (wait - 1, wait + 1):
        monkeypatch.setattr(session, "time", SimpleNamespace(monotonic=lambda now=now: now))
        assert saver.checkpoint_due == (now > wait)
