"""What `make` would do on other machines. tests/rankmesh/cli/test_install.py runs it for real."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.mosquitto import require

ROOT = Path(__file__).resolve().parents[1]


def planned(target, folder, programs):
    """The commands for a new environment, on a machine that also has `programs`, given as shell scripts."""
    for name, script in programs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}{os.pathsep}{os.defpath}", "PYENV_ROOT": str(folder / "pyenv")}
    command = [require("make"), "--dry-run", target, f"VENV={folder}/env"]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(("libc", "excluded"), [("musl libc (x86_64)", True), ("ldd (GNU libc) 2.36", False)])
def test_the_demo_installs_aloud_and_leaves_out_iotcore_only_on_musl(libc, excluded, tmp_path):
    commands = planned("demo", tmp_path, {"ldd": f"echo '{libc}' >&2"})
    assert ("--excludes" in commands) == excluded
    assert "--quiet" not in commands
    assert commands.endswith("rankmesh run demo --report\n")


def test_the_newest_python_that_runs_is_chosen(tmp_path):
    def python(minor):
        return f'echo {0x03000000 + (minor << 16)} "$0"'

    newest = "pyenv/versions/3.41.0/bin/python3.41"
    programs = {"python3.40": python(40), newest: python(41), "python3.42": "exit 127"}
    assert f"--python '{tmp_path / newest}'" in planned("test-newest", tmp_path, programs)
