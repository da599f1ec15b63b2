"""Masked sums on a path of agents, against exact arithmetic."""

from math import fsum
from typing import Annotated

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agents.messages import PrivacyError, Sum, joined
from agents.network.collectives import Tree
from agents.network.masked_sums import MaskedSums
from agents.network.masks import Masks
from agents.saving import UnsavableError, save
from agents.types import Array, Indices, Mask


class Mixed(Sum):
    number: float
    count: int
    matrix: Array
    single: Array
    whole: Indices
    flags: Mask
    absent: Array | None = None


class One(Sum):
    values: Array


class Highest(Sum):
    value: Annotated[float, max]


class Listed(Sum):
    values: Annotated[Array, joined]


class Reports(Sum):
    each: tuple[float, ...]


def masks_of(count):
    keys = [X25519PrivateKey.generate() for _ in range(count)]
    public = {n: key.public_key().public_bytes_raw() for n, key in enumerate(keys)}
    return [Masks(n, key, public) for n, key in enumerate(keys)]


class Path:
    def __init__(self, count):
        self.trees, self.sent = [Tree() for _ in range(count)], []
        for n, (tree, masks) in enumerate(zip(self.trees, masks_of(count), strict=True)):
            tree.build(n - 1 if n else None, [n + 1] if n + 1 < count else [])
            tree.masked_sums = MaskedSums(masks)

    def sum(self, terms):
        running, results = dict(enumerate(tree.reduce(own) for tree, own in zip(self.trees, terms, strict=True))), {}
        while running:
            for n in list(running):
                try:
                    next(running[n])
                except StopIteration as ended:
                    results[n] = ended.value
                    del running[n]
                for to, message in self.trees[n].outbox:
                    self.trees[to].inbox.setdefault(n, []).append(message)
                    if n == len(self.trees) - 1:
                        self.sent.append(message.digits)
                self.trees[n].outbox.clear()
        return results[0]


@pytest.mark.parametrize("agents", [3, 7, 40])
def test_totals_keep_their_digits_however_the_scales_jump(agents):
    random, path = np.random.default_rng(agents), Path(agents)
    for exponent in (0, 0, 1, 9, -6, -6, -7, 100, -100, 0):
        units, columns = 10.0**exponent * np.array([1e-20, 1, 0, 1e20]), int(random.choice([3, 4]))
        terms = [
            Mixed(
                random.normal() * units[1],
                int(random.integers(-(2 ** random.integers(40)), 5)),
                (random.normal(size=(5, 4)) * units * 10.0 ** random.integers(3))[:, :columns],
                (random.normal(size=6) * 10.0 ** (exponent // 4)).astype(np.float32),
                random.integers(-200, 200, (2, 2)),
                random.random(9) < 1 / agents,
            )
            for _ in range(agents)
        ]
        total = path.sum(terms)
        for name, bits in (("number", 52), ("matrix", 52), ("single", 23)):
            stack = np.array([np.atleast_1d(getattr(term, name)) for term in terms], float)
            error = np.abs(getattr(total, name) - np.apply_along_axis(fsum, 0, stack))
            assert (error <= 2 * agents * 2.0**-bits * np.abs(stack).max(axis=1).sum(axis=0)).all()
        assert total.count == sum(term.count for term in terms) and total.absent is None
        assert (total.whole == sum(term.whole for term in terms)).all()
        assert (total.flags == np.any([term.flags for term in terms], axis=0)).all()


def test_terms_just_below_the_rings_limit_do_not_wrap():
    path = Path(4)
    for value in (*(np.nextafter(2.0**power, 0) for power in range(12)), -(2.0**12), 2.0**14):
        assert path.sum([One(np.full(2, value))] * 4).values == pytest.approx(4 * value, rel=1e-15)


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_term_that_is_not_finite_gives_no_number(bad):
    path = Path(3)
    assert np.isnan(path.sum([One(np.ones(2)), One(np.array([1.0, bad])), One(np.ones(2))]).values).all()
    assert (path.sum([One(np.ones(2))] * 3).values == 3).all()


def test_a_leaf_sends_noise_and_never_the_same_twice():
    path = Path(3)
    for _ in range(2):
        path.sum([One(np.ones(4000))] * 3)
    first, second = (digits for digits in path.sent if len(digits) > 4000)
    for digits in (first, second, first - second):
        counts = np.bincount(digits, minlength=256)
        assert ((counts - counts.mean()) ** 2 / counts.mean()).sum() < 450  # 255, give or take 23.


@pytest.mark.parametrize("agents", [3, 4, 5, 9])
def test_masks_cancel_over_everyone_and_over_no_smaller_group(agents):
    words = np.zeros((agents, 2), np.uint64)
    for masks, own in zip(masks_of(agents), words, strict=True):
        masks.add_to(own)
    groups = (np.arange(1, 2**agents)[:, None] >> np.arange(agents) & 1).astype(np.uint64)
    assert (groups @ words).any(axis=1).tolist() == [True] * (2**agents - 2) + [False]


@pytest.mark.parametrize("own", [Highest(1.0), Listed(np.ones(2)), Reports((1.0,))])
def test_what_is_no_sum_is_refused(own):
    with pytest.raises(PrivacyError, match="not a sum"):
        Path(3).sum([own] * 3)


def test_two_agents_get_no_masks_and_keys_cannot_be_saved():
    with pytest.raises(PrivacyError, match="3 agents"):
        masks_of(2)
    with pytest.raises(UnsavableError, match="masked_sums"):
        save(Path(3).trees[0])
