"""What is done to every dataset, read or generated: hiding entries, and looking for empty rows and columns."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarios.data.common import listing, stream
from scenarios.dataset import Dataset, Matrix, Network
from scenarios.errors import InputError
from scenarios.schema import Scenario, changed_inputs

MOST_MOVING = 500


def finished(dataset: Dataset, scenario: Scenario) -> Dataset:
    if scenario.data.hide:
        dataset = _hide(dataset, scenario.data.hide, scenario.seed)
    if scenario.faults.speed:
        dataset = replace(dataset, network=_anyone_may_meet(dataset.network))
    warnings = [*dataset.warnings, *_empty_lines(dataset), *scenario.unused_settings()]
    warnings += [f"{path} has changed since this scenario was saved" for path in changed_inputs(scenario)]
    if scenario.data.scale_rows is True and sparse.issparse(dataset.Y):
        raise InputError("data.scale_rows needs dense observations, and these are sparse. Remove it")
    if scenario.data.scale_rows is True and dataset.Y.shape[1] < 3:
        raise InputError("data.scale_rows needs at least 3 columns to measure a row's noise. Remove it")
    return replace(dataset, warnings=tuple(warnings))


def _anyone_may_meet(network: Network) -> Network:
    if (count := len(network.names)) > MOST_MOVING:
        raise InputError(f"at most {MOST_MOVING} agents can move, since any two may meet. Remove faults.speed")
    return replace(network, neighbours=tuple(tuple(m for m in range(count) if m != n) for n in range(count)))


def with_hidden_entries(dataset: Dataset) -> Matrix:
    """Y as it was before `data.hide`."""
    if "hidden_values" not in dataset.extras:
        return dataset.Y
    rows, columns, values = (dataset.extras[f"hidden_{part}"] for part in ("rows", "columns", "values"))
    if sparse.issparse(dataset.Y):
        # Not a sum of matrices, which would drop the observed zeros.
        kept = dataset.Y.tocoo()
        places = np.concatenate([kept.row, rows]), np.concatenate([kept.col, columns])
        return sparse.csr_array((np.concatenate([kept.data, values]), places), shape=kept.shape)
    Y = dataset.Y.copy()
    Y[rows, columns] = values
    return Y


def _hide(dataset: Dataset, fraction: float, seed: int) -> Dataset:
    Y = dataset.Y
    if sparse.issparse(Y):
        stored = Y.tocoo()
        rows, columns, values = stored.row.astype(np.int64), stored.col.astype(np.int64), stored.data
    else:
        rows, columns = np.nonzero(~np.isnan(Y))
        values = Y[rows, columns]
    count = min(max(1, round(fraction * len(values))), len(values) - 1)
    if count <= 0:
        return dataset
    hidden = np.zeros(len(values), dtype=bool)
    hidden[stream(seed, "hide").choice(len(values), count, replace=False)] = True
    if sparse.issparse(Y):
        Y = sparse.csr_array((values[~hidden], (rows[~hidden], columns[~hidden])), shape=Y.shape)
    else:
        Y = Y.copy()
        Y[rows[hidden], columns[hidden]] = np.nan
    truth = {"hidden_rows": rows[hidden], "hidden_columns": columns[hidden], "hidden_values": values[hidden]}
    note = f"hid {count} of the {len(values)} observed entries, to score the estimate on them"
    return replace(dataset, Y=Y, extras={**dataset.extras, **truth}, notes=(*dataset.notes, note))


def _empty_lines(dataset: Dataset) -> list[str]:
    Y = dataset.Y
    if sparse.issparse(Y):
        in_row, in_column = np.diff(Y.indptr), np.bincount(Y.indices, minlength=Y.shape[1])
    else:
        observed = ~np.isnan(Y)
        in_row, in_column = observed.sum(axis=1), observed.sum(axis=0)
    if not in_row.any():
        raise InputError("nothing is observed: every entry of the observations is missing")
    effects = dict.fromkeys(("row", "column"), "X there has no basis")
    if dataset.problem == "lasso":
        effects = {
            "row": "the coefficients are fitted to the other rows",
            "column": "the coefficients there have no basis",
        }
    return [
        f"nothing is observed in {kind}{'s' * (len(empty) > 1)} {listing(empty)}, so {effects[kind]}"
        for kind, labels, counts in (("row", dataset.row_labels, in_row), ("column", dataset.column_labels, in_column))
        if (empty := [labels[place] for place in np.flatnonzero(counts == 0)])
    ]
