"""Hiding readings the way that the real gaps lie, and sorting gaps by how much is known around them."""

import numpy as np

from agents.types import Array, Indices, Mask

HIDDEN_SHARE = 0.15
"""At most this share of a row is hidden, and of the slots."""
TIMES_THE_GAPS = 5
"""Nor is more hidden than this multiple of what is missing."""
DISTANCES = (1, 2, 4, 16)
"""A gap's kind is by which of these the nearest reading in its row is within."""
KINDS = 2 * (len(DISTANCES) + 1) + 1


def hide(Y: Array, empty_slots: Mask, seed: int, agent: int) -> Mask:
    """Runs as long as the row's own gaps. Where whole slots are empty, all agents hide the same further slots."""
    hidden, random = np.zeros(Y.shape, dtype=bool), np.random.default_rng([seed, agent + 1])
    for row, gaps in zip(hidden, np.isnan(Y) & ~empty_slots, strict=True):
        row |= _runs_like(gaps, random)
    hidden |= _runs_like(empty_slots, np.random.default_rng([seed, 0]), least=1)
    return _among_readings(hidden, Y)


def hide_anywhere(Y: Array, length: float, seed: list[int]) -> Mask:
    """Runs of this length in any row, for when the rows with gaps have too few readings to spare."""
    hidden, random, columns = np.zeros(Y.shape, dtype=bool), np.random.default_rng(seed), Y.shape[1]
    run = round(length)
    for row in np.flatnonzero(random.random(len(Y)) < HIDDEN_SHARE * columns / run):
        start = random.integers(columns - run + 1)
        hidden[row, start : start + run] = True
    return _among_readings(hidden, Y)


def _among_readings(hidden: Mask, Y: Array) -> Mask:
    """Every row keeps a reading."""
    hidden = hidden & ~np.isnan(Y)
    return np.asarray(hidden & (hidden != ~np.isnan(Y)).any(axis=1, keepdims=True))


def _runs_like(gaps: Mask, random: np.random.Generator, least: int = 0) -> Mask:
    edges, runs = np.flatnonzero(np.diff(gaps, prepend=False, append=False)), np.zeros(len(gaps), dtype=bool)
    if len(edges):
        lengths = np.minimum(edges[1::2] - edges[::2], max(int(2 * HIDDEN_SHARE * len(gaps)), 1))
        count = min(HIDDEN_SHARE * len(gaps), TIMES_THE_GAPS * gaps.sum()) / lengths.mean()
        chosen = random.choice(lengths, max(int(count + random.random()), least))
        # One run to each stretch of the row, so that even a few meet all kinds of time.
        for stretch, length in enumerate(chosen):
            start = int((stretch + random.random()) / len(chosen) * (len(gaps) - length + 1))
            runs[start : start + length] = True
    return runs


def kinds_of(Y: Array, empty_slots: Mask, mirrored: Mask) -> Indices:
    """For each cell, a number below `KINDS`. Slots with no reading at all, and cells with a mirror, are set apart."""
    slots, far = np.arange(Y.shape[1]), 2 * Y.shape[1] + max(DISTANCES)
    before = np.maximum.accumulate(np.where(np.isnan(Y), -far, slots), axis=1)
    after = np.minimum.accumulate(np.where(np.isnan(Y), far, slots)[:, ::-1], axis=1)[:, ::-1]
    distances = np.searchsorted(DISTANCES, np.minimum(slots - before, after - slots))
    return np.where(mirrored, KINDS - 1, distances + (len(DISTANCES) + 1) * empty_slots)
