import numpy as np
import pytest
from scipy.sparse import csr_array

from agents.detect.flows import GAP, FlowModel


@pytest.mark.parametrize("seed", range(5))
def test_updates_of_low_rank_match_a_plain_inverse(seed):
    random = np.random.default_rng(seed)
    R, F = random.random((8, 14)) * (random.random((8, 14)) < 0.4) + np.eye(8, 14), random.normal(size=(8, 2))
    v, noise, doubt = random.uniform(0.1, 1, 14), random.random(8), np.array([0, GAP, 0.5, 0, 0, 0, 0, 0])
    z = random.normal(size=8) + 40 * R[:, 3] - 25 * R[:, 6]
    slot, moves = FlowModel(csr_array(R), v, noise, F).explain(z, doubt, np.zeros(14))
    D = v + np.bincount(slot.moved, slot.raised, 14)
    inverse = np.linalg.inv(R * D @ R.T + F @ F.T + np.diag(noise + doubt))
    assert {3, 6} <= set(slot.moved.tolist())
    np.testing.assert_allclose(moves.sizes, D * (R.T @ inverse @ z), atol=1e-6)
    np.testing.assert_allclose(moves.variances[slot.moved], (D - D**2 * np.diag(R.T @ inverse @ R))[slot.moved], 1e-4)
