"""The manual's commands and scenarios run as printed, with its servers moved to free ports on loopback.

Those of `make`, Docker, OpenSSL and Telegraf are in test_install.py, test_compose*.py, test_certificates.py and
test_telegraf.py. Its Python is in test_docs.py and test_plugins.py.
"""

import contextlib
import signal
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tests.manual import PAGES, blocks, commands
from tests.mosquitto import Mosquitto
from tests.rankmesh.cli.support import Process, cli
from tests.rankmesh.deploy.support import Trace, summary_of
from tests.rankmesh.watching import servers
from tests.rankmesh.watching.test_services import LINKS, history

PROMETHEUS = "http://127.0.0.1:9090"


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A folder with the files that the manual supposes its reader to have."""
    random, graph = np.random.default_rng(0), nx.path_graph("ABC")
    times, pairs = (
        pd.date_range("2024-01-01", periods=30, freq="h"),
        [f"{a}-{b}" for a in "ABC" for b in "ABC" if a != b],
    )
    flows = np.outer(random.uniform(5, 9, 6), 2 + np.sin(np.arange(30))) + random.normal(0, 0.05, (6, 30))
    flows[1, 7] += 20
    flows = pd.DataFrame(flows, pairs, times)
    routing = pd.DataFrame(0, ["A-B", "B-A", "B-C", "C-B"], pairs)
    for pair in pairs:
        routing.loc[["-".join(hop) for hop in nx.utils.pairwise(nx.shortest_path(graph, *pair.split("-")))], pair] = 1
    for name, frame in (("flows", flows), ("routing", routing), ("loads", routing @ flows)):
        frame.to_csv(tmp_path / f"{name}.csv")
    flows.T.to_excel(tmp_path / "temperatures.xlsx")
    np.savetxt(tmp_path / "latencies.txt", flows * (random.random(flows.shape) > 0.1))
    nx.write_gml(graph, tmp_path / "Abilene.gml")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def succeeds(process):
    done = process.finish()
    assert done.returncode == 0, (done.args, done.stdout, done.stderr)


def alone(page):
    """Those of its commands that need no server."""
    calls = (call for call in commands(page) if not any("://" in word for word in call))
    return [call for call in calls if call[0] != "split"]


@pytest.mark.parametrize(
    "page",
    [page if page == "README.md" else pytest.param(page, marks=pytest.mark.slow) for page in PAGES if alone(page)],
)
def test_commands_run(page, desk):
    for arguments in alone(page):
        with Process(*arguments, *["--seeds", "0"] * (arguments[0] == "compare")) as process:
            succeeds(process)


@pytest.mark.live
def test_commands_that_read_prometheus(desk):
    Path("links.csv").write_text("\n".join(map(",".join, LINKS)))
    with servers.prometheus_holding(desk, history()) as server:
        solve, watch = (
            [word.replace(PROMETHEUS, server.url) for word in call]
            for page in ("solving.md", "watching.md")
            for call in commands(page)
            if PROMETHEUS in call
        )
        solved = cli(*solve)
        assert solved.returncode == 0 and "a-c" in solved.stdout
        with Process(*watch, "--out", "watched") as process:
            assert Trace(desk / "watched").wait_for("opened")["flow"] == "a-c"
            process.send_signal(signal.SIGINT)
            succeeds(process)


@pytest.mark.slow
def test_separate_hosts(desk):
    split, *others = (call for call in commands("deployment.md") if "shards" in call)
    assert cli(*split).returncode == 0
    with Mosquitto(desk) as broker, contextlib.ExitStack() as stack:
        calls = ([word.replace("mqtt://hub:1883", broker.url) for word in call] for call in others)
        for process in [stack.enter_context(Process(*call)) for call in calls]:
            succeeds(process)
    assert summary_of(desk / "runs/apart")["status"] == "converged"


@pytest.mark.slow
def test_three_organisations(desk):
    _, split, worker, coordinator = commands("private.md")
    random = np.random.default_rng(0)
    truth = random.normal(size=(3, 8, 2)) @ random.normal(size=(2, 100))
    with Mosquitto(desk, tls=True) as broker, contextlib.ExitStack() as stack:

        def start(call, folder, *more):
            words = [word.replace("mqtts://hub:8883", broker.url) for word in call]
            return stack.enter_context(Process(*words, *more, cwd=folder, env={"SSL_CERT_FILE": str(broker.ca_file)}))

        running = []
        for number, rows in enumerate(truth):
            (folder := desk / str(number)).mkdir()
            (folder / "joint.toml").write_text(blocks("private.md", "toml")[0])
            readings = np.where(random.random(rows.shape) < 0.2, np.nan, rows + random.normal(0, 0.05, rows.shape))
            pd.DataFrame(readings, index=list("abcdefgh")).to_csv(folder / "ours.csv")
            succeeds(start(split, folder, "--agent", number))
            running.append(start(worker, folder))
        for process in (start(coordinator, folder), *running):
            succeeds(process)
    for number, rows in enumerate(truth):
        filled = pd.read_csv(desk / str(number) / "results/completed.csv", index_col=0)
        assert np.sqrt(np.mean((filled.to_numpy() - rows) ** 2)) < 0.1


@pytest.mark.slow
def test_the_spectrum_scenario(desk):
    random = np.random.default_rng(0)
    places = pd.DataFrame(random.uniform(0, 100, (20, 2)), columns=["x", "y"]).rename("r{}".format)
    gains = 1 / (1 + (np.hypot(places["x"] - 30, places["y"] - 60) / 10) ** 3)
    power = np.outer(gains, np.arange(16) < 4) + 1e-3 * random.uniform(0.9, 1.1, (20, 16))
    places.to_csv("receivers.csv", index_label="receiver")
    pd.DataFrame(10 * np.log10(power), places.index, 900 + np.arange(16)).to_csv("readings.csv")
    Path("own.toml").write_text(blocks("solving.md", "toml")[0])
    done = cli("run", "own.toml", "--set", "transport.kind=virtual")
    assert done.returncode == 0 and "1 transmitter" in done.stdout, done


@pytest.mark.slow
def test_the_scenario_with_faults(desk):
    (example,) = blocks("comparing.md", "toml")
    Path("own.toml").write_text(example)
    assert cli("run", "own.toml", "--set", "transport.kind=virtual", "--out", "run").returncode == 0
    crashed = Trace(desk / "run").wait_for("fault", kind="crash")
    assert crashed["agents"] == tomllib.loads(example)["faults"]["events"][0]["agents"]
