"""Latency prediction: the right half of Figure 5."""

import numpy as np

from rankmesh.reproduce import drawing, public
from rankmesh.reproduce.bench import Bench, Run, scenario_of
from rankmesh.reproduce.section import Section
from scenarios.building import dataset_from_objects
from scenarios.dataset import Array
from scenarios.schema import with_overrides

ROUNDS = 200
_QUICK_HOSTS = 40


def mirror_or_means(Y: Array) -> Array:
    """The reverse path's time where that is known, and otherwise the product of the two hosts' relative means."""
    both = np.where(np.isnan(Y), Y.T, Y)
    overall = np.nanmean(both)
    means = (np.nansum(both, axis=1) + overall) / (np.isfinite(both).sum(axis=1) + 1)
    return np.where(np.isnan(both), np.outer(means, means) / overall, both)


def latencies(bench: Bench, section: Section) -> None:
    if (path := public.find(bench.data, public.PLANETLAB)) is None:
        section.missing.append(public.where_to_get(public.PLANETLAB))
        return
    times = public.read_latencies(path)
    times = times[:_QUICK_HOSTS, :_QUICK_HOSTS] if bench.quick else times
    section.notes.append(
        f"The paper's Internet2 latencies, between 9 nodes, were not found. Round-trip times between {len(times)} "
        "PlanetLab hosts stand in for them, so the published figure is not for the same data. The agents choose "
        "lambda on a held-out part of what they observe, in the tree run; paper and edge take it from there, and are "
        f"stopped at {bench.cap('paper', ROUNDS)} rounds. The matrix is symmetric, which only the baseline uses."
    )
    _predict(bench, section, times, 0.2, "about 10%", ())
    _predict(bench, section, times, 0.8, "", ("paper", "edge"))


def _predict(bench: Bench, section: Section, times: Array, hide: float, published: str, also: tuple[str, ...]) -> None:
    settings = {"data.hide": hide, "network.agents": 5 if bench.quick else 10, "solver.select": "holdout"}
    scenario, name = scenario_of("completion", settings), f"planetlab-{100 * hide:.0f}"
    dataset = dataset_from_objects(scenario, times)
    runs: dict[str, Run] = {"tree": bench.run(name, scenario, "tree", dataset=dataset)}
    weight, rank = (runs["tree"].summary[key] for key in ("lambda_nuclear", "rank"))
    settled = with_overrides(scenario, {"solver.lambda_nuclear": weight, "solver.rank": rank + 2})
    runs = {method: bench.run(name, settled, method, ROUNDS, dataset) for method in also} | runs

    hidden, true = (dataset.extras["hidden_rows"], dataset.extras["hidden_columns"]), dataset.extras["hidden_values"]
    baseline = "reverse path, else means"
    guesses = {method: run.array("X")[hidden] for method, run in runs.items()}
    guesses[baseline] = mirror_or_means(dataset.Y)[hidden]
    errors = {key: np.abs(guess - true) / true for key, guess in guesses.items()}
    medians = {key: np.median(error) for key, error in errors.items()}
    norms = {key: np.linalg.norm(guess - true) / np.linalg.norm(true) for key, guess in guesses.items()}
    title = f"PlanetLab, {hide:.0%} hidden"
    for measure, values in (("median relative error", medians), ("relative error in norm", norms)):
        cells = {method: run.cell(f"{values[method]:.1%}") for method, run in runs.items()}
        section.add_row(f"{title}: {measure}", published, cells, f"{baseline} {values[baseline]:.1%}")
    method = next(iter(runs))
    caption = f"A sample of the hidden entries, as {method} predicts them; lambda_nuclear {weight:.3g}, rank {rank}."
    section.figures.append((drawing.prediction_figure(title, true, guesses[method]), f"5-{name}", caption))
    figure = drawing.distribution_figure(title, "relative error", errors, 0.5)
    section.figures.append((figure, f"5-{name}-errors", "The errors of all the hidden entries."))
