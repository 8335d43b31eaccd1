"""The `retry` command."""

from typing import TYPE_CHECKING, NoReturn

from connector_kit.files import read_json
from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput

_DESCRIPTION = """\
Sends the records in the table airbyte_rejected_records again, once schema.ts or
the config is mended. Give it the config of the run that rejected them.

A record that lands, or that a newer row has outdated, is removed there. One that
may be older than its row is not sent. The exit code is 1 if any record stays.

examples:
  destination-ingress retry --dry-run
  destination-ingress retry --config config.json --table orders
"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "retry", "send rejected records again", _DESCRIPTION, _run)
    add = parser.add_argument
    add("--table", metavar="TABLE", help="only the records for this table")
    add("--catalog", metavar="FILE", help="their streams, if these were not kept or have changed")
    add_shared_flags(parser)


def _run(options: Options) -> NoReturn:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _retry(options, output))


def _retry(options: Options, output: "PlainOutput") -> None:
    from destination_ingress.runs.retry import retry

    catalog = None if options.catalog is None else read_json(options.catalog, "catalog")
    with open_run(options, output) as run:
        retry(run, options.table, catalog, output.result)
