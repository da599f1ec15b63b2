import itertools
import math

import numpy as np
import pytest

from broker.faults import FaultPlan, Injector, LinkModel, Nap, Outage, PaceModel
from broker.traffic import Traffic


def fates(injector, count=30_000, link=(0, 1)):
    return [injector.latencies(link, 0) for _ in range(count)]


@pytest.mark.parametrize(("loss", "burst", "mean_run"), [(0.3, None, 1 / 0.7), (0.3, 5, 5), (0.3, 1, 1), (0.8, 2, 4)])
def test_loss_has_the_stated_rate_and_bursts(loss, burst, mean_run):
    lost = [not fate for fate in fates(Injector(FaultPlan(link=LinkModel(loss, burst))))]
    runs = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    assert np.mean(lost) == pytest.approx(loss, abs=0.02)
    assert np.mean(runs) == pytest.approx(mean_run, rel=0.07)


def test_total_loss_lets_nothing_through():
    assert not any(fates(Injector(FaultPlan(link=LinkModel(1, 3))), 100))


def test_latency_is_uniform_and_duplicates_have_their_rate():
    drawn = fates(Injector(FaultPlan(link=LinkModel(delay=2, jitter=1, duplicate=0.2))))
    assert np.mean([len(fate) for fate in drawn]) == pytest.approx(1.2, abs=0.01)
    assert np.quantile(list(itertools.chain(*drawn)), [0, 0.25, 1]) == pytest.approx([1, 1.5, 3], abs=0.02)
    assert min(fates(Injector(FaultPlan(link=LinkModel(jitter=1))), 100)) == (0,)


def test_a_fate_depends_only_on_seed_link_and_count():
    model = LinkModel(0.3, 3, 1, 1, 0.1)
    alone, busy = Injector(FaultPlan(1, model)), Injector(FaultPlan(1, model))
    backwards = fates(busy, 50, (1, 0))
    assert backwards != fates(busy, 50) == fates(alone, 50) != fates(Injector(FaultPlan(2, model)), 50)


def test_sleeps_have_the_stated_rate_and_mean():
    injector = Injector(FaultPlan(paces={1: PaceModel(sleep=0.25, sleep_seconds=2)}))
    sleeps = np.array([injector.sleep_after_step(1) for _ in range(20_000)])
    assert ((sleeps > 0).mean(), sleeps[sleeps > 0].mean()) == pytest.approx((0.25, 2), rel=0.05)
    assert injector.sleep_after_step(0) == 0


def test_outages_are_directed_and_naps_chain():
    naps = (Nap(0, 2, 5), Nap(0, 1, 3), Nap(0, 9, math.inf))
    injector = Injector(FaultPlan(outages=(Outage(frozenset({(0, 1)}), 1, 2),), naps=naps))
    assert [injector.latencies((0, 1), time) for time in (0.9, 1, 2)] == [(0,), (), (0,)]
    assert injector.latencies((1, 0), 1) == (0,)
    assert [injector.awake_at(0, time) for time in (0, 1, 5, 9)] == [0, 5, 5, math.inf]


def test_traffic_adds_up_and_survives_saving():
    part = Traffic(lost=1, dropped={"foreign": 2})
    part.count_sent(0, (1, 2), 10)
    total = Traffic.total([part, Traffic.from_state(part.state()), Traffic.from_state(Traffic().state())])
    assert total == Traffic(4, 20, 0, 2, 0, {"foreign": 4}, {(0, 1): [2, 20], (0, 2): [2, 20]})
    assert part.links[0, 1] == [1, 10]
