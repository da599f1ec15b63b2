"""The package works where the checkout is out of reach."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.deploy.project import copy_checkout
from tests.mosquitto import require

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.slow


def call(*words, cwd):
    done = subprocess.run(list(map(str, words)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_bundled_scenario(source, tmp_path):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT, cwd=tmp_path)
        (wanted,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env")
    scripts = Path(sysconfig.get_path("scripts", "venv", {"base": tmp_path / "env"}))
    # With the declared dependencies only, so that one that is missing from them shows.
    call(sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-compile", wanted, cwd=tmp_path)
    assert str(tmp_path) in call(scripts / "python", "-c", "import agents; print(agents.__file__)", cwd=tmp_path)
    small = ("--set", "data.columns=30", "--set", "network.agents=6", "--set", "network.radius=auto")
    shown = call(scripts / "rankmesh", "run", "backbone", *small, "--report", "--out", "run", cwd=tmp_path)
    assert shown.startswith("converged: ") and "over mqtt" in shown
    assert (tmp_path / "run" / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize("iotcore", ["yes", "no"])
def test_make_demo_works_in_a_new_copy_with_or_without_iotcore(iotcore, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    if iotcore == "no":
        require("mosquitto")
    make = [require("make"), "demo", f"PYTHON={sys.executable}", "VENV=.venv", f"IOTCORE={iotcore}"]
    shown = call("env", "-u", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE=1", *make, cwd=copy_checkout(tmp_path))
    assert shown.index("==> Installing") < shown.index("converged: ")
    assert len(list(tmp_path.glob("runs/demo-*/report.html"))) == 1
    (libraries,) = tmp_path.glob(".venv/lib/*/site-packages")
    assert (libraries / "iotcore").exists() == (iotcore == "yes")
    assert list(libraries.glob("numpy/__pycache__/__init__.*")) and not list(libraries.glob("numpy/tests/__pycache__"))
