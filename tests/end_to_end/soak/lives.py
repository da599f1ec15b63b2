"""A live watch on a real Mosquitto is stopped, killed and cut off. It must lose no reading, and no output an event."""

import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rankmesh.watching.folder import Stored
from tests.mosquitto import Mosquitto
from tests.rankmesh.watching.fleets import Pods
from tests.rankmesh.watching.stage import Stage
from tests.rankmesh.watching.support import table, watched

ROWS, SLOTS, FIRST_SLOTS = 6, 170, 4
SETTINGS = {"network.agents": 3, "answer.threshold": 8}
MISHAPS = {"stop": 0.25, "kill": 0.35, "full disk": 0.15, "broker": 0.15, "alertmanager": 0.1}


@dataclass
class Life:
    seed: int
    spikes: dict
    """By slot, the place of the pod."""
    replaced: dict
    """The same, for the pods that give way to new ones."""
    hosting: str
    checkpoint_seconds: float
    mishaps: list
    """Each has its name, the readings that come before it and during it, and the seconds from the first to it."""


def draw_life(random):
    spikes = {slot + int(random.integers(3)): n % ROWS for n, slot in enumerate(range(58, SLOTS - 6, 8))}
    replaced = {int(slot): int(random.integers(ROWS)) for slot in random.integers(50, SLOTS - 10, random.integers(4))}
    count = int(random.integers(3, 7))
    cuts = np.sort(random.integers(FIRST_SLOTS * ROWS, SLOTS * ROWS, 2 * count)).reshape(-1, 2).tolist()
    names, pauses = random.choice(list(MISHAPS), count, p=list(MISHAPS.values())), random.exponential(0.1, count)
    mishaps = [(str(name), *cut, round(float(pause), 3)) for name, cut, pause in zip(names, cuts, pauses, strict=True)]
    hosting = str(random.choice(["virtual", "mqtt", "workers"], p=[0.65, 0.3, 0.05]))
    return Life(int(random.integers(2**31)), spikes, replaced, hosting, float(random.choice([0.1, 30])), mishaps)


def play_life(life, played):
    """It must end as a watch of the same readings does that nothing disturbs."""
    pods, readings = Pods(ROWS, life.seed), []
    for slot in range(SLOTS):
        pods.replace([life.replaced[slot]] if slot in life.replaced else [])
        readings += pods.lines(life.spikes.get(slot))
    with tempfile.TemporaryDirectory() as place, Stage(Path(place)) as stage:
        calm = watched("rpca", readings, SETTINGS, out=stage.place / "calm")
        assert len(calm.spans) >= 5
        _live(life, stage, readings)
        np.testing.assert_equal(_kept(stage.folder), _kept(stage.place / "calm"), "readings are lost")
        ours, theirs = (table(folder / "scores.csv") for folder in (stage.folder, stage.place / "calm"))
        assert [row["time"] for row in ours] == [row["time"] for row in theirs], "scores.csv is torn"
        # The spike of a pod that is replaced at once stays open until the pod is retired.
        still_open = [int(row["id"]) for row in table(stage.place / "calm" / "incidents.csv") if row["state"] == "open"]
        stage.assert_every_output_has([flow for flow, _, _ in calm.spans], still_open)
    played.status = "stopped"


def _kept(folder):
    """The readings that the agents have, by row."""
    owns = [memory.own for memory in Stored.read(folder).checkpoint().memories]
    return {row: raw for own in owns for row, raw in zip(own.rows.tolist(), own.history.since(0).raw, strict=True)}


def _live(life, stage, readings):
    settings = SETTINGS | {"output.checkpoint_seconds": life.checkpoint_seconds}
    if life.hosting == "virtual":
        settings["transport.kind"] = "virtual"
    else:
        settings["transport.url"] = stage.enter_context(Mosquitto(stage.place / "agents")).url
    workers, sent = ("--workers", 2 * (life.hosting == "workers")), FIRST_SLOTS * ROWS
    stage.watch(readings[:sent], *workers, *(f"--set={key}={value}" for key, value in settings.items()))
    for name, before, during, pause in life.mishaps:
        if name == "full disk":
            files = [path for path in stage.folder.iterdir() if path.suffix in (".csv", ".jsonl", ".bin")]
            stage.limit_files(files[before % len(files)].stat().st_size + during % 200)
        stage.takes_alerts &= name != "alertmanager"
        stage.publish(readings[sent:before])
        time.sleep(pause)
        if name == "broker":
            with stage.broker_away():
                time.sleep(pause)
        elif name != "alertmanager":
            status = stage.end(signal.SIGTERM if name == "stop" else signal.SIGKILL)
            assert status == 0 or name != "stop", stage.errors
        stage.publish(readings[before : (sent := during)])
        if not stage.process.is_alive():
            stage.resume(*workers)
    stage.takes_alerts = True
    stage.publish(readings[sent:])
    stage.wait_until_judged(SLOTS)
    assert stage.end(signal.SIGTERM) == 0 and "Traceback" not in stage.errors, stage.errors
