"""What `--source` names, as a `Source` with its streams chosen."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from connector_kit.errors import ConfigError, quoted
from connector_kit.output import Output
from destination_ingress.sources.airbyte.program import Program
from destination_ingress.sources.base import Source
from destination_ingress.sources.catalog_builder import build_catalog, without_own_tables

if TYPE_CHECKING:
    from destination_ingress.sources.sql.source import SqlSource

_URL = re.compile(r"[\w+:]+://")


@dataclass(frozen=True, kw_only=True)
class SourceRequest:
    """The flags that say what to read, under the names that the Python call gives them."""

    source: str
    source_config: str | Mapping[str, Any] | None = None  # A path, or the values.
    catalog: Any = None  # A configured one, in place of the next four.
    streams: Sequence[str] = ()
    modes: Sequence[str] = ()
    keys: Sequence[str] = ()
    cursors: Sequence[str] = ()
    verbose: bool = False


@contextmanager
def open_source(
    request: SourceRequest, output: Output, *, surveys: bool = False
) -> Iterator[Source]:
    """With `surveys`, a database's rows are looked through, which makes its types closer."""
    flags = {n: list(getattr(request, n)) for n in ("streams", "modes", "keys", "cursors")}
    catalog = request.catalog
    if catalog is not None and any(flags.values()):
        raise ConfigError(
            "--catalog already says how each stream is synced. Leave out either it, or --stream, "
            "--mode, --key and --cursor."
        )
    text = _from_the_environment(request.source.strip(), output)
    source: Source
    with ExitStack() as held:
        if _URL.match(text):
            if request.source_config is not None:
                raise ConfigError("A database needs only its URL. Leave out --source-config.")
            source = database = _database(text)
            if catalog is None:
                with output.working_on("Asking the database for its tables"):
                    catalog = database.catalog(**flags, surveys=surveys)
            database.choose(catalog)
        else:
            source = program = held.enter_context(
                Program(text, request.source_config, output, is_verbose=request.verbose)
            )
            if catalog is None:
                with output.working_on("Asking the source for its streams"):
                    catalog = build_catalog(program.discover(), **flags, overwrites=False)
                if not request.streams:
                    catalog = without_own_tables(catalog, output.info)
            program.choose(catalog)
        if request.catalog is None:
            source.streams = [
                replace(stream, is_key_chosen=stream.key != stream.source_defined_key)
                for stream in source.streams
            ]
        yield source


def _from_the_environment(text: str, output: Output) -> str:
    if not text.startswith("env:"):
        return text
    name = text.removeprefix("env:")
    if not re.fullmatch(r"\w+", name):  # Not quoted, as it could be the value itself.
        raise ConfigError("env: takes the name of a variable, as in --source env:DATABASE_URL.")
    if not (value := os.environ.get(name, "").strip()):
        raise ConfigError(
            f"The environment variable {quoted(name)} is not set. Export it, or give --env-file."
        )
    output.hide([value])
    return value


def _database(url: str) -> "SqlSource":
    try:
        from destination_ingress.sources.sql.source import SqlSource
    except ImportError:
        raise ConfigError(
            "Reading a database needs an extra: pip install 'destination-ingress[sql]'."
        ) from None
    return SqlSource(url)
