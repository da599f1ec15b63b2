import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

from rankmesh.reproduce import answers
from rankmesh.reproduce.bench import Bench
from rankmesh.reproduce.judging import LARGEST, Claim, Moves, average_precision, cells_as_claims
from rankmesh.reproduce.section import Section


def test_average_precision_agrees_with_scikit_learn_even_with_ties():
    random = np.random.default_rng(0)
    labels = random.random(300) < 0.1
    scores = (random.normal(size=300) + labels).round(1)
    assert average_precision(scores, labels) == pytest.approx(average_precision_score(labels, scores))


def test_a_list_is_judged_by_its_flows_times_and_sizes():
    random = np.random.default_rng(1)
    spikes = np.zeros((LARGEST, 200))
    spikes[np.arange(LARGEST), random.integers(20, 180, LARGEST)] = 30
    moves = Moves.of(100 + random.normal(size=spikes.shape) + spikes, hour=4)
    right = cells_as_claims(spikes, spikes)
    assert (moves.confirmed(right), moves.found(right)) == (1, 1)
    assert (moves.confirmed(right[:10]), moves.found(right[:10])) == (0.2, 0.2)
    assert moves.confirmed([claim._replace(size=10) for claim in right]) == 0
    assert moves.found([Claim(flow, slot + 9, slot + 9, slot + 9, size) for flow, slot, _, _, size in right]) == 0


def test_a_folder_of_counts_is_found_by_its_files(tmp_path):
    random, folder = np.random.default_rng(2), tmp_path / "data" / "metro"
    daily = 100 + 50 * np.sin(np.arange(96) * np.pi / 12) * random.random(8)[:, None] + random.normal(size=(8, 96))
    truth = pd.DataFrame(daily.T, pd.date_range("2024-01-01", periods=96, freq="h"), list("abcdefgh"))
    folder.mkdir(parents=True)
    truth.to_csv(folder / "truth.csv")
    truth.mask(random.random(truth.shape) < 0.3).to_csv(folder / "gaps-30.csv")
    bench, section = Bench(tmp_path / "out", folder.parent), Section("answers", "")
    answers.counts(bench, section)
    answers.servers(bench, section)
    ((_, measure, *_, ours, compared),) = section.rows
    assert measure == "metro, gaps-30: RMSE / MAPE"
    assert float(ours.split()[0]) < 2 < float(compared.split("interpolation")[1].split()[0])
    assert "readings.csv, labels.csv" in section.missing[0]
