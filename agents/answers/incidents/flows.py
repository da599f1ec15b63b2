"""Which flows moved: the root's model of one slot's deviations z.

    z = R b + U c + n,    b_f ~ Student-t with scale v_f,    c ~ N(0, Lambda),    n_l ~ N(0, noise_l)

Real noise belongs to flows, differs a thousandfold between them and has heavy tails, none of which (P1) assumes. U
spans X, and c is what moves many series at once. A Student-t is a Gaussian whose variance D_f is itself unknown. So
with S = R D R' + U Lambda U' + diag(noise), each slot repeats MacKay's fixed-point update:

    a = R' S^-1 z,    q = diag(R' S^-1 R),    size = D a,    D = (nu v + size^2) / (nu + D q)

The scales v, Lambda and the noise are learnt in the same way, from a sample of the slots.
"""

from dataclasses import dataclass

import numpy as np

from agents.answers.incidents.covariance import GAP, Covariance, Slots, Solved
from agents.answers.robust import mad
from agents.network.collectives import Collective, Tree
from agents.types import Array, Mask

NU = 2.0
"""Degrees of freedom. Traffic has about such tails, and with 2 a flow's variance has no bound."""
LEAST_LEARNING, MOST_LEARNING = 7, 18
"""Rounds. Learning goes on past the first number only while the typical scale is still falling."""
FEWEST_SLOTS, MOST_SLOTS, LEARNING_WORK = 32, 256, 2e10
"""A round of learning takes as many slots as these operations allow, between the two limits."""
ROUNDS, ROUNDS_BY_FACTOR = 6, 12
"""For one slot. More rounds harden the choice between flows that explain it about equally well. That is right only
where X explains the rows and leaves little noise."""
STANDS_OUT, STILL_MOVING = 4, 1.5
"""A slot is updated while some flow's variance is so many times its scale, and still changes by the second factor."""
START_FROM = 5
"""A slot starts from A if an entry is this many standard deviations in size."""
FIRST_NOISE, LEAST_NOISE = 1e-2, 1e-5
"""Of a row's variance."""
LARGEST = 1e4
"""In standard deviations. A slot with a larger deviation would spoil the inverse, so it is scaled down."""
FACTOR_MARGIN = 4
"""Where time explains the rows, a factor must vary this many times more than is explained before it is admitted, or it
would swallow the large bursty flows as X does. Where X explains them, it gets so many times the room that it needs."""
POOLED = 0.1
"""Each scale leans on the typical one by so many slots' worth, which keeps an unseen flow's from vanishing."""
AS_GOOD, SAME_MOVE = 6.0, 0.5
"""Another flow stands in for one if it leaves the slot's chi-square no more than this much higher, and explains this
share of the same move."""
UNSEEN_BELOW = 1e-3
"""A flow is not seen in a slot where gaps leave less than this share of its usual precision."""


@dataclass(frozen=True)
class Evidence:
    """(F, slots) each."""

    a: Array
    q: Array
    D: Array
    common: Array
    """(L, slots): what the factors explain."""
    linear: Solved
    """With every variance at its scale, so that a is linear in the deviations."""
    magnified: Array
    """What the sizes must be multiplied by, where a slot was scaled down."""

    @property
    def sizes(self) -> Array:
        return self.D * self.a * self.magnified

    @property
    def seen(self) -> Mask:
        q = self.linear.q
        return np.asarray(q > UNSEEN_BELOW * np.maximum(q.max(axis=1, keepdims=True, initial=0), GAP**-0.5 / self.D))


