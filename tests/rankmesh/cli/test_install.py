"""The package works where the checkout is out of reach."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.mosquitto import require
from tests.rankmesh.deploy.project import copy_checkout

ROOT = Path(__file__).resolve().parents[3]
pytestmark = pytest.mark.slow

BESIDE_ITS_OWN_AGENTS = """
import numpy as np
import agents
import rankmesh

for name in rankmesh.__all__:
    getattr(rankmesh, name)
result = rankmesh.solve("completion", np.outer(np.arange(1.0, 7.0), np.arange(1.0, 31.0)), agents=agents.COUNT)
print(result.summary["status"], result.summary["agents"])
"""
RELEASED_IMPORTS = """
import agents.agent
from agents import codec
from broker import wire
import broker.wire
import scenarios.spectrum.calibration
from scenarios.spectrum.calibration import calibrate
import rankmesh.spectrum
import rankmesh.wire

print(
    codec.decode_packet is rankmesh.wire.decode_packet,
    wire.decode is broker.wire.decode is rankmesh.wire.decode,
    calibrate is scenarios.spectrum.calibration.calibrate is rankmesh.spectrum.calibrate,
)
"""


def call(*words, cwd):
    environ = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=environ, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, tmp_path_factory):
    """The paths of an environment with the declared dependencies only, so that one that is missing from them shows."""
    if request.param == "git" and not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    folder = tmp_path_factory.mktemp(request.param)
    wanted = f"git+{ROOT.as_uri()}"
    if request.param == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT, cwd=folder)
        (wanted,) = folder.glob("*.whl")
    venv.create(folder / "env")
    paths = sysconfig.get_paths("venv", {"base": folder / "env"})
    scripts = Path(paths["scripts"])
    call(sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-compile", wanted, cwd=folder)
    return SimpleNamespace(python=scripts / "python", rankmesh=scripts / "rankmesh", libraries=Path(paths["purelib"]))


def test_every_installed_file_bears_our_name(installed):
    (record,) = installed.libraries.glob("rankmesh-*.dist-info/RECORD")
    tops = {line.split(",")[0].split("/")[0] for line in record.read_text().splitlines()}
    assert tops == {"..", "rankmesh", "rankmesh-aliases.pth", record.parent.name}


def test_it_runs_beside_a_package_named_agents_and_modules_of_our_other_names(installed, tmp_path, request):
    (installed.libraries / "agents").mkdir()
    request.addfinalizer(lambda: shutil.rmtree(installed.libraries / "agents"))
    for name in ("agents/__init__.py", "broker.py", "readers.py", "scenarios.py"):
        (installed.libraries / name).write_text("raise SystemExit('another owner')")
        request.addfinalizer((installed.libraries / name).unlink)
    theirs = subprocess.run([installed.python, "-I", "-c", "import agents"], capture_output=True, text=True)
    assert theirs.stderr == "another owner\n"
    small = ("--set", "data.columns=30", "--set", "network.agents=6", "--set", "network.radius=auto")
    options = (*small, "--workers", "2", "--report", "--out", "run")
    shown = call(installed.rankmesh, "run", "backbone", *options, cwd=tmp_path)
    assert shown.startswith("converged: ") and "over mqtt" in shown
    assert (tmp_path / "run" / "report.html").stat().st_size > 10_000


def test_a_script_beside_its_own_agents_py_has_both(installed, tmp_path):
    (tmp_path / "agents.py").write_text("COUNT = 3")
    (tmp_path / "script.py").write_text(BESIDE_ITS_OWN_AGENTS)
    assert call(installed.python, "script.py", cwd=tmp_path) == "converged 3\n"


def test_the_imports_of_the_released_manual_give_the_public_objects(installed, tmp_path):
    assert call(installed.python, "-c", RELEASED_IMPORTS, cwd=tmp_path) == "True True True\n"


def test_it_names_its_messages_as_the_checkout_does(installed, tmp_path):
    program = "import rankmesh.wire; print(sorted(rankmesh.wire.decode_packet.__globals__['KINDS']))"
    assert call(installed.python, "-c", program, cwd=tmp_path) == call(sys.executable, "-c", program, cwd=ROOT)


def test_it_resumes_a_released_checkpoint(installed, tmp_path):
    shutil.copytree(ROOT / "tests/formats/v1/interrupted", tmp_path / "run")
    assert "converged: " in call(installed.rankmesh, "resume", "run", cwd=tmp_path)


@pytest.mark.parametrize("iotcore", ["yes", "no"])
def test_make_demo_works_in_a_new_copy_with_or_without_iotcore(iotcore, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    if iotcore == "no":
        require("mosquitto")
    make = [
        require("make"),
        "--no-print-directory",
        "demo",
        f"PYTHON={sys.executable}",
        "VENV=.venv",
        f"IOTCORE={iotcore}",
    ]
    shown = call("env", "PYTHONDONTWRITEBYTECODE=1", *make, cwd=copy_checkout(tmp_path))
    assert [line.split()[0] for line in shown.splitlines()[:2]] == ["Installing", "converged:"]
    assert len(list(tmp_path.glob("runs/demo-*/report.html"))) == 1
    (libraries,) = tmp_path.glob(".venv/lib/*/site-packages")
    assert (libraries / "iotcore").exists() == (iotcore == "yes")
    assert list(libraries.glob("numpy/__pycache__/__init__.*")) and not list(libraries.glob("numpy/tests/__pycache__"))
