"""An upper bound on |W|_2, for a matrix whose rows are spread over the agents.

An estimate from below would prove nothing: at a stationary point Q spans an invariant subspace of E'E, so an
iteration started there returns lambda_nuclear whatever the truth.
"""

from collections.abc import Callable
from dataclasses import replace
from math import hypot, inf, log, sqrt

import numpy as np

from agents.messages import Message, Sum
from agents.model.fixed_point import is_worth_packing
from agents.model.gram import Gram
from agents.model.linear import column_dots, dense, largest_eigenvalues, orthonormal, outside
from agents.model.problem import Survey
from agents.model.rounded_gram import RoundedGram, step_for
from agents.network.collectives import Collective
from agents.supervision.masked_gram import masked_gram
from agents.supervision.node import Node
from agents.types import Array, Matrix

EXACT_ENTRIES = 4_000_000
"""The largest message, in numbers, that the exact norm may need."""
ROUNDING_SHARE = 0.1
"""Of the tolerance: about what the rounding of that message may add to the bound on the norm."""
ROUNDED_TOLERANCE = 3e-5
"""Below this tolerance, a factor in float32 would add more than that share."""
NEAR = 8
"""So many singular values beyond X's rank are reported."""
NEAR_FROM = 0.85
"""But only those that reach this share of lambda_nuclear."""
LANCZOS_RUNS = 8
LANCZOS_STEPS = 600
TEST_EVERY = 5
RUN_FAILURE = 0.04
"""The chance that one Lanczos run misleads at one test. That all 8 do, at any of 120 tests, is under 1e-9."""
LANCZOS_STREAM = 1
"""Sets these random numbers apart from all others of the same seed, on which W depends."""


class Spectrum(Message):
    norm: float
    sizes: Array
    directions: Array
    """(T, k): W's leading right singular vectors outside the span of Q, if asked for, with their `sizes`."""
    leading: Array
    leading_directions: Array
    """Some of the largest singular values, where they are known exactly, and their right vectors."""


class Vectors(Sum):
    V: Array


def is_exact(survey: Survey) -> bool:
    return min(survey.rows, survey.columns) * survey.columns <= EXACT_ENTRIES


def measure_spectrum(node: Node, W: Matrix, directions: int) -> Collective[Spectrum]:
    tree = node.tree
    if is_exact(node.survey):
        return (yield from _from_gram(node, dense(W), directions))

    def times_gram(V: Array) -> Collective[Array]:
        tree.send_down(Vectors(V))
        return (yield from tree.reduce(Vectors(W.T @ (W @ V)))).V

    # Every agent counts, so that whoever is the root next knows which starts are used.
    node.random_starts += 1
    if tree.parent is None:
        return tree.send_down((yield from _lanczos(node, times_gram)))
    while isinstance(message := (yield from tree.receive(tree.parent, Message)), Vectors):
        yield from times_gram(message.V)
    assert isinstance(message, Spectrum)
    return tree.send_down(message)


def _from_gram(node: Node, W: Array, wanted: int) -> Collective[Spectrum]:
    tree, survey, tolerance = node.tree, node.survey, node.local.options.tolerance
    # The norm matters only if it is near lambda_nuclear, and no norm is above that of the data.
    size = min(node.lambdas.lambda_nuclear, survey.norm)
    error = 2 * ROUNDING_SHARE * tolerance * size * size if tolerance >= ROUNDED_TOLERANCE and size else None

    def bounded(gram: Gram, norm_at_most: Callable[[float], float]) -> Spectrum:
        spectrum = _exact(node, gram, wanted)
        return replace(spectrum, norm=norm_at_most(spectrum.norm))

    if tree.is_private:
        total = yield from masked_gram(tree, W, survey.rows, survey.agents, error)
        return (yield from tree.broadcast(Spectrum, lambda: bounded(total.gram, total.norm_at_most)))
    if error is None or not (node.single and is_worth_packing(survey)):
        return (yield from tree.decide(Gram.of(W), Spectrum, lambda gram: _exact(node, gram, wanted)))
    own = RoundedGram.of(W, step_for(error, survey.columns, survey.agents))
    return (yield from tree.decide(own, Spectrum, lambda total: bounded(total.gram(), total.norm_at_most)))


