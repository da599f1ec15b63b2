"""Play a range of seeded fault schedules. Ctrl-C ends early, with the table so far."""

import argparse
import sys
from contextlib import closing

from threadpoolctl import threadpool_limits

from tests.end_to_end.soak.kinds import KINDS, draw, kind_of, play
from tests.end_to_end.soak.table import table, unproductive_kinds
from tests.end_to_end.soak.workers import play_all

COMMAND = "python -m tests.end_to_end.soak"
TELL_EVERY = 500


def main(arguments=None):
    parser = argparse.ArgumentParser(COMMAND, description=__doc__)
    parser.add_argument("--seeds", type=_positive, default=10_000, help="how many to play")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--limit", type=_positive, default=120, help="seconds after which a seed has failed")
    parser.add_argument("--kind", choices=KINDS, nargs="+", help="play each seed as these, not as the kind it draws")
    parser.add_argument("--replay", type=int, metavar="SEED", help="show one seed's schedule, and play it here")
    options = parser.parse_args(arguments)
    seeds = range(options.first, options.first + options.seeds) if options.replay is None else [options.replay]
    tasks = [(seed, kind) for seed in seeds for kind in options.kind or [kind_of(seed)]]
    with threadpool_limits(1):
        if options.replay is None:
            results = _follow(play_all(play, tasks, max(options.jobs, 1), options.limit), len(tasks))
        else:
            results = _follow(_replay(tasks), len(tasks))
    if results:
        print(table(results))
    if unproductive := unproductive_kinds(results):
        print(f"FAILED: too few runs converged of {', '.join(unproductive)}")
    return 1 if unproductive or any(one.failure for one in results) else 0 if len(results) == len(tasks) else 130


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def _replay(tasks):
    for seed, kind in tasks:
        print(f"{kind}: {draw(seed, kind)}", flush=True)
        yield play(seed, kind)


def _follow(playing, total):
    results = []
    try:
        with closing(playing):
            for one in playing:
                results.append(one)
                if one.failure:
                    replay = f"{COMMAND} --replay {one.seed} --kind {one.kind}"
                    print(f"FAILED: {replay}\n{one.failure.rstrip()}\n", flush=True)
                if len(results) % TELL_EVERY == 0:
                    print(f"{len(results)} of {total} played", flush=True)
    except KeyboardInterrupt:
        print(f"stopped after {len(results)} of {total}")
    return results


if __name__ == "__main__":
    sys.exit(main())
