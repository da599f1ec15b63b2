"""A run folder, as the run writes it and as others read it, finished or not."""

import contextlib
import json
import math
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from broker import wire
from scenarios.errors import InputError
from scenarios.store.atomic import replacing, storing, write_atomically
from scenarios.store.outline import Outline

FORMAT = 1
ANSWER_FORMAT = 2
"""Format 1 has incidents, but no episodes."""
SCENARIO = "scenario.toml"
OUTLINE = "outline.json"
TRACE = "trace.jsonl"
CHECKPOINT = "checkpoint.bin"
ESTIMATE = "estimate.npz"
SUMMARY = "summary.json"
LOCK = ".lock"
ANSWER = "answer.json"
DERIVED = (
    *("episodes.csv", "incidents.csv", "scores.csv", "anomalies.csv", "completed.csv", "cleaned.csv"),
    *("coefficients.csv", "intercept.csv", "report.html"),
)
"""Made from a finished run, so they go when it is replaced or resumed."""
WATCH = "watch.json"
LAYOUT = "layout.bin"
OLDER_TRACE = "trace-older.jsonl"
OLDER_INCIDENTS = "incidents-older.csv"
JOURNAL = "journal.bin"
OLDER_EPISODES = "episodes-older.csv"
OF_A_WATCH = (WATCH, LAYOUT, JOURNAL, OLDER_TRACE, OLDER_INCIDENTS, OLDER_EPISODES)

Record = dict[str, Any]


def jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, and `jq` and browsers refuse them."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return jsonable(value.item()) if isinstance(value, np.generic) else value


def holds_run(path: Path) -> bool:
    return any((path / name).exists() for name in (SCENARIO, TRACE, SUMMARY, ESTIMATE, CHECKPOINT, WATCH))


def is_watch(path: Path) -> bool:
    try:
        return (path / WATCH).is_file()
    except OSError:
        return False


def _try_lock(file: BinaryIO, shared: bool = False) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # A file system without locks.
        pass
    return True


def is_live(path: Path) -> bool:
    """Whether a process is writing this folder now."""
    try:
        with (path / LOCK).open("rb") as file:
            return not _try_lock(file, shared=True)
    except OSError:
        return False


def read_json(path: Path, newest: int = FORMAT) -> Record | None:
    """A versioned JSON file of a run folder, or None if it has not been written."""
    try:
        raw = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return _checked(raw, path, newest)


def _checked(raw: object, path: Path, newest: int = FORMAT) -> Record:
    if not isinstance(raw, dict) or not isinstance(raw.get("format"), int):
        raise InputError(f"{path} was not written by rankmesh")
    if raw["format"] > newest:
        raise InputError(f"{path} has format {raw['format']}, but this rankmesh reads up to {newest}. Upgrade rankmesh")
    return raw


def read_binary(path: Path, newest: int = FORMAT) -> Record:
    """A checkpoint or a shard."""
    try:
        return _checked(wire.unpack(path.read_bytes()), path, newest)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except wire.WireError as error:
        raise InputError(f"{path} is damaged, or was not written by rankmesh: {error}") from None


def read_trace(path: Path, offset: int = 0, name: str = TRACE) -> tuple[list[Record], int]:
    """The whole lines from `offset` on, and where the next begins. A torn last line is left for later."""
    try:
        with (path / name).open("rb") as file:
            offset *= offset <= os.fstat(file.fileno()).st_size  # A watch begins its trace anew from time to time.
            file.seek(offset)
            content = file.read()
    except FileNotFoundError:
        return [], offset
    whole = content[: content.rfind(b"\n") + 1]
    records = []
    for line in whole.splitlines():
        with contextlib.suppress(ValueError):  # A power cut can leave a stretch of zeros.
            record = json.loads(line)
            if isinstance(record, dict) and "event" in record:
                records.append(record)
    return records, offset + len(whole)


class RunFolder:
    """The writer. It holds the folder's lock until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._trace: BinaryIO | None = None
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = (path / LOCK).open("ab")
        except OSError as error:
            raise InputError(f"cannot use {path} as the run folder: {error.strerror}") from None
        if not _try_lock(self._lock):
            self._lock.close()
            raise InputError(f"another run is writing to {path} right now")

    def remove(self, *names: str) -> None:
        for name in names:
            with storing(self.path / name):
                (self.path / name).unlink(missing_ok=True)

    def write_scenario(self, text: str) -> None:
        write_atomically(self.path / SCENARIO, text.encode())

    def write_outline(self, outline: Outline) -> None:
        write_atomically(self.path / OUTLINE, json.dumps(outline.to_json()).encode())

    def open_trace(self, keep: int = 0) -> None:
        """Keep the first `keep` bytes, which a checkpoint vouches for."""
        with storing(self.path / TRACE):
            self._trace = (self.path / TRACE).open("ab", buffering=0)
            self._trace.truncate(min(keep, self._trace.tell()))
            self._trace.seek(0, os.SEEK_END)

    def append(self, record: Record) -> None:
        assert self._trace is not None
        line, length = json.dumps(record, allow_nan=False).encode() + b"\n", self._trace.tell()
        with storing(self.path / TRACE):
            try:
                while line:
                    line = line[self._trace.write(line) :]
            except OSError:
                self._trace.truncate(self._trace.seek(length))  # Or a torn line would spoil the next.
                raise

    def sync_trace(self) -> None:
        assert self._trace is not None
        with storing(self.path / TRACE):
            os.fsync(self._trace.fileno())

    def bound_trace(self, most: int) -> None:
        """Once the trace has so many bytes, it replaces the older one and a new one begins."""
        assert self._trace is not None
        if self._trace.tell() >= most:
            with storing(self.path / TRACE):
                self._trace.close()
                (self.path / TRACE).replace(self.path / OLDER_TRACE)
            self.open_trace()

    def write_checkpoint(self, body: Record) -> None:
        assert self._trace is not None
        self.sync_trace()
        write_atomically(
            self.path / CHECKPOINT, wire.pack({"format": FORMAT, "trace_bytes": self._trace.tell(), **body})
        )

    def write_estimate(self, arrays: dict[str, Any]) -> None:
        with replacing(self.path / ESTIMATE) as file:
            np.savez(file, format=FORMAT, **arrays)

    def write_answer(self, lists: Record) -> None:
        write_atomically(self.path / ANSWER, json.dumps({"format": ANSWER_FORMAT, **lists}).encode())

    def write_summary(self, summary: Record) -> None:
        write_atomically(self.path / SUMMARY, json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")

    def close(self) -> None:
        if self._trace is not None:
            self._trace.close()
        self._lock.close()
