"""The flags that `sync`, `load` and `verify` share, and the config that they give."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from connector_kit.output import Output
    from destination_ingress.runs.config import Config


def add_shared_flags(parser: argparse.ArgumentParser, *, writes: bool = True) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="the config, as JSON (default: CONVEX_URL and CONVEX_DEPLOY_KEY, or "
        "CONVEX_SELF_HOSTED_URL and CONVEX_SELF_HOSTED_ADMIN_KEY, from the environment)",
    )
    parser.add_argument("--env-file", metavar="FILE", help="read those variables from this file")
    dry_run = (
        "say what would happen, and change nothing"
        if writes
        else "accepted; nothing is written anyway"
    )
    parser.add_argument("--dry-run", action="store_true", help=dry_run)
    parser.add_argument("--json", action="store_true", help="print the result on stdout, as JSON")


def config_from(options: argparse.Namespace, output: "Output", *, writes: bool = True) -> "Config":
    """Also names the deployment, so that nobody writes to one by surprise."""
    from connector_kit.files import read_json
    from destination_ingress.runs.environment import describe_target, resolve_config

    values = {} if options.config is None else read_json(options.config, "config")
    config = resolve_config(
        values, output, env_file=options.env_file, dry_run=options.dry_run, writes=writes
    )
    action = "Writing to" if writes and not config.dry_run else "Checking against"
    output.info(f"{action} {describe_target(config)}.")
    return config
