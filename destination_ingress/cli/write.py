"""The `write` command."""

import os

from connector_kit.errors import ConfigError
from connector_kit.files import read_json
from connector_kit.output import Output
from connector_kit.process import exit_when_stdout_closes
from destination_ingress.cli.running import (
    Commands,
    Options,
    add_command,
    speaking_protocol,
    tune_the_interpreter,
)

_DESCRIPTION = """\
Reads Airbyte messages from stdin and stores the records. Each STATE message is
echoed to stdout once every record before it is stored. The exit code is 0 only
if the whole input was stored or set aside.

To see what would happen first, add "dry_run": true to the config.
"""


def register(commands: Commands) -> None:
    run = speaking_protocol(_write)
    parser = add_command(commands, "write", "store the records on stdin", _DESCRIPTION, run)
    parser.add_argument("--config", required=True, metavar="FILE", help="the config, as JSON")
    parser.add_argument(
        "--catalog", required=True, metavar="FILE", help="the streams, as `catalog` prints them"
    )
    parser.add_argument(
        "--save-state",
        metavar="FILE",
        help="also merge the echoed states into this file, for the source's next --state",
    )


def _write(options: Options, output: Output) -> None:
    tune_the_interpreter()  # Before the imports, which make many objects.
    from destination_ingress.airbyte.protocol import write
    from destination_ingress.report.report import Report
    from destination_ingress.sources.airbyte.lines import read_stdin

    config, catalog = read_json(options.config, "config"), read_json(options.catalog, "catalog")
    if os.isatty(0):  # Ctrl-D would count as an empty sync, which overwrites tables.
        raise ConfigError("`write` reads stdin. Pipe in the output of a source's `read` command.")
    exit_when_stdout_closes()
    watch = getattr(output, "watch", Report.summarising)
    write(config, catalog, read_stdin(), output, watch=watch, state_file=options.save_state)
