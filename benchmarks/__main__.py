"""Runs the loads and prints a table. Exits with 1 if a goal is missed."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.loads import LOADS, Load, write_feed
from benchmarks.measure import measure

MEMORY_GOAL_MEGABYTES = 250


def run(load: Load, feed: Path, published_source: str) -> bool:
    if load.is_source:
        ours, theirs = [sys.executable, "-m", "source_egress"], [published_source]
    else:
        ours, theirs = [sys.executable, "main.py"], [sys.executable, "benchmarks/baseline.py"]
    result = measure(ours, load, feed, expected=load.messages_expected)
    records = load.records * load.repeats
    is_met = result.peak_megabytes < MEMORY_GOAL_MEGABYTES
    comparison = "| | |"
    if load.goal:
        baseline = measure(theirs, load, feed, expected=records)
        ratio = baseline.seconds / result.seconds
        is_met &= ratio >= load.goal
        comparison = f"| {baseline.seconds:.1f} | {ratio:.1f}x | {load.goal:g}x"
    print(
        f"| {load.title} | {records:,} | {result.seconds:.1f} | {records / result.seconds:,.0f} "
        f"| {result.peak_megabytes:.0f} {comparison} | {'met' if is_met else 'MISSED'} |",
        flush=True,
    )
    return is_met


def main() -> None:
    names = [load.name for load in LOADS]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--published-source", required=True, help="airbyte-source-convex's script")
    options = parser.parse_args()
    print("| Load | Records | Seconds | Records/s | Peak MB | Baseline s | Ratio | Goal | |")
    print("|---" * 9 + "|")
    results = []
    for load in (load for load in LOADS if load.name in options.only):
        with tempfile.TemporaryDirectory() as folder:
            feed = Path(folder) / "feed.jsonl"
            if not load.is_source:
                write_feed(load, feed)
            results += [run(load, feed, options.published_source) for _ in range(options.runs)]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
