import numpy as np
import pytest

from broker import wire
from rankmesh.cli.deploy import write_shards
from rankmesh.deploy.compose import compose_file
from rankmesh.deploy.splitting import choose_shards
from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.runtime.shards import read_manifest, read_shards, shards_in
from scenarios.schema import load_scenario
from tests.rankmesh.deploy.support import ROOT


def test_a_shard_holds_its_own_rows_and_no_others(make_split, tiny):
    folder, dataset = make_split(), build_dataset(load_scenario(tiny))
    for agent, path in enumerate(shards_in(folder)):
        (shard,) = read_shards([path]).shards
        np.testing.assert_array_equal(shard.Y, dataset.Y[dataset.owners == agent])
        assert [row.tobytes() in path.read_bytes() for row in dataset.Y] == list(dataset.owners == agent)
    assert agent == 4


def test_a_virtual_scenario_is_split_for_mqtt(make_split):
    assert read_manifest(make_split("transport.kind=virtual")).scenario.transport.kind == "mqtt"


def test_only_force_replaces_a_split_and_it_leaves_nothing_stale(make_split):
    make_split(acl=True, compose=True)
    with pytest.raises(InputError, match="--force"):
        make_split()
    folder = make_split("network.agents=3", force=True)
    shards = [f"agent-{n}.shard" for n in range(3)]
    assert sorted(path.name for path in folder.iterdir()) == [*shards, "manifest.json", "scenario.toml"]


@pytest.mark.parametrize("name", ["scenario.toml", "docker-compose.yml", "manifest.json"])
def test_the_users_own_files_survive_force(tiny, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="not part of a split"):
        write_shards(str(tiny), tmp_path, (), force=True)
    assert (tmp_path / name).read_text() == "mine"


def test_parts_cover_each_shard_once_and_match_the_access_list(make_split):
    folder = make_split("network.agents=11", acl=True, parts=3)
    parts = [choose_shards([folder], f"{part}/3") for part in (1, 2, 3)]
    assert [path.name for part in parts for path in part] == [f"agent-{n}.shard" for n in range(11)]
    for part, rules in zip(parts, (folder / "mosquitto.acl").read_text().split("user part-")[1:], strict=True):
        allowed = [line.rpartition("/")[2] for line in rules.splitlines() if "/telemetry/" in line]
        assert [f"agent-{n}.shard" for n in allowed] == [path.name for path in part]


@pytest.mark.parametrize("part", ["0/3", "4/3", "2", "a/b", "1/6"])
def test_a_bad_part_is_refused(make_split, part):
    with pytest.raises(InputError, match="--part"):
        choose_shards([make_split()], part)


def test_wrong_shards_are_named(make_split, tiny, tmp_path):
    first, second = shards_in(make_split())[:2]
    write_shards(str(tiny), tmp_path / "other", ())
    (tmp_path / "cut").write_bytes(first.read_bytes()[:-9])
    (tmp_path / "hollow").write_bytes(wire.pack({"format": 1, "split": "ab"}))
    for paths, words in (
        ([first, tmp_path / "other" / second.name], "different splits"),
        ([first, first], "twice"),
        ([tmp_path / "cut"], "damaged"),
        ([tmp_path / "hollow"], "not a shard"),
        ([tmp_path / "absent"], "cannot read"),
    ):
        with pytest.raises(InputError, match=words):
            read_shards(paths)


def test_an_agents_name_cannot_add_to_the_compose_file():
    def code(text):
        return [line.partition("#")[0] for line in text.splitlines()]

    assert code(compose_file(["a\n    privileged: true", "${HOME}\u2028x: y"])) == code(compose_file(["a", "b"]))


def test_the_compose_files_name_the_current_command():
    for text in (compose_file(["a"]), (ROOT / "docker-compose.yml").read_text()):
        assert "`docker compose up`" in text and "docker-compose " not in text
