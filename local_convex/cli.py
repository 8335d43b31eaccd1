"""The `local-convex` command."""

import argparse
import errno
import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from local_convex import show
from local_convex.deployment import Deployment
from local_convex.errors import UnusableFile
from local_convex.exports.vintages import NEWEST, VINTAGES
from local_convex.http.dialects import DIALECTS
from local_convex.storage.schema import Schema

_SHOWN_ROWS = 20


class _Refusal(Exception):
    """A fault for the user to fix. Its text says how."""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except (_Refusal, UnusableFile) as error:
        print(f"local-convex: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _serve(arguments: argparse.Namespace) -> None:
    try:
        from local_convex.app import create_app
        from local_convex.http import server
    except ModuleNotFoundError as error:
        raise _Refusal(
            f"The server needs {error.name}. In the checkout, run: pip install '.[local]'"
        ) from None

    schema = _read_schema(arguments.schema) if arguments.schema else None
    try:
        listener = server.listen(arguments.port)
    except OSError as error:
        reason = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise _Refusal(
            f"Cannot listen on port {arguments.port}: {reason}. "
            "Pass another with --port, or --port 0 for any free one."
        ) from None
    with listener, closing(Deployment(arguments.db)) as deployment:
        deployment.restart()
        if arguments.schema:
            deployment.set_schema(schema)
        app = create_app(
            deployment,
            key=arguments.key,
            dialect=arguments.dialect,
            export_enabled=not arguments.free_plan,
            can_view_data=not (arguments.no_data_view or arguments.import_only),
            can_view_backups=not arguments.import_only,
            vintage=arguments.vintage,
            with_ingress=arguments.with_ingress,
        )
        server.serve(app, listener)


def _read_schema(path: Path) -> dict[str, Any] | None:
    try:
        declared = json.loads(path.read_bytes())
        return None if declared is None else Schema(declared).declared
    except OSError as error:
        raise _Refusal(f"Cannot read the schema {path}: {error.strerror}.") from None
    except ValueError as error:
        raise _Refusal(f"{path} is not a schema as get_schema returns it: {error}.") from None


def _show(arguments: argparse.Namespace) -> None:
    if not arguments.db.is_file():
        raise _Refusal(f"There is no database at {arguments.db}. Pass the server's with --db.")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with closing(Deployment(arguments.db)) as db, db.transaction(read_only=True) as tx:
        known = {show.label(tablet): tablet for tablet in tx.tablets()}
        for name in arguments.tables:
            if name not in known:
                listed = ", ".join(sorted(known)) or "none"
                raise _Refusal(f"There is no table {name!r}. Tables: {listed}.")
        tablets = [known[name] for name in arguments.tables or sorted(known)]
        limit = arguments.limit
        if arguments.json:
            show.print_json(tx, tablets, limit)
        else:
            show.print_tables(tx, tablets, _SHOWN_ROWS if limit is None else limit)


def _integer_up_to(highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) > highest:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to {highest}")
        return int(text)

    return parse


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="local-convex",
        description="A Convex-compatible deployment for trials and tests. It serves streaming "
        "import and export on this machine, keeps its tables in a SQLite file, and needs no "
        "account.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    serve = commands.add_parser(
        "serve",
        help="run the server",
        description="Serve on 127.0.0.1 until Ctrl-C or SIGTERM. The first line printed ends with "
        "the URL: use it as deployment_url, and the key as access_key.",
    )
    display = commands.add_parser(
        "show",
        help="print tables and their rows",
        description="Print tables and their rows, oldest first. The server may be running.",
    )
    for command in (serve, display):
        command.add_argument(
            "--db",
            type=Path,
            default=Path("local-convex.sqlite"),
            metavar="FILE",
            help="the SQLite file that holds the tables (default: %(default)s)",
        )

    serve.set_defaults(run=_serve)
    serve.add_argument(
        "--port",
        type=_integer_up_to(65_535),
        default=3210,
        help="0 picks a free port (default: %(default)s)",
    )
    serve.add_argument("--key", default="local-key", help="the deploy key (default: %(default)s)")
    serve.add_argument(
        "--dialect",
        choices=list(DIALECTS),
        default="streaming_import",
        help="today's routes, or ingress for those of 2023 (default: %(default)s)",
    )
    serve.add_argument(
        "--vintage",
        choices=list(VINTAGES),
        default=NEWEST,
        help="export as a server of that month did (default: %(default)s)",
    )
    serve.add_argument(
        "--free-plan",
        action="store_true",
        help="refuse streaming export, as the free plan does; imports and queries still work",
    )
    serve.add_argument(
        "--no-data-view",
        action="store_true",
        help="the key lacks deployment:data:view, so it can import but not read",
    )
    serve.add_argument(
        "--import-only",
        action="store_true",
        help="the key also lacks deployment:backups:view, so it cannot follow its own imports",
    )
    serve.add_argument(
        "--with-ingress",
        action="store_true",
        help="answer as if the app had deployed the convex/ingress.ts that `init` writes",
    )
    serve.add_argument(
        "--schema",
        type=Path,
        metavar="FILE",
        help="a schema to enforce, as JSON in the shape that get_schema returns; it stays in the "
        "database until a file that holds null removes it",
    )

    display.set_defaults(run=_show)
    display.add_argument(
        "tables",
        nargs="*",
        metavar="TABLE",
        help="a table, or COMPONENT/TABLE (default: all of them)",
    )
    display.add_argument(
        "--limit",
        type=_integer_up_to(10**9),
        metavar="N",
        help=f"rows per table (default: {_SHOWN_ROWS}, or all with --json)",
    )
    display.add_argument(
        "--json",
        action="store_true",
        help="print each row whole as one JSON line, with _table, _id and _creationTime",
    )
    return parser
