"""The norm that a private run proves is never below the true one, and is near it when little is lost."""

import numpy as np
import pytest

from agents.network.collectives import Tree, alone
from agents.supervision.masked_gram import masked_gram


def bound(W, rows, error):
    total = alone(masked_gram(Tree(), W, rows, 1, error))
    return total.norm_at_most(np.sqrt(max(np.linalg.eigvalsh(total.gram.whole())[-1], 0)))


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (9, 200)])
@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_the_bound_is_sound_and_tight(shape, unit):
    random = np.random.default_rng(0)
    for decay in (1, 0.1):
        W = random.normal(size=shape) * decay ** np.arange(shape[0])[:, None] * unit
        norm = np.linalg.norm(W, 2)
        for error, within in ((None, 1e-7), (1e-5, 1e-5), (1.0, 1.0), (1e3, 10.0), (1e-30, 10.0)):
            assert 1 - 1e-14 < bound(W, len(W), error and error * norm**2) / norm < 1 + within


def test_a_span_that_is_missed_is_still_counted():
    W = np.random.default_rng(0).normal(size=(40, 200))
    assert bound(W, 1, None) > np.linalg.norm(W, 2)
