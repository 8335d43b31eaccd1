"""Check, discover and read, for the command line and the CDK class alike."""

from collections.abc import Callable

from connector_kit.catalog import parse_catalog
from connector_kit.convex import connect
from connector_kit.http import HttpClient
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from connector_kit.settings import parse_config
from connector_kit.version import VERSION
from source_egress.config import SourceConfig
from source_egress.discovery import discover_streams
from source_egress.export import Export, check_access
from source_egress.state import starting_positions
from source_egress.sync import Sync
from source_egress.writer import stream_writers


def check(config: object, output: Output) -> None:
    check_access(_connect(config, output, RetryPolicy.from_environment().for_check()))


def discover(config: object, output: Output) -> None:
    export = Export(_connect(config, output, RetryPolicy.from_environment()))
    output.message({"type": "CATALOG", "catalog": {"streams": discover_streams(export, output)}})


def read(
    catalog: object, config: Callable[[], object], state: Callable[[], object], output: Output
) -> None:
    """The config and the state are loaded late, so that a fault in either marks every stream
    INCOMPLETE. To a destination, no status at all would look like a table with no rows.
    """
    streams = parse_catalog(catalog)
    with stream_writers(streams, output) as writers:
        http = _connect(config(), output, RetryPolicy.from_environment())
        positions = starting_positions(state(), streams)
        for writer in writers:
            writer.position = positions.get(writer.stream.id)
        Sync(Export(http), output).run(writers)


def _connect(config: object, output: Output, policy: RetryPolicy) -> HttpClient:
    access = parse_config(SourceConfig, config, output)
    return connect(access, client=f"airbyte-export-{VERSION}", output=output, policy=policy)
