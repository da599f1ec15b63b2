"""Real containers, under Compose v1 and v2."""

import json
import os
import shutil
import sys
import tomllib

import httpx
import numpy as np
import pytest

from scenarios.schema import changed_inputs, load_scenario
from scenarios.store.folder import read_trace
from tests.rankmesh.deploy.base_image import call
from tests.rankmesh.deploy.project import PROGRAMS, Project, assert_delivered
from tests.rankmesh.deploy.support import ROOT, Trace, rankmesh, summary_of, until

pytestmark = pytest.mark.compose


def test_the_shipped_file_comes_up_twice_with_one_build_and_nothing_is_root(clone, compose):
    clone.start()
    first = clone.run_folder()
    assert "rankmesh_" in until(lambda: httpx.get(f"http://127.0.0.1:{clone.live_port}/metrics").text, "metrics")
    containers = clone.containers()
    assert containers.keys() == {"split", "broker", "coordinator", "worker-1", "worker-2", "worker-3"}
    assert containers["broker"]["State"]["Health"]["Status"] == "healthy"
    for service, container in containers.items():
        assert container["Config"]["User"] == "10001:10001"
        live = {"9310/tcp": [{"HostIp": "127.0.0.1", "HostPort": clone.live_port}]}
        assert (container["HostConfig"]["PortBindings"] or {}) == (live if service == "coordinator" else {})
        if service in ("broker", "coordinator"):  # The others may have ended by now.
            users = call("docker", "top", container["Id"], "-o", "uid,pid").split()[2::2]
            assert users and "0" not in users
    assert json.loads(call("docker", "network", "inspect", f"{clone.name}_default"))[0]["Internal"]
    assert_delivered(clone, first, os.getuid())

    built = compose.image_id
    (clone.folder / "rankmesh/new.py").write_text("# Another build would copy this file, and so give another image.\n")
    easy = "problem=rpca data.rows=40 data.columns=40 network.agents=6 solver.lambda_nuclear=1 solver.lambda_l1=0.2"
    clone.start(SCENARIO="crash-partition", SET=easy)
    second = clone.run_folder()
    assert_delivered(clone, second, os.getuid())
    assert (summary_of(second)["transport"], summary_of(second)["agents"]) == ("mqtt", 6)
    assert compose.image_id == built
    assert first.name.startswith("demo-")
    assert (summary_of(first)["problem"], summary_of(first)["agents"]) == ("anomalies", 10)


@pytest.mark.parametrize(("user", "place"), [(1000, "clone/mine"), (4321, "else where")])
def test_a_users_own_private_files_give_a_run_that_is_theirs(clone, tmp_path, user, place):
    user, inputs, rng = user if os.getuid() == 0 else os.getuid(), tmp_path / place, np.random.default_rng(0)
    (inputs / "data").mkdir(parents=True)
    np.save(inputs / "data/Y.npy", rng.normal(size=(12, 2)) @ rng.normal(size=(2, 20)))
    text = 'problem = "completion"\ndata.observations = "data/Y.npy"\nnetwork.agents = 2\nsolver.lambda_nuclear = 0.5\n'
    (inputs / "own.toml").write_text(text)
    call("chmod", "-R", "go-rwx", inputs)
    call("chown", "-R", user, inputs, clone.folder)
    if clone.folder in inputs.parents:
        # With the same settings, a second `up` starts the old containers again in place of making new ones.
        clone.start(SCENARIO="mine/own.toml")
        assert_delivered(clone, clone.run_folder(), user)
        clone.start(SCENARIO="mine/own.toml")
    else:
        clone.start(INPUTS=str(inputs), SCENARIO=str(inputs / "own.toml"))
    run = clone.run_folder()
    assert_delivered(clone, run, user)
    again = load_scenario(run / "scenario.toml")
    assert (again.data.observations, again.transport.url) == (str(inputs / "data/Y.npy"), None)
    assert again.sha256 and not changed_inputs(again)


@pytest.mark.parametrize("password", ["", "s3cret"])
def test_a_misspelt_scenario_is_told_and_everything_ends(clone, password):
    clone.start(SCENARIO="bakbone", BROKER_PASSWORD=password)
    assert {service: status for service, status in clone.finish().items() if status} == {"coordinator": 2}
    assert "Did you mean backbone?" in clone.output
    assert not list(clone.folder.glob("runs/*"))


