"""What finding incidents costs: at ten times the slots, and on 100 routers."""

import tracemalloc
from statistics import median
from unittest import mock

from agents.supervision import answer
from benchmarks.measure import row, run, table
from benchmarks.scaling import LARGE

WEEKS = ("abilene", "abilene_2004", "geant")
TRAFFIC = ("demo", "solver.method=tree", "network.agents=16")


def _cost(*settings):
    """The seconds of the step, and the whole summary."""
    outcome = run(*settings)
    began = next(record["wall_seconds"] for record in outcome.trace if record.get("phase") == "answering")
    return outcome.summary["wall_seconds"] - began, outcome.summary


def _peak_bytes(*settings):
    """Allocated from the start of the step."""
    ask = answer.Ask.run

    def traced(call, node):
        tracemalloc.start()
        return ask(call, node)

    with mock.patch.object(answer.Ask, "run", traced):
        run(*settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scale(setup):
    yield table("Problem", "Solving, s", "Answering, s", "Its peak MB", "Its MB sent", "Incidents")
    for slots in (672, 6720):
        settings = (*TRAFFIC, f"data.columns={slots}")
        runs = [_cost(*settings) for _ in range(setup.repeats)]
        peak = f"{_peak_bytes(*settings) / 1e6:.0f}"
        yield _row(f"16 routers, {slots:,} slots", median(seconds for seconds, _ in runs), runs[0][1], peak)
    name, settings = next(iter(LARGE.items()))
    yield _row(name, *_cost(*settings), "")


def _row(name, seconds, summary, peak):
    sent, solving = summary["phases"]["answering"]["bytes_published"] / 1e6, summary["wall_seconds"] - seconds
    return row(name, f"{solving:.1f}", f"{seconds:.2f}", peak, f"{sent:.1f}", summary["answer"]["incidents"])
