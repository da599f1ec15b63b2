"""What a run found, in a few lines."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from rankmesh.result import Result
from rankmesh.results.incidents import episode_records, own_labels
from rankmesh.results.planted import are_planted, match
from rankmesh.results.wording import episode_count, fill_errors, how_long, scope, what_happened
from rankmesh.text import aligned, counted
from scenarios.dataset import Dataset
from scenarios.store.outline import Outline

SHOWN = 5
SHOWN_EPISODES = 8
FEW_PLANTED = 100
"""With more, precision and recall say more than how many lead the list."""


def finding_lines(result: Result, read_inputs: bool) -> list[str]:
    """Without `read_inputs`, the lines that need them are left out."""
    if (outline := result.outline) is None or result.status == "diverged":
        return []
    if result.incident_records is not None:
        return _episode_lines(result)
    if not result.arrays:
        return []
    dataset = result.dataset if read_inputs else None
    if outline.problem == "completion":
        return _fill_lines(result, outline, dataset)
    if outline.problem != "lasso":
        return _entry_lines(result, outline) if read_inputs else []
    # A spectrum map's geometry is among its inputs, and its coefficients say nothing without it.
    if result.scenario and (result.scenario.spectrum.receivers or result.scenario.data.generator == "spectrum"):
        return _transmitter_lines(result, dataset) if dataset else []
    return _coefficient_lines(result, outline)


def planted_lines(result: Result) -> list[str]:
    """For generated anomalies, whether the list found them."""
    truth = result.dataset.truth if result.dataset else None
    if result.incident_records is None or truth is None or truth.A is None:
        return []
    if truth.episodes:
        labels = own_labels(result)
        hits = are_planted(list(episode_records(result, labels)), truth.episodes, labels[2])
        return [_leading(len(truth.episodes), [*hits, False].index(False), hits.count(False))]
    cells = match(result.incident_records, truth.A)
    if cells.planted > FEW_PLANTED:
        recall, precision = cells.found / cells.planted, cells.found / max(cells.listed, 1)
        return [f"{recall:.0%} of the {cells.planted:,} planted cells are listed, and are {precision:.0%} of the list"]
    return [_leading(cells.planted, cells.leading, cells.others)] if cells.planted else []


def _leading(planted: int, leading: int, others: int) -> str:
    rest = counted(others, "other") if others else "no others"
    return f"{leading} of the {counted(planted, 'planted event')} lead the list, and it has {rest}"


def _episode_lines(result: Result) -> list[str]:
    top = [(one, one["alternatives"]) for one in islice(episode_records(result, own_labels(result)), SHOWN_EPISODES)]
    rows = [("where", "what", "start", "lasts", "score", "or else" * any(others for _, others in top))]
    for one, others in top:
        rows.append(
            (one["where"], what_happened(one), one["start"], how_long(one), f"{one['score']:.3g}", _few(others))
        )
    table = aligned(rows, right=(3, 4)) if top else []
    table += [f"  and {more:,} more"] if (more := len(result.episode_records or ()) - len(top)) else []
    return [episode_count(result) + ":" * bool(top), *table, f"  {scope(result.summary)}"]


def _entry_lines(result: Result, outline: Outline) -> list[str]:
    """For a run that has no incidents, since it was stopped or did not look for any."""
    flows, times, top = outline.flow_labels, outline.column_labels, result.ranked[:SHOWN]
    rows = [("flow", "time", "size", "score", "equally good" if any(entry.alternatives for entry in top) else "")]
    for entry in top:
        score = "" if entry.score is None else f"{entry.score:.1f}"
        others = _few([flows[other] for other in entry.alternatives])
        others += f" (leaving {entry.least_size:.3g} here)" if others else ""
        rows.append((flows[entry.flow], times[entry.time], f"{entry.size:+.4g}", score, others))
    unproved = "" if result.status.startswith("converged") else ", from an estimate that is not proved optimal"
    return [f"top anomalies{unproved}:", *aligned(rows, right=(2, 3))] if top else []


def _coefficient_lines(result: Result, outline: Outline) -> list[str]:
    """The largest by their effect, which does not depend on a regressor's unit."""
    A, lines = result.A, []
    effects = outline.units.as_solved(None, A, "lasso")[1]
    if A is not None and effects is not None and A.any():
        places = np.argwhere(A)[np.argsort(-np.abs(effects[A != 0]), kind="stable")[:SHOWN]]
        rows = [(outline.flow_labels[f], outline.column_labels[t], f"{A[f, t]:+.4g}") for f, t in places]
        lines = ["largest coefficients:", *aligned([("feature", "column", "size"), *rows], right=(2,))]
    if result.intercept is not None:
        lines.append(f"intercept: {_few([f'{value:.6g}' for value in result.intercept])}")
    return lines


def _transmitter_lines(result: Result, dataset: Dataset) -> list[str]:
    from rankmesh.spectrum.atlas import find_transmitters

    assert result.A is not None
    found, times = find_transmitters(dataset, result.A), dataset.column_labels
    on_earth = "origin" in dataset.extras
    rows = [("band", *(("latitude", "longitude") if on_earth else ("east", "north")), "power, dB")]
    for one in found[: 4 * SHOWN]:
        place = (f"{one.latitude:.5f}", f"{one.longitude:.5f}") if on_earth else (f"{one.x:.4g}", f"{one.y:.4g}")
        rows.append((str(one.band + 1), *place, f"{10 * np.log10(one.power):.1f}"))
    when = f" at {times[0]}, the first of {len(times):,} times" if len(times) > 1 else ""
    return [
        f"{counted(len(found), 'transmitter')} found{when}" + ":" * bool(found),
        *aligned(rows if found else [], range(4)),
    ]


def _fill_lines(result: Result, outline: Outline, dataset: Dataset | None) -> list[str]:
    answered = (
        [f"  {fill_errors(result.summary, outline.dated)}", f"  {scope(result.summary)}"]
        if result.summary["answer"]
        else []
    )
    L, Q = result.L, result.Q
    if dataset is None or L is None or Q is None:
        return answered
    Y, cells = dataset.Y, len(L) * len(Q)
    given = Y[~np.isnan(Y)] if isinstance(Y, np.ndarray) else Y.data
    if len(given) == cells:
        zeros = int(np.count_nonzero(given == 0))
        marked = f" If its {counted(zeros, 'zero')} mark gaps, set data.missing = 0." if zeros else ""
        return [f"advice: The table has no gaps to fill.{marked} To test predictions, set data.hide = 0.2."]
    lines = [f"filled {cells - len(given) - len(outline.units.empty_rows) * len(Q):,} of {cells:,} entries", *answered]
    if "hidden_values" in dataset.extras:
        rows, columns, values = (dataset.extras[f"hidden_{part}"] for part in ("rows", "columns", "values"))
        if size := np.linalg.norm(values):
            error = np.linalg.norm(result.predicted(rows, columns) - values) / size
            lines.append(f"  relative error on the {len(values):,} that were hidden: {error:.1%}")
    return lines


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
