"""The schema as a flat list of keys, each with the values that it takes in words."""

import json
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from scenarios.schema.scenario import Scenario

Node = dict[str, Any]
_PARAMS = "solver.params"
_BOUNDS = {"exclusiveMinimum": "above", "minimum": "at least", "exclusiveMaximum": "below", "maximum": "at most"}


@dataclass(frozen=True)
class Key:
    name: str
    """Dotted, without list positions: `faults.events.at`."""
    takes: str
    types: frozenset[str]
    """JSON Schema's names for the types that it takes, with those of a list's items."""
    default: Any
    required: bool
    description: str
    is_table: bool
    """Whether it is a section or a list of tables, with keys of its own."""


class _Keys(dict[str, Key]):
    """A method names its own parameters, so one entry stands for them all. They are checked once it is known."""

    def __missing__(self, name: str) -> Key:
        if name.rpartition(".")[0] != _PARAMS:
            raise KeyError(name)
        return self[f"{_PARAMS}.NAME"]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self or name.rpartition(".")[0] == _PARAMS else default


@cache
def all_keys() -> dict[str, Key]:
    schema = Scenario.model_json_schema()
    keys = _Keys()

    def visit(table: Node, prefix: str) -> None:
        for name, node in table["properties"].items():
            inner = node.get("items") or node.get("allOf", [node])[0]
            keys[prefix + name] = Key(
                name=prefix + name,
                takes=_in_words(node),
                types=_types(node),
                default=node.get("default"),
                required=name in table.get("required", ()),
                description=node.get("description", ""),
                is_table="$ref" in inner,
            )
            if "$ref" in inner:
                visit(schema["$defs"][inner["$ref"].rpartition("/")[2]], f"{prefix}{name}.")

    visit(schema, "")
    keys[_PARAMS] = table = replace(keys[_PARAMS], is_table=True, default=None)
    types = frozenset({"boolean", "integer", "number", "string"})
    keys[f"{_PARAMS}.NAME"] = Key(
        f"{_PARAMS}.NAME", "a number, text, true or false", types, None, False, table.description, False
    )
    return keys


def _types(node: Node) -> frozenset[str]:
    parts = [*node.get("anyOf", ()), *node.get("prefixItems", ()), *([node["items"]] if "items" in node else ())]
    return frozenset({node.get("type", "null")}).union(*map(_types, parts)) - {"null"}


def _in_words(node: Node) -> str:
    if "anyOf" in node:
        return ", or ".join(_in_words(option) for option in node["anyOf"] if option.get("type") != "null")
    if "const" in node or "enum" in node:
        *first, last = map(json.dumps, node.get("enum") or [node["const"]])
        return f"{', '.join(first)} or {last}" if first else last
    kind = node.get("type", "object")
    if kind in ("number", "integer"):
        bounds = [f"{word} {node[bound]:.10g}" for bound, word in _BOUNDS.items() if bound in node]
        noun = "a number" if kind == "number" else "a whole number"
        return f"{noun} ({', '.join(bounds)})" if bounds else noun
    if kind == "array":
        if "prefixItems" in node:
            return f"a list of {len(node['prefixItems'])} names"
        if "$ref" in node["items"]:
            return "a list of tables"
        return "a list of one or more names" if node.get("minItems") else "a value or a list of values"
    return {"boolean": "true or false", "string": "text", "object": "a table"}[kind]
