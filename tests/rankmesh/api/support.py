"""A small network with one planted anomaly, as frames."""

import numpy as np
import pandas as pd

QUICK = {"transport": "virtual", "lambda_nuclear": 0.5, "lambda_l1": 0.2}
LINKS = ["a-b", "b-a", "b-c", "c-b", "c-d", "d-c", "d-a", "a-d"]
TIMES = pd.date_range("2024-01-13", periods=24, freq="h", name="time")
SPIKE = "a-c", TIMES[7]


def network():
    """Loads with one row per time, and the routing of a ring of four."""
    paths = {link: [link] for link in LINKS}
    paths |= {"a-c": ["a-b", "b-c"], "c-a": ["c-b", "b-a"], "b-d": ["b-a", "a-d"], "d-b": ["d-c", "c-b"]}
    routing = pd.DataFrame({flow: [float(link in path) for link in LINKS] for flow, path in paths.items()}, LINKS)
    rng = np.random.default_rng(0)
    trend = np.outer(2 + np.sin(np.arange(len(TIMES)) / 3), rng.uniform(1, 2, len(paths)))
    flows = pd.DataFrame(trend, TIMES, routing.columns)
    flows.loc[SPIKE[::-1]] += 5
    return (flows @ routing.T + rng.normal(0, 0.02, (len(TIMES), len(LINKS)))).round(4), routing
