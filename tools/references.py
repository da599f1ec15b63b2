"""Write the references of commands and keys, from the command line and the schema: `make references`."""

import json
import re
from collections import Counter

import typer

from rankmesh.cli.app import app
from scenarios.schema import bundled
from scenarios.schema.keys import all_keys
from tools.pages import write_part


def _plain(text):
    return " ".join(text.split())


def _spelt(option):
    flags = [flag for flag in option.opts + option.secondary_opts if flag.startswith("--")]
    return f"`{' '.join(filter(None, ['/'.join(flags), option.metavar]))}`"


def commands():
    """An option that several commands have alike is described once."""
    every = typer.main.get_command(app).commands
    counts = Counter((_spelt(one), one.help) for command in every.values() for one in command.params if _is_option(one))
    for name, command in every.items():
        arguments, options = ([one for one in command.params if _is_option(one) == kind] for kind in (False, True))
        usage = " ".join(["rankmesh", name, *(one.metavar for one in arguments)])
        yield f"## {name}\n\n`{usage}`\n\n{_plain(command.help)}\n"
        yield from (f"- {_spelt(one)}: {one.help}" for one in arguments)
        yield from (f"- {_spelt(one)}: {one.help}" for one in options if counts[_spelt(one), one.help] == 1)
        if shared := [f"`{one.opts[0]}`" for one in options if counts[_spelt(one), one.help] > 1]:
            yield f"- [Shared](#shared-options): {', '.join(shared)}"
        yield ""
    yield "## Shared options\n"
    yield from (f"- {option}: {words}" for (option, words), count in counts.items() if count > 1)


def _is_option(parameter):
    return parameter.param_type_name == "option"


def keys():
    """A key of one link or agent that [faults] has too is left out."""
    every = all_keys()
    for section in dict.fromkeys(name.partition(".")[0] if "." in name else "" for name in every):
        yield f"\n## {section or 'Top level'}\n"
        for name, key in every.items():
            table, _, leaf = name.rpartition(".")
            inherited = table in ("faults.links", "faults.agents") and f"faults.{leaf}" in every
            if table.partition(".")[0] == section and not inherited and not (key.is_table and "array" not in key.types):
                required = " (required)" * key.required
                yield f"- `{name}{_default(key)}`{required}: {_plain(key.description)}{_choices(key)}"


def _default(key):
    return "" if key.default in (None, [], "") else f" = {json.dumps(key.default)}"


def _choices(key):
    """Numbers, text and switches show in the default or the description, and an error gives their ranges."""
    words = key.takes.split('"')[1::2]
    if all(word == key.default or re.search(f'`"?{re.escape(word)}"?`', key.description) for word in words):
        return ""
    return f" One of {', '.join(f'`{word}`' for word in words)}."


def scenarios():
    return (f"- `{name}`: {description}." for name, description in bundled().items())


PARTS = {("commands.md", "commands"): commands, ("keys.md", "keys"): keys, ("keys.md", "bundled"): scenarios}

if __name__ == "__main__":
    for (page, name), lines in PARTS.items():
        write_part(page, name, lines())
