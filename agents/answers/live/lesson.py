"""The root's part in learning: from a sample of everyone's past, the model that the next slots are judged by.

It is the model of `solve`, from `incidents/`. Every agent keeps a copy, so that any of them can take over as the root.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from agents.answers.incidents.covariance import Covariance, Slots
from agents.answers.incidents.flows import FlowModel
from agents.answers.incidents.paths import Entries, Paths
from agents.answers.incidents.picture import units_of
from agents.answers.incidents.significance import Scale, credit, flow_deviations, standardised
from agents.answers.incidents.slot_scores import Distances
from agents.answers.live.forecast import Weights
from agents.answers.live.subspace import leading
from agents.answers.robust import mad, quantiles
from agents.messages import Message, Sum
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask

LEAST_READINGS = 16
"""A row with fewer deviations in the sample is not judged yet."""
CLIP_AT, PASSES = 4.0, 12
"""The subspace starts from a fit in which no cell counts as further off than so many of its row's residuals."""
DEVIATION_ERROR = 2.0
"""Over the root of the number of slots."""
ALIKE = np.ones((1, 1))
"""The unit of every flow, where flows are compared. Without a routing, that is each row's own deviation, as it is in
`solve` once the rows are scaled."""
BURSTY_FROM = 3, 12
"""As in `significance`. It is less than a whole table needs, since the first lessons have few slots and a later one
can undo the choice."""
FACTORS_FIRST_FROM = 0.8
"""If the subspace holds this share of the deviations' variance, it explains the rows better than time does."""


class Sample(Message):
    """One agent's rows, in the slots that the root asked for."""

    rows: Indices
    deviations: Array
    doubt: Array
    least_deviations: Array
    from_the_period: Array
    """In more slots than the others, since it costs the root little."""
    R: Entries | None


class Samples(Sum):
    each: tuple[Sample, ...]


class Distance(Message):
    """A slot's score is its distance over the typical one."""

    distances: Distances
    rows: Mask
    typical: float

    @classmethod
    def fit(cls, Z: Array) -> "Distance | None":
        rows = np.count_nonzero(Z == Z, axis=1) >= LEAST_READINGS
        if not rows.any():
            return None
        Z = Z[rows][:, ~np.isnan(Z[rows]).all(axis=0)]
        distances = Distances.fit(Z, for_itself=False)
        return cls(distances, rows, float(quantiles(distances.of(Z))) or 1.0)

    def of(self, Z: Array) -> Array:
        return self.distances.of(Z[self.rows]) / self.typical


class Lesson(Message):
    weights: Weights
    learnt: Mask
    """The rows that it speaks of. The others count as gaps."""
    unit: Array
    noise: Array
    L: Array
    L_weights: Array
    """Where tracking starts: see `Subspace.starting_at`."""
    Lambda: Array
    factors_first: bool
    v: Array
    deviations: Array
    """By flow: its scale, shared out among flows of one path, and its measured deviation over the model's."""
    threshold: float
    bursty: bool
    from_the_usual: Distance | None
    from_the_period: Distance | None


class Stack:
    """Puts the agents' rows together."""

    def __init__(self, rows: Iterable[Indices], total: int) -> None:
        self._rows, self._total = np.concatenate(list(rows)), total

    def of(self, parts: Iterable[Array | Indices], absent: float = np.nan) -> Array:
        """`absent` stands in the rows of the agents that are."""
        present = np.concatenate(list(parts))
        whole = np.full((self._total, *present.shape[1:]), absent)
        whole[self._rows] = present
        return whole


def learn(
    tree: Tree, samples: Sequence[Sample], weights: Weights, shape: tuple[int, int], memory: float
) -> Collective[Lesson | None]:
    """`shape` is the numbers of rows and of flows, and `memory` how many of the last slots the subspace goes by."""
    rows, flows = shape
    stack = Stack((one.rows for one in samples), rows)
    Z, least = stack.of(one.deviations for one in samples), stack.of((one.least_deviations for one in samples), 0.0)
    learnt = np.count_nonzero(Z == Z, axis=1) >= LEAST_READINGS
    Z[~learnt] = np.nan
    unit = units_of(Z, least)[:, None]
    paths = Paths.of([sample.R for sample in samples if sample.R], np.arange(rows), flows, unit)
    if not learnt.any() or not paths.twins:
        return None
    sample = Slots.of(Z / unit, stack.of((one.doubt for one in samples), 0.0))
    # The rank must suit the rows that were read. Else the subspace could hold any move of a few rows.
    basis, variances, share = _subspace(sample.Z[learnt, -max(round(memory), 3 * LEAST_READINGS) :])
    L = np.zeros((rows, basis.shape[1]))
    L[learnt] = basis

    factors_first = share > FACTORS_FIRST_FROM
    model = FlowModel(Covariance(paths.R, L), (least >= unit[:, 0]) * 1.0, factors_first)
    yield from model.learn(tree, sample, np.zeros((len(paths.twins), Z.shape[1])))
    evidence = yield from model.explain(tree, sample)
    z, seen = np.abs(standardised(evidence, model.v, ALIKE)), evidence.seen
    deviations = flow_deviations(z, seen)
    z /= deviations
    # The threshold allows for the error of a deviation from the whole sample, and a flow may have had less of it.
    errors = 1 + DEVIATION_ERROR / np.sqrt(np.maximum(seen.sum(axis=1, keepdims=True), LEAST_READINGS))
    deviations = deviations * errors / errors.min()
    scale = Scale.of(z, z * credit(evidence), seen, paths.R is not None, BURSTY_FROM)

    sizes = np.array([[len(twins)] for twins in paths.twins])
    return Lesson(
        weights=weights,
        learnt=learnt,
        unit=unit[:, 0],
        noise=model.S.noise,
        L=L,
        L_weights=variances * Z.shape[1],
        Lambda=model.S.Lambda,
        factors_first=factors_first,
        v=paths.for_all_flows(model.v / sizes * seen.any(axis=1, keepdims=True), flows)[:, 0].astype(float),
        deviations=paths.for_all_flows(deviations, flows)[:, 0].astype(float),
        threshold=scale.threshold,
        bursty=scale.bursty,
        from_the_usual=Distance.fit(Z),
        from_the_period=Distance.fit(stack.of(one.from_the_period for one in samples)),
    )


def _subspace(Z: Array) -> tuple[Array, Array, float]:
    """As `leading`, but of the cells without their incidents; and the share of a typical row's variance in it."""
    tame = np.clip(Z, -CLIP_AT, CLIP_AT)
    for _ in range(PASSES):
        L, variances = leading(tame)
        fitted = L @ (L.T @ tame)
        limit = CLIP_AT * quantiles(np.abs(Z - fitted))[:, None]
        tame = fitted + np.clip(Z - fitted, -limit, limit)
    spreads = mad(Z)
    return (
        L,
        variances,
        1 - float(np.nan_to_num(quantiles(mad(Z - fitted)[spreads > 0] / spreads[spreads > 0]), nan=1)) ** 2,
    )
