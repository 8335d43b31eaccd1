"""Loads that strain memory and not speed. Run alone with `python -m benchmarks.memory`."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.memory_loads import MEMORY_LOADS, MemoryLoad
from benchmarks.memory_server import Services

GOAL_MEGABYTES = 250
# Linux starts a child's peak at its parent's size, so a small process has to be the parent.
_REPORT_PEAK = (
    "import os, subprocess, sys\n"
    "_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)\n"
    "print(os.waitstatus_to_exitcode(status), usage.ru_maxrss, file=sys.stderr)"
)


class Outcome(NamedTuple):
    exit_code: int
    rows: int
    states: int


def peak_megabytes(load: MemoryLoad, program: str = "main.py") -> float:
    """Fails unless the sync ends as the load says, so that giving up cannot pass for thrift."""
    with tempfile.TemporaryDirectory() as name, Services(Path(name), load) as services:
        folder = Path(name)
        command = [sys.executable, "-c", _REPORT_PEAK, sys.executable, program, "write"]
        config = {"target": {**services.target, **load.target_options}, **load.options}
        for flag, content in (("config", config), ("catalog", {"streams": load.streams()})):
            (path := folder / f"{flag}.json").write_text(json.dumps(content))
            command += [f"--{flag}", str(path)]
        with (folder / "in").open("w+b") as feed, (folder / "out").open("w+b") as printed:
            feed.writelines(load.lines())
            feed.seek(0)
            done = subprocess.run(command, stdin=feed, stdout=printed, stderr=subprocess.PIPE)
            printed.seek(0)
            states, error = _states_and_error(printed)
        code, kibibytes = map(int, done.stderr.split()[-2:])
        seen = Outcome(code, services.rows(), states)
    wanted = Outcome(int(bool(load.error)), load.rows, load.states)
    if seen != wanted or load.error not in error:
        raise SystemExit(f"{load.name}: {seen} and not {wanted}. {error}")
    return kibibytes * 1024 / 1e6


def _states_and_error(lines: Iterable[bytes]) -> tuple[int, str]:
    states, error = 0, ""
    for line in lines:
        message: Any = json.loads(line)
        states += message["type"] == "STATE"
        error = message.get("trace", {}).get("error", {}).get("message", error)
    return states, error


def report(loads: Iterable[MemoryLoad] = MEMORY_LOADS, program: str = "main.py") -> bool:
    """Print a table, and return whether every load met the goal."""
    print("| Load | Seconds | Peak MB | |\n|---|---|---|---|")
    all_met = True
    for load in loads:
        start = time.perf_counter()
        peak = peak_megabytes(load, program)
        all_met &= (is_met := peak < GOAL_MEGABYTES)
        seconds, verdict = time.perf_counter() - start, "met" if is_met else "MISSED"
        print(f"| {load.title} | {seconds:.0f} | {peak:.0f} | {verdict} |", flush=True)
    return all_met


def main() -> None:
    names = [load.name for load in MEMORY_LOADS]
    parser = argparse.ArgumentParser("python -m benchmarks.memory", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--program", default="main.py", help="another checkout's main.py")
    options = parser.parse_args()
    sys.exit(not report((x for x in MEMORY_LOADS if x.name in options.only), options.program))


if __name__ == "__main__":
    main()
