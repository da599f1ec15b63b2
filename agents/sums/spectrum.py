"""An upper bound on |W|_2, where W is the certificate's candidate with its columns scaled.

An estimate from below would prove nothing: at a stationary point Q spans an invariant subspace of E'E, so an
iteration started there returns lambda_nuclear whatever the truth.
"""

from dataclasses import dataclass
from math import inf, log, sqrt

import numpy as np

from agents.maths.linear import column_dots, dense, orthonormal, outside
from agents.node import Node
from agents.sums.stage import Procedure, ask, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

EXACT_ENTRIES = 4_000_000
"""The largest message, in numbers, that the exact norm may need."""
NEAR = 8
"""How many singular values beyond X's rank to report, if they are near the level."""
NEAR_FROM = 0.85
"""Of the level. A singular value below this is far enough from it to be left alone."""
LANCZOS_RUNS, LANCZOS_STEPS = 8, 600
RUN_FAILURE = 0.04
"""The chance that one Lanczos run misleads at one test. That all 8 do, at any of 120 tests, is under 1e-9."""
LANCZOS_STREAM = 1
"""Sets these random numbers apart from all others of the same seed, on which W depends."""


@dataclass(frozen=True)
class Spectrum:
    norm: float
    sizes: Array
    directions: Array
    """(T, k): W's leading right singular vectors outside the span of Q, if asked for, with their `sizes`."""
    leading: Array
    """Some of the largest singular values, where they are known exactly, with their right vectors. Never take them
    for all that are above the level."""
    leading_directions: Array


@stage()
def square_root(node: Node, arguments: Body, replies: list[Body]) -> Body:
    """W'W for the subtree, as `factor`' `factor` + `gram`: a factor while that is the smaller."""
    W = dense(node.work.E) * arguments["scale"]
    if len(W) <= node.columns:
        # Any rotation has the same Gram matrix, and this one does not show which row is which.
        W = np.linalg.eigh(W @ W.T)[1].T @ W
    factor = np.vstack([W, *(reply["factor"] for reply in replies)])
    grams = [reply["gram"] for reply in replies if reply["gram"] is not None]
    if grams or len(factor) > node.columns:
        return {"factor": factor[:0], "gram": sum(grams, factor.T @ factor)}
    return {"factor": factor, "gram": None}


@stage()
def multiply(node: Node, arguments: Body, replies: list[Body]) -> Body:
    """W'W V. Every agent also learns how many random starts the run has used, so that any later root knows."""
    W, state = node.work.E, node.state
    state.random_starts = max(state.random_starts, arguments["starts"], *(reply["starts"] for reply in replies))
    return {**total({"product": W.T @ (W @ arguments["V"])}, replies), "starts": state.random_starts}


def is_exact(survey: Survey) -> bool:
    return min(survey.rows, survey.columns) * survey.columns <= EXACT_ENTRIES


def measure(node: Node, survey: Survey, scale: Array, Q: Array, wanted: int, level: float) -> Procedure[Spectrum]:
    """`level` is the norm below which nobody cares how far below."""
    if not is_exact(survey):
        return (yield from _lanczos(node, scale, Q, level))
    found = yield from ask(square_root(scale=scale))
    factor, gram = found["factor"], found["gram"]
    values, vectors = np.linalg.eigh(factor @ factor.T if gram is None else gram)
    # With gaps, a cut's messages grow with the square of this count. Without, it can take every value in excess.
    count = max(Q.shape[1] + NEAR, 0 if survey.gaps else np.count_nonzero(values > level**2))
    near = np.flatnonzero(values > (NEAR_FROM * level) ** 2)[::-1][:count]
    leading = np.sqrt(values[near])
    above = leading, np.ascontiguousarray(factor.T @ vectors[:, near] / leading if gram is None else vectors[:, near])
    norm = sqrt(values.max(initial=0.0))
    if not wanted:
        return Spectrum(norm, np.zeros(0), Q[:, :0], *above)
    basis = orthonormal(Q)
    if gram is None:
        vectors, sizes, _ = np.linalg.svd(outside(basis, factor.T), full_matrices=False)
    else:
        values, vectors = np.linalg.eigh(outside(basis, outside(basis, gram).T))
        sizes, vectors = np.sqrt(np.maximum(values[::-1], 0.0)), vectors[:, ::-1]
    return Spectrum(norm, sizes[:wanted], np.ascontiguousarray(vectors[:, :wanted]), *above)


