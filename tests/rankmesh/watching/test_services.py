"""Reading from the real Prometheus and VictoriaMetrics, and alerting the real Alertmanager, with their defaults."""

import asyncio
import contextlib
import json
import time
from pathlib import Path

import numpy as np
import pytest

import rankmesh
from scenarios.runtime.watch.fleet import Fleet
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import Given
from scenarios.runtime.watch.prometheus import Prometheus
from scenarios.schema import scenario_from_dict
from tests.rankmesh.cli.support import cli
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching import servers
from tests.rankmesh.watching.support import flat, lines, table, watched

LINKS = [("a", "e1", "b"), ("b", "e1", "a"), ("b", "e2", "c"), ("c", "e1", "b")]
MINUTES = 200
SPIKE = 170


def history():
    """Up to a minute ago: counters of four links with a spike on the flow a-c, and gauges read every ten minutes.

    A gauge reads the time of its own scrape.
    """
    random, start = np.random.default_rng(0), (int(time.time()) // 60 - MINUTES - 1) * 60
    rates = np.outer([1, 2, 3, 4], 1000 + 100 * np.sin(np.arange(MINUTES) / 20)) + random.normal(0, 5, (4, MINUTES))
    rates[[0, 2], SPIKE] += 900
    return [
        (f'{name}{{instance="{device}",ifName="{port}"}}', round(octets), start + 60 * minute + 7 + 11 * row)
        for name, share in (("ifHCOutOctets", 1), ("ifOutUcastPkts", 0.1))
        for row, (device, port, _) in enumerate(LINKS)
        for minute, octets in enumerate(np.cumsum(60 * share * rates[row]))
    ] + [
        (f'rare{{n="{n}"}}', moment, moment)
        for n in range(10)
        for moment in range(start + 60 * n + 5, start + 60 * MINUTES, 600)
    ]


@pytest.fixture(scope="module", params=[servers.prometheus_holding, servers.victoria_metrics_holding])
def url(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("server"), history()) as server:
        yield server.url


def read(url, query, live_slots=0, **settings):
    """The layout, and the values and sample times of the history and of so many slots after it."""
    watch = {"source": url, "query": query, "history": 96, **settings}
    scenario = scenario_from_dict({"problem": "rpca", "watch": watch, "transport": {"start_timeout": 1}}, Path.cwd())

    async def follow():
        source, pages = Prometheus(scenario, Given(), print, lambda reason: reason and pytest.fail(reason)), []
        try:
            layout = await source.discover()
            source.keep_in(Journal(None, layout, Fleet(layout, scenario, print)))
            async with asyncio.timeout(30 + (live_slots + 1) * layout.step * bool(live_slots)):
                async for page in source.slots(layout, 0):
                    pages.append(page)
                    if page.stop >= layout.live_from - 1 + live_slots + 2 * bool(live_slots):
                        return layout, pages
        finally:
            await source.server.close()

    layout, pages = asyncio.run(follow())
    slots = np.arange(pages[0].start, pages[-1].stop)
    times = (layout.clock.origin + slots * layout.clock.step) / 1e6 + np.hstack([page.late for page in pages])
    return layout, np.hstack([page.values for page in pages]), times


@pytest.mark.parametrize("query", ["ifHCOutOctets", "ifHCOutOctets offset 10m", '{ifName=~"e.+"}'])
def test_every_sample_is_read_once_with_its_own_time(url, query):
    layout, values, times = read(url, query)
    assert layout.step == 60 and len(values) == (8 if query.startswith("{") else 4)
    assert (np.diff(values[:, :90]) > 0).all()
    assert (np.diff(times[:, :90]) == 60).all() and set(times[:, 0] % 60) == {7, 18, 29, 40}


def test_scrapes_ten_minutes_apart_are_all_found(url):
    layout, values, times = read(url, "rare")
    assert (layout.step, len(layout.rows)) == (600, 10)
    np.testing.assert_array_equal(values[:, 1:18], times[:, 1:18])
    assert (np.diff(values[:, 1:18]) == 600).all()


def test_an_expression_is_read_at_every_step(url):
    layout, values, _ = read(url, "rate(ifHCOutOctets[5m])")
    assert layout.step == 60
    np.testing.assert_allclose(np.sort(np.median(values[:, :90], axis=1)), [1000, 2000, 3000, 4000], rtol=0.1)


def test_solve_reads_a_query_and_keeps_what_it_read(url, tmp_path):
    (links := tmp_path / "links.csv").write_text("\n".join(map(",".join, LINKS)))
    options = "--query", '{ifName=~"e.+"}', "--last", "2h30m", "--links", links, "--no-report"
    done = cli("solve", url, *options, "-o", tmp_path / "run", "--set", "transport.kind=virtual")
    assert done.returncode == 0 and "8 series, 150 slots of 60 s" in done.stderr
    first = table(tmp_path / "run" / "incidents.csv")[0]
    assert (first["flow"], float(first["size"])) == ("a-c", pytest.approx(900, rel=0.1))
    assert url not in (tmp_path / "run" / "scenario.toml").read_text()
    assert cli("run", tmp_path / "run" / "scenario.toml", "-o", tmp_path / "again").returncode == 0
    assert table(tmp_path / "again" / "incidents.csv")[0] == first


def test_solve_reads_a_query_from_python(url):
    result = rankmesh.solve("completion", url, query="rare", last="1d", step=1200, transport="virtual", max_rounds=5)
    assert result.outline.row_labels == tuple(map(str, range(10))) and len(result.outline.column_labels) in (10, 11, 12)
    with pytest.raises(rankmesh.InputError, match="no series for this query"):
        rankmesh.solve("rpca", url, query="absent", last="1h")


def test_a_prefix_may_hold_the_apis_own_path(tmp_path):
    prefix = "/api/v1/namespaces/monitoring/services/prometheus/proxy"
    with servers.prometheus_holding(tmp_path, history(), prefix) as server:
        for end in ("", "/api/v1/query_range"):
            assert len(read(server.url + prefix + end, "ifHCOutOctets")[0].rows) == 4


@pytest.mark.live
def test_a_slot_waits_for_scrapes_that_take_most_of_their_interval(tmp_path):
    def slow(*_):
        time.sleep(28)
        return 200, f"load {time.time()}\n"

    with contextlib.ExitStack() as stack:
        first, *others = (stack.enter_context(servers.serving(slow)) for _ in range(10))
        server = stack.enter_context(servers.prometheus(tmp_path, first, "30s", *others, scrape_timeout="30s"))
        until(lambda: len(server.get("/api/v1/query", query="load offset 1m")["data"]["result"]) == 10, "scrapes")
        _, values, _ = read(server.url, "load", live_slots=2, step=30)
    assert values.shape[0] == 10 and (np.diff(values[:, -3:]) > 20).all()


@pytest.mark.live
def test_all_of_a_node_exporters_series_have_their_own_times(tmp_path):
    with servers.node_exporter(tmp_path) as node, servers.prometheus(tmp_path, node.url, "2s") as server:
        until(lambda: server.get("/api/v1/query", query="node_time_seconds offset 10s")["data"]["result"], "scrapes")
        layout, values, times = read(server.url, '{job="links"}', live_slots=2, step=2)
    (clock,) = (one.row for one in layout.series if ("__name__", "node_time_seconds") in one.tags)
    assert len(layout.rows) > 100 and not np.isnan(values[clock, -4:]).any()
    scraped = ~np.isnan(values[:, -1])
    assert len(set(times[scraped, -1])) == 1 and times[clock, -1] % 2


@pytest.mark.live
def test_a_second_brief_alert_is_notified_as_firing(tmp_path):
    """Alertmanager tells of a group's later alerts only every five minutes."""
    Y, firing = np.random.default_rng(0).normal(20, 0.1, (4, 130)), set()
    Y[1, 60] += 5
    Y[2, 120] += 5

    def webhook(_path, _headers, body):
        firing.update(alert["labels"]["flow"] for alert in json.loads(body)["alerts"] if alert["status"] == "firing")
        return 200, ""

    def readings():
        yield from flat(lines(Y)[:100])
        until(lambda: firing, "the first notification")
        yield from flat(lines(Y)[100:])

    with servers.serving(webhook) as receiver, servers.alertmanager(tmp_path, receiver) as alerts:
        watched("rpca", readings(), {"watch.alertmanager": alerts.url, "answer.threshold": 10})
        until(lambda: firing == {"s1", "s2"}, "the second notification", seconds=330)
