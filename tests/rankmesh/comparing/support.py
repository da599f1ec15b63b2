"""A problem that every method gets through in a fraction of a second."""

import csv

SMALL = {
    "problem": "lasso",
    "data": {"generator": "paper", "rows": 24, "flows": 12, "noise": 0.05, "sparsity": 0.3},
    "network": {"agents": 4, "topology": "ring"},
    "solver": {"max_rounds": 200, "tolerance": 1e-3},
}


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
