"""Telling the observations from the routing matrix in a .mat or .npz file that holds both."""

from pathlib import Path

import numpy as np
from scipy import sparse

from readers.formats import read_table
from readers.table import ReadOptions
from readers.tables.arrays import list_variables
from scenarios.data.common import Remarks, listing
from scenarios.errors import InputError


def choose_variables(
    observations: object, routing: object, variable: str | None, routing_variable: str | None, remarks: Remarks
) -> tuple[str | None, str | None]:
    """Fill in the variables where the choice is plain. Where one stays None, the reader chooses or refuses."""
    if not (_has_variables(observations) and _has_variables(routing) and _same_file(observations, routing)):
        if variable is None and (pair := _readings_and_routing(observations, remarks)):
            variable = pair[0]
        if routing_variable is None and (pair := _readings_and_routing(routing, remarks)):
            routing_variable = pair[1]
        return variable, routing_variable

    assert isinstance(observations, Path)
    sides = {name: sum(side > 1 for side in shape) for name, shape in list_variables(observations).items()}
    matrices, vectors = ([name for name in sides if sides[name] == count] for count in (2, 1))
    if variable is None and routing_variable is None and (pair := _readings_and_routing(observations, remarks)):
        return pair
    if routing_variable is None and len(others := [name for name in matrices if name != variable]) == 1:
        routing_variable = others[0]
    if variable is None and len(others := [name for name in matrices if name != routing_variable] or vectors) == 1:
        variable = others[0]
    if variable is None or routing_variable is None or variable == routing_variable:
        raise InputError(
            f"{observations.name} is both the observations and the routing. Set data.variable and "
            f"data.routing_variable to two of its variables: {listing(sides, 12)}"
        )
    return variable, routing_variable


def routing_beside(observations: object, variable: str | None) -> tuple[str, tuple[int, ...]] | None:
    """The name and shape of the routing matrix that the observations' own file holds, if it plainly holds one."""
    pair = _readings_and_routing(observations, Remarks())
    if pair is None or pair[0] != variable:
        return None
    assert isinstance(observations, Path)
    return pair[1], tuple(list_variables(observations)[pair[1]])


def _has_variables(source: object) -> bool:
    return isinstance(source, Path) and source.suffix.lower() in (".mat", ".npz")


def _same_file(first: object, second: object) -> bool:
    return isinstance(first, Path) and isinstance(second, Path) and first.resolve() == second.resolve()


def _readings_and_routing(source: object, remarks: Remarks) -> tuple[str, str] | None:
    """The file's two matrices, if exactly one of them, the second, is all zeros and ones. Sizes would not tell."""
    if not isinstance(source, Path) or not _has_variables(source):
        return None
    matrices = [name for name, shape in list_variables(source).items() if sum(side > 1 for side in shape) == 2]
    if len(matrices) != 2:
        return None
    first, second = (_is_binary(source, name) for name in matrices)
    if first == second:
        return None
    readings, routing = matrices[::-1] if first else matrices
    remarks.notes.append(f"{source.name}: {readings!r} is taken as the readings, since {routing!r} holds only 0 and 1")
    return readings, routing


def _is_binary(path: Path, name: str) -> bool:
    try:
        values = read_table(path, ReadOptions(variable=name)).values
    except InputError:  # Reported, with the user's options, if this variable is the one chosen.
        return False
    return bool(np.isin(values.data if sparse.issparse(values) else values, (0, 1)).all())
