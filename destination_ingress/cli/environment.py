"""The flags that `sync`, `load` and `verify` share, and the run that they give."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.run import Run


def add_shared_flags(parser: argparse.ArgumentParser, *, writes: bool = True) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="the config, as JSON (default: CONVEX_URL and CONVEX_DEPLOY_KEY, or "
        "CONVEX_SELF_HOSTED_URL and CONVEX_SELF_HOSTED_ADMIN_KEY, from the environment)",
    )
    add = parser.add_argument
    add("--env-file", metavar="FILE", help="add this file's variables to the environment")
    add_set_flag(parser)
    parser.set_defaults(dry_run=False, take_over=False, writes=writes)
    if writes:
        add("--dry-run", action="store_true", help="say what would happen, and change nothing")
        add(
            "--take-over",
            action="store_true",
            help="in this run's tables, also replace what the connector did not write",
        )
    add("--json", action="store_true", help="print the result on stdout, as JSON")


def add_set_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_option,
        metavar="KEY=VALUE",
        help="any option of the config; repeat it for more",
    )


def _option(text: str) -> tuple[str, str]:
    key, has_value, value = text.partition("=")
    if not has_value:  # The text is not quoted, as it could be a secret.
        raise argparse.ArgumentTypeError("give KEY=VALUE, as in --set nulls=drop")
    return key.strip(), value


@contextmanager
def open_run(options: argparse.Namespace, output: "PlainOutput") -> Iterator["Run"]:
    """Also names the deployment, so that nobody writes to one by surprise."""
    from connector_kit.files import read_json
    from destination_ingress.runs.environment import describe_target, read_env_file, resolve_config
    from destination_ingress.runs.run import Run

    in_file = read_env_file(options.env_file) if options.env_file else {}
    config = resolve_config(
        {} if options.config is None else read_json(options.config, "config"),
        output,
        added_variables=in_file,
        overrides=[*options.set, *[("take_over", "*")] * options.take_over],
        dry_run=options.dry_run,
    )
    os.environ.update(in_file)
    action = "Writing to" if options.writes and not config.dry_run else "Checking against"
    output.info(f"{action} {describe_target(config)}.")
    with Run(config, output, watch=output.watch) as run:
        try:
            yield run
        finally:
            if run.verification:
                output.result["verify"] = run.verification
