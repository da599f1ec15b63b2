"""Real containers. Each test has a project, and so a private network, of its own."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from scenarios.schema import changed_inputs, load_scenario
from scenarios.store.folder import read_trace
from tests.deploy.base_image import base_image, call
from tests.deploy.support import ROOT, Trace, rankmesh, summary_of, until

pytestmark = pytest.mark.compose
IMAGE = "rankmesh-test:compose"
SETTINGS = ("SCENARIO", "INPUTS", "SET")


class Project:
    def __init__(self, folder, environment):
        self.folder, self.name = folder, f"rankmeshtest{secrets.token_hex(4)}"
        self._environment = {**environment, "COMPOSE_PROJECT_NAME": self.name, "PWD": str(folder)}
        self._program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        self._log, self._before, self._up = folder.parent / f"{self.name}.log", set(), None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self._up is not None:
            self._up.kill()
            self._up.wait()
            print(self._log.read_text()[-8000:])
        self.compose("down", "--volumes", "--timeout", "0")

    def compose(self, *arguments):
        return call(*self._program, *arguments, cwd=self.folder, env=self._environment)

    def start(self, **variables):
        self._before = set(self.folder.glob("runs/*"))
        with self._log.open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            environment = {**self._environment, **variables}
            self._up = subprocess.Popen([*self._program, "up"], cwd=self.folder, env=environment, **streams)

    def run_folder(self):
        def created():
            ended = self._up.poll() is not None
            new = {path.parent for path in self.folder.glob("runs/*/trace.jsonl")} - self._before
            assert new or not ended, "`up` ended without a run"
            return new

        return until(created, "the run folder", 1200).pop()

    def containers(self):
        ids = call("docker", "ps", "--all", "--quiet", "--filter", f"label=com.docker.compose.project={self.name}")
        found = json.loads(call("docker", "inspect", *ids.split()))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def finish(self):
        """Each service's exit status, once all have ended by themselves."""
        assert self._up.wait(900) == 0
        until(lambda: not any(each["State"]["Running"] for each in self.containers().values()), "all to exit")
        return {service: each["State"]["ExitCode"] for service, each in self.containers().items()}

    @property
    def output(self):
        return self._log.read_text()


def copy_checkout(folder):
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture(scope="module")
def environment():
    try:
        call("docker", "info")
    except (OSError, AssertionError):
        pytest.skip("no Docker engine answers")
    base = os.environ.get("BASE_IMAGE") or base_image()
    # Only the name goes, so that the first `up` has to build and still finds its layers.
    subprocess.run(["docker", "rmi", "--no-prune", IMAGE], capture_output=True, timeout=120)
    inherited = {key: value for key, value in os.environ.items() if key not in SETTINGS}
    return {**inherited, "BASE_IMAGE": base, "RANKMESH_IMAGE": IMAGE, "COMPOSE_HTTP_TIMEOUT": "300"}


@pytest.fixture
def clone(environment, tmp_path):
    with Project(copy_checkout(tmp_path / "clone"), environment) as project:
        yield project


def assert_delivered(project, run, user):
    assert set(project.finish().values()) == {0}
    assert summary_of(run)["status"] == "converged"
    assert (run / "report.html").is_file()
    assert {path.stat().st_uid for path in (run.parent, run, *run.iterdir())} == {user}


def test_the_shipped_file_comes_up_twice_and_nothing_is_root(clone):
    clone.start()
    first = clone.run_folder()
    containers = clone.containers()
    assert containers.keys() == {"split", "broker", "coordinator", "worker-1", "worker-2", "worker-3"}
    assert containers["broker"]["State"]["Health"]["Status"] == "healthy"
    for service, container in containers.items():
        assert container["Config"]["User"] == "10001:10001"
        assert not container["HostConfig"]["PortBindings"]
        if service in ("broker", "coordinator"):  # The others may have ended by now.
            users = call("docker", "top", container["Id"], "-o", "uid,pid").split()[2::2]
            assert users and "0" not in users
    assert json.loads(call("docker", "network", "inspect", f"{clone.name}_default"))[0]["Internal"]
    assert_delivered(clone, first, os.getuid())

    easy = "problem=rpca data.rows=40 data.columns=40 network.agents=6 solver.lambda_nuclear=1 solver.lambda_l1=0.2"
    clone.start(SCENARIO="crash-partition", SET=easy)
    second = clone.run_folder()
    assert_delivered(clone, second, os.getuid())
    assert (summary_of(second)["transport"], summary_of(second)["agents"]) == ("mqtt", 6)
    assert summary_of(first)["problem"] == "completion"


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


def test_a_misspelt_scenario_is_told_and_everything_ends(clone):
    clone.start(SCENARIO="bakbone")
    assert {service: status for service, status in clone.finish().items() if status} == {"coordinator": 2}
    assert "Did you mean backbone?" in clone.output
    assert not list(clone.folder.glob("runs/*"))


def test_abilene_in_eleven_containers_survives_a_kill_and_a_cut(clone, environment, shared, tmp_path):
    case, folder = shared / "cases/abilene-links.toml", tmp_path / "abilene"
    if not call("docker", "images", "--quiet", IMAGE).strip():
        clone.compose("build")
    assert rankmesh("split", case, "--compose", "--out", folder).returncode == 0
    names = json.loads((folder / "manifest.json").read_text())["agents"]
    with Project(folder, environment) as project:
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
