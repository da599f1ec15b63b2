import argparse
from pathlib import Path

from benchmarks import (
    answering,
    backbone,
    choice,
    episodes,
    events,
    lambdas,
    moving,
    peers,
    private,
    profiling,
    reading,
    regressors,
    release,
    scaling,
    watching,
)
from benchmarks.measure import Setup
from scenarios.runtime.process import lean_numerics

BENCHMARKS = {
    "methods": backbone.methods,
    "release": release.measure,
    "week": release.week,
    "routers": release.routers,
    "command": release.command,
    "loss": backbone.loss,
    "transports": backbone.transports,
    "bytes": moving.measure,
    "private": private.measure,
    "choice": choice.measure,
    "pyproximal": peers.pyproximal,
    "tvopt": peers.tvopt,
    "agents": scaling.agents,
    "crowd": scaling.crowd,
    "slots": scaling.slots,
    "large": scaling.large,
    "scoreboard": episodes.scoreboard,
    "rules": episodes.rules,
    "events": events.measure,
    "weeks": answering.weeks,
    "answering": answering.scale,
    "watch-answers": watching.answers,
    "watch-delay": watching.delay,
    "watch-cost": watching.cost,
    "profile": profiling.profile,
    "reading": reading.measure,
    "lambdas": lambdas.measure,
    "regressors": regressors.measure,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print each benchmark as a Markdown table.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; by default all")
parser.add_argument("--cases", type=Path, help="a folder of reference cases, to use in place of the bundled scenarios")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
with lean_numerics():
    for name in arguments.names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        for line in BENCHMARKS[name](Setup(arguments.cases and arguments.cases.resolve(), arguments.repeats)):
            print(line, flush=True)
