"""A watch's memory over a simulated week in which a tenth of 1,000 series is replaced every hour."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rankmesh
from benchmarks.measure import own_peak
from tests.rankmesh.watching.fleets import PER_DAY, Pods


def week(series: int, days: int, folder: Path) -> dict[str, object]:
    """Memory is the process's peak so far, in MB, once each day has been judged."""
    pods, peaks, events = Pods(series), [], []

    def judged() -> int:
        return int(json.loads((folder / "watch.json").read_text())["book"]["next"])

    def feed():
        for day in range(1, days + 1):
            for lines in pods.churning(PER_DAY, series // 10, 37):
                yield from lines
            # The last slots wait for the readings that would show their missing series to be gone.
            while not (folder / "watch.json").exists() or judged() < day * PER_DAY - 4:
                time.sleep(0.2)
            peaks.append(round(own_peak() / 1024, 1))

    def hear(event):
        if event["event"] == "opened":
            events.append((event["flow"], event["slot"], event["kind"]))

    began = time.process_time()
    # In real time, too, there would be a checkpoint on the first day.
    settings = {"output.checkpoint_seconds": 5}
    list(rankmesh.watch("rpca", feed(), transport="virtual", settings=settings, out=folder, on_event=hear))
    found = {(flow, slot) for flow, slot, _ in events}.intersection(pods.planted)
    return {
        "peak MB by day": peaks,
        "planted": len(pods.planted),
        "found": len(found),
        "other incidents": len(events) - len(found),
        "rows at the end": len(json.loads((folder / "watch.json").read_text())["book"]["rows"]),
        "checkpoint MB": round((folder / "checkpoint.bin").stat().st_size / 2**20, 1),
        "CPU seconds": round(time.process_time() - began),
    }


def measure(_setup):
    """In a process of its own, for the peak memory."""
    found = json.loads(subprocess.run([sys.executable, "-m", __name__], check=True, stdout=subprocess.PIPE).stdout)
    first, second, *_, last = found["peak MB by day"]
    yield (
        f"With a tenth of 1,000 series replaced every hour, a watch's peak memory is {first:.0f} MB after one day, "
        f"{second:.0f} MB after two\nand {last:.0f} MB after seven. It finds {found['found']} of {found['planted']} "
        f"spikes planted on new series, and raises {found['other incidents']} other incidents."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--days", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as place:
        print(json.dumps(week(options.series, options.days, Path(place))))
