import argparse
from pathlib import Path

from benchmarks import (
    answering,
    backbone,
    choice,
    churn,
    episodes,
    events,
    lambdas,
    measure,
    moving,
    peers,
    private,
    profiling,
    reading,
    regressors,
    release,
    reproduced,
    scaling,
    watching,
)
from benchmarks.measure import Setup
from scenarios.runtime.process import lean_numerics
from tools.pages import parts_of, write_part

PAGE = "measurements.md"
BENCHMARKS = {
    "hardware": measure.hardware,
    "servers": episodes.servers,
    "weeks": episodes.weeks,
    "events": events.measure,
    "answers": reproduced.answers,
    "paper": reproduced.paper,
    "methods": backbone.methods,
    "bytes": moving.measure,
    "private": private.measure,
    "peers": peers.measure,
    "agents": scaling.agents,
    "large": scaling.large,
    "watch": watching.cost,
    "churn": churn.measure,
    "faults": choice.measure,
    "soak": choice.soak,
    "situations": episodes.situations,
    "rules": episodes.rules,
    "release": release.measure,
    "release-weeks": release.weeks,
    "release-command": release.command,
    "loss": backbone.loss,
    "transports": backbone.transports,
    "slots": scaling.slots,
    "answering": answering.scale,
    "watch-answers": watching.answers,
    "watch-delay": watching.delay,
    "profile": profiling.profile,
    "reading": reading.measure,
    "lambdas": lambdas.measure,
    "regressors": regressors.measure,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print each benchmark as a Markdown table.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; by default the manual's")
parser.add_argument("--cases", type=Path, help="a folder of reference cases, to use in place of the bundled scenarios")
parser.add_argument("--write", action="store_true", help=f"also put the tables into docs/{PAGE}")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
if arguments.write and not arguments.cases:
    parser.error("the manual's figures need --cases")
with lean_numerics():
    for name in arguments.names or parts_of(PAGE):
        print(f"\n## {name}\n", flush=True)
        lines = []
        for line in BENCHMARKS[name](Setup(arguments.cases and arguments.cases.resolve(), arguments.repeats)):
            print(line, flush=True)
            lines.append(line)
        if arguments.write and name in parts_of(PAGE):
            write_part(PAGE, name, lines)
