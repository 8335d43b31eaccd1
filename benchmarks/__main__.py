"""Runs the loads and prints Markdown tables. Exits with 1 if a goal is missed or a load fails."""

import argparse
import sys
import tempfile
import time
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import databases, files, loads, memory, merge, source
from benchmarks.figures import TABLE_HEAD, Benchmark, Trial, failed_row, table_row
from benchmarks.measure import WrongOutcome, compile_the_connectors

TABLES = {
    "Servers that set the pace": loads.SLOW_SERVERS,
    "Real records": loads.REAL_RECORDS,
    "Tidy records": loads.TIDY_RECORDS,
    "Merging": merge.BENCHMARKS,
    "Files": files.BENCHMARKS,
    "Databases": databases.BENCHMARKS,
    "The source": source.BENCHMARKS,
    "Memory": memory.BENCHMARKS,
}


def main(arguments: list[str] | None = None) -> int:
    options = _parse(arguments)
    if options.scale != 1:
        print(f"At {options.scale:g} times the size. The goals are meant for the full size.\n")
    if not options.published_source:
        print("Without --published-source, no load is compared with it.", file=sys.stderr)
    results, start = [], time.monotonic()
    for heading, benchmarks in TABLES.items():
        picked = [b for b in benchmarks if _is_picked(b.name, options)]
        if picked:
            print(f"### {heading}\n\n{TABLE_HEAD}", flush=True)
            results += [_report(b, options) for b in picked for _ in range(options.runs)]
            print()
    minutes = (time.monotonic() - start) / 60
    print(f"{sum(results)} of {len(results)} runs met their goals, in {minutes:.0f} min.")
    return 0 if all(results) else 1


def _is_picked(name: str, options: argparse.Namespace) -> bool:
    is_skipped = any(fnmatchcase(name, pattern) for pattern in options.skip)
    return not is_skipped and any(fnmatchcase(name, pattern) for pattern in options.only)


def _report(benchmark: Benchmark, options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            trial = Trial(Path(folder), options.scale, options.published_source, options.dlt)
            result = benchmark.run(trial)
        except WrongOutcome as error:
            print(failed_row(benchmark), flush=True)
            print(f"{benchmark.name}: {error}", file=sys.stderr)
            return False
    print(table_row(benchmark, result), flush=True)
    return result.is_met


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    names = [benchmark.name for benchmarks in TABLES.values() for benchmark in benchmarks]
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=f"The loads: {', '.join(names)}."
    )
    add = parser.add_argument
    add("--only", nargs="+", default=["*"], metavar="LOAD", help="names, or patterns as in 'busy*'")
    add("--skip", nargs="+", default=[], metavar="LOAD", help="the same, to leave out")
    add("--scale", type=float, default=1.0, help="of the number of records, such as 0.1")
    add("--runs", type=int, default=1, help="of each load")
    add("--published-source", metavar="SCRIPT", help="airbyte-source-convex, to compare with")
    add("--dlt", metavar="PYTHON", help="an interpreter that has dlt, to compare with")
    options = parser.parse_args(arguments)
    if not (options.scale > 0 and options.runs > 0):
        parser.error("--scale and --runs must be above 0")
    for pattern in options.only + options.skip:
        if not any(fnmatchcase(name, pattern) for name in names):
            parser.error(f"no load is called {pattern}. {parser.epilog}")
    return options


if __name__ == "__main__":
    compile_the_connectors()
    sys.exit(main())
