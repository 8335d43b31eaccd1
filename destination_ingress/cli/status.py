"""The `status` command."""

import argparse
import re
from typing import TYPE_CHECKING, NoReturn

from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.status import RunStatus, TableStatus

_DESCRIPTION = """\
Shows each table's mode and key, its last run, its last success, any run under
way, and how many rejected records wait. It writes nothing.

examples:
  destination-ingress status
  destination-ingress status --table orders --max-age 24h
"""
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def register(commands: Commands) -> None:
    parser = add_command(commands, "status", "show how the last runs went", _DESCRIPTION, _run)
    add = parser.add_argument
    add("--table", action="append", default=[], help="only this table; repeat it for more")
    too_old = "exit with 1 if a table has had no success in this time, such as 90m, 24h or 7d"
    add("--max-age", type=_seconds, metavar="AGE", help=too_old)
    add_shared_flags(parser, writes=False)


def _seconds(text: str) -> float:
    if not (found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([smhd])", text)):
        raise argparse.ArgumentTypeError("give a number and s, m, h or d, as in 24h")
    return float(found[1]) * _SECONDS[found[2]]


def _run(options: Options) -> NoReturn:
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _status(options, output))


def _status(options: Options, output: "PlainOutput") -> None:
    from dataclasses import asdict

    from connector_kit.errors import printable
    from connector_kit.output import write_stdout
    from destination_ingress.runs.status import require_a_recent_success, status

    with open_run(options, output) as run:
        tables = status(run, options.table)
    output.result["tables"] = {table.table: asdict(table) for table in tables}
    if not options.json:
        lines = [line for table in tables for line in _lines(table)] or ["No run is on record."]
        write_stdout("".join(f"{printable(line, 1000)}\n" for line in lines).encode())
    if options.max_age is not None:
        require_a_recent_success(tables, options.max_age)


def _lines(table: "TableStatus") -> list[str]:
    mode = (table.mode or "never written") + f" on {', '.join(table.key)}" * bool(table.key)
    return [
        f"{table.table}: {mode}",
        *(f"  under way:    {_words(run)}" for run in table.under_way),
        f"  last run:     {_words(table.last_run)}",
        f"  last success: {_words(table.last_success)}",
        f"  rejected records that wait: {table.rejected_records:,}",
    ]


def _words(run: "RunStatus | None") -> str:
    from destination_ingress.report.times import duration

    if run is None:
        return "none"
    counts = ", ".join(f"{name} {count:,}" for name, count in run.counts.items())
    when = f"began {run.started_at}, {duration(run.age_seconds + run.seconds)} ago"
    took = "for" if run.outcome == "running" else "after"
    return f"{run.name} {when}; {run.outcome} {took} {duration(run.seconds)}; {counts}"
