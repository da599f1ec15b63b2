"""Where the time goes, by sampling the stack, which slows small calls far less than tracing them would."""

import signal
from collections import Counter

from benchmarks.measure import certified, row, table

PARTS = {
    "Telemetry and files": ("scenarios/runtime/solve/observer", "scenarios/store/", "scenarios/runtime/solve/session"),
    "Encoding and decoding": ("broker/wire", "agents/codec"),
    "Certificate": ("agents/supervision/certificate",),
    "Numerical steps": ("agents/algorithms/", "agents/supervision/snapshot", "agents/model/"),
    "Links and tree": ("agents/network/",),
    "Transport and event loop": ("asyncio/",),
}
"""A sample belongs to the first part that has a file anywhere on the stack."""


def shares(source, *settings):
    counts = Counter()

    def sample(_number, frame):
        files = []
        while frame is not None:
            files.append(frame.f_code.co_filename)
            frame = frame.f_back
        stack = "\n".join(files)
        if "scenarios/data/" not in stack:
            counts[next((part for part, marks in PARTS.items() if any(mark in stack for mark in marks)), None)] += 1

    before = signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.004, 0.004)
    try:
        certified(source, *settings)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    return [counts[part] / sum(counts[each] for each in PARTS) for part in PARTS]


def profile(setup):
    yield table("Run, on `virtual`", *PARTS)
    for name, method in (
        ("backbone", "edge"),
        *((name, "tree") for name in ("backbone", "abilene-flows", "planetlab", "regression")),
    ):
        if setup.case(name) is not None:
            yield row(
                f"{name}, `{method}`",
                *(f"{share:.0%}" for share in shares(setup.case(name), f"solver.method={method}")),
            )
