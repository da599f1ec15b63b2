"""The tables of `rankmesh reproduce`, in short. Its runs are made afresh."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import row, table
from rankmesh.reproduce import answers as beyond
from rankmesh.reproduce.bench import Bench
from rankmesh.reproduce.compose import PARTS
from rankmesh.reproduce.section import Section

SHOWN = (
    *("DUNA, sparsity 0.01: relative", "links, largest", "DRPCA, rank bound 5", "1% spikes"),
    *("noise 0.1, 60%", "20% hidden", "POWDER"),
)
"""The rows of the paper's table that the manual has."""


def _rows(setup, experiments):
    with tempfile.TemporaryDirectory() as folder:
        data, section = setup.cases and setup.cases.parent / "data", Section("", "")
        for experiment in experiments:
            experiment(Bench(Path(folder), data, False, partial(print, file=sys.stderr)), section)
    return [cells[1:] for cells in section.rows]


def answers(setup):
    yield table("Measure", "rankmesh", "Baselines")
    for name, _, *ours, others in _rows(setup, (beyond.injected, beyond.counts, beyond.latencies, beyond.generated)):
        yield row(name, "".join(ours), others)


def paper(setup):
    yield table("Measure", "Published", "`paper`", "`tree`", "Baselines")
    experiments = [one for name, (_, each) in PARTS.items() if name != "answers" for one in each]
    for name, published, by_paper, _, by_tree, others in _rows(setup, experiments):
        if any(words in name for words in SHOWN):
            yield row(name, published, by_paper, by_tree, others)
