"""Ordinary situations, by both commands. `python -m benchmarks rules` draws each of them several times."""

import numpy as np
import pytest

from tests.agents.detect.situations import SITUATIONS, faults, silent_host, skipped_job
from tests.monitoring import solve
from tests.rankmesh.watching.support import table, watched


@pytest.mark.parametrize("watching", [False, True], ids=["solve", "watch"])
@pytest.mark.parametrize("make", SITUATIONS)
def test_each_event_is_one_episode_and_nothing_else_is(make, watching, tmp_path):
    frame = (case := make(np.random.default_rng(0))).frame
    if watching:
        watched("rpca", frame, {"network.agents": 1}, out=tmp_path)
    else:
        solve("rpca", frame, agents=1, out=tmp_path)
    episodes = {episode["id"]: [] for episode in table(tmp_path / "episodes.csv")}
    for one in table(tmp_path / "incidents.csv"):
        episodes[one["episode"]].append(
            (int(one["flow"][1:]), *(frame.index.get_loc(one[at]) for at in ("start", "end")))
        )
    assert faults(case, episodes.values(), watching) == []


@pytest.mark.parametrize(("make", "size"), [(silent_host, 9), (skipped_job, 6)])
def test_what_does_not_happen_outranks_a_blip(make, size):
    case = make(np.random.default_rng(0)).spike(3, 40, size)
    assert list(solve("rpca", case.frame, agents=1).episodes()["where"]) == [f"s{case.events[0][0]}", "s3"]
