"""Which flows moved: the root's model of one slot's deviations z.

    z = R b + U c + n,    b_f ~ Student-t with scale v_f,    c ~ N(0, Lambda),    n_l ~ N(0, noise_l)

Real noise belongs to flows, differs a thousandfold between them and has heavy tails, which (P1) does not assume. U
spans X, and c is what moves many series at once. A Student-t is a Gaussian whose variance D_ft is itself unknown, so
with S = R D R' + U Lambda U' + diag(noise), each slot repeats MacKay's fixed-point update:

    a = R' S^-1 z,    q = diag(R' S^-1 R),    size = D a,    D = (nu v + size^2) / (nu + D q)

The scales v, Lambda and the noise are learnt in the same way, from a sample of the slots.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from agents.answers.robust import mad
from agents.model.linear import from_triangles, outer_triangles
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask, Sparse

NU = 2.0
"""Degrees of freedom. Traffic has about such tails, and with 2 a flow's variance has no bound."""
LEARNING_ROUNDS, LEARNING_SLOTS, FEWEST_SLOTS, LEARNING_WORK = 7, 256, 32, 2e10
"""A round of learning takes as many slots as these operations allow, between the two limits."""
MOST_ROUNDS, STILL_MOVING, STANDS_OUT = 12, 1.5, 4
"""A slot is updated while some flow's variance is so many times its scale, and still changes by the first factor."""
START_FROM = 25
"""An entry of A starts its flow's variance off where its square is this many times the flow's uncertainty."""
FIRST_NOISE, LEAST_NOISE, GAP, LARGEST = 1e-2, 1e-5, 1e12, 1e4
"""In units of each row's own deviation: variances, and the size beyond which a slot would spoil the inverse."""
COMMON_FROM = 4
"""Where time explains the rows, a factor is admitted only if it varies this many times more than flows account for.
Otherwise it would swallow the large bursty flows, as X does."""
POOLED = 0.5
"""Each scale leans on the typical one by so many slots' worth, which keeps an unseen flow's from vanishing."""
BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Evidence:
    """(F, slots) each. `first` is before any variance was adapted to its slot, so it is linear in the deviations."""

    a: Array
    q: Array
    D: Array
    first_a: Array
    first_q: Array
    magnified: Array
    """What the sizes must be multiplied by, where a slot was too large to be taken as it is."""

    @property
    def sizes(self) -> Array:
        return self.D * self.a * self.magnified


