"""Organisations that each start from a file of their own, and all that crosses the broker between them."""

import asyncio
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import rankmesh
from agents import codec
from agents.algorithms.tree_root import Plan, Sums
from agents.network.masked_sums import Masked
from agents.supervision import privacy
from broker import wire
from broker.mqtt import Connection
from rankmesh.cli.deploy import serve_split, write_shards
from rankmesh.result import Result
from rankmesh.results.exports import write_exports
from scenarios.errors import InputError
from scenarios.runtime import steps
from scenarios.runtime.shards import read_manifest, shards_in
from scenarios.runtime.solve.runner import Controls, coordinate, run_scenario
from scenarios.schema import load_scenario
from tests.mosquitto import Mosquitto
from tests.rankmesh.deploy.support import ROOT

SLOTS = pd.date_range("2026-03-01", periods=96, freq="h")
pytestmark = pytest.mark.filterwarnings("ignore:a private run")


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def tables(rows, rank=2, noise=0.1):
    random = np.random.default_rng(0)
    patterns = random.normal(size=(rank, len(SLOTS)))
    parts = (random.normal(size=(n, rank)) @ patterns + random.normal(0, noise, (n, len(SLOTS))) for n in rows)
    return [pd.DataFrame(Y, [f"secret {n} {row}" for row in range(len(Y))], SLOTS).T for n, Y in enumerate(parts)]


def scenario_in(folder, problem, agents):
    folder.mkdir(exist_ok=True)
    text = f'problem = "{problem}"\nsolver.private = true\nnetwork.agents = {agents}\nnetwork.topology = "path"\n'
    (folder / "joint.toml").write_text(text)
    return str(folder / "joint.toml")


def own_splits(folder, problem, parts, *settings):
    scenario = scenario_in(folder, problem, len(parts))
    for n, part in enumerate(parts):
        part.to_csv(path := folder / f"own-{n}.csv")
        write_shards(scenario, folder / f"split-{n}", [f"data.observations={path}", *settings], agent=str(n))
    return [folder / f"split-{n}" for n in range(len(parts))]


async def overheard(broker, running):
    """The result, and every topic and payload. That is all that the broker, any agent or the coordinator receives."""
    heard = []
    async with Connection(broker.endpoint(), 10**7) as listener:
        await listener.subscribe(["#"], lambda topic, payload: heard.append((topic, bytes(payload))))
        return await asyncio.wait_for(running(), 200), heard


async def run_splits(broker, splits, out):
    async def running():
        with ThreadPoolExecutor(len(splits)) as pool:
            serving = [
                asyncio.wrap_future(pool.submit(serve_split, shards_in(split), broker.url, None, out / f"own-{n}"))
                for n, split in enumerate(splits)
            ]
            outcome = await coordinate(read_manifest(splits[0], {"transport.url": broker.url}), Controls(out / "all"))
            assert await asyncio.gather(*serving) == [0] * len(splits)
        write_exports(Result.of(outcome))
        return Result.of(outcome)

    return await overheard(broker, running)


def by_link(heard):
    """The messages of each link in their order, without those that were sent again."""
    links = defaultdict(dict)
    for message in (wire.decode(payload) for topic, payload in heard if "/mesh/" in topic):
        packet = codec.decode_packet(message.body.values, message.body.arrays)
        for to, header in packet.headers.items():
            links[message.sender, to] |= dict(enumerate(packet.items, header[-1]))
    return {link: [items[number] for number in sorted(items)] for link, items in links.items()}


def notes_in(heard):
    """By agent, without the times and the counts of traffic."""
    notes = {}
    for pulse in (wire.decode(payload).body for topic, payload in heard if "/telemetry/" in topic):
        assert not (pulse.get("tally") or {}).get("memories")
        for note in pulse.get("notes", ()):
            said = {key: note[key] for key in note if key not in ("time", "traffic", "sent", "busiest_link")}
            notes[note["agent"], note["serial"]] = wire.pack(said)
    return notes


