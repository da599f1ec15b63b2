from pathlib import Path

import numpy as np
from scipy import sparse

from scenarios.schema import scenario_from_dict


def scenario(problem, *overrides):
    return scenario_from_dict({"problem": problem}, Path.cwd(), overrides)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_same(first, second):
    """Bit for bit, apart from the notes on how each was read."""
    for name in ("problem", "row_labels", "column_labels", "flow_labels"):
        assert getattr(first, name) == getattr(second, name)
    assert (first.network.names, first.network.neighbours) == (second.network.names, second.network.neighbours)
    assert first.extras.keys() == second.extras.keys()
    pairs = [(getattr(first, name), getattr(second, name)) for name in ("Y", "R", "owners", "row_scale")]
    pairs += [(first.network.positions, second.network.positions)]
    pairs += [(first.extras[name], second.extras[name]) for name in first.extras]
    for ours, theirs in pairs:
        assert type(ours) is type(theirs)
        if sparse.issparse(ours):
            np.testing.assert_array_equal(ours.indices, theirs.indices)
        if ours is not None:
            assert (ours.shape, dense(ours).tobytes()) == (theirs.shape, dense(theirs).tobytes())
