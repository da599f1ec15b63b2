"""Against a real Mosquitto with TLS, passwords and the generated access list."""

import asyncio
import contextlib

import pytest

from broker.mqtt import Connection, Topics
from scenarios.runtime.shards import read_manifest, read_shards, shards_in
from scenarios.runtime.solve.worker import Worker
from tests.mosquitto import Mosquitto, make_certificates
from tests.rankmesh.deploy.support import rankmesh, summary_of

USERS = ["coordinator", *(f"agent-{n}" for n in range(5))]


@pytest.fixture
def folder(make_split):
    return make_split(acl=True)


@pytest.fixture
def broker(folder, tmp_path):
    passwords = {user: f"s3cret-of-{user}" for user in USERS}
    with Mosquitto(tmp_path, tls=True, passwords=passwords, acl=(folder / "mosquitto.acl").read_text()) as running:
        yield running


def options(broker):
    return "--broker", broker.url, "--ca-file", broker.ca_file


@pytest.mark.slow
async def test_a_run_converges_and_an_agent_reads_only_its_neighbours(folder, broker, spawn, tmp_path):
    manifest, out, seen = read_manifest(folder), tmp_path / "run", set()
    topics, neighbours = Topics(manifest.name), manifest.outline.network.neighbours
    curious = min(range(5), key=lambda n: len(neighbours[n]))
    assert len(neighbours[curious]) < 4
    (tmp_path / "password").write_text(broker.passwords["coordinator"] + "\n")
    login = {"RANKMESH_MQTT_USERNAME": "coordinator", "RANKMESH_MQTT_PASSWORD_FILE": str(tmp_path / "password")}
    async with Connection(broker.endpoint(f"agent-{curious}"), 10**6) as listener:
        await listener.subscribe(["#"], lambda topic, _: seen.add(topic))
        processes = [spawn("coordinator", folder, "--out", out, *options(broker), environ=login)]
        for n, shard in enumerate(shards_in(folder)):
            processes.append(spawn("worker", shard, *options(broker), environ=broker.environ(f"agent-{n}")))
        outputs = [(await asyncio.to_thread(process.communicate, timeout=300))[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * 6, outputs
    assert summary_of(out)["status"] == "converged"
    own = {topic for m in neighbours[curious] for topic in (topics.link(curious, m), topics.broadcast(m))}
    assert seen & own and seen - own == {topics.control}
    written = [path.read_bytes() for each in (out, folder) for path in each.iterdir()]
    assert not any(b"s3cret" in content for content in [*written, *map(str.encode, outputs)])


async def test_an_agent_can_write_only_as_itself(folder, broker):
    hosting, seen = read_shards(shards_in(folder)[:2]), []
    topics = Topics(hosting.name)
    async with (
        Connection(broker.endpoint("coordinator"), 10**6) as coordinator,
        Connection(broker.endpoint("agent-0"), 10**6) as agent,
    ):
        await coordinator.subscribe([topics.all_telemetry], lambda topic, _: seen.append(topic))
        serving = asyncio.create_task(Worker(hosting.plan, hosting.shards, agent, topics).serve())
        async with asyncio.timeout(60):
            while len(seen) < 2:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        serving.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await serving
    assert set(seen) == {topics.telemetry(0)}


@pytest.mark.parametrize("role", ["worker", pytest.param("coordinator", marks=pytest.mark.slow)])
def test_a_wrong_password_and_an_untrusted_certificate_get_clear_errors(folder, broker, tmp_path, role):
    start = [role, folder, *(["--out", tmp_path / "run"] if role == "coordinator" else [])]
    login = broker.environ("agent-0")
    wrong = rankmesh(*start, *options(broker), environ={**login, "RANKMESH_MQTT_PASSWORD": "s3cret-guess"})
    other_authority = make_certificates(tmp_path / "other")
    untrusted = rankmesh(*start, "--broker", broker.url, "--ca-file", other_authority, environ=login)
    for done, words in ((wrong, "refused the user name or password"), (untrusted, "untrusted certificate")):
        assert done.returncode == 2
        assert words in done.stderr
        assert "s3cret" not in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "run").exists()
