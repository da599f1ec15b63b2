"""Beyond the paper: the incidents, slot scores and fills of runs with no settings, beside simple baselines."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from agents.detect.episodes import smoothed
from agents.series.robust import interpolated
from rankmesh.api import solve
from rankmesh.loading import load_run
from rankmesh.reproduce import public
from rankmesh.reproduce.bench import Bench, scenario_of
from rankmesh.reproduce.detectors import best_subspace, detection_rate
from rankmesh.reproduce.judging import Claim, Moves, average_precision, cells_as_claims
from rankmesh.reproduce.planetlab import mirror_or_means
from rankmesh.reproduce.section import Section
from rankmesh.reproduce.trials import Trial, shortened_week, spikes
from rankmesh.result import Result
from rankmesh.results.anomalies import as_solved_parts
from rankmesh.results.planted import match
from rankmesh.scoring import anomaly_scores, whitened_sizes
from readers.formats import read_table
from scenarios.building import dataset_from_objects
from scenarios.dataset import Array, Dataset
from scenarios.schema import load_scenario

_CLEAN_TABLES = 100
_CLEAN_ROWS = (5, 12, 30, 80)
_CLEAN_COLUMNS = (48, 96, 288, 1000)
_LAYOUT = "docs/measurements.md describes these files. Put their folder anywhere under the one that --data names."


def _folders(bench: Bench, section: Section, *names: str) -> Iterator[Path]:
    """Those that hold a file for each of these patterns. The quick version takes only the first."""
    folders = sorted({path.parent for path in bench.data.rglob(names[0])}) if bench.data else []
    folders = [folder for folder in folders if all(any(folder.glob(name)) for name in names)]
    if not folders:
        section.missing.append(f"No folder with {', '.join(names)} was found. {_LAYOUT}")
    yield from folders[: 1 if bench.quick else None]


def _solved(bench: Bench, name: str, problem: str, settings: dict[str, object], data: Dataset | None = None) -> Result:
    return load_run(bench.run(name, scenario_of(problem, settings, as_the_paper=False), "tree", dataset=data).folder)


def _entry_scores(result: Result) -> tuple[Array, Array]:
    """Those of anomalies.csv, and A."""
    parts = as_solved_parts(result)
    assert parts is not None and result.A is not None
    return anomaly_scores(*parts) * (result.A != 0), result.A


def weeks(bench: Bench, section: Section) -> None:
    for folder in _folders(bench, section, "loads.csv", "routing.csv", "flows.csv"):
        files: dict[str, object] = {"data.observations": folder / "loads.csv", "data.routing": folder / "routing.csv"}
        result, flows = _solved(bench, folder.name, "anomalies", files), read_table(folder / "flows.csv")
        assert result.dataset is not None and flows.row_labels is not None
        in_order = flows.values[[flows.row_labels.index(label) for label in result.dataset.flow_labels]]
        moves = Moves.of(in_order, round(3600 / np.median(np.diff(flows.seconds))))
        ours = [Claim(*(one[key] for key in Claim._fields)) for one in result.incident_records or ()]
        whitened = whitened_sizes(result.dataset.Y, result.dataset.R)
        others = {
            "entries of A": cells_as_claims(*_entry_scores(result)),
            "whitening alone": cells_as_claims(np.abs(whitened), whitened),
        }
        for measure, judge in (("confirmed", moves.confirmed), ("found", moves.found)):
            compared = "; ".join(f"{name} {judge(claims):.2f}" for name, claims in others.items())
            section.add_row(
                f"{folder.name}, {len(ours)} incidents: {measure}", "", {"tree": f"{judge(ours):.2f}"}, compared
            )


def injected(bench: Bench, section: Section) -> None:
    if (path := public.find(bench.data, public.ABILENE)) is None:
        section.missing.append(public.where_to_get(public.ABILENE))
        return
    traffic = public.read_abilene(path)
    flows = shortened_week(bench, traffic)
    trial = Trial("spikes", "anomalies", traffic, flows + (planted := spikes(flows, 0.002, 3)), planted, 0.04)
    result = _solved(bench, trial.name, "anomalies", {}, trial.dataset(scenario_of("anomalies", {}), 1))
    Y, R, truth = trial.Y(1), traffic.R, trial.truth(1)
    for level in (0.04, 0.001):

        def rate(scores: Array, level: float = level) -> float:
            return detection_rate(scores, truth, level)

        others = {
            "PCA": best_subspace(Y, R, ("published",), rate)[1],
            "PCA by flow": best_subspace(Y, R, ("energy", "size"), rate)[1],
            "whitening alone": np.abs(whitened_sizes(Y, R)),
        }
        ours = {"tree": f"{rate(result.arrays['cell_scores']):.3f}"}
        compared = "; ".join(f"{name} {rate(scores):.3f}" for name, scores in others.items())
        section.add_row(f"Injected spikes, by cell: P_D at P_FA {level}", "", ours, compared)
    brief = [one for one in result.incident_records or () if one["kind"] == "spike"]
    cells = match(brief, trial.sizes(1))
    section.add_row("Injected spikes: share in incidents.csv", "", {"tree": f"{cells.found / cells.planted:.2f}"})


def servers(bench: Bench, section: Section) -> None:
    """A row for each set of them. The distance is fitted on the part without labels, or on all if there is none."""
    sets = defaultdict[Path, list[list[float]]](list)
    for folder in _folders(bench, section, "readings.csv", "labels.csv"):
        result = _solved(bench, folder.name, "rpca", {"data.observations": folder / "readings.csv"})
        assert result.dataset is not None
        labels, Y = read_table(folder / "labels.csv").values[0] == 1, np.nan_to_num(interpolated(result.dataset.Y))
        before = Y[:, : -len(labels)] if Y.shape[1] > len(labels) else Y
        apart = Y - before.mean(axis=1, keepdims=True)
        mahalanobis = (apart * (np.linalg.pinv(np.atleast_2d(np.cov(before))) @ apart)).sum(axis=0)
        scores = result.arrays["slot_scores"], _entry_scores(result)[0].max(axis=0), smoothed(mahalanobis)
        sets[folder.parent].append([average_precision(np.nan_to_num(each[-len(labels) :]), labels) for each in scores])
    for folder, precisions in sets.items():
        ours, entries, distance = np.mean(precisions, axis=0)
        compared = f"entries of A {entries:.2f}; smoothed Mahalanobis distance {distance:.2f}"
        measure = f"{folder.name}, {len(precisions)} labelled servers: mean average precision"
        section.add_row(measure, "", {"tree": f"{ours:.2f}"}, compared)


def counts(bench: Bench, section: Section) -> None:
    for folder in _folders(bench, section, "truth.csv", "gaps-*.csv"):
        truth = read_table(folder / "truth.csv").values
        for path in sorted(folder.glob("gaps-*.csv"))[: 1 if bench.quick else None]:
            result = _solved(bench, f"{folder.name}-{path.stem}", "completion", {"data.observations": path})
            assert result.dataset is not None
            Y = result.dataset.Y
            hidden = np.isnan(Y) & ~np.isnan(truth)
            ours, X, between = (
                _errors(fills[hidden], truth[hidden])
                for fills in (result.arrays["filled"], result.arrays["X"], interpolated(Y))
            )
            compared = f"X alone {X}; interpolation {between}"
            section.add_row(f"{folder.name}, {path.stem}: RMSE / MAPE", "", {"tree": ours}, compared)


def _errors(fills: Array, truth: Array) -> str:
    return f"{np.sqrt(np.mean((fills - truth) ** 2)):.1f} / {np.mean(np.abs(fills / truth - 1)):.3f}"


def latencies(bench: Bench, section: Section) -> None:
    if (path := public.find(bench.data, public.PLANETLAB)) is None:
        section.missing.append(public.where_to_get(public.PLANETLAB))
        return
    times, settings = public.read_latencies(path), dict[str, object]({"data.hide": 0.8})
    dataset = dataset_from_objects(scenario_of("completion", settings), times[:60, :60] if bench.quick else times)
    result, hidden = _solved(bench, "planetlab-fills", "completion", settings, dataset), dataset.extras
    ours, X, reverse = (
        f"{np.median(np.abs(fills[hidden['hidden_rows'], hidden['hidden_columns']] / hidden['hidden_values'] - 1)):.1%}"
        for fills in (result.arrays["filled"], result.arrays["X"], mirror_or_means(dataset.Y))
    )
    compared = f"X alone {X}; reverse path, else means {reverse}"
    section.add_row("PlanetLab, 80% hidden: median relative error", "", {"tree": ours}, compared)


def generated(bench: Bench, section: Section) -> None:
    small = ["network.agents=6", "network.radius=0.6", "data.columns=60"] * bench.quick
    run = bench.run("backbone", load_scenario("backbone", small), "edge", rounds=5000)
    result = load_run(run.folder)
    assert result.dataset is not None and result.dataset.truth is not None and result.A is not None
    cells, entries = match(result.incident_records or (), result.dataset.truth.A), np.count_nonzero(result.A)
    ours = run.cell(f"{cells.found / max(cells.listed, 1):.2f} / {cells.found / cells.planted:.2f}")
    compared = f"{entries:,} entries of A for {cells.planted:,} planted"
    section.add_row("The bundled backbone, by cell: precision / recall", "", {"edge": ours}, compared)

    tables = 3 if bench.quick else _CLEAN_TABLES
    lists = bench.remember("clean-tables", (tables,), lambda: [_clean_table(seed) for seed in range(tables)])
    empty, without_A = (sum(not lengths[which] for lengths in lists) for which in (0, 1))
    section.add_row(
        f"{tables} tables of low rank plus noise: empty lists", "", {"tree": str(empty)}, f"A is zero in {without_A}"
    )


def _clean_table(seed: int) -> tuple[int, int]:
    """The numbers of incidents and of entries of A. The factors are white in time, or smooth."""
    random = np.random.default_rng(seed)
    rows, columns, rank = random.choice(_CLEAN_ROWS), random.choice(_CLEAN_COLUMNS), random.integers(1, 4)
    phases = np.outer(np.arange(1, rank + 1), np.arange(columns) / 96) + random.random((rank, 1))
    factors = np.sin(2 * np.pi * phases) if seed % 2 else random.standard_normal(phases.shape)
    noise = random.choice([0.03, 0.1, 0.5]) * random.standard_normal((rows, columns))
    result = solve("rpca", random.standard_normal((rows, rank)) @ factors + noise, transport="virtual", agents=3)
    return result.summary["answer"]["incidents"], result.summary["nonzeros"]
