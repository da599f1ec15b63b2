"""The manual's commands, examples and links work as printed."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import typer

from rankmesh.cli.app import app
from scenarios.schema import scenario_from_dict

ROOT = Path(__file__).resolve().parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
OWN_TESTS = {"comparing.md", "deployment.md", "results.md", "sweeps.md"}
"""Their commands need other hosts, outside data or minutes. They are parsed here, and smaller ones run elsewhere."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.S)


def commands(page):
    indented = re.findall(r"^    (rankmesh .*)", PAGES[page].read_text("utf-8"), re.M)
    lines = [line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()] + indented
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rankmesh ")]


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


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_use_real_options(page):
    group = typer.main.get_command(app)
    for name, *arguments in commands(page):
        context = group.commands[name].make_context(name, arguments)
        assert not context.args


@pytest.mark.parametrize(
    "page",
    [
        page if page == "README.md" else pytest.param(page, marks=pytest.mark.slow)
        for page in PAGES
        if commands(page) and page not in OWN_TESTS
    ],
)
def test_commands_run(page, desk):
    for arguments in commands(page):
        if any("://" in argument for argument in arguments[:3]):  # A live watch has no end.
            continue
        done = subprocess.run([sys.executable, "-m", "rankmesh", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, (arguments, done.stdout, done.stderr)


def test_the_readmes_python_example(desk):
    (code,) = blocks("README.md", "python")
    scope = {"__name__": __name__}
    exec(code, scope)
    assert scope["result"].converged


def test_the_watch_example(capsys):
    exec(blocks("watching.md", "python")[0], {})
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()] == [["opened", "b"], ["closed", "b"]]


def test_the_fault_example_is_a_valid_scenario():
    (text,) = blocks("faults.md", "toml")
    assert scenario_from_dict(tomllib.loads(text), ROOT).faults.events[0].until == 2.5


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_exist(page):
    text = PAGES[page].read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
    for path in re.findall(r"`((?:agents|broker|scenarios|rankmesh|benchmarks)/[\w/]+\.py)`", text):
        assert (ROOT / path).exists(), path
