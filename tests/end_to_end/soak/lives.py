"""A live watch on a real Mosquitto is stopped, killed and cut off. It must lose no reading, and no output an event."""

import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rankmesh.watching.folder import Stored
from tests.monitoring import sensors
from tests.mosquitto import Mosquitto
from tests.rankmesh.watching.stage import Stage
from tests.rankmesh.watching.support import flat, lines, table

ROWS, SLOTS, FIRST_SLOTS = 6, 150, 4
MISHAPS = {"stop": 0.25, "kill": 0.35, "full disk": 0.15, "broker": 0.15, "alertmanager": 0.1}


@dataclass
class Life:
    seed: int
    spikes: dict
    hosting: str
    checkpoint_seconds: float
    mishaps: list
    """Each has its name, the readings that come before it and during it, and the seconds from the first to it."""


def draw_life(random):
    spikes = {(n % ROWS, slot + int(random.integers(3))): 5.0 for n, slot in enumerate(range(58, SLOTS - 6, 8))}
    count = int(random.integers(3, 7))
    cuts = np.sort(random.integers(FIRST_SLOTS * ROWS, SLOTS * ROWS, 2 * count)).reshape(-1, 2).tolist()
    names, pauses = random.choice(list(MISHAPS), count, p=list(MISHAPS.values())), random.exponential(0.1, count)
    mishaps = [(str(name), *cut, round(float(pause), 3)) for name, cut, pause in zip(names, cuts, pauses, strict=True)]
    hosting = str(random.choice(["virtual", "mqtt", "workers"], p=[0.65, 0.3, 0.05]))
    return Life(int(random.integers(2**31)), spikes, hosting, float(random.choice([0.1, 30])), mishaps)


def play_life(life, played):
    Y = sensors(ROWS, SLOTS, life.seed, life.spikes)
    with tempfile.TemporaryDirectory() as place, Stage(Path(place)) as stage:
        _live(life, stage, flat(lines(Y)))
        kept = np.full(Y.shape, np.nan)
        for memory in Stored.read(stage.folder).checkpoint().memories:
            kept[memory.own.rows] = memory.own.history.since(0).raw
        assert np.array_equal(kept, Y), f"readings are lost: {np.argwhere(kept != Y).tolist()}"
        times = np.array([row["time"] for row in table(stage.folder / "scores.csv")], "datetime64[m]")
        assert len(times) == SLOTS and (np.diff(times).astype(int) == 5).all(), "scores.csv is torn"
        stage.assert_every_output_has([f"s{row}" for row, _ in life.spikes])
    played.status = "stopped"


def _live(life, stage, readings):
    settings = {"network.agents": 3, "answer.threshold": 10, "output.checkpoint_seconds": life.checkpoint_seconds}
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
