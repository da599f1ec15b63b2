"""Turning raw settings into a Scenario, or into one message that a person can act on."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from readers.errors import without_url_secrets
from scenarios.errors import InputError
from scenarios.schema.keys import all_keys
from scenarios.schema.scenario import FORMAT, Scenario

_MOST_FAULTS_SHOWN = 5


def validate(raw: Mapping[str, Any]) -> Scenario:
    version = raw.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"this scenario has format {version}, but this rankmesh reads up to format {FORMAT}. Upgrade rankmesh"
        )
    # `_stray` is slow. pydantic also refuses unknown keys, but it would read a boolean as a number.
    if not _holds_boolean(raw):
        with contextlib.suppress(ValidationError):
            return Scenario.model_validate(raw)
    faults = list(_stray(raw, ()))
    if not faults:
        try:
            return Scenario.model_validate(raw)
        except ValidationError as error:
            faults = list(dict.fromkeys(_explain(raw, detail) for detail in _first_causes(error.errors())))
    more = len(faults) - _MOST_FAULTS_SHOWN
    raise InputError("; ".join(faults[:_MOST_FAULTS_SHOWN]) + (f"; and {more} more" if more > 0 else ""))


def without_secrets(text: str) -> str:
    return re.sub(r"[^\s/=\"']*:[^\s]*@", "***@", re.sub(r"://.*@", "://***@", without_url_secrets(text)))


def unknown_key(name: str, shown: str | None = None) -> str:
    keys = all_keys()
    section, _, leaf = name.lower().replace("-", "_").rpartition(".")
    siblings = {key.rpartition(".")[2]: key for key in keys if key.rpartition(".")[0] == section}
    by_leaf: dict[str, list[str]] = {}
    for key in sorted(keys, key=lambda key: key.count(".")):
        by_leaf.setdefault(key.rpartition(".")[2], []).append(key)

    def shallowest(found: list[str]) -> list[str]:
        return [key for key in found if key.count(".") == found[0].count(".")]

    near = (
        [siblings[match] for match in get_close_matches(leaf, siblings, 1, 0.85)]
        or shallowest(by_leaf.get(leaf, []))
        or [key for word, key in siblings.items() if len(leaf) > 2 and word.startswith(leaf)]
        or [siblings[match] for match in get_close_matches(leaf, siblings, 1, 0.7)]
        or [key for match in get_close_matches(leaf, by_leaf, 1, 0.75) for key in shallowest(by_leaf[match])]
        or [siblings[match] for match in get_close_matches(leaf, siblings, 1, 0.5)]
    )
    advice = f"Did you mean {' or '.join(near)}?" if near else f"The keys there are {', '.join(siblings)}"
    return f"unknown key {without_secrets(shown or name)!r}. {advice if near or siblings else ''}".rstrip(". ")


def _holds_boolean(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_boolean, value.values()))
    return any(map(_holds_boolean, value)) if isinstance(value, list | tuple) else isinstance(value, bool)


def _stray(table: Mapping[str, Any], path: tuple[str | int, ...]) -> Iterator[str]:
    """Unknown keys, and booleans where pydantic would quietly read them as 0 and 1."""
    for name, value in table.items():
        here = (*path, str(name))
        key = all_keys().get(_name(here))
        items = list(value) if isinstance(value, list | tuple) else [value]
        if key is None:
            yield unknown_key(_name(here), _shown(here))
        elif key.is_table and isinstance(value, Mapping):
            yield from _stray(value, here)
        elif key.is_table:
            for index, item in enumerate(items):
                if isinstance(item, Mapping):
                    yield from _stray(item, (*here, index))
        elif "boolean" not in key.types and any(isinstance(item, bool) for item in items):
            yield f"{_shown(here)} must be {key.takes}, not {_literal(value)}"


def _first_causes(details: Sequence[Any]) -> list[Any]:
    """A list whose items were refused is also reported as too short, which says nothing new."""
    return [detail for detail in details if detail["type"] != "too_short"] or list(details)


def _explain(raw: Mapping[str, Any], detail: Any) -> str:
    # pydantic's location goes on into a union's branches; stop at the last part that is a key.
    path: tuple[str | int, ...] = ()
    value: Any = raw
    for part in detail["loc"]:
        if path and not all_keys()[_name(path)].is_table:
            break
        path = (*path, part)
        value = value.get(part) if isinstance(value, Mapping) else detail["input"]
        if isinstance(part, int):
            value = _at(raw, path)
    if detail["type"] == "value_error":
        reason = str(detail["ctx"]["error"])
        return f"{_shown(path)}: {reason}" if path else reason
    takes = "a table" if isinstance(path[-1], int) else all_keys()[_name(path)].takes
    if value is None:
        return f"{_shown(path)} is missing: it takes {takes}"
    if _name(path) == "transport.url":
        return "transport.url must be text, such as mqtt://HOST:PORT"
    return f"{_shown(path)} must be {takes}, not {_literal(value)}"


def _at(raw: Any, path: Sequence[str | int]) -> Any:
    for part in path:
        raw = raw[part]
    return raw


def _name(path: Sequence[str | int]) -> str:
    return ".".join(part for part in path if isinstance(part, str))


def _shown(path: Sequence[str | int]) -> str:
    return ".".join(map(str, path))


def _as_json(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if text.isprintable() else json.dumps(value, default=str)


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a table"
    text = without_secrets(repr(value) if isinstance(value, float) else _as_json(value))
    return text if len(text) <= 60 else text[:57] + "..."
