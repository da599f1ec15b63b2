"""Runs the experiments, and keeps each finished one so that a second invocation only draws."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from broker.loop import run_in_loop
from scenarios.building import build_dataset
from scenarios.dataset import Array, Dataset
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import is_finished, run_scenario
from scenarios.schema import Scenario, scenario_from_dict, with_overrides
from scenarios.store import folder as files
from scenarios.store.atomic import storing, write_atomically

FORMAT = 2
METHODS = ("paper", "edge", "tree")


@dataclass(frozen=True)
class Run:
    folder: Path
    summary: files.Record

    def array(self, name: str) -> Array:
        with np.load(self.folder / files.ESTIMATE) as arrays:
            values: Array = arrays[name]
        return values

    def samples(self) -> list[files.Record]:
        return [record for record in files.read_trace(self.folder)[0] if record["event"] == "round"]

    def curve(self, key: str) -> tuple[list[int], list[float]]:
        points = {record["round"]: record[key] for record in self.samples()}
        points[self.summary["rounds"]] = self.summary[key]
        points = {number: value for number, value in points.items() if value is not None}
        return list(points), list(points.values())

    def cell(self, text: str) -> str:
        """For the table: a star marks a figure from a run that did not converge."""
        return text if self.summary["status"] == "converged" else f"{text}*"


def scenario_of(problem: str, settings: Mapping[str, Any], as_the_paper: bool = True) -> Scenario:
    """The paper has no step before (P1), and none after it."""
    bare = {"data": {"prepare": "none"}, "answer": {"incidents": False}} if as_the_paper else {}
    return scenario_from_dict({"problem": problem, **bare}, Path.cwd(), settings)


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256(f"{FORMAT} {version('rankmesh')}".encode())
    for part in parts:
        values: Any = part
        values = values.toarray() if sparse.issparse(values) else values
        if isinstance(values, np.ndarray):
            # Single precision, so that data which differs only by another machine's rounding mostly counts as the same.
            digest.update(repr(values.shape).encode() + values.astype(np.float32).tobytes())
        else:
            digest.update(repr(values).encode())
    return digest.hexdigest()[:10]


@dataclass
class Bench:
    out: Path
    data: Path | None = None
    quick: bool = False
    tell: Callable[[str], None] = lambda _: None
    runs: dict[str, Run] = field(default_factory=dict)

    def cap(self, method: str, rounds: int) -> int:
        """The most rounds for a method. `tree` is left to converge."""
        return 5000 if method == "tree" else 30 if self.quick else rounds

    def run(self, name: str, scenario: Scenario, method: str, rounds: int = 0, dataset: Dataset | None = None) -> Run:
        """A run on the simulated clock, in an ordinary run folder. `dataset` is for data that no file holds."""
        settings = {"solver.method": method, "solver.max_rounds": self.cap(method, rounds), "transport.kind": "virtual"}
        scenario = with_overrides(scenario, {**settings, "output.trace_every": 2 if method == "tree" else 10})
        data = dataset or build_dataset(scenario)
        inputs = data.Y, data.R, scenario.data.scale_rows, scenario.answer, data.owners, data.network.neighbours
        key = fingerprint(scenario.problem, scenario.seed, scenario.solver.model_dump(exclude_defaults=True), *inputs)
        folder = self.out / "runs" / f"{name}-{method}-{key}"
        if not (is_finished(folder) and (folder / files.ESTIMATE).is_file()):
            self.tell(f"running {name} by {method}")
            run_in_loop(run_scenario(scenario, Controls(folder, force=True, keep_inputs=dataset is not None), data))
        summary = files.read_json(folder / files.SUMMARY) or {}
        if summary.get("status") == "failed" or not (folder / files.ESTIMATE).is_file():
            raise RuntimeError(f"the run in {folder} failed: {summary.get('reason')}")
        self.runs[folder.name] = Run(folder, summary)
        return self.runs[folder.name]

    def remember(self, name: str, inputs: tuple[object, ...], compute: Callable[[], Any]) -> Any:
        """The same for any other computation whose result is JSON."""
        path = self.out / "central" / f"{name}-{fingerprint(*inputs)}.json"
        try:
            return json.loads(path.read_bytes())["value"]
        except (OSError, ValueError, KeyError, TypeError):
            self.tell(f"working out {name}")
        value = compute()
        self.write(path, json.dumps({"format": FORMAT, "value": value}))
        return value

    @staticmethod
    def write(path: Path, text: str) -> Path:
        with storing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode())
        return path
