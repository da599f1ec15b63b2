"""A live progress bar, fed by the trace."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

from rankmesh.text import byte_size
from scenarios.store.folder import Record


class Gauge:
    """How far a run has come. The number of rounds is not known ahead, so the bar follows the gap's exponent."""

    def __init__(self, tolerance: float) -> None:
        self.label, self.details = "starting", ""
        self.share: float | None = None
        self._tolerance = tolerance
        self._bound = 0.0

    def add(self, record: Record) -> None:
        if record["event"] == "phase":
            self.label = str(record["phase"])
            self._bound = record.get("lower_bound") or self._bound
        elif record["event"] == "resume":
            self.label = "resumed"
        elif record["event"] == "round":
            parts, objective = [f"round {record['round']}"], record["objective"]
            if objective is not None:
                parts.append(f"objective {objective:.6g}")
            if objective is not None and self._bound > 0:
                gap = max(objective / self._bound - 1, self._tolerance)
                self.share = min(max(math.log(gap) / math.log(self._tolerance), 0.0), 0.99)
            self.details = ", ".join([*parts, byte_size(record["bytes_published"])])


@contextlib.contextmanager
def progress_bar(tolerance: float = 1e-4) -> Iterator[Callable[[Record], None] | None]:
    """Yields the function to call with each record of the trace, or None off a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    label, details = TextColumn("{task.description}"), TextColumn("{task.fields[details]}")
    columns = label, BarColumn(bar_width=16), TimeElapsedColumn(), details
    gauge, console = Gauge(tolerance), Console(stderr=True)
    with Progress(*columns, console=console, transient=True, refresh_per_second=5, redirect_stdout=False) as bar:
        task = bar.add_task(gauge.label, total=None, details="")

        def show(record: Record) -> None:
            gauge.add(record)
            total = None if gauge.share is None else 1.0
            bar.update(task, description=gauge.label, total=total, completed=gauge.share, details=gauge.details)

        yield show
