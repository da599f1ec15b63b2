"""From link loads to each flow's course, up to a constant: the flow model shares out the deviations from the baselines.

Where a few factors explain the links better than their own past does, as in the paper's generator, the baselines are
fixed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from agents.detect.baselines import SLOPE_GAINS, Baselines, followed
from agents.detect.cells import Doubt
from agents.detect.floods import LEAST_FLOWS, Groups
from agents.detect.flows import GAP, Explanation, FlowModel
from agents.detect.paths import Paths
from agents.detect.scales import BY_FACTORS_BELOW, LEAST_READINGS, PRECISION, SMALLEST
from agents.messages import Message
from agents.model.findings import Incident
from agents.network.collectives import Collective, Tree
from agents.series.robust import CLIP_AT, interpolated, mad, noise_of, quantiles
from agents.shard import RouterMap
from agents.types import Array, Mask, Sparse

MOST_SLOTS = 512
"""That the model is learnt from."""
LARGEST = 1e3
"""In standard deviations. A slot with a larger deviation would spoil the sums, so it is scaled down."""
MOST_RANK = 8
ROWS_PER_FACTOR = 3
CLEANINGS = 3
"""With factors, moves may be in every slot. So many times they are found, taken out, and the model is learnt again."""
BURSTY_FROM = 0.01
BY_CHANCE = 2
"""Traffic is bursty if most links lie beyond three deviations in that share of their slots, and in so many more."""
BUSY_SHARE = 0.25
EMPTY = 0.01
"""A link is down below this share of that quantile of its loads, unless that is less than one count."""
TYPICAL_SHARE = 0.1
"""Of the median flow's variance, added to each flow's, so that an idle flow's ripples are not significant."""
UNSEEN_BELOW = 1e-3
"""A flow is not seen in a slot whose gaps leave less than this share of what the links say of it."""
REST_AFTER = 2e6
"""Flows times slots."""


class Model(Message):
    """What the root has learnt, by link and by flow. It holds under any routing of the same flows."""

    learnt: Mask
    """The links that it speaks of. The others count as gaps."""
    unit: Array
    noise: Array
    F: Array
    v: Array
    """Shared out among the flows of one path."""
    level: Array
    """The links' baselines, if there are factors."""
    floor: Array
    """A link that carries less is down. Minus infinity for one that is not always busy."""
    slope_gain: float
    bursty: bool

    @property
    def rank(self) -> int:
        return int(self.F.shape[1])


@dataclass(frozen=True)
class Courses:
    flows: Array
    """(flows and groups, slots). NaN where a flow is not seen, and for all but the first of those that share a path."""
    doubt: Doubt
    explanations: list[Explanation]
    after: Baselines


def learn(tree: Tree, Y: Array, R: Sparse, resolution: Array, A: Sparse | None = None) -> Collective[Model | None]:
    """A is that of (P1), if it was solved. None if there is too little to learn from."""
    tried = {gain: (Y - followed(np.nan_to_num(interpolated(Y)), gain))[:, 1:] for gain in SLOPE_GAINS}
    Z = tried[slope_gain := min(tried, key=lambda gain: np.nansum(np.log(mad(tried[gain]) + SMALLEST)))]
    learnt, slots = np.count_nonzero(Z == Z, axis=1) >= LEAST_READINGS, np.flatnonzero(~np.isnan(Z).all(axis=0))
    paths, Z[~learnt] = Paths(R), np.nan
    if not learnt.any() or not paths.twins:
        return None
    unit = np.maximum(np.nan_to_num(mad(Z)), resolution * learnt)[:, None]
    # A link that is constant has only the others to go by.
    unit[unit == 0] = np.median(unit[unit > 0]) if unit.any() else np.nanmax(np.abs(Z)) / LARGEST or 1.0
    beyond = (np.abs(Z) > CLIP_AT * unit).sum(axis=1) - BURSTY_FROM * np.count_nonzero(Z == Z, axis=1)

    slots = slots[np.unique(np.linspace(0, len(slots) - 1, MOST_SLOTS).astype(int))]
    level, known = np.nan_to_num(quantiles(Y)), 0.0 if A is None else R @ A[:, slots + 1].toarray()
    centred = np.where(learnt[:, None], Y[:, slots + 1] - level[:, None], np.nan) / unit
    factors, left = _factors((centred - known / unit)[learnt])
    by_factors = quantiles(left * unit[learnt, 0] / [noise_of(row) for row in Y[learnt]]) < BY_FACTORS_BELOW
    F = np.zeros((len(Z), factors.shape[1] if by_factors else 0))
    F[learnt] = factors[:, : F.shape[1]]

    sample = (centred if by_factors else Z[:, slots] / unit).clip(-LARGEST, LARGEST)
    scaled, coarse = paths.R.multiply(1 / unit).tocsr(), (resolution >= unit[:, 0]) * 1.0
    flows = yield from FlowModel.learnt(tree, scaled, F, sample - by_factors * known / unit, coarse)
    for _ in range(CLEANINGS if by_factors else 0):
        calm = sample.copy()
        for z in calm.T:
            z -= scaled @ flows.explain(np.nan_to_num(z), GAP * np.isnan(z), 0 * flows.v)[1].standing_out
        flows = yield from FlowModel.learnt(tree, scaled, F, calm, coarse)
    low = quantiles(Y, BUSY_SHARE)
    floor = np.where(learnt & (low * EMPTY > resolution), EMPTY * low, -np.inf)
    v = paths.for_all_flows(flows.v / [len(twins) for twins in paths.twins])
    return Model(
        learnt, unit[:, 0], flows.noise, F, v, level, floor, slope_gain, bool(np.median(beyond[learnt]) > BY_CHANCE)
    )


