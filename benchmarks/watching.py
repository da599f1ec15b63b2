"""`rankmesh watch`: its answers beside streaming baselines, its delay, and its time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import rankmesh
from agents.model.linear import dense
from benchmarks.answering import WEEKS
from benchmarks.measure import row, table
from rankmesh.reproduce.judging import Claim, Moves, average_precision
from scenarios.building import build_dataset
from scenarios.schema import load_scenario

VIRTUAL = ("--set", "transport.kind=virtual")
WINDOW = 2016
ONSETS = 24
APART = 40
RAMP = 6


def _data(setup):
    """The public data is in a folder `data` beside that of the cases."""
    return setup.cases.parent / "data" if setup.cases else Path(os.devnull)


def _replayed(problem, path, **options):
    with tempfile.TemporaryDirectory() as folder:
        list(rankmesh.watch(problem, path, transport="virtual", out=folder, **options))
        return [pd.read_csv(Path(folder, name)) for name in ("incidents.csv", "scores.csv")]


def _judged_week(folder, direction):
    loads, flows = (pd.read_csv(folder / name, index_col=0) for name in ("loads.csv", "flows.csv"))
    played = loads.iloc[:, ::direction].set_axis(pd.to_datetime(loads.columns), axis=1)
    incidents = _replayed("anomalies", played, routing=folder / "routing.csv")[0]
    times = (flows.columns.get_indexer(incidents[key]) for key in ("start", "peak", "end"))
    claims = list(map(Claim, flows.index.get_indexer(incidents["flow"]), *times, incidents["size"]))
    moves = Moves.of(flows.to_numpy(float)[:, ::direction], pd.Timedelta("1h") // played.columns.diff()[1])
    return len(claims), f"{moves.confirmed(claims):.2f}", f"{moves.found(claims):.2f}"


def answers(setup):
    yield table("Week", "Incidents", "Confirmed", "Found", "Played backwards: confirmed", "Found")
    for folder in filter(Path.is_dir, (_data(setup) / name for name in WEEKS)):
        forwards, backwards = (_judged_week(folder, direction) for direction in (1, -1))
        yield row(folder.name, *forwards, *backwards[1:])

    precisions = []
    for folder in sorted(_data(setup).glob("asd/*/")):
        labels = pd.read_csv(folder / "labels.csv")["anomalous"].to_numpy() == 1
        readings = pd.read_csv(folder / "readings.csv", index_col=0)
        readings = readings if len(readings) > len(readings.columns) else readings.T
        ours = _replayed("rpca", folder / "readings.csv")[1]["score"].fillna(0).to_numpy()
        scores = [ours, _half_space_trees(readings), _mahalanobis(readings.to_numpy(float))]
        scores += [pd.Series(each).ewm(alpha=0.3).mean().to_numpy() for each in scores[1:]]
        precisions.append([average_precision(each[-len(labels) :], labels) for each in scores])
    if precisions:
        yield "\n" + table("`watch`", "Half-space trees", "Mahalanobis", "The trees, smoothed", "Mahalanobis, smoothed")
        yield row(*(f"{mean:.2f}" for mean in np.mean(precisions, axis=0)))


def _half_space_trees(readings):
    """river's, at its defaults. Each slot is scored before it is learnt."""
    from river import anomaly, preprocessing

    model, scores = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0), []
    for slot in readings.to_dict("records"):
        scores.append(model.score_one(slot))
        model.learn_one(slot)
    return np.array(scores)


def _mahalanobis(slots):
    """Each day is measured by the mean and the covariance of all the days before it."""
    scores, day = np.zeros(len(slots)), WINDOW // 7
    for start in range(day, len(slots), day):
        apart = slots[start : start + day] - slots[:start].mean(axis=0)
        scores[start : start + day] = np.sqrt((apart @ np.linalg.pinv(np.cov(slots[:start].T)) * apart).sum(axis=1))
    return scores


