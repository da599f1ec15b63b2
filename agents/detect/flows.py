"""Which flows moved: the root's model of one slot's deviations z.

    z = R b + F c + n,    b_f ~ Student-t with scale v_f,    c ~ N(0, I),    n_l ~ N(0, noise_l)

Real noise belongs to flows, differs a thousandfold between them and has heavy tails, none of which (P1) assumes. F c is
what moves many links at once. A Student-t is a Gaussian whose variance D_f is itself unknown. So with
S = R D R' + F F' + diag(noise), each slot repeats MacKay's fixed-point update:

    a = R' S^-1 z,    q = diag(R' S^-1 R),    size = D a,    D = (nu v + size^2) / (nu + D q)

Only the few flows that stand out get a D other than v. So S is inverted once, and each slot updates it by a low rank.

A group of flows may also move as one. That is a further column of R, and a larger scale for each of its flows. It
competes with the explanation by single flows, and the one with more evidence wins.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from agents.detect.scales import SMALLEST
from agents.detect.views import BLOCK_CELLS
from agents.network.collectives import Collective, Tree
from agents.series.robust import CLIP_AT
from agents.types import Array, Indices, Sparse

NU = 2.0
"""Degrees of freedom. Traffic has about such tails, and with 2 a flow's variance has no bound."""
LEARNING_ROUNDS = 12
CALM = 4.0
"""In standard deviations. A slot with a clearer move than this counts for less in learning."""
ROUNDS = 12
"""At most, for one slot."""
STANDS_OUT = 3.0
"""In standard deviations. A flow whose move is this clear gets a variance of its own."""
STILL_MOVING = 1.5
"""A slot is updated while some flow's variance changes by this factor."""
CARRIED = 0.5
"""A flow is expected to move by this share of its last move, since that either goes on or is undone."""
FIRST_NOISE = 1e-2
LEAST_NOISE = 1e-5
"""Of a link's variance."""
POOLED = 0.1
"""Each scale leans on the typical one by so many slots' worth, which keeps an unseen flow's from vanishing."""
SURPRISE = 4.0
"""Minus the logarithm of the chance that a given flow or group stands out in a slot."""
UNEVEN = 1.0
"""By this share of its part, a flow may differ from the others of its group."""
TRIED = 2
"""So many groups are tried at a time, the likeliest first."""
ALONE = 0.75
"""A move of which one flow has this share is that flow's, and not its group's."""
GAP = 1e6
"""A missing reading is one with so much noise that it says nothing."""
AS_GOOD = 6.0
SAME_MOVE = 0.5
"""Another flow stands in for one if it leaves the slot's chi-square at most `AS_GOOD` higher, and explains this share
of the same move."""


class Precision(NamedTuple):
    """S^-1 with D = v, and its q."""

    P: Array
    q: Array


@dataclass(frozen=True)
class Explanation:
    """Of one slot."""

    z: Array
    doubt: Array
    """Further noise of single links, as a variance."""
    moved: Indices
    raised: Array
    """The flows that stand out, and by how much their variances exceed v."""
    groups: tuple[int, ...] = ()


class Moves(NamedTuple):
    sizes: Array
    variances: Array
    """Of the sizes."""
    standing_out: Array
    """The sizes, but 0 for the other flows."""
    w: Array
    """S^-1 z."""
    evidence: float


