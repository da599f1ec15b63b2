"""The first run that a new user makes."""

import re

import numpy as np
import pytest

import rankmesh
from rankmesh.results.planted import match
from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.schema import load_scenario
from tests.rankmesh.cli.support import cli


def test_the_demo_ends_by_counting_the_planted_incidents_that_lead_the_list(tmp_path):
    done = cli("run", "demo", "--report", "--out", tmp_path)
    assert done.returncode == 0 and "by edge over mqtt: 10 agents" in done.stdout
    assert done.stdout.splitlines()[-1] == "7 of the 7 planted events lead the list, and it has no others"
    result = rankmesh.load_run(tmp_path)
    listed = sorted((one["start"], one["end"]) for one in result.episode_records)
    assert listed == sorted((one.start, one.end) for one in result.dataset.truth.episodes)
    assert sorted(result.episodes()["scope"]) == ["destination", *["flow"] * 5, "link"]
    report = (tmp_path / "report.html").read_text()
    for phase, cost in result.summary["phases"].items():
        assert cost["rounds"] > 0 or phase == "answering"
        assert re.search(rf"{phase} +{cost['rounds']} +{cost['messages']:,} +[\d.]+ [kM]B +[\d.]+ s", done.stdout)
        assert re.search(rf"<td>{phase}</td><td[^>]*>{cost['rounds']}</td>", report)


def test_only_an_unbroken_run_of_planted_entries_leads():
    planted = np.array([[2.0, 0.0, -1.0], [0.0, 3.0, 0.0]])

    def listed(*entries):
        return [{"flow": flow, "start": slot, "end": slot, "size": size} for flow, slot, size in entries]

    assert match(listed((1, 1, 2.0), (0, 2, -0.5), (0, 1, 1.0), (0, 0, 1.0)), planted) == (3, 2, 3, 4, 1)
    assert match(listed((0, 2, 0.5), (1, 1, 2.0)), planted) == (3, 0, 1, 2, 1)


@pytest.mark.parametrize("seed", range(4))
def test_generated_traffic_is_what_its_truth_says(seed):
    settings = [f"seed={seed}", "data.noise=0", "data.incidents=30", "data.floods=0", "data.cuts=0"]
    dataset = build_dataset(load_scenario("demo", settings))
    truth = dataset.truth
    usual = truth.left @ truth.right.T
    np.testing.assert_allclose(dataset.Y, usual + dataset.R @ truth.A, atol=1e-9)
    np.testing.assert_allclose(usual[:, :96], usual[:, 96:])
    assert dataset.Y.min() >= 0 and np.count_nonzero(truth.A.any(axis=0)) == np.count_nonzero(truth.A) == 30
    assert dataset.column_labels[97] == "2024-01-02 00:15"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["data.incidents=500"], "Lower data.incidents"),
        (["data.sparsity=0.1"], "data.sparsity does not apply"),
        (["data.rows=5"], "data.rows does not apply"),
        (["problem=rpca"], 'generated traffic is problem "anomalies"'),
        (["data.generator=paper", "data.incidents=2"], "data.incidents applies only"),
    ],
)
def test_settings_that_generated_traffic_refuses(settings, message):
    with pytest.raises(InputError, match=message):
        build_dataset(load_scenario("demo", settings))
