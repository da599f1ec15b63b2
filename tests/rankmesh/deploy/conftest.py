import os
import subprocess

import pytest

from rankmesh.cli.deploy import write_shards
from tests.rankmesh.deploy.project import PROGRAMS, Project, copy_checkout, find_compose
from tests.rankmesh.deploy.support import TINY, command


@pytest.fixture
def tiny(tmp_path):
    path = tmp_path / "tiny.toml"
    path.write_text(TINY)
    return path


@pytest.fixture
def make_split(tiny, tmp_path):
    def make(*settings, **options):
        write_shards(str(tiny), tmp_path / "split", settings, **options)
        return tmp_path / "split"

    return make


@pytest.fixture
def spawn():
    """Starts `rankmesh ...` in the background; whatever is still running at the test's end is killed."""
    started = []

    def start(*arguments, environ=None):
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command(*arguments), env={**os.environ, **(environ or {})}, **output))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session", params=PROGRAMS)
def compose(request):
    return find_compose(request.param)


@pytest.fixture
def clone(compose, tmp_path):
    with Project(copy_checkout(tmp_path / "clone"), compose) as project:
        yield project


@pytest.fixture
def built(compose, request):
    """For a split's file, which has no way to build its image."""
    if not compose.image_id:
        request.getfixturevalue("clone").compose("build")
    return compose