def _exact(node: Node, gram: Gram, wanted: int) -> Spectrum:
    factor, square, Q, level = gram.factor, gram.square, node.sweeps.Q, node.lambdas.lambda_nuclear
    small, count = factor @ factor.T if square is None else square, Q.shape[1] + NEAR
    values, vectors = largest_eigenvalues(small, count)
    # With gaps, a cut's messages grow with the square of this count. Without, it can take every value in excess.
    if not node.survey.gaps and len(values) < len(small) and values[0] > level * level:
        values, vectors = np.linalg.eigh(small)
    singular = np.sqrt(np.maximum(values, 0.0))
    count = max(count, 0 if node.survey.gaps else int(np.count_nonzero(singular > level)))
    near = np.flatnonzero(singular > NEAR_FROM * level)[::-1][:count]
    leading, norm = singular[near], float(singular.max(initial=0.0))
    V = np.ascontiguousarray(factor.T @ vectors[:, near] / leading if square is None else vectors[:, near])
    if not wanted:
        return Spectrum(norm, leading[:0], V[:, :0], leading, V)
    basis = orthonormal(Q)
    if square is None:
        # The small Gram matrix picks the directions, so only those need an SVD.
        along_Q = factor @ basis
        left = largest_eigenvalues(small - along_Q @ along_Q.T, wanted)[1][:, -wanted:]
        vectors, sizes, _ = np.linalg.svd(outside(basis, factor.T @ left), full_matrices=False)
    else:
        values, vectors = np.linalg.eigh(outside(basis, outside(basis, square).T))
        sizes, vectors = np.sqrt(np.maximum(values[::-1], 0.0)), vectors[:, ::-1]
    return Spectrum(norm, sizes[:wanted], np.ascontiguousarray(vectors[:, :wanted]), leading, V)


def _lanczos(node: Node, times_gram: Callable[[Array], Collective[Array]]) -> Collective[Spectrum]:
    """Split W'W into blocks on and off the span of Q, and bound each.

    The block off Q is bounded by Lanczos runs from random starts: after k steps a run falls short by more than a
    fraction e with probability at most 1.648 sqrt(T) exp(-sqrt(e) (2 k - 1)) (Kuczynski and Wozniakowski, 1992).
    That holds only for starts on which W does not depend. An estimate's direction may become a column of Q, so no
    start is ever used twice.
    """
    basis, T, level = orthonormal(node.sweeps.Q), node.local.columns, node.lambdas.lambda_nuclear
    # A product overflows to infinity, where a power would raise.
    allowed = level * level
    image, nothing = (yield from times_gram(basis)), (np.zeros(0), basis[:, :0])
    on = float(np.linalg.eigvalsh(basis.T @ image).max(initial=0.0))
    across = float(np.linalg.svd(outside(basis, image), compute_uv=False).max(initial=0.0))
    if basis.shape[1] == T:
        return Spectrum(sqrt(on), *nothing, *nothing)

    def with_off_block(off: float) -> float:
        return (on + off) / 2 + hypot((on - off) / 2, across)

    V = outside(basis, _fresh_start(node))
    V /= np.linalg.norm(V, axis=0)
    before, beta = np.zeros_like(V), np.zeros(LANCZOS_RUNS)
    alphas, betas, first_run, upper = [], [], [], inf
    for step in range(1, LANCZOS_STEPS + 1):
        first_run.append(V[:, 0].copy())
        product = outside(basis, (yield from times_gram(V)))
        alphas.append(column_dots(product, V))
        product = outside(basis, product - alphas[-1] * V - beta * before)
        beta = np.linalg.norm(product, axis=0)
        betas.append(beta)
        before, V = V, product / np.where(beta > 0, beta, 1.0)
        # A test costs the cube of the steps so far, so later ones are a tenth of those steps apart.
        if step % (TEST_EVERY * max(1, step // (10 * TEST_EVERY))) and step < LANCZOS_STEPS:
            continue
        off = float(np.linalg.eigvalsh(_tridiagonals(alphas, betas)).max())
        shortfall = (log(1.648 * sqrt(T) / RUN_FAILURE) / (2 * step - 1)) ** 2
        if shortfall < 1:
            upper, lower = with_off_block(off / (1 - shortfall)), max(allowed, with_off_block(off))
            # Once the norm is plainly too large, a tighter bound on it would not make a proof either.
            if upper - lower <= max(node.local.options.tolerance * lower, lower - allowed) / 2:
                break
    values, vectors = np.linalg.eigh(_tridiagonals(alphas, betas)[0])
    direction = orthonormal(np.stack(first_run, axis=1) @ vectors[:, -1:])
    return Spectrum(sqrt(upper), np.sqrt(np.maximum(values[-1:], 0.0))[: direction.shape[1]], direction, *nothing)


def _fresh_start(node: Node) -> Array:
    seed = np.random.SeedSequence(node.local.options.seed, spawn_key=(LANCZOS_STREAM, node.random_starts))
    return np.random.default_rng(seed).standard_normal((node.local.columns, LANCZOS_RUNS))


def _tridiagonals(alphas: list[Array], betas: list[Array]) -> Array:
    """The lower triangle of each run's Lanczos matrix."""
    steps = np.arange(len(alphas))
    matrices = np.zeros((LANCZOS_RUNS, len(steps), len(steps)))
    matrices[:, steps, steps] = np.transpose(alphas)
    matrices[:, steps[1:], steps[:-1]] = np.transpose(betas)[:, :-1]
    return matrices
