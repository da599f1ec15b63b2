"""`KEY=VALUE` overrides of a scenario's raw settings."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from scenarios.errors import InputError
from scenarios.schema.keys import all_keys
from scenarios.schema.scenario import PATH_KEYS
from scenarios.schema.validation import unknown_key, without_secrets

Overrides = Sequence[str] | Mapping[str, Any]
_URL = re.compile(r"\s*[a-zA-Z][a-zA-Z0-9+]+:/")
"""A `Path` keeps only one of the two slashes."""


def plain(value: Any) -> Any:
    """A deep copy made of the types that TOML has."""
    if isinstance(value, BaseModel):
        return plain(value.model_dump(exclude_none=True))
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def absolute(path: Any, base: Path) -> Any:
    if not isinstance(path, str) or not path.strip():
        return path
    if _URL.match(path):
        raise InputError("a URL is given in place of a file. Download the file, and name that")
    try:
        found = base / Path(path).expanduser()
        if "\\" in path and not found.exists():  # Written on Windows.
            found = base / path.replace("\\", "/")
        return str(found.resolve())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{without_secrets(path)!r} is not a usable path: {error}") from None


def apply_overrides(raw: dict[str, Any], overrides: Overrides) -> None:
    """A value of None, or nothing after the `=`, restores a key's default. A table is merged into its section."""
    if isinstance(overrides, str):
        overrides = [overrides]
    try:
        for key, value in plain(overrides).items() if isinstance(overrides, Mapping) else map(_parse, overrides):
            _assign(raw, key, value)
    except RecursionError:
        raise InputError("a setting's value is nested too deeply; no key takes more than a list of tables") from None


def _parse(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip(" ") for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"the override {without_secrets(override)!r} is not KEY=VALUE, as in solver.method=edge")
    if not text:
        return key, None
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except ValueError:
        return key, text
    known = all_keys().get(key)
    # A file or sheet may be called 2024.
    return key, text if known and known.types == {"string"} and not isinstance(value, str) else value


def _assign(raw: dict[str, Any], key: str, value: Any) -> None:
    parts = key.split(".")
    name = ".".join(part for part in parts if not part.isdecimal())
    known = all_keys().get(name)
    if known is None:
        raise InputError(unknown_key(name, key))
    if known.is_table and isinstance(value, dict) and ("array" not in known.types or parts[-1].isdecimal()):
        for inner, item in value.items():
            _assign(raw, f"{key}.{inner}", item)
        return
    if key in PATH_KEYS:
        value = absolute(value, Path.cwd())
        if isinstance(raw.get("sha256"), dict):
            raw["sha256"].pop(key, None)
    holder: Any = raw
    for depth, part in enumerate(parts):
        place: Any = part
        if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
            place = int(part)
        elif not isinstance(holder, dict) or part.isdecimal():
            raise InputError(
                f"cannot set {key}: {'.'.join(parts[:depth])} has no entry {part}. "
                "A list's entries are numbered from 0; to add one, set the whole list"
            )
        if depth < len(parts) - 1:
            holder = holder[place] if isinstance(holder, list) else holder.setdefault(place, {})
        elif value is not None:
            holder[place] = value
        elif isinstance(holder, list) or place in holder:
            del holder[place]
