"""Predicted against true entries, and the table before and after. X is never formed from its factors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rankmesh.report import style
from rankmesh.report.page import Page
from rankmesh.report.pictures.tables import MOST_CELLS, Indices, against_truth, heat_map, spaced, usual_range
from rankmesh.report.words import number, sentence
from rankmesh.results.run import Run
from rankmesh.results.wording import fill_errors, scope
from scenarios.dataset import Array, Dataset, Matrix
from scenarios.store.outline import Outline

MOST_ENTRIES = 20_000


@dataclass(frozen=True)
class Check:
    """Entries with a known value, or a seeded sample of them."""

    kind: str
    """`hidden`, `unobserved`, `true` or `observed`."""
    known: Array
    predicted: Array
    sampled: bool


def check_of(dataset: Dataset, predict: Callable[[Indices, Indices], Array]) -> Check:
    """The fairest test at hand: entries that were held out, else the unobserved truth, else the fit."""
    random, Y, truth = np.random.default_rng(0), dataset.Y, dataset.truth

    def some(count: int) -> Indices:
        return np.arange(count) if count <= MOST_ENTRIES else random.choice(count, MOST_ENTRIES, replace=False)

    if "hidden_values" in dataset.extras:
        kind, total = "hidden", len(dataset.extras["hidden_values"])
        chosen = some(total)
        rows, columns, known = (dataset.extras[f"hidden_{part}"][chosen] for part in ("rows", "columns", "values"))
    elif truth is not None and truth.left is not None and truth.right is not None:
        kind, total = "true", Y.shape[0] * Y.shape[1]
        rows, columns = np.divmod(some(total), Y.shape[1])
        unseen = Y[rows, columns] == 0 if sparse.issparse(Y) else np.isnan(Y[rows, columns])
        if unseen.any():
            kind, rows, columns = "unobserved", rows[unseen], columns[unseen]
        known = np.einsum("ij,ij->i", truth.left[rows], truth.right[columns])
    elif sparse.issparse(Y):
        kind, total, chosen = "observed", Y.nnz, some(Y.nnz)
        rows, columns, known = np.searchsorted(Y.indptr, chosen, "right") - 1, Y.indices[chosen], Y.data[chosen]
    else:
        places = np.flatnonzero(~np.isnan(Y))
        kind, total = "observed", len(places)
        rows, columns = np.divmod(places[some(total)], Y.shape[1])
        known = Y[rows, columns]
    predicted = predict(rows, columns)
    kept = np.isfinite(predicted)
    return Check(kind, known[kept], predicted[kept], total > MOST_ENTRIES)


def add_completion(page: Page, run: Run, outline: Outline) -> None:
    L, Q, dataset = run.L, run.Q, run.dataset
    assert L is not None and Q is not None
    if run.summary["answer"]:
        page.paragraph(f"{sentence(fill_errors(run.summary, outline.dated))} {sentence(scope(run.summary))}")
    if dataset is not None and len((check := check_of(dataset, run.predicted)).known):
        _add_check(page, check)
    rows, columns = spaced(len(L)), spaced(len(Q))
    cells = run.predicted(*(places.ravel() for places in np.meshgrid(rows, columns, indexing="ij")))
    cells, labels = cells.reshape(len(rows), len(columns)), (outline.row_labels, outline.column_labels)
    thinned = f" At most {MOST_CELLS} evenly spaced rows and columns are drawn." * (max(len(L), len(Q)) > MOST_CELLS)
    limits = usual_range(cells)
    # A map of a table that is almost all gaps would be a grey rectangle.
    if dataset is not None and np.isfinite(seen := _observed(dataset.Y, rows, columns)).mean() > 0.005:
        limits = usual_range(np.concatenate([cells, seen]))
        page.figure(heat_map("Observed", seen, *labels, limits), "observed", "Grey entries are missing." + thinned)
    caption = "The fills, with X where there is a reading." if run.summary["answer"] else "X, the low-rank estimate."
    caption += " Grey rows were left out." * bool(np.isnan(cells).any())
    page.figure(heat_map("Completed", cells, *labels, limits), "completed", caption + thinned)


def _add_check(page: Page, check: Check) -> None:
    which = {
        "hidden": "entries that were hidden from the agents",
        "unobserved": "entries that no agent observed, against the planted X",
        "true": "entries against the planted X",
        "observed": "observed entries. This shows the fit only; set data.hide to test on entries held out",
    }[check.kind]
    axis = "observed" if check.kind == "observed" else "true"
    figure = against_truth(f"Predicted against {axis}", axis, "predicted", check.known, check.predicted)
    page.figure(figure, "predicted", f"{'A random ' * check.sampled}{len(check.known):,} {which}.")
    error = np.abs(check.predicted - check.known)
    relative = np.sort(error[check.known != 0] / np.abs(check.known[check.known != 0]))
    if not len(relative) or not relative[-1] > 0:
        return
    figure, axes = style.panel("Relative error", "relative error", "share of entries within it")
    shares = np.linspace(0.005, 0.995, 199)
    axes.plot(np.maximum(np.quantile(relative, shares), 1e-16), shares)
    style.log_scale(axes, "x")
    axes.set_ylim(0, 1.02)
    caption = (
        f"On the same entries, the median relative error is {number(100 * np.median(relative), 3)}%, and the "
        f"root-mean-square error is {number(np.sqrt(np.mean(error**2)), 3)}."
    )
    page.figure(figure, "relative-error", caption)


def _observed(Y: Matrix, rows: Indices, columns: Indices) -> Array:
    if not sparse.issparse(Y):
        return np.asarray(Y[np.ix_(rows, columns)])
    stored, cells = Y[rows][:, columns].tocoo(), np.full((len(rows), len(columns)), np.nan)
    cells[stored.row, stored.col] = stored.data
    return cells
