"""Check, discover and read, for the command line and the CDK class alike."""

from collections.abc import Callable

from connector_kit.catalog import parse_catalog
from connector_kit.convex import connect
from connector_kit.http import HttpClient
from connector_kit.output import Output
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.routes import Routes, check_access
from connector_kit.retry import RetryPolicy
from connector_kit.settings import parse_config
from connector_kit.version import VERSION
from source_egress.config import SourceConfig
from source_egress.discovery import discover_streams
from source_egress.state import starting_positions
from source_egress.sync import Sync
from source_egress.values import PlainValues
from source_egress.writer import stream_writers


def check(config: object, output: Output) -> None:
    settings = parse_config(SourceConfig, config, output)
    check_access(_connect(settings, output, RetryPolicy.from_environment().for_check()))


def discover(config: object, output: Output) -> None:
    feed, values = _open(parse_config(SourceConfig, config, output), output)
    streams = discover_streams(feed, values, output)
    output.message({"type": "CATALOG", "catalog": {"streams": streams}})


def read(
    catalog: object, config: Callable[[], object], state: Callable[[], object], output: Output
) -> None:
    """The config and the state are loaded late, so that an error in either marks every stream
    INCOMPLETE. To a destination, no status at all would look like a table with no rows.
    """
    streams = parse_catalog(catalog)
    with stream_writers(streams, output) as writers:
        settings = parse_config(SourceConfig, config(), output)
        positions = starting_positions(state(), streams)
        feed, values = _open(settings, output)
        Sync(feed, values, settings, output).run(writers, positions)


def _open(settings: SourceConfig, output: Output) -> tuple[ChangeFeed, PlainValues]:
    http = _connect(settings, output, RetryPolicy.from_environment())
    nulls_special_floats = settings.special_floats == "null"
    # The plain `json` format could not tell NaN from the text "NaN".
    routes = Routes(http, is_tagged=nulls_special_floats)
    feed = ChangeFeed(routes, output, uses_data_sync=settings.export_api == "auto")
    return feed, PlainValues(routes, nulls_special_floats=nulls_special_floats)


def _connect(settings: SourceConfig, output: Output, policy: RetryPolicy) -> HttpClient:
    return connect(settings, client=f"airbyte-export-{VERSION}", output=output, policy=policy)