def delay(setup):
    """Generated traffic, in which one flow after another rises for a while. Sizes are in its busiest link's noise."""
    data = build_dataset(
        load_scenario(
            "demo", {"data.columns": 96 + ONSETS * APART, "data.incidents": 0, "data.floods": 0, "data.cuts": 0}
        )
    )
    R, random = dense(data.R), np.random.default_rng(0)
    noise = (data.Y - data.truth.left @ data.truth.right.T).std(axis=1)
    onsets = dict(zip(range(96, data.Y.shape[1], APART), random.integers(R.shape[1], size=ONSETS), strict=True))
    yield table("Onset", "Size", "Loss", "Raised", "On its flow", "Median delay, slots", "Longest", "Heard after, s")
    cases = (
        [(1, size, 0) for size in (3, 5, 10)] + [(RAMP, size, 0) for size in (10, 30)] + [(1, 10, 0.3), (1, 10, 0.6)]
    )
    for rise, size, loss in cases:
        Y, shape = data.Y.copy(), np.minimum(np.arange(1, RAMP + 2) / rise, 1)
        for slot, flow in onsets.items():
            Y[:, slot : slot + len(shape)] += np.outer(R[:, flow] * size * (noise * R[:, flow]).max(), shape)
        frame = pd.DataFrame(Y, data.row_labels, pd.to_datetime(data.column_labels))
        routing, events = pd.DataFrame(R, data.row_labels, data.flow_labels), []
        settings = {"faults.loss": loss, "faults.delay_ms": 10, "watch.pace": 1 + 10 * loss}
        list(
            rankmesh.watch(
                "anomalies", frame, routing=routing, transport="virtual", settings=settings, on_event=events.append
            )
        )
        opened = [event for event in events if event["event"] == "opened"]
        firsts = {slot: next((one for one in opened if 0 <= one["slot"] - slot < len(shape)), None) for slot in onsets}
        firsts = {slot: one for slot, one in firsts.items() if one}
        named = sum(one["flow"] == data.flow_labels[onsets[slot]] for slot, one in firsts.items())
        slots = [one["slot"] - slot for slot, one in firsts.items()] or [np.nan]
        heard = f"{np.median([one['delay'] for one in firsts.values()] or [np.nan]):.2f}"
        onset = "At once" if rise == 1 else f"Over {rise} slots"
        yield row(
            onset, size, f"{loss:.0%}", f"{len(firsts)} of {ONSETS}", named, f"{median(slots):g}", max(slots), heard
        )


def _command(*arguments):
    """Its seconds, and its peak MB."""
    code = "import atexit, rankmesh.cli; atexit.register(lambda: print(open('/proc/self/status').read()))\n"
    code += "rankmesh.cli.main()"
    with tempfile.TemporaryDirectory() as folder:
        command, began = [sys.executable, "-c", code, *map(str, arguments), *VIRTUAL, "-o", folder], time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return time.perf_counter() - began, int(done.stdout.split("VmHWM:")[1].split()[0]) / 1024


def cost(setup):
    """Whole commands. The ten weeks are the one week again and again, each time scaled a little."""
    if not (folder := _data(setup) / WEEKS[0]).is_dir():
        return
    week = pd.read_csv(folder / "loads.csv", index_col=0)
    long = pd.concat([(week * (1 + n / 100)).round().astype(int) for n in range(10)], axis=1)
    long.columns = pd.date_range(week.columns[0], periods=long.shape[1], freq="5min").strftime("%Y-%m-%dT%H:%M")
    yield table("Weeks of Abilene", "ms for a slot", "Peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        for weeks in (1, 10):
            long.T[: weeks * WINDOW].to_csv(path := Path(scratch, "loads.csv"), index_label="time")
            seconds, peak = _command("watch", "anomalies", path, "--routing", folder / "routing.csv")
            yield row(weeks, f"{1000 * seconds / weeks / WINDOW:.1f}", f"{peak:.0f}")
