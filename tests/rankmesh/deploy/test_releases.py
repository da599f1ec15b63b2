"""A worker and a coordinator of different releases refuse each other, and both say why."""

import io
import subprocess
import tarfile

import pytest

from scenarios.runtime.solve import coordinator, worker
from tests.mosquitto import Mosquitto
from tests.rankmesh.deploy.support import ROOT, summary_of
from tests.rankmesh.deploy.test_exchange import run

FIRST_RELEASE = "35c45b2"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.mark.parametrize(("ahead", "age"), [(worker, "a newer"), (coordinator, "an older")])
async def test_both_sides_name_the_cause(monkeypatch, make_split, broker, ahead, age):
    monkeypatch.setattr(ahead, "PROTOCOL", ahead.PROTOCOL + 1)
    outcome, refusal = await run(make_split(), broker, [range(5)])
    assert outcome.summary["status"] == "failed" and outcome.summary["messages"] == 0
    for told in (outcome.summary["reason"], str(refusal)):
        assert f"runs {age} release of rankmesh than the coordinator" in told


@pytest.fixture
def first_release(tmp_path):
    """The environment in which `python -m rankmesh` is that release."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", FIRST_RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the history of the first release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    return {"PYTHONPATH": str(tmp_path / "release"), "PYTHONSAFEPATH": "1"}


@pytest.mark.slow
@pytest.mark.parametrize("old", ["worker", "coordinator"])
def test_against_the_first_release_itself(first_release, spawn, broker, tiny, tmp_path, old):
    assert spawn("split", tiny, "--out", tmp_path / "split", environ=first_release).wait() == 0
    roles = {"coordinator": ("--out", tmp_path / "run"), "worker": ()}
    processes = [
        spawn(role, tmp_path / "split", "--broker", broker.url, *more, environ=first_release if role == old else None)
        for role, more in roles.items()
    ]
    for process in processes:
        assert "Install the same release on every host" in process.communicate(timeout=100)[0] and process.returncode
    assert summary_of(tmp_path / "run")["status"] == "failed"


async def test_the_first_releases_shards_run(broker):
    outcome, ending = await run(ROOT / "tests/formats/v1/split", broker, [range(3)])
    stored = summary_of(ROOT / "tests/formats/v1/finished")
    assert outcome.summary["status"] == ending.status == "converged"
    assert outcome.summary["objective"] == pytest.approx(stored["objective"], rel=1e-4)
