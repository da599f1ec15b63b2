"""Reading and writing scenario files."""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomli_w

from scenarios.errors import InputError
from scenarios.schema.overrides import Overrides, absolute, apply_overrides, plain
from scenarios.schema.scenario import PATH_KEYS, Scenario
from scenarios.schema.validation import validate

_BUNDLED = Path(__file__).resolve().parents[1] / "bundled"
_MAX_BYTES = 10_000_000
_SLIPS = (
    (r"[^\S \t]", "That line has a no-break or other special space; type a plain one"),
    ("[\u2018\u2019\u201c\u201d]", "That line has curly quotes; type straight ones"),
    (r"^\s*```", "Remove the Markdown fence"),
    (r'"[^"]*\\', "Write a path with / in place of a backslash, or in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"=\s*-?(\d+,\d|\.\d)", "Write a number as 0.5, with a point and a digit before it"),
    (r"=\s*(?!true\b|false\b)[A-Za-z./]", "Text needs quotes round it"),
)


def bundled() -> dict[str, str]:
    """The description of each bundled scenario, by name."""
    paths = sorted(_BUNDLED.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: tomllib.loads(path.read_text("utf-8"))["description"] for path in paths}


def load_scenario(source: str | Path, overrides: Overrides = ()) -> Scenario:
    """Read a scenario file, or the bundled scenario of that name."""
    path = _locate(source)
    return scenario_from_dict(_read_toml(path), path.absolute().parent, overrides)


def scenario_from_dict(raw: Mapping[str, Any], base: Path, overrides: Overrides = ()) -> Scenario:
    """Paths in `raw` are relative to `base`, and those in `overrides` to the working directory."""
    settings = plain(raw)
    for key in PATH_KEYS:
        section, name = key.split(".")
        if isinstance(settings.get(section), dict) and name in settings[section]:
            settings[section][name] = absolute(settings[section][name], base)
    _place_routings(settings, base)
    apply_overrides(settings, overrides)
    _place_routings(settings, Path.cwd())
    return validate(settings)


def _place_routings(settings: dict[str, Any], base: Path) -> None:
    routings = settings["watch"].get("routings") if isinstance(settings.get("watch"), dict) else None
    for routing in routings if isinstance(routings, list) else ():
        if isinstance(routing, dict) and "file" in routing:
            routing["file"] = absolute(routing["file"], base)


def with_overrides(scenario: Scenario, overrides: Overrides) -> Scenario:
    return scenario_from_dict(scenario.model_dump(exclude_unset=True), Path.cwd(), overrides)


def dump_scenario(scenario: Scenario, folder: str | Path) -> str:
    """The text of a scenario file in `folder` that repeats this run, with every default spelled out."""
    raw = plain(scenario)
    raw["sha256"] = {}
    for key in PATH_KEYS:
        if (path := scenario.value(key)) is None:
            continue
        section, name = key.split(".")
        try:
            raw[section][name] = Path(os.path.relpath(path, Path(folder).resolve())).as_posix()
        except ValueError:  # On another drive.
            raw[section][name] = path
        # A coordinator's host may lack the file.
        if (digest := _sha256(path) or scenario.sha256.get(key)) is not None:
            raw["sha256"][key] = digest
    if scenario.watch.source is None:
        del raw["watch"]
    for table in ("sha256", "spectrum"):
        if not raw[table]:
            del raw[table]
    return tomli_w.dumps(raw)


def changed_inputs(scenario: Scenario) -> list[str]:
    """The paths of the inputs that are gone, or no longer have their recorded hash."""
    recorded = ((scenario.value(key), digest) for key, digest in scenario.sha256.items())
    return list(dict.fromkeys(path for path, digest in recorded if path and _sha256(path) != digest))


def _sha256(path: str) -> str | None:
    try:
        if not Path(path).is_file():
            return None
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _locate(source: str | Path) -> Path:
    path = Path(source)
    try:
        if path.is_file():
            return path
        is_folder = path.is_dir()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
    names = list(bundled())
    if str(source) in names:
        return _BUNDLED / f"{source}.toml"
    if is_folder:
        inside = path / "scenario.toml"
        raise InputError(f"{source} is a folder. Name a scenario file" + (f": {inside}" if inside.is_file() else ""))
    near = get_close_matches(path.stem, names, 1)
    advice = f"Did you mean {near[0]}?" if near else f"The bundled ones are {', '.join(names)}"
    raise InputError(f"there is no scenario file or bundled scenario called {str(source)!r}. {advice}")


def _read_toml(path: Path) -> dict[str, Any]:
    from readers.text import read_text

    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES // 10**6} MB, so it is not a scenario file")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_likely_cause(text, error)}") from None


def _likely_cause(text: str, error: Exception) -> str:
    """The line is not quoted, since it might hold a secret."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f". {advice}" for pattern, advice in _SLIPS if re.search(pattern, line)), "")
