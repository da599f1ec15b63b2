"""From the command line's lists to the cells of a grid."""

import hashlib
import itertools
import json
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from scenarios.errors import InputError
from scenarios.schema import Scenario, load_scenario
from scenarios.schema.overrides import plain
from scenarios.schema.scenario import PATH_KEYS
from scenarios.schema.validation import without_secrets

MOST_CELLS = 100_000


@dataclass(frozen=True)
class Cell:
    values: dict[str, str]
    """By key, as typed."""
    scenario: Scenario | None
    name: str = ""
    """Of its run folder. It follows from all that the run depends on, so a result is never taken for another's."""
    refusal: str = ""
    """Why there is no scenario."""

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.values.items())


def parse_axes(vary: Sequence[str], seeds: str | None) -> dict[str, list[str]]:
    axes: dict[str, list[str]] = {}
    for entry in [*vary, *([] if seeds is None else ["seed=" + ",".join(parse_seeds(seeds))])]:
        key, equals, text = (part.strip() for part in entry.partition("="))
        values = _split(text)
        if not (key and equals and all(values)):
            raise InputError(f"--vary {without_secrets(entry)!r} is not KEY=A,B,..., as in solver.method=tree,edge")
        if key in axes:
            raise InputError(f"{key} is varied twice. Give all its values in one list")
        axes[key] = list(dict.fromkeys(values))
    if not axes:
        raise InputError("there is nothing to sweep. Give --vary KEY=A,B,... or --seeds 0-4")
    if (size := math.prod(map(len, axes.values()))) > MOST_CELLS:
        raise InputError(f"the grid has {size:,} cells, and the limit is {MOST_CELLS:,}. Split it into several sweeps")
    return axes


def parse_seeds(text: str) -> list[str]:
    seeds: list[str] = []
    for item in text.split(","):
        ends = re.fullmatch(r"([0-9]{1,10})(?:-([0-9]{1,10}))?", item.strip())
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not 0 < len(span) <= MOST_CELLS:
            raise InputError(f"--seeds is {text!r}. Write up to {MOST_CELLS:,} seeds, as in 0-4 or 1,7,9")
        seeds += map(str, span)
    return seeds


def _split(text: str) -> list[str]:
    """At commas, except those inside a TOML string, list or table."""
    values, pieces = [], text.split(",")
    while pieces:
        count = 1
        if pieces[0].strip().startswith(("[", "{", '"', "'")):
            count = next((n for n in range(1, len(pieces) + 1) if _is_toml(",".join(pieces[:n]))), 1)
        values.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return values


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(f"value = {text}")
    except ValueError:
        return False
    return True


def input_files(scenario: Scenario) -> dict[str, Path]:
    return {key: Path(path) for key in PATH_KEYS if (path := scenario.value(key))}


def fingerprint(scenario: Scenario, digests: dict[Path, str]) -> str:
    """Of the settings and the inputs' content, but not their place. `digests` remembers files already read."""
    raw = plain(scenario)
    del raw["sha256"]
    for key, path in input_files(scenario).items():
        if path not in digests:
            try:
                with path.open("rb") as file:
                    digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError as error:
                raise InputError(f"cannot read {path}, which {key} names: {error.strerror}") from None
        section, name = key.split(".")
        raw[section][name] = [path.name, digests[path]]
    return hashlib.sha256(json.dumps(raw, sort_keys=True).encode()).hexdigest()[:12]


def make_cells(source: str, settings: Sequence[str], axes: Mapping[str, Sequence[str]]) -> list[Cell]:
    """A combination that is not a valid scenario is a failed cell, unless all are."""
    cells: list[Cell] = []
    digests: dict[Path, str] = {}
    for combination in itertools.product(*axes.values()):
        typed = dict(zip(axes, combination, strict=True))
        values = {key: without_secrets(value) for key, value in typed.items()}
        try:
            scenario = load_scenario(source, [*settings, *map("=".join, typed.items())])
            words = "_".join(f"{key.rpartition('.')[2]}-{value}" for key, value in values.items())
            stem = re.sub(r"[^A-Za-z0-9_.]", "-", words)[:80]
            cells.append(Cell(values, scenario, f"{stem}_{fingerprint(scenario, digests)}"))
        except InputError as error:
            cells.append(Cell(values, None, refusal=str(error)))
    if all(cell.scenario is None for cell in cells):
        raise InputError(cells[0].refusal)
    return cells