class FlowModel:
    """Rows are in units of their own deviation."""

    def __init__(self, covariance: Covariance, least_noise: Array, factors_first: bool) -> None:
        self.S, self.least_noise, self.factors_first = covariance, least_noise + LEAST_NOISE, factors_first
        covariance.noise = self.least_noise + FIRST_NOISE * (covariance.R is not None)
        self.v = covariance.fair_shares()[:, None] / 2

    def learn(self, tree: Tree, whole: Slots, A: Array) -> Collective[None]:
        S, count = self.S, int(np.clip(LEARNING_WORK / self.S.work, FEWEST_SLOTS, MOST_SLOTS))
        slots = np.unique(np.linspace(0, A.shape[1] - 1, count).astype(int))
        sample = Slots(np.clip(whole.Z[:, slots], -LARGEST, LARGEST), whole.doubt[:, slots])
        D: Array = self.v + np.minimum(A[:, slots] ** 2, LARGEST**2 * self.v)
        if self.factors_first:
            S.Lambda = _robust_covariance(S.U.T @ sample.Z)
        for done in range(1, MOST_LEARNING + 1):
            solved = yield from S.solve(tree, sample, D)
            self._learn_factors(solved.w, np.median(D, axis=1))
            if S.R is not None:
                S.noise = np.maximum(S.noise * (solved.w**2).sum(axis=1) / solved.p.sum(axis=1), self.least_noise)
            typical = np.median(self.v)
            squares = self.v * (D * solved.a**2).sum(axis=1, keepdims=True)
            self.v = (squares + POOLED * typical) / ((D * solved.q).sum(axis=1, keepdims=True) + POOLED)
            D = self._next_variances(D, solved.a, solved.q)
            if done >= LEAST_LEARNING and STILL_MOVING * np.median(self.v) > typical:
                break

    def _learn_factors(self, w: Array, D: Array) -> None:
        """One step of Fisher scoring on Lambda. If the model fits, U'w has the covariance U' S^-1 U, here (C C')^-1."""
        S = self.S
        if not S.U.shape[1]:
            return
        values, vectors = np.linalg.eigh(S.noise_in_factors(D) + S.Lambda)
        C = vectors * np.sqrt(np.maximum(values, np.finfo(float).eps * values.max()))
        met = _robust_covariance(C.T @ S.U.T @ w) * (FACTOR_MARGIN if self.factors_first else 1 / FACTOR_MARGIN)
        values, vectors = np.linalg.eigh(np.linalg.solve(C, np.linalg.solve(C, S.Lambda).T) + met - np.eye(len(C)))
        S.Lambda = C @ (vectors * np.maximum(values, 0)) @ vectors.T @ C.T

    def _next_variances(self, D: Array, a: Array, q: Array) -> Array:
        return (NU * self.v + (D * a) ** 2) / (NU + D * q)

    def linear(self, tree: Tree, Z: Array) -> Collective[Solved]:
        return self.S.solve_alike(tree, Slots.of(Z), self.v)

    def explain(self, tree: Tree, given: Slots, A: Array | None = None) -> Collective[Evidence]:
        """`A`, from (P1), is a good start where many flows move at once."""
        sizes = np.abs(given.Z)
        magnified = np.maximum((sizes if self.S.R is None else sizes.max(axis=0, keepdims=True)) / LARGEST, 1.0)
        whole, slots = Slots(given.Z / magnified, given.doubt), np.arange(sizes.shape[1])
        D = np.tile(self.v, len(slots))
        linear = yield from self.S.solve_alike(tree, whole, self.v)
        w, a, q = linear.w.copy(), linear.a.copy(), linear.q.copy()
        wanted = self._next_variances(D, linear.a, linear.q)
        if A is not None:
            from_A = (np.abs(A) * np.sqrt(q) > START_FROM).any(axis=0) & (magnified == 1)
            wanted = np.where(from_A, self.v + A**2, wanted)
        for _ in range(ROUNDS_BY_FACTOR if self.factors_first else ROUNDS):
            low, high = np.minimum(wanted, D[:, slots]), np.maximum(wanted, D[:, slots])
            moving = ((high > STILL_MOVING * low) & (high > STANDS_OUT * self.v)).any(axis=0)
            if not len(slots := slots[moving]):
                break
            D[:, slots] = wanted[:, moving]
            solved = yield from self.S.solve(tree, whole.at(slots), D[:, slots])
            w[:, slots], a[:, slots], q[:, slots] = solved.w, solved.a, solved.q
            wanted = self._next_variances(D[:, slots], solved.a, solved.q)
        return Evidence(a, q, D, self.S.U @ (self.S.Lambda @ (self.S.U.T @ w)), linear, magnified)

    def stand_ins(self, flow: int, slot: int, evidence: Evidence, doubt: Array) -> list[int]:
        """The flows that could each explain this one's move about as well, the best first."""
        a, q, D = evidence.a[:, slot], evidence.q[:, slot], evidence.D[:, slot]
        overlaps, removed = self.S.overlaps(flow, D, doubt), max(D[flow] - self.v[flow, 0], 0.0)
        # Put the flow back to its scale, by Sherman and Morrison's formula.
        weight = removed / max(1 - removed * q[flow], np.finfo(float).eps)
        a, q, overlaps = a + weight * overlaps * a[flow], q + weight * overlaps**2, overlaps * (1 + weight * q[flow])
        gains = a * a / q
        near = np.flatnonzero((gains >= gains[flow] - AS_GOOD) & (overlaps**2 >= SAME_MOVE * q * q[flow]))
        return [other for other in near[np.argsort(-gains[near], kind="stable")].tolist() if other != flow]


def _robust_covariance(M: Array) -> Array:
    """Of the rows. The directions come from the columns cut to a common length, and the sizes from medians."""
    lengths = np.linalg.norm(M, axis=0)
    tamed = M / np.maximum(lengths / (np.median(lengths) or 1.0), 1.0)
    vectors = np.linalg.eigh(tamed @ tamed.T)[1]
    return np.asarray((vectors * mad(vectors.T @ M) ** 2) @ vectors.T)