def _factors(Z: Array) -> tuple[Array, Array]:
    """Those of the cells, once the ones far from them have been pulled in; and what they leave of each row."""
    tame = np.nan_to_num(Z.clip(-(limit := CLIP_AT * mad(Z)[:, None]), limit))
    rank = min(MOST_RANK, min(Z.shape) // ROWS_PER_FACTOR)
    for _ in range(MOST_RANK):
        U = np.linalg.eigh(tame @ tame.T)[1][:, len(Z) - rank :]
        fitted = U @ (U.T @ tame)
        limit = CLIP_AT * mad(Z - fitted)[:, None]
        tame = fitted + np.nan_to_num(np.clip(Z - fitted, -limit, limit))
    return CLIP_AT * U * (U.T @ tame).std(axis=1), mad(Z - fitted) / np.maximum(1 - (U**2).sum(axis=1), PRECISION)


class Tomograph:
    """Under one routing."""

    def __init__(self, model: Model, R: Sparse, routers: RouterMap | None) -> None:
        self.model, self.paths, self.typical = model, Paths(R), float(np.median(model.v[model.v > 0]))
        v, scaled = self.paths.summed(model.v), self.paths.R.multiply(1 / model.unit[:, None]).tocsr()
        self.groups = Groups(routers, model.v)
        shares = self.paths.sums @ self.groups.shares
        self._flows = FlowModel(scaled, np.where(v > 0, v, self.typical), model.noise, model.F, shares)
        self._members = csr_array(1.0 * (shares > 0).T)

    def courses(self, tree: Tree, Y: Array, before: Baselines) -> Collective[Courses]:
        model, flows, firsts, explanations = self.model, self._flows, self.paths.firsts, []
        if model.rank:
            before = Baselines(model.level, np.zeros(len(Y)), np.zeros(len(Y)), np.zeros(before.flows.shape), 0.0)
        now, groups, q = (
            before.in_units(model.unit, firsts),
            slice(self.paths.flows, None),
            flows.whole.q[: len(firsts)],
        )
        courses = np.full((Y.shape[1], sum(self.groups.shares.shape)), np.nan)
        variances = np.full(courses.shape, np.inf)
        # A course lacks the part of its flow's noise that the links do not show, but a move that stands out has it.
        hidden = flows.v * np.maximum(1 - flows.v * q, 0) + TYPICAL_SHARE * self.typical
        for t, y in enumerate(np.where(model.learnt, Y.T / model.unit, np.nan)):
            gap, now = np.isnan(y), now.started(y, flows.R)
            z, doubt = np.where(gap, 0.0, y - now.links), np.where(gap, GAP, np.minimum(now.errors, GAP))
            scale = max(np.abs(z).max() / LARGEST, 1 + now.unsettled * bool(model.slope_gain))
            found, moves = flows.explain(z / scale, doubt, now.flows[-1])
            course, left = now.flows[0] + moves.sizes * scale, flows.precision(doubt).q
            courses[t, firsts], courses[t, groups] = (
                np.where(left[: len(q)] > UNSEEN_BELOW * q, course, np.nan),
                self._members @ course,
            )
            variances[t, firsts] = moves.variances * scale**2 + (scale - 1) ** 2 * flows.v + hidden
            # A group's sum counts only in a slot that the group explains best, or in which most of its flows stand out.
            standing = self._members @ (1.0 * (moves.standing_out != 0))
            moving = (2 * standing > np.diff(self._members.indptr)) & (standing >= LEAST_FLOWS)
            moving[list(found.groups)] = True
            variances[t, groups][moving] = scale**2 / left[len(q) :][moving] + TYPICAL_SHARE * self.typical
            now = now if model.rank else now.after(found, moves, flows, gap, model.slope_gain)
            explanations.append(found)
            if (t + 1) % max(int(REST_AFTER / len(firsts)), 1) == 0:
                yield from tree.rest()
        after = replace(now, links=now.links * model.unit, slopes=now.slopes * model.unit, flows=before.flows.copy())
        after.flows[:, firsts], doubts = now.flows, Doubt(np.sqrt(variances.T), self.typical**0.5, model.bursty)
        return Courses(courses.T.copy(), doubts, explanations, after)

    def described(self, incident: Incident, slot: Explanation) -> Incident:
        paths = self.paths
        if incident.flow >= paths.flows:
            load = paths.R @ (paths.sums @ self.groups.shares[:, [incident.flow - paths.flows]]).toarray()[:, 0]
        elif (place := paths.place.get(incident.flow)) is not None:
            load, others = paths.path(place), self._flows.stand_ins(place, slot)
            incident = replace(incident, alternatives=paths.alternatives(incident.flow, others))
        else:
            return incident
        clarity = np.abs(load) / self.model.unit
        return replace(
            incident, row=int(np.argmax(shown if (shown := clarity * (slot.doubt < GAP)).any() else clarity))
        )
