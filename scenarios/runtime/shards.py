"""A split: one file per agent, and a manifest without data for the coordinator."""

import hashlib
import json
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from agents import codec
from agents.model.problem import Setup
from agents.shard import Questions, RouterMap, Shard, Steps
from broker import wire
from broker.port import Body
from scenarios.dataset import Matrix, Network, receivers_from
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan, shape_of
from scenarios.schema import Scenario, dump_scenario, load_scenario, scenario_from_dict
from scenarios.schema.overrides import Overrides
from scenarios.store.atomic import storing, write_atomically
from scenarios.store.folder import SCENARIO, read_binary, read_json
from scenarios.store.outline import Outline

FORMAT = 2
"""Of a shard. In format 1 the rows were solved as they stood."""
MANIFEST = "manifest.json"
_SHARED_KEYS = {"problem", "seed", "solver", "transport", "faults", "output"}
_FOR_RESULTS = {"answer": {"per_day"}, "data": {"limit_fills"}}
"""What the worker of a private run needs besides, to write its results."""
_SHARD_KEYS = {"split", "scenario", "agents", "neighbours", "shape", "index", "rows", "flows", "Y", "R", "memory"}
_OPTIONAL_KEYS = ("seconds", "late", "mirror", "metric_types")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Manifest:
    name: str
    """Hexadecimal; the split's topics begin with it."""
    scenario: Scenario
    outline: Outline


@dataclass(frozen=True)
class Assignment:
    """What a worker reads from its shard files."""

    name: str
    plan: Plan
    shards: list[Shard]
    memories: dict[int, Body]
    outlines: dict[int, Outline]
    """In a private split, each agent's own rows."""


def shard_path(folder: Path, agent: int) -> Path:
    return folder / f"agent-{agent}.shard"


def shards_in(folder: Path) -> list[Path]:
    """In the order of their agents."""
    found = [path for path in folder.glob("agent-*.shard") if re.fullmatch(r"agent-[0-9]+", path.stem)]
    return sorted(found, key=lambda path: int(path.stem.removeprefix("agent-")))


