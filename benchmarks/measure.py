"""One run of one process: its time from start to exit, and its peak memory."""

import json
import os
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from benchmarks.loads import Load, catalog
from benchmarks.server import CountingServer


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_megabytes: float


def measure(command: list[str], load: Load, feed: Path, *, expected: int) -> Measurement:
    """Fails unless `expected` records arrive, and for a destination every state comes back."""
    if not load.is_source:
        _bring_into_memory(feed)
    with CountingServer(load) as server:
        access = {"deployment_url": server.url, "access_key": "benchmark-key"}
        config = access if load.is_source else {"target": {"type": "convex", **access}}
        arguments = ["read" if load.is_source else "write"]
        for name, content in (("config", config), ("catalog", catalog(load))):
            (path := feed.with_name(f"{name}.json")).write_text(json.dumps(content))
            arguments += [f"--{name}", str(path)]
        start = time.perf_counter()
        process = subprocess.Popen(
            command + arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        assert process.stdin and process.stdout
        repeats = 0 if load.is_source else load.repeats
        threading.Thread(target=_pump, args=(feed, repeats, process.stdin), daemon=True).start()
        printed = _count(process.stdout, b'"RECORD"' if load.is_source else b'"STATE"')
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        server.shutdown()
    states = load.records // load.state_every * load.repeats
    seen = (printed,) if load.is_source else (server.count, printed)
    wanted = (expected,) if load.is_source else (expected, states)
    if status or seen != wanted:
        raise SystemExit(f"{command} on {load.name}: status {status}, {seen} and not {wanted}")
    return Measurement(seconds, usage.ru_maxrss * 1024 / 1e6)  # Linux reports KiB.


def _bring_into_memory(feed: Path) -> None:
    """So that neither writing the feed back to the disk nor reading it from there is timed."""
    with feed.open("rb") as file:
        os.fsync(file.fileno())
        while file.read(2**20):
            pass


def _pump(feed: Path, repeats: int, pipe: IO[bytes]) -> None:
    with pipe:
        for _ in range(repeats):
            with feed.open("rb") as file:
                # In the kernel, so that feeding a process takes little from it.
                while os.sendfile(pipe.fileno(), file.fileno(), None, 2**20):
                    pass


def _count(pipe: IO[bytes], word: bytes) -> int:
    count, tail = 0, b""
    while chunk := pipe.read(2**20):
        text = tail + chunk
        count += text.count(word)
        tail = text[1 - len(word) :]
    return count
