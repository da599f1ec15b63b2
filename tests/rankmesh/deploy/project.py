"""Driving Compose. Each project has a private network of its own."""

import json
import os
import secrets
import shutil
import subprocess
from typing import NamedTuple

import pytest

from tests.mosquitto import free_port
from tests.rankmesh.deploy.base_image import base_image, call
from tests.rankmesh.deploy.support import ROOT, summary_of, until

PROGRAMS = {"v1": ["docker-compose"], "v2": ["docker", "compose"]}
SETTINGS = ("SCENARIO", "INPUTS", "SET", "BROKER_PASSWORD")


class Compose(NamedTuple):
    program: list[str]
    environment: dict[str, str]

    @property
    def image_id(self):
        """Empty until the image is built."""
        return call("docker", "images", "--quiet", self.environment["RANKMESH_IMAGE"]).strip()


def find_compose(version):
    """Each version gets its own image, since v1 builds with the classic builder and v2 with BuildKit."""
    program, image = PROGRAMS[version], f"rankmesh-test:compose-{version}"
    try:
        call("docker", "info")
        number = call(*program, "version", "--short")
    except (OSError, AssertionError):
        pytest.skip(f"no Docker engine answers, or `{' '.join(program)}` is not installed")
    if version == "v1" and not number.startswith("1."):
        pytest.skip("`docker-compose` is not v1 here")
    base = os.environ.get("BASE_IMAGE") or base_image()
    # Only the name goes, so that the first `up` has to build and still finds its layers.
    subprocess.run(["docker", "rmi", "--no-prune", image], capture_output=True, timeout=120)
    inherited = {key: value for key, value in os.environ.items() if key not in SETTINGS}
    return Compose(program, {**inherited, "BASE_IMAGE": base, "RANKMESH_IMAGE": image, "COMPOSE_HTTP_TIMEOUT": "300"})


class Project:
    def __init__(self, folder, compose):
        self.folder, self.name = folder, f"rankmeshtest{secrets.token_hex(4)}"
        self._environment = {**compose.environment, "COMPOSE_PROJECT_NAME": self.name, "PWD": str(folder)}
        self.live_port = self._environment["LIVE_PORT"] = str(free_port())
        self._program = compose.program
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

    def start(self, *options, **variables):
        self._before = set(self.folder.glob("runs/*"))
        with self._log.open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            environment = {**self._environment, **variables}
            self._up = subprocess.Popen([*self._program, "up", *options], cwd=self.folder, env=environment, **streams)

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

    def finish(self, status=0):
        """Each service's exit status, once all have ended by themselves. `status` is that of `up`."""
        assert self._up.wait(900) == status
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


def assert_delivered(project, run, user):
    assert set(project.finish().values()) == {0}
    assert summary_of(run)["status"] == "converged"
    assert (run / "report.html").is_file()
    assert {path.stat().st_uid for path in (run.parent, run, *run.iterdir())} == {user}