class FlowModel:
    """Rows are in units of their own deviation. Without an R, each row is a flow and has no other noise."""

    def __init__(self, R: Sparse | None, U: Array, least_noise: Array, factors_first: bool) -> None:
        self.R, self.U, self.least_noise, self.factors_first = R, U, least_noise + LEAST_NOISE, factors_first
        self.noise, self.Lambda = self.least_noise + FIRST_NOISE * (R is not None), np.zeros((U.shape[1],) * 2)
        self.v: Array = np.full(len(U), 0.5)
        if R is not None:
            routes = csr_array(R.T)
            self._pairs = _pairs_of_links(routes)
            shares = csr_array(routes.multiply(routes).multiply(np.diff(csr_array(R).indptr)[None]))
            self.v = 0.5 / shares.max(axis=1).toarray().ravel()

    def learn(self, tree: Tree, Z: Array, A: Array) -> Collective[None]:
        wanted = (
            LEARNING_SLOTS if self.R is None else np.clip(LEARNING_WORK / len(Z) ** 3, FEWEST_SLOTS, LEARNING_SLOTS)
        )
        slots = np.unique(np.linspace(0, Z.shape[1] - 1, int(wanted)).astype(int))
        Z, gaps = np.clip(np.nan_to_num(Z[:, slots]), -LARGEST, LARGEST), np.isnan(Z[:, slots])
        D = self.v[:, None] + np.minimum(A[:, slots] ** 2, LARGEST**2 * self.v[:, None])
        if self.factors_first:
            self.Lambda = _robust_covariance(self.U.T @ Z)
        for done in range(1, MOST_ROUNDS + LEARNING_ROUNDS):
            w, precision, a, q = yield from self._solve(tree, Z, D, gaps)
            self._learn_factors(w, D)
            squares, shares, typical = (D * a) ** 2, D * q, np.median(self.v)
            fitted = (self.v * (squares / D).sum(axis=1) + POOLED * typical) / (shares.sum(axis=1) + POOLED)
            self.v = np.clip(fitted, 1e-3 * self.v, 1e3 * self.v)
            D = (NU * self.v[:, None] + squares) / (NU + shares)
            if self.R is not None:
                self.noise = np.clip(self.noise * (w * w).sum(axis=1) / precision.sum(axis=1), self.least_noise, None)
            if done >= LEARNING_ROUNDS and STILL_MOVING * np.median(self.v) > typical:
                break

    def _learn_factors(self, w: Array, D: Array) -> None:
        """One step of Fisher scoring on Lambda. With H = U' S^-1 U, a fitting model gives U' w a covariance of H."""
        if not (U := self.U).shape[1]:
            return
        typical = np.median(D, axis=1)
        if self.R is None:
            seen = U.T @ (U / (typical + self.noise)[:, None])
        else:
            seen = U.T @ np.linalg.solve((self._pairs.T @ typical).reshape(len(U), -1) + np.diag(self.noise), U)
        values, vectors = np.linalg.eigh(np.linalg.inv(seen) + self.Lambda)
        root = vectors * np.sqrt(np.maximum(values, np.finfo(float).eps * values.max()))
        excess = _robust_covariance(root.T @ (U.T @ w)) * COMMON_FROM ** (1 if self.factors_first else -1) - np.eye(
            len(root)
        )
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, self.Lambda).T) + excess)
        self.Lambda = root @ (vectors * np.maximum(values, 0)) @ vectors.T @ root.T

    def explain(self, tree: Tree, Z: Array, A: Array | None = None) -> Collective[Evidence]:
        """`A`, from (P1), is a start where many flows move at once."""
        Z, gaps, v = np.nan_to_num(Z), np.isnan(Z), self.v[:, None]
        magnified = np.maximum(np.abs(Z if self.R is None else np.abs(Z).max(axis=0, keepdims=True)) / LARGEST, 1.0)
        Z, D = Z / magnified, np.tile(v, Z.shape[1])
        a, q = yield from self.linear(tree, np.where(gaps, np.nan, Z))
        first_a, first_q = a.copy(), q.copy()
        wanted = (NU * v + (D * a) ** 2) / (NU + D * q)
        if A is not None:
            starts = (A / magnified) ** 2
            wanted = np.where((starts * q > START_FROM).any(axis=0) & (magnified == 1), v + starts, wanted)
        slots = np.arange(Z.shape[1])
        for _ in range(MOST_ROUNDS):
            larger = np.maximum(wanted, D[:, slots])
            moving = ((larger > STILL_MOVING * np.minimum(wanted, D[:, slots])) & (larger > STANDS_OUT * v)).any(axis=0)
            if not len(slots := slots[moving]):
                break
            D[:, slots] = now = wanted[:, moving]
            a[:, slots], q[:, slots] = (yield from self._solve(tree, Z[:, slots], now, gaps[:, slots]))[2:]
            wanted = (NU * v + (now * a[:, slots]) ** 2) / (NU + now * q[:, slots])
        return Evidence(a, q, D, first_a, first_q, magnified)

    def linear(self, tree: Tree, Z: Array) -> Collective[tuple[Array, Array]]:
        """a and q with every variance at its scale. The slots without gaps share one S."""
        Z, gaps, v = np.nan_to_num(Z), np.isnan(Z), self.v[:, None]
        own = np.flatnonzero(gaps.any(axis=0))
        if self.R is None:
            return (yield from self._solve(tree, Z, np.tile(v, Z.shape[1]), gaps))[2:]
        inverse = self._inverses(v, np.zeros((len(Z), 1), dtype=bool))[0]
        a, q = self.R.T @ (inverse @ Z), np.tile(self._pairs @ inverse.reshape(-1, 1), Z.shape[1])
        a[:, own], q[:, own] = (yield from self._solve(tree, Z[:, own], np.tile(v, len(own)), gaps[:, own]))[2:]
        return a, q

    def overlaps(self, flow: int, D: Array, gaps: Mask) -> Array:
        """R' S^-1 r_f, in one slot."""
        assert self.R is not None
        return self.R.T @ np.linalg.solve(
            self._covariances(D[:, None], gaps[:, None])[0], self.R @ (np.arange(len(D)) == flow)
        )

    def _covariances(self, D: Array, gaps: Mask) -> Array:
        L = len(self.U)
        S = np.ascontiguousarray((self._pairs.T @ D).T)
        S += (self.U @ self.Lambda @ self.U.T).ravel()
        S[:, :: L + 1] += self.noise + GAP * gaps.T
        return S.reshape(-1, L, L)

    def _inverses(self, D: Array, gaps: Mask) -> Array:
        return np.linalg.inv(self._covariances(D, gaps))

    def _solve(self, tree: Tree, Z: Array, D: Array, gaps: Mask) -> Collective[tuple[Array, Array, Array, Array]]:
        """For each slot S^-1 z and the diagonal of S^-1, and then a and q."""
        w, precision, q = np.empty(Z.shape), np.empty(Z.shape), np.empty(D.shape)
        width = max(BLOCK_ENTRIES // (len(Z) * (len(Z) if self.R is not None else 1 + len(self.Lambda))), 1)
        for block in (slice(start, start + width) for start in range(0, Z.shape[1], width)):
            if self.R is None:
                w[:, block], q[:, block] = self._by_woodbury(Z[:, block], D[:, block] + GAP * gaps[:, block])
            else:
                inverses = self._inverses(D[:, block], gaps[:, block])
                w[:, block] = (inverses @ Z[:, block].T[:, :, None])[:, :, 0].T
                precision[:, block] = np.einsum("tii->it", inverses)
                q[:, block] = self._pairs @ inverses.reshape(len(inverses), -1).T
            yield from tree.rest()
        q = np.maximum(q, 1 / GAP / D)
        return (w, q, w, q) if self.R is None else (w, precision, self.R.T @ w, q)

    def _by_woodbury(self, Z: Array, variances: Array) -> tuple[Array, Array]:
        """Without an R, S is diagonal plus low rank, so no L x L matrix is formed."""
        values, vectors = np.linalg.eigh(self.Lambda)
        kept = values > LEAST_NOISE
        B, W = self.U @ (vectors[:, kept] * np.sqrt(values[kept])), 1 / (variances + self.noise[:, None])
        if not (rank := B.shape[1]):
            return W * Z, W
        M = np.linalg.inv(from_triangles(W.T @ outer_triangles(B), rank) + np.eye(rank))
        common = B @ (M @ ((W * Z).T @ B)[:, :, None])[:, :, 0].T
        return W * (Z - common), W - W * W * ((B @ M) * B).sum(axis=2).T


def _pairs_of_links(routes: Sparse) -> Sparse:
    """(F, L L): row f is r_f r_f', so that both S and q are one sparse product."""
    (F, L), lengths = routes.shape, np.diff(routes.indptr)
    flows: Indices = np.repeat(np.arange(F), lengths**2)
    first, second = np.divmod(
        np.arange(len(flows)) - np.repeat(np.cumsum(lengths**2) - lengths**2, lengths**2), lengths[flows]
    )
    first, second = first + routes.indptr[flows], second + routes.indptr[flows]
    places = routes.indices[first].astype(np.int64) * L + routes.indices[second]
    pairs: Sparse = csr_array((routes.data[first] * routes.data[second], (flows, places)), shape=(F, L * L))
    return pairs


def _robust_covariance(M: Array) -> Array:
    """Of the rows. The directions come from the columns cut to a common length, and the sizes from medians."""
    lengths = np.linalg.norm(M, axis=0)
    tamed = M / np.maximum(lengths / (np.median(lengths) or 1.0), 1.0)
    vectors = np.linalg.eigh(tamed @ tamed.T)[1]
    return np.asarray((vectors * mad(vectors.T @ M) ** 2) @ vectors.T)
