"""How good the episodes are: by the outside judges beside `--cases`, and with each rule of the detector taken out."""

import contextlib
import importlib
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from math import inf
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import rankmesh
from agents.detect import baselines, cells, days, episodes, flows, scales, table, tomography, tracker, usual, views
from agents.network.collectives import Tree, alone
from agents.supervision import answer
from benchmarks import measure
from benchmarks.answering import WEEKS
from rankmesh.results.planted import match
from scenarios.building import build_dataset
from scenarios.schema import load_scenario
from tests.agents.detect.situations import SITUATIONS, faults

SERVERS = ("asd", "smd", "nab")
SEEDS = 3
_constant = mock.patch.object
RULES = {
    "Nothing": contextlib.nullcontext,
    "Other days": partial(_constant, days.Days, "add", lambda *_: None),
    "An hour's slack": partial(_constant, days, "SLACK", 0),
    "A second day as witness": partial(_constant, days, "WITNESSES_FROM", inf),
    "The level needs two other days": partial(_constant, usual, "LEVEL_FROM", 1),
    "Absence": partial(
        _constant, days.Days, "shortfall", lambda own, bins, _: np.zeros((own.extremes.shape[-1], len(bins)))
    ),
    "What most windows hold": partial(_constant, scales, "_stray", lambda values, _: np.zeros((2, *values.shape[:-1]))),
    "A habit's margin": partial(_constant, cells, "MARGIN", 0),
    "The residual of (P1)": lambda: _constant(table.Table, "usual", _without_fit),
    "Idle series": partial(_constant, cells, "OVERDUE", inf),
    "Idle series weigh in a slot's score": partial(_constant, cells, "IDLE_WEIGHT", 0),
    "A pause does not excuse itself": partial(_constant, views.Views, "as_habits", lambda own: own.values),
    "No median across a long gap": partial(_constant, views, "LONG_GAP", 1e9),
    "Doubt of few readings": partial(_constant, scales, "DEGREES_PER_READING", 1e6),
    "The level's drift": partial(_constant, scales, "_drift", lambda _: np.nan),
    "Resolution": lambda: _constant(scales, "_rest_and_resolution", lambda y: (_rest_and_resolution(y)[0], 0.0)),
    "Ranking by the spread": partial(_constant, cells, "SPREAD_SHARE", 0),
    "An incident goes on below the threshold": partial(_constant, tracker, "STILL_ON", 1),
    "An incident lasts until undone": partial(_constant, tracker, "UNDONE", 1),
    "A shift becomes the usual": partial(_constant, tracker, "SHIFT_LASTS", inf),
    "A large move's shadow": partial(_constant, tracker, "SHADOW", 0),
    "Smoothing of slots' scores": partial(_constant, episodes, "SMOOTHING", 0.25),
    "An episode scores by its rise": partial(_constant, episodes, "rise", lambda score, _: float(np.fmax(score, 0))),
    "Flows: large as well as rare": partial(_constant, cells, "LARGE", inf),
    "Flows: ranked in their common unit": partial(_constant, cells, "OWN_SHARE", 1),
    "Flows: a move is carried on": partial(_constant, flows, "CARRIED", 0),
    "Flows: baselines have a slope": partial(_constant, tomography, "SLOPE_GAINS", (0.0,)),
    "Flows: a slope is doubted at first": partial(_constant, baselines, "UNSETTLED", 0),
    "Flows: calm slots teach most": partial(_constant, flows, "CALM", inf),
    "Flows: moves are taken out to learn": partial(_constant, tomography, "CLEANINGS", 0),
    "Flows: the typical flow's noise": partial(_constant, tomography, "TYPICAL_SHARE", 0),
    "Flows: factors in place of time": partial(_constant, tomography, "BY_FACTORS_BELOW", 0),
}
_usual = table.Table.usual
_rest_and_resolution = scales._rest_and_resolution


def _without_fit(own, Y, grain, *_):
    return _usual(own, Y, grain)


def _judges(setup):
    return setup.cases.parent if setup.cases and (setup.cases.parent / "scoreboard.py").exists() else None


def _said(setup, judge, *arguments):
    if (judges := _judges(setup)) is None:
        return ""
    environment = {"RANKMESH": str(Path(sys.executable).with_name("rankmesh")), **os.environ}
    command = [sys.executable, judges / judge, *arguments]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=False).stdout


def _board(setup, verb, name):
    """The means of one set, by their names."""
    return dict(re.findall(r"(\w+) (\d+\.\d+)", _said(setup, "scoreboard.py", verb, setup.cases.parent / "data", name)))


