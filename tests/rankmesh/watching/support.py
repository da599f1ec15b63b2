"""Small streams, and what a watch made of them."""

import csv
import warnings
from dataclasses import dataclass, field

import numpy as np

import rankmesh

START, STEP = 1_741_000_200, 300
"""A Unix time that is a multiple of the step."""


@dataclass
class Watched:
    incidents: list = field(default_factory=list)
    events: list = field(default_factory=list)

    def named(self, *names):
        return [event for event in self.events if event["event"] in names]

    @property
    def spans(self):
        """Each incident's flow, and the slots in which it opened and was last off."""
        opened = {event["id"]: event["slot"] for event in self.named("opened")}
        last = {event["id"]: event for event in self.events if "id" in event}
        return [(last[n]["flow"], slot, slot + last[n]["slots"] - 1) for n, slot in opened.items()]

    @property
    def dropped(self):
        causes = {event["cause"] for event in self.named("dropped")}
        return {cause: sum(one["count"] for one in self.named("dropped") if one["cause"] == cause) for cause in causes}


def watched(problem, readings, settings=None, **options):
    """On `virtual`, and for `rpca` on three agents."""
    result, few = (
        Watched(),
        {} if problem == "anomalies" or {"edges", "owners"} & set(options) else {"network.agents": 3},
    )
    options = {"transport": "virtual", "settings": few | (settings or {}), "on_event": result.events.append, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result.incidents = list(rankmesh.watch(problem, readings, **options))
    return result


def table(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def scores(folder):
    return np.array([float(row["score"] or "nan") for row in table(folder / "scores.csv")])


def lines(Y, names=None, start=START, step=STEP):
    """Line protocol: a list for each slot."""
    names = names or [f"s{row}" for row in range(len(Y))]
    return [
        [
            f"room,sensor={name} value={value!r} {round((start + slot * step) * 1000)}000000"
            for name, value in zip(names, column.tolist(), strict=True)
            if value == value
        ]
        for slot, column in enumerate(Y.T)
    ]


def flat(slots):
    return [line for slot in slots for line in slot]


def assert_each_once(events):
    """Every incident opens once, ends at most once, and has nothing after its end."""
    by_id = {}
    for event in events:
        if "id" in event:
            by_id.setdefault(event["id"], []).append(event["event"])
    for names in by_id.values():
        assert names[0] == "opened" and set(names[1:-1]) <= {"updated"} and "opened" not in names[1:]
