"""What the containers of a Compose file run. They are set up by their mounts and their environment.

/plan stands for the host folder that holds runs/, so the paths in its scenario file are relative to that.
"""

import contextlib
import os
import posixpath
import shlex
import shutil
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path

import tomli_w

from rankmesh.cli.app import app
from rankmesh.cli.common import exit_statuses, run_folder
from rankmesh.cli.deploy import coordinate_split, serve_split, write_shards
from rankmesh.deploy import broker
from rankmesh.deploy.compose import LIVE_PORT
from scenarios.errors import InputError
from scenarios.runtime.shards import shards_in, share
from scenarios.schema import load_scenario
from scenarios.schema.scenario import PATH_KEYS
from scenarios.store.atomic import write_atomically
from scenarios.store.folder import SCENARIO

INPUTS = Path("/inputs")
PLAN = Path("/plan")
PARTS = Path("/parts")
SHARDS = Path("/shards")
RUNS = Path("/runs")
REFUSAL = PLAN / "refusal.txt"
LISTEN = f"0.0.0.0:{LIVE_PORT}"
"""The Compose files publish it on the host's loopback only."""


def with_paths(scenario_file: Path, moved: Callable[[str], str]) -> bytes:
    """The file's text, with each path in it replaced."""
    raw = tomllib.loads(scenario_file.read_text("utf-8"))
    for section, name in (key.split(".") for key in PATH_KEYS):
        if name in raw.get(section, ()):
            raw[section][name] = posixpath.normpath(moved(raw[section][name]))
    return tomli_w.dumps(raw).encode()


def split() -> int:
    """Bad input is left for the coordinator to tell, since Compose does not show the log of a failed dependency."""
    parts = sorted(PARTS.iterdir())
    for stale in [path for folder in (PLAN, *parts) for path in folder.iterdir()]:
        stale.unlink()
    inputs, scenario = os.environ["INPUTS"], Path(os.environ["SCENARIO"])
    with contextlib.suppress(ValueError):
        scenario = scenario.relative_to(posixpath.normpath(Path(os.environ["STARTED_IN"], inputs)))
    try:
        settings = shlex.split(os.environ["SET"])
    except ValueError as error:
        REFUSAL.write_text(f"SET cannot be split into words: {error}. Quote as in a shell", "utf-8")
        return 0
    try:
        os.chdir(INPUTS)
        if load_scenario(str(scenario), settings).solver.private:
            raise InputError("these workers cannot keep the results of a private run. Use `rankmesh split --compose`")
        write_shards(str(scenario), PLAN, [*settings, "transport.url=", "transport.ca_file="])
    except (InputError, PermissionError) as error:
        hint = f"The containers see only the folder INPUTS (now {inputs}), as {INPUTS}"
        is_missing = any(words in str(error) for words in ("/", "no scenario file"))
        REFUSAL.write_text(f"{error}\n{hint}" if is_missing else str(error), "utf-8", "backslashreplace")
        return 0

    def on_host(path: str) -> str:
        return posixpath.join(inputs, posixpath.relpath(PLAN / path, INPUTS))

    write_atomically(PLAN / SCENARIO, with_paths(PLAN / SCENARIO, on_host))
    shards = shards_in(PLAN)
    for number, part in enumerate(parts, 1):
        for shard in share(shards, number, len(parts)):
            shutil.move(shard, part)
    return 0


def worker() -> int:
    """With fewer agents than workers, or after bad input, a worker has nothing to do."""
    shards = shards_in(SHARDS)
    return serve_split(shards, broker.URL) if shards else 0


def private_worker() -> int:
    os.chdir(RUNS.parent)
    with run_folder(None, "own") as folder:
        try:
            return serve_split([Path("/agent.shard")], broker.URL, out=folder)
        finally:
            _hand_over(folder)


def coordinator() -> int:
    if REFUSAL.exists():
        with contextlib.suppress(OSError):
            broker.visit()
        raise InputError(REFUSAL.read_text("utf-8"))
    os.chdir(RUNS.parent)
    with run_folder(None, Path(os.environ.get("SCENARIO", "run")).stem) as folder:
        try:
            _hand_over(folder)
            return coordinate_split(PLAN, folder, broker.URL, listen=LISTEN)
        finally:
            if (folder / SCENARIO).exists():
                # As the host sees things: the inputs where they are, with their hashes, and no container's broker.
                text = with_paths(PLAN / SCENARIO, lambda path: posixpath.join("../..", path))
                write_atomically(folder / SCENARIO, text)
            _hand_over(folder)


def watch() -> int:
    try:
        options = shlex.split(os.environ.get("WATCH", ""))
    except ValueError as error:
        raise InputError(f"WATCH cannot be split into words: {error}. Quote as in a shell") from None
    os.chdir(RUNS.parent)
    with run_folder(None, "watch") as folder:
        source = f"{broker.URL}/telegraf/#", "--set", f"transport.url={broker.URL}"
        try:
            _hand_over(folder)
            outputs = "--report", "-o", str(folder), "--listen", LISTEN
            app(["watch", "anomalies", *source, "--workers", "3", *outputs, *options], prog_name="rankmesh")
        finally:
            _hand_over(folder)
    return 0


def _hand_over(folder: Path) -> None:
    """Only where the owner is root: for anyone else, this process has become that user."""
    owner = Path("/owner").stat()
    if owner.st_uid != os.getuid():
        for path in (folder, *folder.iterdir()):
            os.lchown(path, owner.st_uid, owner.st_gid)


if __name__ == "__main__":
    with exit_statuses():
        roles = {"split": split, "worker": worker, "private-worker": private_worker, "coordinator": coordinator}
        sys.exit({**roles, "watch": watch}[sys.argv[1]]())
