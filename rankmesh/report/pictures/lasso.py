"""The coefficients of a regression, and the spectrum map where they are transmitters."""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from rankmesh.report import style
from rankmesh.report.page import Page
from rankmesh.report.pictures.anomalies import largest, planted
from rankmesh.report.pictures.completion import MOST_ENTRIES
from rankmesh.report.pictures.tables import against_truth, label_columns
from rankmesh.report.words import shortened
from rankmesh.results.run import Run
from scenarios.dataset import Array
from scenarios.store.outline import Outline

_MOST_STEMS = 1000
_MOST_LISTED = 10


def add_lasso(page: Page, run: Run, outline: Outline) -> None:
    A, truth, dataset = run.A, planted(run), run.dataset
    assert A is not None
    if dataset is not None and "grid" in dataset.extras:
        # Not at the top: that module draws with this package's style, so each would wait for the other.
        from rankmesh.report.pictures.spectrum import spectrum_figure

        caption = "The power that the estimate predicts at each place, and the transmitters that it implies."
        page.figure(spectrum_figure(dataset, A), "spectrum-map", caption)
    found, columns = int(np.count_nonzero(A)), A.shape[1]
    caption = f"{found:,} of {A.size:,} coefficients are not zero."
    caption += f" The largest {_MOST_STEMS:,} are drawn." * (found > _MOST_STEMS)
    caption += f" The {columns:,} columns of A are overlaid." * (columns > 1)
    page.figure(_stems(A, truth, outline), "coefficients", caption)
    if dataset is not None and dataset.R is not None and not sparse.issparse(dataset.Y):
        seen = np.flatnonzero(~np.isnan(dataset.Y))
        seen = seen[:: 1 + len(seen) // MOST_ENTRIES]
        fitted = np.asarray(dataset.R @ A + (0 if run.intercept is None else run.intercept)).ravel()[seen]
        figure = against_truth("Fitted against observed", "observed", "fitted", dataset.Y.ravel()[seen], fitted)
        page.figure(figure, "fit", "R A, with any intercept, against the measurements that it was fitted to.")
    if found:
        tables = {"Estimate": A} | ({} if truth is None else {"True": truth})
        rows = [
            (
                shortened(outline.flow_labels[f], 80),
                *[shortened(outline.column_labels[t], 80)] * (columns > 1),
                *(table[f, t] for table in tables.values()),
            )
            for f, t in zip(*largest(np.abs(A), _MOST_LISTED), strict=True)
        ]
        page.table(("Coefficient", *["Column"] * (columns > 1), *tables), rows, "The largest coefficients.")


def _stems(A: Array, truth: Array | None, outline: Outline) -> Figure:
    figure, axes = style.panel("Coefficients", "coefficient", "value")
    axes.axhline(0, color=style.FAINT, linewidth=1)
    places = largest(np.abs(A), _MOST_STEMS)
    axes.vlines(places[0], 0, A[places], linewidth=1)
    axes.plot(places[0], A[places], "o", markersize=3.5, label="estimated")
    if truth is not None:
        places = largest(np.abs(truth), _MOST_STEMS)
        axes.plot(places[0], truth[places], "o", color=style.VERMILION, fillstyle="none", markersize=8, label="true")
        figure.legend(loc="outside lower center", ncols=2)
    label_columns(axes, outline.flow_labels)
    axes.set_xlim(-0.5 - 0.02 * len(A), 1.02 * len(A) - 0.5)
    return figure
