"""How coarsely a sweep's messages may be rounded: so that it costs a small share of what the last sweep gained.

The sums that climb the tree are of residuals, and every sweep starts from the Q that the agents really got. So no
rounding outlasts the next sweep, and the steps shrink as the sweeps close in.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from agents.model.fixed_point import ERROR_VARIANCE
from agents.model.linear import column_dots, outer_triangles
from agents.types import Array

SHARE_OF_GAIN = 1e-3
LEAST_GAIN = 1e-9
"""Of lambda_nuclear^2. A gain below this is itself rounding."""
MOST_LAMBDAS = 1e5
"""In |Y|. Beyond this, an entry of Q could take more steps than a `FixedPoint` holds."""
PROBE_STEP = 1 / 64
"""Of a typical entry. A probe is only a guess at a direction."""
PROBE_NOISE = PROBE_STEP * sqrt(ERROR_VARIANCE)
"""Of lambda_nuclear^2: the length of the error in the sum E'E p, for a probe p."""
GRAM_STEP = 1 / 30
"""Of the ridge, or of a smaller diagonal. The columns' Gram matrices only set the length of a step."""


@dataclass(frozen=True)
class RoundingSteps:
    """For each column of these arrays."""

    Q: Array
    probes: Array
    EL: Array
    """E'L, and then E'E times the probes."""
    grams: Array


def steps_for(Q: Array, probes: int, weight: float, last_gain: float, agents: int, density: float) -> RoundingSteps:
    """An error d in a column of Q costs the fit |d|^2 size / 2, and one in E'L costs |d|^2 / (2 size), where the size
    is that column's singular value."""
    (T, rank), sizes = Q.shape, np.maximum(column_dots(Q, Q), LEAST_GAIN * weight)
    share = np.clip(abs(last_gain) / weight / weight, LEAST_GAIN, 1.0)
    unit = weight * sqrt(2 * SHARE_OF_GAIN * share / (ERROR_VARIANCE * T * max(rank, 1)))
    probed = np.full(probes, PROBE_STEP * weight * weight / sqrt(T * agents))
    diagonal = np.sqrt(np.minimum(density * sizes, weight))
    return RoundingSteps(
        Q=unit / np.sqrt(sizes),
        probes=np.array([PROBE_STEP / sqrt(T)]),
        EL=np.concatenate([unit * np.sqrt(density * sizes / agents), probed]),
        grams=GRAM_STEP / sqrt(agents * max(rank, 1)) * outer_triangles(diagonal[None])[0],
    )
