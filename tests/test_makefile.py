"""What `make` would do on other machines. tests/rankmesh/cli/test_install.py runs it for real."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.mosquitto import require

ROOT = Path(__file__).resolve().parents[1]


def make(folder, programs, *arguments):
    """In a new environment, on a machine that also has `programs`, given as shell scripts."""
    for name, script in programs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}{os.pathsep}{os.defpath}", "PYENV_ROOT": str(folder / "pyenv")}
    command = [require("make"), *arguments, f"VENV={folder}/env"]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("libc", "excluded"), [("musl libc (x86_64)", True), ("ldd (GNU libc) 2.36", False)])
def test_iotcore_is_left_out_only_on_musl(libc, excluded, tmp_path):
    commands = make(tmp_path, {"ldd": f"echo '{libc}' >&2"}, "--dry-run", f"{tmp_path}/env/.installed").stdout
    assert "install" in commands and ("--excludes" in commands) == excluded


def test_the_demo_installs_once_in_one_line(tmp_path):
    programs = {"env/bin/python": "echo Collecting; echo notice >&2", "env/bin/rankmesh": 'echo "$@"'}
    first, second = (make(tmp_path, programs, "demo", "IOTCORE=yes") for _ in range(2))
    progress, result = first.stdout.splitlines(keepends=True)
    assert progress.startswith("Installing") and not first.stderr
    assert result == second.stdout == "run demo --report\n"


def test_an_install_that_fails_says_why(tmp_path):
    programs = {"env/bin/python": "echo no such package; exit 1", "env/bin/rankmesh": "echo ran"}
    done = make(tmp_path, programs, "demo", "IOTCORE=yes")
    assert done.returncode and "no such package" in done.stderr and "ran\n" not in done.stdout


def test_the_newest_python_that_runs_is_chosen(tmp_path):
    def python(minor):
        return f'echo {0x03000000 + (minor << 16)} "$0"'

    newest = "pyenv/versions/3.41.0/bin/python3.41"
    programs = {"python3.40": python(40), newest: python(41), "python3.42": "exit 127"}
    assert f"--python '{tmp_path / newest}'" in make(tmp_path, programs, "--dry-run", "test-newest").stdout