def _lanczos(node: Node, scale: Array, Q: Array, level: float) -> Procedure[Spectrum]:
    """Split W'W into blocks on and off the span of Q, and bound each.

    The block off Q is bounded by Lanczos runs from random starts: after k steps a run falls short by more than a
    fraction e with probability at most 1.648 sqrt(T) exp(-sqrt(e) (2 k - 1)) (Kuczynski and Wozniakowski, 1992).
    That holds only for starts on which W does not depend. An estimate's direction may become a column of Q, so no
    start is ever used twice.
    """

    def apply(V: Array) -> Procedure[Array]:
        found = yield from ask(multiply(V=V * scale[:, None], starts=node.state.random_starts))
        return np.asarray(found["product"] * scale[:, None])

    basis, T = orthonormal(Q), len(Q)
    image = yield from apply(basis)
    on = float(np.linalg.eigvalsh(basis.T @ image).max(initial=0.0))
    across = float(np.linalg.svd(outside(basis, image), compute_uv=False).max(initial=0.0))
    if basis.shape[1] == T:
        return Spectrum(sqrt(on), np.zeros(0), Q[:, :0], np.zeros(0), Q[:, :0])
    V = outside(basis, _fresh_start(node))
    V /= np.linalg.norm(V, axis=0)
    before, beta = np.zeros_like(V), np.zeros(LANCZOS_RUNS)
    alphas, betas, first_run = [], [], []
    upper, slack = inf, node.options.tolerance / 2
    for step in range(1, LANCZOS_STEPS + 1):
        first_run.append(V[:, 0].copy())
        product = outside(basis, (yield from apply(V)))
        alphas.append(column_dots(product, V))
        product = outside(basis, product - alphas[-1] * V - beta * before)
        beta = np.linalg.norm(product, axis=0)
        betas.append(beta)
        before, V = V, product / np.where(beta > 0, beta, 1.0)
        if step % max(5, 5 * (step // 50)) and step < LANCZOS_STEPS:
            continue
        off = float(np.linalg.eigvalsh(_tridiagonals(alphas, betas)).max())
        shortfall = (log(1.648 * sqrt(T) / RUN_FAILURE) / (2 * step - 1)) ** 2
        if shortfall < 1:
            bound = off / (1 - shortfall)
            upper = (on + bound) / 2 + sqrt(((on - bound) / 2) ** 2 + across**2)
            floor = max(level**2, (on + off) / 2 + sqrt(((on - off) / 2) ** 2 + across**2))
            # Once the norm is plainly too large, a tighter bound on it would not make a proof either.
            if upper - floor <= max(slack * floor, (floor - level**2) / 2):
                break
    values, vectors = np.linalg.eigh(_tridiagonals(alphas, betas)[0])
    direction = orthonormal(np.stack(first_run, axis=1) @ vectors[:, -1:])
    size = np.sqrt(np.maximum(values[-1:], 0.0))[: direction.shape[1]]
    return Spectrum(sqrt(upper), size, direction, np.zeros(0), Q[:, :0])


def _fresh_start(node: Node) -> Array:
    node.state.random_starts += 1
    seed = np.random.SeedSequence(node.options.seed, spawn_key=(LANCZOS_STREAM, node.state.random_starts))
    return np.random.default_rng(seed).standard_normal((node.columns, LANCZOS_RUNS))


def _tridiagonals(alphas: list[Array], betas: list[Array]) -> Array:
    """The lower triangle of each run's Lanczos matrix."""
    steps = np.arange(len(alphas))
    matrices = np.zeros((LANCZOS_RUNS, len(steps), len(steps)))
    matrices[:, steps, steps] = np.transpose(alphas)
    matrices[:, steps[1:], steps[:-1]] = np.transpose(betas)[:, :-1]
    return matrices