async def test_an_open_run_shows_a_leafs_row_to_its_parent_and_a_private_one_does_not(broker, tmp_path):
    parts = tables([1, 6, 6])
    pd.concat(parts, axis=1).to_csv(tmp_path / "all.csv")
    owners = [(label, n) for n, part in enumerate(parts) for label in part]
    pd.DataFrame(owners, columns=["row", "agent"]).to_csv(tmp_path / "owners.csv", index=False)
    settings = [f"data.observations={tmp_path}/all.csv", f"data.owners={tmp_path}/owners.csv", "data.prepare=none"]

    async def heard_in(*more):
        scenario = load_scenario(scenario_in(tmp_path, "rpca", 3), [*settings, f"transport.url={broker.url}", *more])
        outcome, heard = await overheard(broker, lambda: run_scenario(scenario))
        assert outcome.summary["status"] == "converged" and outcome.arrays["X"].shape == (13, len(SLOTS))
        return heard

    links = by_link(await heard_in("solver.private=false"))
    probe = next(one for one in links[1, 0] if isinstance(one, Plan)).X.probes.values()[:, 0]
    product = next(one for one in links[0, 1] if isinstance(one, Sums)).EL.values()[:, 0]  # y (y . probe)
    assert np.abs(product) / np.sqrt(product @ probe) == pytest.approx(np.abs(parts[0].iloc[:, 0]), rel=1e-4)

    heard = await heard_in()
    assert not notes_in(heard)
    sent = by_link(heard)[0, 1]
    assert {type(one) for one in sent} <= privacy.UP
    counts = np.bincount(np.concatenate([one.digits for one in sent if isinstance(one, Masked)]), minlength=256)
    assert counts.min() > 100 and ((counts - counts.mean()) ** 2 / counts.mean()).sum() < 450  # 255, give or take 23.


async def test_nobody_hears_any_difference_when_two_agents_exchange_their_rows(broker, tmp_path):
    parts = tables([3, 8, 6, 5])
    parts[0].iloc[30, 1] += 30
    parts[3].iloc[70, 2] -= 30
    transcripts = []
    for name, order in (("first", [0, 1, 2, 3]), ("second", [3, 1, 2, 0])):
        splits = own_splits(tmp_path / name, "rpca", [parts[n] for n in order])
        result, heard = await run_splits(broker, splits, tmp_path / name)
        assert not any(b"secret" in payload for _, payload in heard)
        transcripts.append((by_link(heard), notes_in(heard)))
    (links, notes), (other_links, other_notes) = transcripts
    assert notes == other_notes and {agent for agent, _ in notes} == {0, 1, 2, 3}
    assert links.keys() == other_links.keys()
    for link, messages in links.items():
        for one, other in zip(messages, other_links[link], strict=True):
            assert type(one) is type(other) and type(one) in privacy.UP | privacy.DOWN
            if isinstance(one, Masked):
                assert len(one.digits) == len(other.digits) and (one.digits != other.digits).mean() > 0.5
            elif not isinstance(one, privacy.PublicKeys):
                assert wire.pack({"as": codec.encode(one)}) == wire.pack({"as": codec.encode(other)})

    # The coordinator has the times. Only the agent in whose rows something happened knows where.
    times, shared = [str(SLOTS[30]), str(SLOTS[70])], result.episodes().head(2).sort_values("start")
    assert [str(pd.Timestamp(start)) for start in shared["start"]] == times and set(shared["scope"]) == {"elsewhere"}
    assert not result.arrays and (tmp_path / "second/all/episodes.csv").exists()
    public = [*(tmp_path / "second/all").iterdir(), *(splits[0] / name for name in ("manifest.json", "scenario.toml"))]
    assert not any(word in path.read_bytes() for path in public for word in (b"secret", b"own-0"))
    own = rankmesh.load_run(tmp_path / "second/own-3")
    assert own.converged and own.X.shape == (3, len(SLOTS)) and own.objective == result.objective
    assert list(own.episodes().head(2).sort_values("start")["where"]) == ["secret 0 1", ""]


async def test_each_organisation_gets_better_fills_than_alone(broker, tmp_path):
    truths, random = tables([8, 8, 8], rank=4), np.random.default_rng(1)
    parts = [truth.mask(random.random(truth.shape) < 0.3) for truth in truths]
    await run_splits(broker, own_splits(tmp_path, "completion", parts), tmp_path)
    for n, (part, truth) in enumerate(zip(parts, truths, strict=True)):
        together = pd.read_csv(tmp_path / f"own-{n}/completed.csv", index_col=0)
        alone = await asyncio.to_thread(rankmesh.solve, "completion", part, agents=1, transport="virtual")
        errors = [np.linalg.norm(table.to_numpy() - truth.to_numpy()) for table in (together, alone.table())]
        assert list(together) == list(part) and errors[0] < errors[1] / 2


