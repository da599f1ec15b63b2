import csv

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import rankmesh
from rankmesh.results import exports
from rankmesh.results.alternatives import Alternative, find_alternatives
from rankmesh.scoring import anomaly_scores, refit, residual
from tests.rankmesh.api.support import QUICK, network

# Links a, b, c, d and e; flows a-c, b-d, a-d, b-c, and e on its own.
CROSSING = np.array([[1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [1, 0, 0, 1, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 1.0]])


def alternatives(a, E, R=CROSSING, **options):
    A = np.array(a, float)[:, None]
    return find_alternatives(np.array(E, float)[:, None], R, A, 1.0, [(f, 0) for f in np.flatnonzero(A)], **options)


def test_crossing_flows_can_trade_anomalies():
    found = alternatives([3, 2, 0, 0, 4], [0.5, 0.5, 0.5, 0.5, 1])
    assert found == {(0, 0): Alternative(pytest.approx(1), (2, 3)), (1, 0): Alternative(0, (2, 3))}


def test_a_null_direction_with_the_wrong_signs_is_no_alternative():
    assert alternatives([3, 0, 0, 0, 0], [0.5, 0.5, 0.5, 0.5, 0]) == {}
    assert alternatives([3, -2, 0, 0, 0], [0.5, -0.5, 0.5, -0.5, 0]) == {}


def test_a_gap_makes_two_flows_alike():
    R = np.array([[1.0, 1], [1, 0]])
    assert alternatives([-2, 0], [-0.95, -0.05], R) == {}
    assert alternatives([-2, 0], [-1, np.nan], R) == {(0, 0): Alternative(0, (1,))}


def test_a_costlier_column_is_no_alternative():
    assert alternatives([2, 0], [1], np.array([[1.0, 0.95]])) == {}


def test_an_alternative_keeps_to_non_negativity():
    R = np.array([[1.0, -1]])
    assert alternatives([2, 0], [1], R) == {(0, 0): Alternative(0, (1,))}
    assert alternatives([2, 0], [1], R, nonnegative=True) == {}


def test_alternatives_match_a_search_over_all_flows():
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(1)
    R = np.array([np.eye(8)[a] + np.eye(8)[b] for a in range(4) for b in range(4, 8)]).T
    Y = R @ (rng.uniform(2, 5, (16, 6)) * (rng.random((16, 6)) < 0.15)) + rng.normal(0, 0.05, (8, 6))
    A = Lasso(0.3 / 8, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(R, Y).coef_.T
    entries = [tuple(entry) for entry in np.argwhere(np.abs(A) > 1e-6).tolist()]
    found = find_alternatives(Y - R @ A, sparse.csr_array(R), A, 0.3, entries)
    assert 0 < len(found) < len(entries)
    for flow, time in entries:
        a, cost = A[:, time], np.tile(np.eye(16)[flow], 2)
        least = linprog(cost, np.ones((1, 32)), [np.abs(a).sum() + 1e-9], np.hstack([R, -R]), R @ a).fun
        ours = found[flow, time].least if (flow, time) in found else a[flow]
        assert abs(ours) == pytest.approx(least, abs=0.01 * abs(a[flow]) + 1e-6)


def test_scores_are_in_units_of_noise_and_rank_zeros_of_A_too():
    E = np.random.default_rng(0).normal(size=(3, 2000)) * [[1], [1], [10]]
    A = np.zeros_like(E)
    E[0, 5], E[2, 6], A[2, 6], E[1, 7] = 8, 10, 30, np.nan
    scores = anomaly_scores(E, None, A)
    assert (scores[0, 5], scores[2, 6], scores[1, 7]) == pytest.approx((8, 4, 0), rel=0.1)
    np.testing.assert_allclose(anomaly_scores(1e9 * E, sparse.eye_array(3, format="csr"), 1e9 * A), scores)


def test_refitting_undoes_shrinkage_over_the_observed_links():
    R, A = np.array([[1.0], [2], [1]]), np.array([[4.0]])
    size, weight = refit(residual(np.array([[5], [10], [np.nan]]), R, None, A), R, A)
    assert (size.item(), weight.item()) == (5, 5)


def read(path):
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def test_the_files_flag_twin_flows_and_keep_labels_as_text(tmp_path):
    loads, routing = network()
    routing = routing.rename(columns={"a-c": "=1+1"}).assign(**{"@Zürich": routing["a-c"]})
    result = rankmesh.solve("anomalies", loads, routing=routing, out=tmp_path, **QUICK)
    header, top, *_ = read(tmp_path / "anomalies.csv")
    top = dict(zip(header, top, strict=True))
    assert {top["flow"], top["alternatives"]} == {"'=1+1", "'@Zürich"}
    assert (top["time"][:16].replace("T", " "), top["ambiguous"], top["least_size"]) == ("2024-01-13 07:00", "yes", "0")
    header, *rows = read(tmp_path / "cleaned.csv")
    assert header == ["time", *loads.columns]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), result.X.T)


def test_a_huge_table_is_not_written(monkeypatch, solved, tmp_path):
    monkeypatch.setattr(exports, "MOST_CELLS", solved.X.size - 1)
    rankmesh.run(solved.scenario, out=tmp_path)
    assert {path.name for path in tmp_path.glob("*.csv")} == {
        "anomalies.csv",
        "episodes.csv",
        "incidents.csv",
        "scores.csv",
    }