def servers(setup):
    yield measure.table("Set", "Command", "Average precision", "Found", "Blamed", "A day")
    for name, (verb, plain) in product(SERVERS if _judges(setup) else (), (("solve", "series"), ("watch", "causal"))):
        ours, theirs = _board(setup, verb, name), _board(setup, plain, name)
        keys = ("average_precision", "found", "blamed", "per_day")
        yield measure.row(name, f"`{verb}`", *(f"{ours[key]} ({theirs[key]})" if key in ours else "" for key in keys))


def weeks(setup):
    yield measure.table("Confirmed / found", "`solve`", "Baseline", "`watch`")
    for name in WEEKS if _judges(setup) else ():
        boards = (_board(setup, verb, name) for verb in ("solve", "series", "watch"))
        yield measure.row(name, *(f"{board['confirmed']} / {board['found']}" for board in boards))


def situations(setup):
    for verb in ("solve", "watch"):
        yield f"`{verb}`\n\n```\n{_said(setup, 'check_situations.py', verb)}```\n"


def _recorded(solve):
    """The result of a run on one agent, and a function that finds its episodes again."""
    with mock.patch.object(answer, "detect", wraps=table.detect) as spy, warnings.catch_warnings(action="ignore"):
        result = solve(agents=1, transport="virtual")
    _, shard, rows = spy.call_args.args

    def again():
        with np.errstate(all="ignore"):
            return alone(table.detect(Tree(), shard, rows)).findings

    return result, again


def _written(findings, outline, folder):
    times = np.array(outline.column_labels)
    for name, records in ("incidents.csv", findings.incidents), ("episodes.csv", findings.episodes):
        frame = pd.DataFrame(map(vars, records), columns=["id", "episode", "flow", "start", "peak", "end", "size"])
        frame = frame.assign(**{key: times[frame[key].to_numpy(int)] for key in ("start", "peak", "end")})
        frame["flow"] = frame["flow"].map(dict(enumerate(outline.flow_labels)))
        frame.to_csv(folder / name, index=False)
    pd.DataFrame({"time": times, "score": findings.slot_scores}).to_csv(folder / "scores.csv", index=False)
    return folder


def _public(judges, folder):
    """By set: for each of its tables, a function that gives the figures."""
    sys.path.insert(0, str(judges))
    judge, sets = importlib.import_module("check_answers"), {}

    def figures(case, result, again):
        run = _written(again(), result.outline, folder)
        if (case / "flows.csv").exists():
            return [judge.incidents(run, case / "flows.csv")[key] for key in ("confirmed", "found")]
        said = judge.labels(run, case / "labels.csv") | judge.episodes(run, case / "labels.csv")
        return [said[key] for key in ("average_precision", "found", "blamed", "per_day") if key in said]

    for name in SERVERS:
        for case in sorted((judges / "data" / name).iterdir()):
            solve = partial(rankmesh.solve, "rpca", next(case.glob("readings.csv*")))
            sets.setdefault(name, []).append(partial(figures, case, *_recorded(solve)))
    for case in (judges / "data" / name for name in WEEKS):
        solve = partial(rankmesh.solve, "anomalies", case / "loads.csv", routing=case / "routing.csv")
        sets.setdefault("weeks", []).append(partial(figures, case, *_recorded(solve)))
    return sets


def _invented():
    def passes(case, again):
        found = again()
        spans = [
            [(one.flow, one.start, one.end) for one in found.incidents if one.episode == each.id]
            for each in found.episodes
        ]
        return [not faults(case, spans, watching=False)]

    def cells_of(planted, again):
        cells = match(list(map(vars, again().incidents)), planted)
        return [cells.found / max(cells.listed, 1), cells.found / cells.planted]

    def generated(name, seed, **settings):
        data = build_dataset(load_scenario(name, {"seed": seed, "data.floods": 0, "data.cuts": 0}))
        return partial(
            cells_of,
            data.truth.A,
            _recorded(partial(rankmesh.solve, "anomalies", data.Y, routing=data.R, settings=settings))[1],
        )

    cases = [make(np.random.default_rng(seed)) for make in SITUATIONS for seed in range(SEEDS)]
    return {
        "situations": [
            partial(passes, case, _recorded(partial(rankmesh.solve, "rpca", case.frame))[1]) for case in cases
        ],
        "demo": [generated("demo", seed) for seed in range(SEEDS)],
        "backbone": [generated("backbone", 60, **{"solver.lambda_nuclear": 0.5, "solver.lambda_l1": 0.05})],
    }


def rules(setup):
    yield "Servers: average precision, found, blamed, a day. Weeks: confirmed, found. Generated: precision, recall.\n"
    with tempfile.TemporaryDirectory() as folder:
        sets = (_public(judges, Path(folder)) if (judges := _judges(setup)) else {}) | _invented()
        yield measure.table("Without", *sets)
        for name, without in RULES.items():
            with without():
                means = [np.mean([figures() for figures in cases], axis=0) for cases in sets.values()]
            yield measure.row(name, *(" ".join(f"{mean:.2f}" for mean in each) for each in means))