async def test_only_the_agent_that_fits_badly_is_told(broker, tmp_path):
    random, scenario = np.random.default_rng(0), scenario_in(tmp_path, "lasso", 5)
    for n in range(5):
        R = random.normal(size=(40, 6))
        np.save(tmp_path / "R.npy", R)
        np.save(tmp_path / "y.npy", (R @ [1, -2, 0, 0, 3, 0] + random.normal(0, 9 if n == 4 else 0.1, 40))[:, None])
        files = [f"data.observations={tmp_path}/y.npy", f"data.routing={tmp_path}/R.npy"]
        write_shards(scenario, tmp_path / f"split-{n}", files, agent=str(n))
    result, heard = await run_splits(broker, [tmp_path / f"split-{n}" for n in range(5)], tmp_path)
    own = [rankmesh.load_run(tmp_path / f"own-{n}") for n in range(5)]
    assert [list(one.summary["misfits"]) for one in (result, *own)] == [[]] * 5 + [["4"]]
    assert not any(b"misfit" in payload for _, payload in heard)
    assert all(np.array_equal(one.A, own[0].A) for one in own) and own[0].A[4, 0] > 2


async def test_the_first_private_shards_run(broker, tmp_path):
    """Of tables([4, 4, 4]) clipped at 0, with 30% missing. They set data.limit_fills = false."""
    result, _ = await run_splits(broker, sorted((ROOT / "tests/formats/private-1").iterdir()), tmp_path)
    lowest = [pd.read_csv(tmp_path / f"own-{n}/completed.csv", index_col=0).min(axis=None) for n in range(3)]
    assert result.objective == pytest.approx(226.69, rel=1e-3) and max(lowest) < 0


def test_splits_meet_only_if_their_columns_agree(tmp_path):
    parts = tables([3, 4, 5])
    parts[2] = parts[2].shift(freq="h")
    first, second, third = (read_manifest(split).name for split in own_splits(tmp_path, "rpca", parts))
    assert first == second != third


@pytest.mark.parametrize(
    ("problem", "limit", "key"), [("completion", "MOST_FILLED", "fills"), ("rpca", "MOST_SCORED", "incidents")]
)
def test_a_default_that_depends_on_one_agents_size_must_be_set(tmp_path, monkeypatch, problem, limit, key):
    monkeypatch.setattr(steps, limit, 10 * len(SLOTS))
    parts = tables([3, 4, 50])
    with pytest.raises(InputError, match=f"Set answer.{key} = false"):
        own_splits(tmp_path / "unset", problem, parts)
    splits = own_splits(tmp_path / "set", problem, parts, f"answer.{key}=false")
    assert len({read_manifest(split).name for split in splits}) == 1


@pytest.mark.parametrize(("missing", "is_warned"), [([1], True), ([0, 1], False)])
def test_an_agent_is_warned_of_rows_that_a_lassos_totals_can_show(tmp_path, capsys, missing, is_warned):
    R, Y = (np.random.default_rng(0).normal(size=(20, columns)) for columns in (3, 2))
    Y[7, missing] = np.nan
    np.save(tmp_path / "R.npy", R)
    np.save(tmp_path / "Y.npy", Y)
    files = [f"data.observations={tmp_path}/Y.npy", f"data.routing={tmp_path}/R.npy"]
    write_shards(scenario_in(tmp_path, "lasso", 3), tmp_path / "out", files, agent="0")
    assert ("part of their targets" in "".join(capsys.readouterr())) == is_warned
    assert "targets" not in (tmp_path / "out/manifest.json").read_text()


@pytest.mark.parametrize(
    ("setting", "agent", "words"),
    [
        ("solver.private=false", "0", "Set solver.private"),
        ("data.observations=", "0", "needs data.observations"),
        ("network.agents=", "0", "Set network.agents"),
        ("network.agents=2", "0", "3 or more agents"),
        ("seed=1", "north", "no agent 'north'"),
    ],
)
def test_a_split_of_one_agent_says_what_it_lacks(tmp_path, setting, agent, words):
    tables([3])[0].to_csv(path := tmp_path / "own.csv")
    with pytest.raises(InputError, match=words):
        write_shards(
            scenario_in(tmp_path, "rpca", 3), tmp_path / "out", [f"data.observations={path}", setting], agent=agent
        )
