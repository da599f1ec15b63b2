"""A split: one file per agent, and a manifest without data for the coordinator."""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.shard import Shard
from broker import wire
from broker.port import Body
from scenarios.dataset import Matrix, Network
from scenarios.errors import InputError
from scenarios.run.plan import Plan, shape_of
from scenarios.schema import Scenario, dump_scenario, load_scenario, scenario_from_dict
from scenarios.store.atomic import storing, write_atomically
from scenarios.store.folder import FORMAT, SCENARIO, read_binary, read_json
from scenarios.store.outline import Outline

MANIFEST = "manifest.json"
_SHARED_KEYS = {"problem", "seed", "solver", "transport", "faults", "output"}


@dataclass(frozen=True)
class Manifest:
    name: str
    """Hexadecimal; the split's topics begin with it."""
    scenario: Scenario
    outline: Outline


@dataclass(frozen=True)
class Hosting:
    """What a worker reads from its shard files."""

    name: str
    plan: Plan
    shards: list[Shard]
    memories: dict[int, Body]


def shard_path(folder: Path, agent: int) -> Path:
    return folder / f"agent-{agent}.shard"


def _pack(matrix: Matrix | None) -> object:
    if matrix is None or isinstance(matrix, np.ndarray):
        return matrix
    return {"shape": list(matrix.shape), "data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _unpack(packed: Matrix | None) -> Matrix | None:
    if not isinstance(packed, dict):
        return packed
    from scipy.sparse import csr_array

    return csr_array((packed["data"], packed["indices"], packed["indptr"]), shape=tuple(packed["shape"]), copy=True)


def write_split(
    folder: Path, plan: Plan, outline: Outline, shards: Sequence[Shard], memories: Mapping[int, Body] | None = None
) -> Manifest:
    """Each shard file holds one agent's rows, the settings, and the graph that fault models refer to."""
    name, scenario = secrets.token_hex(8), plan.scenario
    with storing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    common = {
        "format": FORMAT,
        "split": name,
        "scenario": scenario.model_dump(mode="json", include=_SHARED_KEYS, exclude_none=True),
        "agents": list(plan.network.names),
        "neighbours": [list(near) for near in plan.network.neighbours],
        "shape": list(shape_of(outline)),
    }
    for shard in shards:
        own = {"index": shard.index, "rows": shard.rows, "flows": shard.flows, "Y": _pack(shard.Y), "R": _pack(shard.R)}
        memory = (memories or {}).get(shard.index)
        write_atomically(shard_path(folder, shard.index), wire.pack({**common, **own, "memory": memory}))
    write_atomically(folder / SCENARIO, dump_scenario(scenario, folder).encode())
    write_atomically(folder / MANIFEST, json.dumps({**outline.to_json(), "split": name}).encode())
    return Manifest(name, scenario, outline)


def read_manifest(folder: Path, overrides: Sequence[str] = ()) -> Manifest:
    raw = read_json(folder / MANIFEST) if folder.is_dir() else None
    if raw is None:
        raise InputError(f"{folder} has no {MANIFEST}. Name a folder that `rankmesh split` wrote")
    try:
        return Manifest(raw["split"], load_scenario(folder / SCENARIO, overrides), Outline.from_json(raw))
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged ({error!r}). Split the scenario again") from None


def read_shards(paths: Sequence[Path]) -> Hosting:
    files = [read_binary(path) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if "split" not in file:
            raise InputError(f"{path} is not a shard. `rankmesh split` writes them")
        if file["split"] != files[0]["split"]:
            raise InputError(f"{path} and {paths[0]} come from different splits")
    if len({file["index"] for file in files}) < len(files):
        raise InputError("the same agent's shard is given twice")
    first = files[0]
    network = Network(tuple(first["agents"]), tuple(map(tuple, first["neighbours"])))
    plan = Plan.of(scenario_from_dict(first["scenario"], Path.cwd()), network, tuple(first["shape"]))
    shards = [
        Shard(
            *(file["index"], len(network.names), network.neighbours[file["index"]]),
            *(file["rows"], _unpack(file["Y"]), file["flows"], _unpack(file["R"])),
            *(first["shape"][2], plan.options, plan.timing),
        )
        for file in files
    ]
    return Hosting(first["split"], plan, shards, {file["index"]: file["memory"] for file in files if file["memory"]})
