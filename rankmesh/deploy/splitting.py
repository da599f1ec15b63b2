"""Writing the folder of a split, and choosing shards from it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from agents.model.linear import columns_differ
from agents.series.robust import with_gaps
from agents.shard import Shard
from broker.mqtt import Topics
from broker.mqtt.acl import mosquitto_acl
from rankmesh.deploy.compose import compose_file
from scenarios.building import build_dataset
from scenarios.data.common import listing, numbered
from scenarios.data.graphs import generated_network
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan, deal, shape_of
from scenarios.runtime.shards import MANIFEST, Manifest, shards_in, share, write_private_split, write_split
from scenarios.runtime.steps import questions_for, steps_for
from scenarios.schema import Scenario
from scenarios.store.atomic import storing, write_atomically
from scenarios.store.folder import SCENARIO
from scenarios.store.outline import Outline

COMPOSE = "docker-compose.yml"
ACL = "mosquitto.acl"
_GAPS_SHOW_ROWS = (
    "some rows have only part of their targets. Two columns' totals differ by such rows, which can show their "
    "regressors to the other agents and the broker. Leave those rows out"
)


def check_folder(out: Path, force: bool) -> list[Path]:
    """The files of an earlier split there. Even `force` spares a scenario or Compose file of the user's own."""
    try:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Choose a folder with --out")
        shards = shards_in(out)
        named = [out / name for name in (MANIFEST, SCENARIO, COMPOSE, ACL) if (out / name).exists()]
        is_split = out / MANIFEST in named and b'"split"' in (out / MANIFEST).read_bytes()
    except OSError as error:
        raise InputError(f"cannot use {out}: {error.strerror}. Choose another --out") from None
    if named and not is_split:
        raise InputError(f"{out} has a {named[0].name} that is not part of a split. Choose another --out")
    if (named or shards) and not force:
        raise InputError(f"{out} already holds a split. Choose another --out, or replace it with --force")
    return [*shards, *named]


def split_dataset(
    scenario: Scenario,
    dataset: Dataset,
    out: Path,
    force: bool,
    compose: bool,
    acl: bool,
    parts: int | None,
    only: int | None = None,
) -> Manifest:
    """With `parts`, the access list has a user for each `--part` in place of one for each agent.

    With `only`, the dataset is that agent's part of a private run.
    """
    outline, network = Outline.of(dataset), dataset.network
    agents = range(len(network.names))
    if parts is not None and parts > len(agents):
        raise InputError(f"--parts is {parts}, but there are only {len(agents)} agents. Lower it")
    plan = Plan.of(scenario, network, shape_of(outline), dataset)
    shards = deal(dataset, plan, only)
    with storing(out):
        for stale in check_folder(out, force):
            stale.unlink()
    if scenario.solver.private:
        owned = [_on_its_own(outline, shard, plan, only is not None) for shard in shards]
        manifest = write_private_split(out, plan, owned, alone=only is not None)
    else:
        manifest = write_split(out, plan, outline, shards)
    if compose:
        write_atomically(out / COMPOSE, compose_file(network.names, scenario.solver.private).encode())
        with storing(out):
            for shard in shards_in(out):
                shard.chmod(0o644)  # The container's user is not the owner, whatever the umask.
    if acl:
        users: dict[str, Sequence[int]] = {f"agent-{n}": [n] for n in agents}
        if parts is not None:
            users = {f"part-{part}": share(agents, part, parts) for part in range(1, parts + 1)}
        text = mosquitto_acl(Topics(manifest.name), network.neighbours, users, "coordinator")
        write_atomically(out / ACL, text.encode())
    return manifest


def _on_its_own(whole: Outline, shard: Shard, plan: Plan, is_whole: bool) -> tuple[Outline, Shard]:
    """With its rows numbered from 0, and with no word of anybody else's."""
    labels, rows = tuple(whole.row_labels[row] for row in shard.rows), np.arange(len(shard.rows))
    own = replace(whole, network=plan.network, owners=whole.owners[shard.rows], row_labels=labels, notes=())
    own = replace(own, warnings=whole.warnings * is_whole + plan.warnings)
    if whole.problem == "rpca":
        return replace(own, flow_labels=labels), replace(shard, rows=rows, flows=rows)
    return own, replace(shard, rows=rows)


def own_dataset(scenario: Scenario, agent: str) -> tuple[Dataset, int]:
    """The scenario's observations as the rows of this one agent, and its number."""
    if not scenario.solver.private:
        raise InputError("--agent splits off one agent of a private run. Set solver.private = true")
    if scenario.data.observations is None or scenario.data.owners is not None:
        raise InputError("--agent needs data.observations, the file of that agent's rows alone, and no data.owners")
    if scenario.network.edges is None and scenario.network.agents is None:
        raise InputError("--agent needs to know of the other agents. Set network.agents, or network.edges")
    dataset = build_dataset(scenario)
    _require_shared_defaults(scenario, dataset)
    network = dataset.network
    if scenario.network.edges is None:  # Otherwise the rows' labels could name the agents.
        network = generated_network(numbered(len(network.names)), scenario)
    if agent not in network.names:
        raise InputError(f"there is no agent {agent!r}. The agents are {listing(network.names)}")
    number, notes = network.names.index(agent), tuple(note for note in dataset.notes if not note.startswith("owners:"))
    # The others may well have read a slot that this agent has missed.
    warnings = tuple(warning for warning in dataset.warnings if not warning.startswith("nothing is observed in column"))
    if scenario.problem == "lasso" and columns_differ(np.isnan(with_gaps(dataset.Y))):
        warnings += (_GAPS_SHOW_ROWS,)
    owners = np.full_like(dataset.owners, number)
    return replace(dataset, network=network, owners=owners, notes=notes, warnings=warnings), number


def _require_shared_defaults(scenario: Scenario, dataset: Dataset) -> None:
    """Some steps are left out for a large table. The other agents cannot know of its size, and would take them."""
    small = replace(dataset, Y=dataset.Y[:1], flow_labels=dataset.flow_labels[:1])
    keys = []
    if steps_for(scenario, dataset) != steps_for(scenario, small):
        keys.append('data.prepare = "none"')
    if questions_for(scenario, dataset) != questions_for(scenario, small):
        keys.append(f"answer.{'fills' if scenario.problem == 'completion' else 'incidents'} = false")
    if keys:
        raise InputError(
            "this table is too large for a step that smaller ones take by default, and all agents must take the same "
            f"steps. Set {' and '.join(keys)} in the scenario that they share"
        )


def choose_shards(sources: Sequence[Path], part: str | None) -> Sequence[Path]:
    """Files as given, and all the shards of each folder; then the share of them that `part` names."""
    shards: list[Path] = []
    for source in sources:
        found = shards_in(source) if source.is_dir() else [source]
        if not found:
            raise InputError(f"{source} has no agent-N.shard files. Name a folder that `rankmesh split` wrote")
        shards += found
    if part is None:
        return shards
    numbers = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", part)
    if numbers is None or not 1 <= int(numbers[1]) <= int(numbers[2]):
        raise InputError(f"--part is {part!r}. Write I/K with I from 1 to K, as in 2/3 for the second of three workers")
    if int(numbers[2]) > len(shards):
        raise InputError(f"--part {part} asks for more parts than the {len(shards)} shards. Use fewer workers")
    return share(shards, int(numbers[1]), int(numbers[2]))
