from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import sparse
from sklearn.metrics import roc_auc_score

from rankmesh.report import style
from rankmesh.report.network import link_bytes
from rankmesh.report.pictures.anomalies import roc
from rankmesh.report.pictures.completion import check_of
from rankmesh.report.pictures.tables import heat_map
from tests.rankmesh.report.support import altered


@given(st.lists(st.tuples(st.integers(0, 6), st.booleans()), max_size=40))
def test_the_roc_has_the_area_that_scikit_learn_finds_even_with_ties(entries):
    scores, positive = map(np.array, zip((3, True), (2, False), *entries, strict=True))
    false_alarms, detections = roc(scores, positive)
    assert np.trapezoid(detections, false_alarms) == pytest.approx(roc_auc_score(positive, scores))


def test_the_map_marks_the_incidents_and_each_leading_one_shows_its_series_and_its_path(make, undrawn):
    run = make("anomalies")
    figures, incidents = undrawn(run).figures, run.incident_records
    marks = figures["anomaly-map"].axes[0].collections[1].get_offsets()
    episodes, axes = run.episodes(), figures["anomaly-map"].axes[0]
    whose = [axes.get_yticklabels()[int(line)].get_text().partition(" ")[2] for _, line in marks]
    assert incidents and whose == list(episodes["first"])
    assert marks[:, 0].tolist() == [one["peak"] for one in run.episode_records]
    first, (series, path) = incidents[0], figures["incident-1"].axes
    (slots, observed), usual = series.lines[0].get_data(), (np.array(first["low"]) + first["high"]) / 2
    assert series.collections[0].get_label() == "usual range"
    np.testing.assert_array_equal(observed, run.dataset.Y[first["row"], slots])
    assert (observed - usual)[first["peak"] - slots[0]] == pytest.approx(first["size"], rel=0.3)
    assert sum(text.arrow_patch is not None for text in path.texts) == run.dataset.R[:, first["flow"]].sum()


def test_without_incidents_the_map_marks_exactly_the_entries_of_A(make, undrawn):
    run = make("anomalies", {"answer.incidents": False})
    marks = undrawn(run).figures["anomaly-map"].axes[0].collections[0]
    drawn = np.zeros_like(run.A)
    times, flows = marks.get_offsets().T.astype(int)
    drawn[flows, times] = marks.get_array()
    assert drawn.any() and np.array_equal(drawn, run.A)


@pytest.mark.parametrize(("slots", "row"), [(3, "a"), (41, "WASHINGTON-NEWYORK"), (400, "WASHINGTON-NEWYORK")])
def test_the_dates_under_a_heat_map_do_not_touch(slots, row):
    dates = pd.date_range("2024-01-01", periods=slots, freq="15min").astype(str).tolist()
    with style.styled():
        figure = heat_map("loads", np.ones((4, slots)), [row] * 4, dates, (0, 1e5))
        renderer, labels = FigureCanvasAgg(figure).get_renderer(), figure.axes[0].get_xticklabels()
        boxes = [label.get_window_extent(renderer) for label in labels]
    assert labels and all(label.get_text() == dates[int(label.get_position()[0])] for label in labels)
    assert all(one.x1 < other.x0 for one, other in pairwise(boxes))


def test_link_traffic_is_the_sum_of_both_directions(make):
    run = make("anomalies")
    run = altered(run, summary=run.summary | {"links": [["0", "1", 1, 100], ["1", "0", 2, 20], ["3", "2", 1, 7]]})
    drawn = link_bytes(run, run.outline.network)
    assert {ends: count for ends, count in drawn.items() if count} == {(0, 1): 120, (2, 3): 7}
    assert len(drawn) == sum(map(len, run.outline.network.neighbours)) / 2


def test_completion_is_scored_on_entries_that_the_agents_did_not_see(make):
    run = make("completion")
    check, gaps = check_of(run.dataset, run.predicted), np.isnan(run.dataset.Y)
    assert check.kind == "unobserved"
    assert check.known == pytest.approx((run.dataset.truth.left @ run.dataset.truth.right.T)[gaps])
    assert check.predicted == pytest.approx(run.X[gaps])

    run = make("completion", {"data.hide": 0.2})
    check, extras = check_of(run.dataset, run.predicted), run.dataset.extras
    assert check.kind == "hidden" and np.array_equal(check.known, extras["hidden_values"])
    assert check.predicted == pytest.approx(run.X[extras["hidden_rows"], extras["hidden_columns"]])


@pytest.mark.parametrize("stored", ["dense", "sparse"])
def test_without_a_truth_completion_is_set_against_the_observed(make, stored):
    run = make("completion")
    Y, seen = run.dataset.Y, ~np.isnan(run.dataset.Y)
    table = Y if stored == "dense" else sparse.csr_array((Y[seen], np.nonzero(seen)), shape=Y.shape)
    check = check_of(replace(run.dataset, Y=table, truth=None), run.predicted)
    assert check.kind == "observed" and np.array_equal(check.known, Y[seen])
    assert check.predicted == pytest.approx(run.X[seen])
