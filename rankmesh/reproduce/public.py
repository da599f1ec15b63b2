"""Finding and reading the public data sets, as their publishers wrote them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from readers.formats import read_table
from readers.table import ReadOptions
from scenarios.dataset import Array
from scenarios.errors import InputError

ABILENE = "SAND_TM_Estimation_Data.mat"
PLANETLAB = "PlanetLabData_1"
POWDER = "single_tx.csv"
_SOURCES = {
    ABILENE: "It is published with Kolaczyk's Statistical Analysis of Network Data, and mirrored at "
    "https://github.com/colehawkins/Robust-Streaming-Tensor-Factorization",
    PLANETLAB: "It is at https://github.com/uofa-rzhu3/NetLatency-Data",
    POWDER: "It is from the University of Utah's POWDER testbed, and mirrored at "
    "https://github.com/mhrafi66/wireless_localization_frs_uofu with the receivers' coordinates. Save those beside "
    "it as receivers.csv, with the columns receiver,latitude,longitude",
}


@dataclass(frozen=True)
class Traffic:
    flows: Array
    """(F, T)."""
    R: Array
    link_names: tuple[str, ...]
    flow_names: tuple[str, ...]


def find(folder: Path | None, name: str) -> Path | None:
    return min((path for path in folder.rglob(name) if path.is_file()), default=None) if folder else None


def where_to_get(name: str) -> str:
    return f"{name} was not found. {_SOURCES[name]}. Put it anywhere under a folder, and name that with --data."


def read_abilene(path: Path) -> Traffic:
    """With a link from each router to itself for its own flow, which makes the paper's 41 links."""
    flows, R = (read_table(path, ReadOptions(variable=name)).values for name in ("X", "A"))
    labels = loadmat(path, squeeze_me=True, variable_names=["odnames", "edgenames"])
    names, links = ([str(name).strip() for name in np.ravel(labels.get(key, []))] for key in ("odnames", "edgenames"))
    if R.shape != (len(links), len(names)) or flows.shape[1] != len(names) or np.isnan(flows).any():
        raise InputError(f"{path} is not the published file: its X, A, odnames and edgenames do not fit. Get it again")
    own = [f for f, name in enumerate(names) if len(set(name.split("-"))) == 1]
    # The rows of A are in the alphabetical order of the links, not in that of `edgenames`.
    link_names = (*sorted(links), *(names[f] for f in own))
    return Traffic(np.ascontiguousarray(flows.T), np.vstack([R, np.eye(len(names))[own]]), link_names, tuple(names))


def read_latencies(path: Path) -> Array:
    """A host's zero to itself is no measurement."""
    times: Array = read_table(path, ReadOptions(missing=(0,))).values
    if times.shape[0] != times.shape[1]:
        raise InputError(f"{path} is not the published file, which is a square matrix. Get it again")
    return times