def share(items: Sequence[_T], part: int, parts: int) -> Sequence[_T]:
    """The `part`-th, from 1, of `parts` nearly equal stretches."""
    return items[(part - 1) * len(items) // parts : part * len(items) // parts]


def _pack(matrix: Matrix | None) -> object:
    if matrix is None or isinstance(matrix, np.ndarray):
        return matrix
    return {"shape": list(matrix.shape), "data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _unpack(packed: Matrix) -> Matrix:
    if not isinstance(packed, dict):
        return packed
    from scipy.sparse import csr_array

    return csr_array((packed["data"], packed["indices"], packed["indptr"]), shape=tuple(packed["shape"]), copy=True)


def _settings(plan: Plan) -> Body:
    return {
        "scenario": plan.scenario.model_dump(mode="json", include=_SHARED_KEYS, exclude_none=True)
        | {"network": {"radius": plan.scenario.network.radius}},
        "agents": list(plan.network.names),
        "neighbours": [list(near) for near in plan.network.neighbours],
        "receivers": plan.network.receivers,
        "steps": asdict(plan.options.steps),
        "questions": asdict(plan.options.questions),
    }


def shard_record(name: str, plan: Plan, outline: Outline, shard: Shard, memory: Body | None) -> Body:
    """A shard file's content: one agent's rows, the settings, and the graph that fault models refer to."""
    common = {"format": FORMAT, "split": name, "shape": list(shape_of(outline)), **_settings(plan)}
    if plan.options.private:
        common["outline"] = json.dumps(outline.to_json())
        common["scenario"] |= plan.scenario.model_dump(mode="json", include=_FOR_RESULTS, exclude_defaults=True)
    own = {"index": shard.index, "rows": shard.rows, "flows": shard.flows, "Y": _pack(shard.Y), "R": _pack(shard.R)}
    own |= {key: getattr(shard, key) for key in _OPTIONAL_KEYS} | {"routers": shard.routers and vars(shard.routers)}
    return {**common, **own, "memory": memory, "setup": plan.setup and codec.encode(plan.setup)}


def require_own_supervision(scenario: Scenario) -> None:
    if scenario.solver.supervision == "observer":
        raise InputError(
            'solver.supervision = "observer" needs all the data in one place, and the coordinator of a split has none. '
            'Set it to "network", or use `rankmesh run --workers`'
        )


def write_split(
    folder: Path, plan: Plan, outline: Outline, shards: Sequence[Shard], memories: Mapping[int, Body] | None = None
) -> Manifest:
    name, scenario = secrets.token_hex(8), plan.scenario
    require_own_supervision(scenario)
    with storing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for shard in shards:
        content = wire.pack(shard_record(name, plan, outline, shard, (memories or {}).get(shard.index)))
        write_atomically(shard_path(folder, shard.index), content)
    return _write_manifest(folder, Manifest(name, scenario, replace(outline, network=plan.network)))


def write_private_split(folder: Path, plan: Plan, parts: Sequence[tuple[Outline, Shard]], alone: bool) -> Manifest:
    """Each part is one agent's, and numbers its rows from 0. The manifest and the scenario say nothing of any rows.

    Agents that split `alone` meet under a name that follows from all that they must agree on.
    """
    (own, first), settings = parts[0], _settings(plan)
    features = own.flow_labels if own.problem == "lasso" else ()
    outline = Outline(own.problem, plan.network, own.owners[:0], (), own.column_labels, features)
    outline = replace(outline, dated=own.dated, step=own.step, warnings=plan.warnings)
    scenario = scenario_from_dict(settings["scenario"], Path.cwd())
    for key in ("url", "ca_file"):  # Each may reach the broker in its own way.
        settings["scenario"]["transport"].pop(key, None)
    agreed = json.dumps([settings, own.column_labels, features, np.asarray(first.seconds).tolist()], sort_keys=True)
    name = hashlib.sha256(agreed.encode()).hexdigest()[:16] if alone else secrets.token_hex(8)
    with storing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for own, shard in parts:
        write_atomically(shard_path(folder, shard.index), wire.pack(shard_record(name, plan, own, shard, None)))
    return _write_manifest(folder, Manifest(name, scenario, outline))


def _write_manifest(folder: Path, manifest: Manifest) -> Manifest:
    write_atomically(folder / SCENARIO, dump_scenario(manifest.scenario, folder).encode())
    write_atomically(folder / MANIFEST, json.dumps({**manifest.outline.to_json(), "split": manifest.name}).encode())
    return manifest


def read_manifest(folder: Path, overrides: Overrides = ()) -> Manifest:
    raw = read_json(folder / MANIFEST) if folder.is_dir() else None
    if raw is None:
        raise InputError(f"{folder} has no {MANIFEST}. Name a folder that `rankmesh split` wrote")
    scenario = load_scenario(folder / SCENARIO, overrides)
    try:
        return Manifest(_split_name(raw), scenario, Outline.from_json(raw))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged ({error!r}). Split the scenario again") from None


def _split_name(raw: Body) -> str:
    if not re.fullmatch(r"[0-9a-f]{1,64}", raw["split"]):
        raise ValueError("the split's name is not hexadecimal")
    return str(raw["split"])


def read_shards(paths: Sequence[Path]) -> Assignment:
    files = [read_binary(path, FORMAT) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if not file.keys() >= _SHARD_KEYS:
            raise InputError(f"{path} is not a shard. `rankmesh split` writes them")
        if file["split"] != files[0]["split"]:
            raise InputError(f"{path} and {paths[0]} come from different splits. Use the shards of one")
    if len({file["index"] for file in files}) < len(files):
        raise InputError("the same agent's shard is given twice. Name each once")
    return assignment_of(files)


def assignment_of(files: Sequence[Body]) -> Assignment:
    """From the unpacked shards of one split."""
    first = files[0]
    network = Network(
        tuple(first["agents"]), tuple(map(tuple, first["neighbours"])), None, receivers_from(first.get("receivers"))
    )
    plan = Plan.of(scenario_from_dict(first["scenario"], Path.cwd()), network, tuple(first["shape"]))
    steps, questions = Steps(**first.get("steps", {})), Questions(**first.get("questions", {}))
    plan = replace(plan, options=replace(plan.options, steps=steps, questions=questions))
    if first.get("setup"):
        plan = replace(plan, setup=codec.decode(Setup, *first["setup"]))
    shards = [
        Shard(
            index=file["index"],
            agents=len(network.names),
            neighbours=network.neighbours[file["index"]],
            rows=file["rows"],
            Y=_unpack(file["Y"]),
            flows=file["flows"],
            R=_unpack(file["R"]),
            total_flows=file["shape"][2],
            options=plan.options,
            timing=plan.timing,
            **{key: file.get(key) for key in _OPTIONAL_KEYS},
            receivers=network.ends_at(file["index"])[0],
            senders=network.ends_at(file["index"])[1],
            routers=RouterMap(**file["routers"]) if file.get("routers") else None,
        )
        for file in files
    ]
    memories = {file["index"]: file["memory"] for file in files if file["memory"]}
    outlines = {file["index"]: Outline.from_json(json.loads(file["outline"])) for file in files if "outline" in file}
    return Assignment(first["split"], plan, shards, memories, outlines)