def test_a_file_from_the_first_release_runs_on_this_image(built, make_split):
    folder = make_split("network.agents=2", "network.radius=auto", compose=True)
    shutil.copy(ROOT / "tests/rankmesh/deploy/first-release-compose.yml", folder / "docker-compose.yml")
    with Project(folder, built) as project:
        project.start()
        assert_delivered(project, project.run_folder(), os.getuid())


def test_abilene_in_eleven_containers_survives_a_kill_and_a_cut(built, shared, tmp_path):
    case, folder = shared / "cases/abilene-links.toml", tmp_path / "abilene"
    if built.program == PROGRAMS["v1"]:
        pytest.skip("the faults are the engine's doing, so once is enough")
    assert rankmesh("split", case, "--compose", "--out", folder).returncode == 0
    names = json.loads((folder / "manifest.json").read_text())["agents"]
    with Project(folder, built) as project:
        project.compose("up", "--no-start")
        containers, network = project.containers(), f"{project.name}_default"
        killed, cut = (containers[f"agent-{n}"]["Id"] for n in (3, 7))
        project.start()
        trace = Trace(run := project.run_folder())

        trace.wait_for("round")
        call("docker", "kill", killed)
        trace.wait_for("link", change="link_down", neighbour=names[3])
        call("docker", "start", killed)
        trace.wait_for("tree", members=11)

        call("docker", "network", "disconnect", network, cut)
        trace.wait_for("link", change="link_down", neighbour=names[7])
        call("docker", "network", "connect", network, cut)
        trace.wait_for("tree", members=11)
        trace.wait_for("round")

        assert_delivered(project, run, os.getuid())
    assert len(names) == 11
    for n in range(11):
        assert [mount["Source"] for mount in containers[f"agent-{n}"]["Mounts"]] == [str(folder / f"agent-{n}.shard")]
    assert not any(mount["Source"].endswith(".shard") for mount in containers["coordinator"]["Mounts"])
    changes = [each for each in read_trace(run)[0] if each["event"] == "link"]
    assert {each["neighbour"] for each in changes if each["change"] == "link_up"} >= {names[3], names[7]}
    # What the cut agent saw while it was alone reaches the trace afterwards.
    assert any(each["agent"] == names[7] for each in changes)
    assert tomllib.loads((run / "scenario.toml").read_text())["sha256"]
    print(call(sys.executable, shared / "check_run.py", case, run), summary_of(run)["rounds"], "rounds")


@pytest.mark.parametrize(("name", "user"), [("outliers", 0), ("completion", 1000), ("regression", 0)])
def test_a_private_run_leaves_each_container_its_own_rows_and_survives_a_kill(built, shared, tmp_path, name, user):
    case, folder, user = shared / f"cases/{name}.toml", tmp_path / name, user if os.getuid() == 0 else os.getuid()
    settings = "solver.private=true", "data.owners=", "network.edges=", "network.agents=4", "faults.delay_ms=100"
    options = [word for setting in settings for word in ("--set", setting)]
    assert rankmesh("split", case, "--compose", "--out", folder, *options).returncode == 0
    call("chown", "-R", user, folder)
    with Project(folder, built) as project:
        project.start()
        trace = Trace(run := project.run_folder())
        trace.wait_for("phase", phase="solving")
        containers = project.containers()
        call("docker", "kill", containers["agent-3"]["Id"])
        call("docker", "start", containers["agent-3"]["Id"])
        trace.wait_for("tree", members=4)
        assert_delivered(project, run, user)
    assert not (run / "estimate.npz").exists()
    assert not any("results" in mount["Source"] for mount in containers["coordinator"]["Mounts"])

    estimates = [next(folder.glob(f"results/agent-{n}/*/estimate.npz")) for n in range(4)]
    assert {path.stat().st_uid for path in estimates} == {user}
    parts = [dict(np.load(path)) for path in estimates]
    whole = {key: np.concatenate([part[key] for part in parts]) for key in ("X", "A") if key in parts[0]}
    np.savez(tmp_path / "estimate.npz", **(parts[3] if name == "regression" else whole))
    print(call(sys.executable, shared / "check_run.py", case, tmp_path))
