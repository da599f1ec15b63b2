"""A reading that stays exactly the same for far longer than its row ever does: a stuck sensor, or at 0 an outage."""

from math import log

import numpy as np

from agents.answers.robust import mad, noise_of
from agents.messages import Message
from agents.types import Array

SHORTEST, TIMES_LONGER = 6, 5
"""In slots, and as a multiple of the length that nine in ten of the row's runs keep to."""
BY_CHANCE = 1e-6
"""At most this likely, given how often the row repeats a reading."""
MOST_ALIKE, LEAST_RUNS = 3, 12
"""A value that a row keeps returning to is its resting state. So is any, in a row with fewer changes than this."""
IDLE_SHARE = 0.75
"""A link that is at 0 for more than this share of the time is idle, and not out."""
RARELY_REPEATS = 0.05
"""In a row with a finer resolution than this implies, being stuck is an incident even at a plausible value."""
OUTLIER_FROM = 6
"""In standard deviations."""
RIDGE = 1e-9


class Stuck(Message):
    row: int
    start: int
    end: int
    at_zero: bool
    in_itself: bool
    """Whether it is an incident, however near the value is to the usual."""


def stuck_runs(row: Array, number: int, zero: float) -> list[Stuck]:
    """`zero` is what a reading of 0 has become in this row's units."""
    slots = np.flatnonzero(~np.isnan(row))
    starts = np.flatnonzero(np.diff(row[slots], prepend=np.nan) != 0)
    lengths, values = np.diff(starts, append=len(slots)), row[slots[starts]]
    if len(starts) < LEAST_RUNS or lengths.max() < SHORTEST:
        return []
    long = lengths >= max(SHORTEST, TIMES_LONGER * np.quantile(lengths, 0.9, method="lower"))
    repeats, runs = ((lengths[~long] - 1).sum() + 1) / (lengths[~long].sum() + 2), []
    for run in np.flatnonzero(long & ((lengths - 1) * log(repeats) + log(len(slots)) < log(BY_CHANCE))):
        alike, at_zero = long & (values == values[run]), bool(np.isclose(values[run], zero, 1e-12, 0))
        # A row that dies is at 0 once. Zero is no reading of a row that otherwise keeps well away from it.
        others = row[slots][np.repeat(~alike, lengths)]
        aloof = at_zero and np.quantile(np.abs(others - zero), RARELY_REPEATS) > OUTLIER_FROM * noise_of(others)
        idle = at_zero and lengths[alike].sum() > IDLE_SHARE * len(slots) and not (aloof and alike.sum() == 1)
        if alike.sum() <= MOST_ALIKE and not idle:
            first, last = slots[starts[run]], slots[starts[run] + lengths[run] - 1]
            runs.append(
                Stuck(number, int(first), int(last), at_zero, bool(aloof if at_zero else repeats < RARELY_REPEATS))
            )
    return runs


def against_the_others(row: Array, sound: Array, signals: Array) -> tuple[Array, float]:
    """The row less what `signals` predict of it, as learnt where it is `sound`; and the error of that prediction."""
    basis, known = np.column_stack([np.ones(len(row)), signals - signals.mean(axis=0)]), ~np.isnan(sound)
    basis /= np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
    for _ in range(2):  # The second fit is without the row's spikes.
        gram = basis[known].T @ basis[known]
        apart = row - basis @ np.linalg.solve(gram + RIDGE * np.eye(len(gram)), basis[known].T @ row[known])
        error = max(float(mad(apart[known])), noise_of(row[known]))
        known &= np.abs(apart) <= OUTLIER_FROM * error
    return apart, error
