"""From a seed to its kind of schedule, and to the verdict on it."""

import time
import traceback
from functools import partial

import numpy as np

from tests.end_to_end.soak import large, small
from tests.end_to_end.soak.case import Played
from tests.end_to_end.soak.lives import Life, draw_life, play_life
from tests.end_to_end.soak.solves import play_solve
from tests.end_to_end.soak.streams import Stream, draw_stream, play_stream

KINDS = {
    "tree": (225, partial(small.plain, method="tree")),
    "private": (120, small.private),
    "collect": (205, partial(small.plain, method="collect")),
    "edge": (40, partial(small.plain, method="edge")),
    "paper": (23, partial(small.plain, method="paper")),
    "first-order": (70, small.first_order),
    "observer": (70, small.observed),
    "compressed": (55, small.compressed),
    "changing": (55, small.changing),
    "lowered": (70, small.lowered),
    "stream": (22, draw_stream),
    "active-set": (8, large.active_set),
    "gram-step": (7, large.gram_step),
    "projection": (15, large.projection),
    "long-routing": (4, large.long_routing),
    "thin-rows": (6, large.thin_rows),
    "wide-rpca": (4, large.wide_rpca),
    "lanczos": (1, large.lanczos),
    "live": (0, draw_life),
}
"""How many seeds in a thousand draw each kind. The costly kinds are rare, so that a seed takes 0.4 s on average.
`live` runs in real time, and is played only when it is asked for."""
_TICKETS = [kind for kind, (share, _) in KINDS.items() for _ in range(share)]


def kind_of(seed):
    return _TICKETS[np.random.default_rng([seed, 1]).integers(len(_TICKETS))]


def draw(seed, kind):
    return KINDS[kind][1](np.random.default_rng([seed, *kind.encode()]))


def play(seed, kind):
    played, began = Played(seed, kind), time.process_time()
    try:
        case = draw(seed, kind)
        {Stream: play_stream, Life: play_life}.get(type(case), play_solve)(case, played)
    except Exception:
        played.failure = traceback.format_exc(limit=-4)
    played.seconds = time.process_time() - began
    return played
