"""The live view of a run: how far it has come by its trace, and what its agents have sent to each neighbour."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from prometheus_client import Metric

from rankmesh.live.metrics import metric, traffic
from rankmesh.loading import read_outline
from rankmesh.report import style
from rankmesh.report.history import floats
from rankmesh.report.network import both_ways, traffic_map
from rankmesh.report.overview import PROBLEMS
from rankmesh.report.page import Page
from rankmesh.report.series import mark_level
from rankmesh.report.words import number, shortened
from rankmesh.text import byte_size, counted
from scenarios.schema import load_scenario
from scenarios.store.folder import OUTLINE, SCENARIO, Record


@dataclass
class Descent:
    """On one problem. Other lambdas or other agents make another."""

    rounds: list[tuple[int, float]] = field(default_factory=list)
    """Each with its objective."""
    bound: float | None = None

    @property
    def objective(self) -> float | None:
        return self.rounds[-1][1] if self.rounds else None

    @property
    def gap(self) -> float | None:
        return max(self.objective / self.bound - 1, 0.0) if self.objective is not None and self.bound else None


class RunView:
    def __init__(self, folder: Path) -> None:
        self._folder, self.has_begun = folder, False
        self._phase, self._descent = "starting", Descent()
        self._latest: Record = {}
        self._sent: dict[int, Sequence[int]] = {}

    def hear(self, record: Record) -> None:
        self.has_begun = True
        if record["event"] == "phase":
            self._phase = record["phase"]
            if "lambda_nuclear" in record:
                self._descent = Descent()
            if (bound := record.get("lower_bound") or 0) > (self._descent.bound or 0):
                self._descent.bound = bound
        elif record["event"] == "round":
            self._latest = record
            if record["objective"] is not None:
                self._descent.rounds.append((record["round"], record["objective"]))

    def hear_sent(self, agent: int, sizes: Sequence[int]) -> None:
        self._sent[agent] = sizes

    @style.styled()
    def page(self) -> Page:
        folder, latest, descent, sent = self._folder, self._latest, self._descent, self._sent.copy()
        scenario, outline = load_scenario(folder / SCENARIO), read_outline(folder / OUTLINE)
        title = f"{PROBLEMS[scenario.problem]}: {shortened(folder.resolve().name, 60)}"
        page = Page(title, f"Under way, over {scenario.transport.kind}")
        page.facts(
            [
                ("Round", f"{latest.get('round', 0):,}", self._phase),
                ("Objective", number(descent.objective, 6), ""),
                ("Gap", number(descent.gap, 2), f"tolerance {scenario.solver.tolerance:g}"),
                ("Messages", f"{latest.get('messages', 0):,}", byte_size(latest.get("bytes_published", 0))),
            ]
        )
        if outline is not None:
            network = outline.network
            carried = {(n, m): size for n in sent for m, size in zip(network.neighbours[n], sent[n], strict=False)}
            links = both_ways(network, Counter(carried))
            caption = f"{counted(len(network.names), 'agent')}, and {byte_size(sum(links.values()))} over their links."
            page.figure(traffic_map(network, links, set(), "Traffic by link"), "network", caption)
        if rounds := descent.rounds.copy():
            bound = descent.bound
            caption = "To the best lower bound so far." if bound else "The gap shows once there is a lower bound."
            page.figure(_chart(rounds, bound, scenario.solver.tolerance), "gap" if bound else "objective", caption)
        return page

    def collect(self) -> Iterator[Metric]:
        latest, descent = self._latest, self._descent
        yield metric("phase", "1 for what the agents are doing.", {self._phase: 1}, "phase")
        yield metric("rounds_total", "Rounds so far.", latest.get("round", 0))
        yield metric("objective", "The latest objective.", descent.objective)
        yield metric("lower_bound", "The best lower bound on the optimum so far.", descent.bound)
        yield metric("gap", "The objective over the lower bound, less 1.", descent.gap)
        yield from traffic(latest.get("messages"), latest.get("bytes_published"))


def _chart(rounds: Sequence[tuple[int, float]], bound: float | None, tolerance: float) -> Figure:
    figure, axes = style.panel("Gap" if bound else "Objective", "round", size=(style.PANEL[0], 4.2))
    style.log_scale(axes)
    x, y = floats(rounds).T
    y = np.maximum(y / bound - 1, tolerance / 100) if bound else y
    axes.plot(x[y > 0], y[y > 0], marker=".", markersize=4)
    if bound:
        mark_level(axes, tolerance, "tolerance")
    axes.margins(y=0.1)
    return style.with_fixed_margins(figure)
