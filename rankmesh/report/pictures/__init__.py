"""Each problem's own picture of its estimate."""

import numpy as np

from rankmesh.report.page import Page
from rankmesh.report.pictures.anomalies import add_anomalies, add_roc_overlay
from rankmesh.report.pictures.completion import add_completion
from rankmesh.report.pictures.incidents import add_incident_map, add_incidents
from rankmesh.report.pictures.lasso import add_lasso
from rankmesh.report.words import listed
from rankmesh.results.run import Run

__all__ = ["add_incident_map", "add_incidents", "add_picture", "add_roc_overlay"]

_PICTURES = {"anomalies": add_anomalies, "rpca": add_anomalies, "completion": add_completion, "lasso": add_lasso}


def add_picture(page: Page, run: Run) -> None:
    if not run.arrays and run.scenario and run.scenario.solver.private and run.status.startswith("converged"):
        page.paragraph("The run was private, so each worker has written the results for its own rows.")
    elif run.outline is None or not run.arrays:
        page.paragraph("This run left no estimate.")
    elif run.status == "diverged" or not _is_drawable(run):
        page.paragraph("The estimate has grown without bound, so there is nothing in it to draw.")
    else:
        if not run.status.startswith("converged"):
            page.paragraph("The run did not converge: this is its last iterate, not a proven answer.")
        if rows := run.summary["rows_left_out"]:
            page.paragraph(f"Nothing is estimated from the rows that were left out: {listed(rows, 12)}.")
        if run.dataset is None:
            page.paragraph("The inputs are not available here, so the estimate is not compared with them.", muted=True)
        _PICTURES[run.outline.problem](page, run, run.outline)


def _is_drawable(run: Run) -> bool:
    """L is exempt, as its rows that were left out are NaN."""
    return all(part is None or bool((np.abs(part) < 1e150).all()) for part in (run.A, run.Q))