class FlowModel:
    """Links are in units of their own deviation."""

    def __init__(self, R: Sparse, v: Array, noise: Array, F: Array, shares: Sparse | None = None) -> None:
        """`shares` is (flows, groups). The groups are numbered after the flows."""
        self.R, self.v, self.noise, self._paths = R, v, noise, csr_array(R.T)
        self._shares = csr_array((0, len(v)) if shares is None else shares.T)
        P = np.linalg.inv((R @ diags_array(v) @ self._paths).toarray() + F @ F.T + np.diag(noise))
        self._paths = csr_array(vstack([self._paths, self._shares @ self._paths]))
        height = max(16 * BLOCK_CELLS // len(P), 1)
        blocks = (self._paths[first : first + height] for first in range(0, self._paths.shape[0], height))
        self.whole = Precision(
            P, np.concatenate([paths.multiply(paths @ P).sum(axis=1) for paths in blocks]) + SMALLEST
        )
        self._last: tuple[Array, Precision] = np.zeros(len(P)), self.whole
        self._asked: tuple[Explanation, Array, Array, Array] | None = None
        """The last slot that `stand_ins` was asked about, and what its moves leave of P, q and a."""

    @classmethod
    def learnt(cls, tree: Tree, R: Sparse, F: Array, Z: Array, least_noise: Array) -> Collective[Self]:
        """From the deviations of some slots. Each scale is set so that `a` varies as much as the model expects."""
        model, gaps = cls(R, _fair_shares(R) / 2, least_noise + FIRST_NOISE, F), np.isnan(Z)
        for _ in range(LEARNING_ROUNDS):
            yield from tree.rest()
            (P, q), W = model.whole, model.whole.P @ np.nan_to_num(Z)
            for slot in np.flatnonzero(np.any(gaps, axis=0)):
                gap = gaps[:, slot]
                W[:, slot] -= P[:, gap] @ np.linalg.solve(P[np.ix_(gap, gap)], W[gap, slot])
            squares = (model._paths @ W) ** 2 / q[:, None]
            # A large move shows in the `a` of many flows, so its whole slot counts for less.
            weights = 1 / np.maximum(squares.max(axis=0) / CALM**2, 1) ** 2
            met, read = np.minimum(squares, CLIP_AT**2) @ weights, ~gaps @ weights
            v = (model.v**2 * q * met + POOLED * np.median(model.v)) / (model.v * q * read.mean() + POOLED)
            met = np.minimum(W**2 / np.diag(P)[:, None], CLIP_AT**2) @ weights / np.maximum(read, 1 / GAP)
            model = cls(R, v, np.maximum(model.noise * met, least_noise + LEAST_NOISE), F)
        return model

    def precision(self, doubt: Array) -> Precision:
        if not np.array_equal(doubt, self._last[0]):
            (P, q), links = self.whole, np.flatnonzero(doubt)
            lost = np.linalg.solve(np.linalg.cholesky(np.diag(1 / doubt[links]) + P[np.ix_(links, links)]), P[links]).T
            self._last = (
                doubt,
                Precision(P - lost @ lost.T, np.maximum(q - ((self._paths @ lost) ** 2).sum(axis=1), q / GAP)),
            )
        return self._last[1]

    def _dense(self, flows: Indices, P: Array) -> Array:
        """(2, flows, links): their paths, and those times P."""
        paths, dense = self._paths, np.zeros((2, len(flows), len(P)))
        for place, (start, stop) in enumerate(paths.indptr[flows[:, None] + [0, 1]].tolist()):
            links, loads = paths.indices[start:stop], paths.data[start:stop]
            dense[0, place, links], dense[1, place] = loads, loads @ P[links]
        return dense

    def explain(self, z: Array, doubt: Array, expected: Array) -> tuple[Explanation, Moves]:
        """`expected` is the size of each flow's last moves."""
        (P, q), flows = self.precision(doubt), len(self.v)
        extra, left = np.concatenate([(CARRIED * expected) ** 2, np.zeros(len(q) - flows)]), z
        (slot, moves), claimed = self._fitted(z, doubt, extra), np.zeros(flows, dtype=bool)
        while True:
            gains = (a := self._paths @ (P @ left)) ** 2 / q
            gains[flows:][list(slot.groups)] = 0
            # A group that explains far less than some flow does is not worth a trial.
            hopeful = np.flatnonzero(gains[flows:] >= max(CALM**2, gains[:flows].max() / 2))
            rivals = []
            for group in hopeful[np.argsort(-gains[flows + hopeful])[:TRIED]].tolist():
                size, shares = a[flows + group] / q[flows + group], self._shares[[group]].toarray()[0]
                wider = extra + np.r_[(UNEVEN * size * shares) ** 2, size**2 * (np.arange(len(q) - flows) == group)]
                fitted = self._fitted(z, doubt, wider)
                own = np.abs(fitted[1].standing_out[shares > 0])
                if fitted[1].evidence - SURPRISE > moves.evidence and own.max() < ALONE * own.sum():
                    rivals.append((fitted[1].evidence, group, wider, shares > 0, fitted))
            if not rivals:
                return slot, moves
            _, group, extra, members, (better, moves) = max(rivals, key=lambda rival: rival[0])
            slot, claimed = replace(better, groups=(*slot.groups, group)), claimed | members
            left = z - self.R @ (moves.standing_out * claimed)

    def _fitted(self, z: Array, doubt: Array, extra: Array) -> tuple[Explanation, Moves]:
        """`extra` is added to the scales of the flows and the groups."""
        (P, q), flows = self.precision(doubt), len(self.v)
        v, w = np.concatenate([self.v, 1 / GAP / self.whole.q[flows:]]), (plain := P @ z)
        a, moved, evidence = self._paths @ w, (foreseen := np.flatnonzero(extra * q > 1)), 0.0
        raised, D, kept, dense = extra[moved], v.copy(), q.copy(), self._dense(moved, P)
        for done in range(ROUNDS):
            if len(moved):
                paths, through = dense
                G = through @ paths.T
                C = np.linalg.inv(G + np.diag(1 / raised))
                w = plain - (C @ (paths @ plain)) @ through
                a, D[moved], kept[moved] = self._paths @ w, v[moved] + raised, (G * C).sum(axis=1) / raised
            wanted = (NU * (v + extra)[moved] + (D[moved] * a[moved]) ** 2) / (NU + D[moved] * kept[moved])
            wanted, gains = np.maximum(wanted, v[moved] * (1 + 1 / GAP)), a * a / q
            gains[moved] = gains[flows:] = 0
            # One flow after another, the likeliest first, or shorter ones would share its move.
            new = np.flatnonzero(gains > STANDS_OUT**2)
            new = new[np.argsort(-gains[new])[: 1 + (len(moved) - len(foreseen)) // 4]]
            if done == ROUNDS - 1 or not (len(new) or (np.abs(np.log(wanted / D[moved])) > np.log(STILL_MOVING)).any()):
                break
            moved, raised = np.concatenate([moved, new]), np.concatenate([wanted - v[moved], gains[new] / q[new]])
            dense = np.concatenate([dense, self._dense(new, P)], axis=1)
        if len(moved):
            occam = np.log(raised).sum() - np.linalg.slogdet(C)[1]
            evidence = (z @ (plain - w) - occam) / 2 - SURPRISE * (len(moved) - len(foreseen))
        sizes, out = D * a, np.zeros(len(D))
        out[moved] = sizes[moved]
        if out[flows:].any():
            shared = out[flows:] @ self._shares
            sizes[:flows], out[:flows] = sizes[:flows] + shared, out[:flows] + shared
        variances = D * np.maximum(1 - D * kept, 0)
        return Explanation(z, doubt, moved, raised), Moves(sizes[:flows], variances[:flows], out[:flows], w, evidence)

    def stand_ins(self, flow: int, slot: Explanation) -> list[int]:
        """The flows that could each explain this one's move about as well, the best first. Ask a slot at a time."""
        P, q = self.precision(slot.doubt)
        if self._asked is None or self._asked[0] is not slot:
            paths, through = self._dense(slot.moved, P)
            lost = np.linalg.inv(np.linalg.cholesky(through @ paths.T + np.diag(1 / slot.raised))) @ through
            left = q - ((self._paths @ lost.T) ** 2).sum(axis=1)
            self._asked = slot, lost, left, self._paths @ (P @ slot.z - lost @ slot.z @ lost)
        (_, lost, left, a), ((path,), (through,)) = self._asked, self._dense(np.array([flow]), P)
        overlaps, raised = self._paths @ (through - lost @ path @ lost), slot.raised[slot.moved == flow].sum()
        # The flow's own variance is put back to v, which is an update of rank one.
        back = overlaps * raised / max(1 - raised * overlaps[flow], 1 / GAP**2)
        q = np.maximum(left + back * overlaps, q / GAP)
        a, overlaps = a + back * a[flow], overlaps + back * overlaps[flow]
        gains = a * a / q
        near = np.flatnonzero(
            ((gains >= gains[flow] - AS_GOOD) & (overlaps**2 >= SAME_MOVE * q * q[flow]))[: len(self.v)]
        )
        return [other for other in near[np.argsort(-gains[near], kind="stable")].tolist() if other != flow]


def _fair_shares(R: Sparse) -> Array:
    """For each flow, the most variance that leaves as much for every other flow on each of its rows."""
    rows = csr_array(R)
    return np.asarray(1 / rows.power(2).multiply(np.diff(rows.indptr)[:, None]).max(axis=0).toarray().ravel())
