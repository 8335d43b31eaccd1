"""Runs the loads and prints Markdown tables. Exits with 1 if a goal is missed or a load fails."""

import argparse
import sys
import tempfile
import time
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import cost, databases, files, growth, linked, loads, memory, source
from benchmarks.figures import TABLE_HEAD, Benchmark, Trial, failed_row, table_row
from benchmarks.measure import WrongOutcome, compile_the_connectors

TABLES = {
    "Cost": cost.BENCHMARKS,
    "Speed": [
        *loads.REAL_RECORDS,
        *files.BENCHMARKS,
        *databases.BENCHMARKS,
        *linked.BENCHMARKS,
        *loads.SHARED_SERVERS,
    ],
    "Growth": growth.BENCHMARKS,
    "Tidy": loads.TIDY_RECORDS,
    "Export": source.BENCHMARKS,
    "Memory": memory.BENCHMARKS,
}


def main(arguments: list[str] | None = None) -> int:
    options = _parse(arguments)
    if options.scale != 1:
        print(f"At {options.scale:g} times the size. The goals are meant for the full size.\n")
    for rival in ("published_source", "dlt", "release"):
        if not getattr(options, rival):
            flag = rival.replace("_", "-")
            print(f"Without --{flag}, no load is compared with it.", file=sys.stderr)
    compile_the_connectors(options.release)
    results, start = [], time.monotonic()
    for heading, benchmarks in TABLES.items():
        picked = [b for b in benchmarks if _is_picked([heading, b.name], options)]
        if picked:
            print(f"### {heading}\n\n{TABLE_HEAD}", flush=True)
            results += [_report(b, options) for b in picked for _ in range(options.runs)]
            print()
    minutes = (time.monotonic() - start) / 60
    print(f"{sum(results)} of {len(results)} runs met their goals, in {minutes:.0f} min.")
    return 0 if all(results) else 1


def _is_picked(names: list[str], options: argparse.Namespace) -> bool:
    return _matches(names, options.only) and not _matches(names, options.skip)


def _matches(names: list[str], patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for name in names for pattern in patterns)


def _report(benchmark: Benchmark, options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            rivals = options.published_source, options.dlt, options.release
            result = benchmark.run(Trial(Path(folder), options.scale, *rivals))
        except WrongOutcome as error:
            print(failed_row(benchmark), flush=True)
            print(f"{benchmark.name}: {error}", file=sys.stderr)
            return False
    print(table_row(benchmark, result), flush=True)
    return result.is_met


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    groups = {heading: [each.name for each in loads] for heading, loads in TABLES.items()}
    names = [name for heading, loads in groups.items() for name in (heading, *loads)]
    listed = " ".join(f"{heading}: {', '.join(loads)}." for heading, loads in groups.items())
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=listed)
    add = parser.add_argument
    add("--only", nargs="+", default=["*"], metavar="LOAD", help="as in Cost, csv or 'busy*'")
    add("--skip", nargs="+", default=[], metavar="LOAD", help="the same, to leave out")
    add("--scale", type=float, default=1.0, help="of the number of records, such as 0.1")
    add("--runs", type=int, default=1, help="of each load")
    add("--published-source", metavar="SCRIPT", help="airbyte-source-convex, to compare with")
    add("--dlt", metavar="PYTHON", help="an interpreter that has dlt, to compare with")
    add("--release", type=Path, metavar="FOLDER", help="the last release's code, to compare with")
    options = parser.parse_args(arguments)
    if not (options.scale > 0 and options.runs > 0):
        parser.error("--scale and --runs must be above 0")
    for pattern in options.only + options.skip:
        if not _matches(names, [pattern]):
            parser.error(f"no load is called {pattern}. {parser.epilog}")
    return options


if __name__ == "__main__":
    sys.exit(main())
