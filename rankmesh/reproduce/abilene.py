"""The experiments on Abilene's traffic: Figure 3, and the right half of Figure 4."""

from collections.abc import Sequence

import numpy as np

from rankmesh.reproduce import drawing, public
from rankmesh.reproduce.bench import METHODS, Bench
from rankmesh.reproduce.detectors import best_subspace
from rankmesh.reproduce.section import Section
from rankmesh.reproduce.trials import Trial, choose, in_words, judge, largest, shortened_week, spikes, split_flows
from rankmesh.scoring import whitened_sizes
from scenarios.dataset import Array

ROUNDS = 400
_HALVES = (
    "The data is one week of Abilene (Internet2) traffic; the paper had three. Lambdas, row scaling and the score are "
    "chosen on its first half, with the central solver. Every figure is from distributed runs on the second half. "
    "An alarm is one flow at one time."
)


def _load(bench: Bench, section: Section) -> tuple[public.Traffic, Array] | None:
    if (path := public.find(bench.data, public.ABILENE)) is None:
        section.missing.append(public.where_to_get(public.ABILENE))
        return None
    section.notes.append(f"{_HALVES} paper and edge are stopped at {bench.cap('paper', ROUNDS)} rounds.")
    traffic = public.read_abilene(path)
    return traffic, shortened_week(bench, traffic)


def _baselines(trial: Trial) -> dict[str, Array]:
    """PCA gets its best rank on the very half that it is judged on, which favours it."""
    Y, R = trial.Y(1), trial.R
    if R is None:
        apart = np.abs(Y - np.median(Y, axis=1, keepdims=True))
        spread = np.median(apart, axis=1, keepdims=True)
        return {"distance from the median": apart, "the same over its spread": apart / np.where(spread, spread, np.inf)}
    rank, published = best_subspace(Y, R, ("published",), trial.rate)
    flow_rank, by_flow = best_subspace(Y, R, ("energy", "size"), trial.rate)
    return {
        f"PCA (rank {rank})": published,
        f"PCA by flow (rank {flow_rank})": by_flow,
        "whitening alone": np.abs(whitened_sizes(Y, R)),
    }


def _report(
    bench: Bench, section: Section, trial: Trial, title: str, truth: str, published: str, methods: Sequence[str]
) -> None:
    choice, others = choose(bench, trial), _baselines(trial)
    verdicts = {method: judge(bench, trial, choice, method, ROUNDS) for method in methods}
    digits = 2 if trial.false_alarm >= 0.01 else 3
    section.add_row(
        f"Abilene, {title[0].lower()}{title[1:]}: P_D at P_FA {trial.false_alarm:g}",
        published,
        {method: verdict.run.cell(f"{verdict.rate:.{digits}f}") for method, verdict in verdicts.items()},
        "; ".join(f"{name} {trial.rate(scores):.{digits}f}" for name, scores in others.items()),
    )
    counts, first = trial.truth(1).sum(axis=1), verdicts[methods[0]]
    by_score = ", ".join(f"{name} {trial.rate(scores):.{digits}f}" for name, scores in verdicts["tree"].scores.items())
    caption = (
        f"{truth} There are {counts.sum():,}, of which {counts.max()} are in "
        f"{trial.traffic.flow_names[counts.argmax()]}. Settings: {in_words(choice)}. "
        f"P_D of tree by each score: {by_score}."
    )
    ours = {method: verdict.chosen for method, verdict in verdicts.items()}
    roc = drawing.roc_figure(title, ours, others, trial.truth(1), trial.false_alarm)
    section.figures.append((roc, f"{section.name}-{trial.name}-roc", caption))
    if "paper" in verdicts:
        figure = drawing.amplitude_figure(trial.sizes(1), first.run.array("A"), first.sizes, trial.traffic.flow_names)
        caption = "The estimate of paper in the flows with the most true anomalies: A, and A refitted to the residual."
        section.figures.append((figure, f"{section.name}-{trial.name}-amplitudes", caption))


def link_loads(bench: Bench, section: Section) -> None:
    if (loaded := _load(bench, section)) is None:
        return
    traffic, flows = loaded
    section.notes.append(
        "PCA is Lakhina's subspace method, which blames one flow at a time, so its curve levels off; PCA by flow "
        "scores every flow from the same residual. Both are at their best rank on the second half. Whitening alone "
        "applies the whitened score to the link loads, with no solver."
    )
    section.notes.append(
        "The paper gives no threshold for its truth, a robust PCA of the flows, so three are tried. A flow from a "
        "router to itself has a link of its own, and is easy to find; the transit truth leaves those out."
    )
    A, planted = split_flows(flows)[1], spikes(flows, 0.002, 3)
    transit = np.array([[len(set(name.split("-"))) > 1] for name in traffic.flow_names])
    for name, title, anomalies, methods in (
        ("links-largest", "Links, largest 0.1%", largest(A, 0.001), METHODS),
        ("links-transit", "Links, largest 0.1% in transit", largest(A * transit, 0.001), METHODS),
        ("links-wider", "Links, largest 1%", largest(A, 0.01), ("tree",)),
    ):
        trial = Trial(name, "anomalies", traffic, flows, anomalies, 0.04)
        _report(bench, section, trial, title, "The truth is the flows' own anomalies.", "0.93", methods)
    trial = Trial("links-spikes", "anomalies", traffic, flows + planted, planted, 0.04)
    truth = "Spikes of 3 times the mean flow are added to 0.2% of the flows' entries."
    _report(bench, section, trial, "Links, injected spikes", truth, "", ("tree",))


def flow_spikes(bench: Bench, section: Section) -> None:
    if (loaded := _load(bench, section)) is None:
        return
    traffic, flows = loaded
    planted = spikes(flows, 0.01, 10)
    trial = Trial("flows-clean", "rpca", traffic, split_flows(flows)[0] + planted, planted, 0.001)
    truth = "As in the paper, spikes go into 1% of the flows' low-rank part; ours are 10 times the mean flow."
    _report(bench, section, trial, "Low-rank flows, 1% spikes", truth, "0.98", METHODS)
    trial = Trial("flows-raw", "rpca", traffic, flows + planted, planted, 0.001)
    truth = "The same spikes in the flows as measured, whose own anomalies then count as false alarms."
    _report(bench, section, trial, "Raw flows, 1% spikes", truth, "", ("tree",))
