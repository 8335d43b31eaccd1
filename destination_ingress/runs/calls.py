"""The calls for Python programs. They print nothing, and log to `destination_ingress`."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.report.summary import Summary
from destination_ingress.runs.environment import describe_target, resolve_config
from destination_ingress.runs.run import Run

Path = str | os.PathLike[str]
Names = str | Sequence[str] | None

_logger = logging.getLogger("destination_ingress")
_logger.addHandler(logging.NullHandler())  # Without one, `logging` prints warnings by itself.


class _LoggedOutput(Output):
    def lines(self, data: bytes) -> None:
        return

    def log(self, level: str, text: str) -> None:
        _logger.log(logging.WARNING if level == "WARN" else logging.INFO, "%s", self.mask(text))


def load(
    rows: Iterable[Any],
    table: str,
    *,
    key: Names = None,
    mode: Literal["append", "upsert", "append_dedup", "overwrite"] | None = None,
    references: Mapping[str, str] | None = None,
    config: Mapping[str, Any] | Path | None = None,
    take_over: bool = False,
    dry_run: bool = False,
) -> Summary:
    """Store `rows`, an iterable of mappings or a pandas DataFrame, in `table`.

    With a `key` the rows are upserted, and otherwise appended. `mode="overwrite"` replaces the
    table's rows. `references` gives, for a field, the table whose key it holds. `config` is the
    config or the path of its file; without it the deployment comes from the environment.

    The rows are read on the calling thread, and an exception of theirs is raised as it is. Any
    other failure is a `ConnectorError`.
    """
    from destination_ingress.runs.load import load_rows

    if not isinstance(table, str) or not table.strip():
        raise ConfigError('`table` must be the name of a table, such as "orders".')
    fields = _names(key, "`key` must be the name of a field, or a list of names.")
    complaint = '`references` must be a dict such as {"customer_id": "customers"}.'
    if not isinstance(references, Mapping | None):
        raise ConfigError(complaint)
    _names([*references, *references.values()] if references else None, complaint)
    with _run(config, dry_run=dry_run, take_over=take_over) as run:
        return load_rows(run, rows, table.strip(), fields, mode, references or {})


def sync(
    source: Path,
    *,
    source_config: Mapping[str, Any] | Path | None = None,
    streams: Names = None,
    mode: Names = None,
    key: Names = None,
    cursor: Names = None,
    catalog: Mapping[str, Any] | Path | None = None,
    state: Path | None = None,
    state_in_convex: str | None = None,
    refresh: Names = None,
    verify: bool = False,
    verbose: bool = False,
    config: Mapping[str, Any] | Path | None = None,
    take_over: bool = False,
    dry_run: bool = False,
) -> Summary:
    """What the command `sync` does. Each argument is a flag, and a list repeats that flag."""
    from destination_ingress.runs import sync as command

    request = command.SyncRequest(
        source=os.fspath(source),
        source_config=_path_or_values(source_config),
        catalog=None if catalog is None else _json(catalog, "catalog"),
        streams=_names(streams, "`streams` must be a list of names."),
        modes=_names(mode, '`mode` must be text such as "orders=overwrite", or a list of such.'),
        keys=_names(key, '`key` must be text such as "orders=id", or a list of such.'),
        cursors=_names(cursor, '`cursor` must be text such as "orders=at", or a list of such.'),
        state=None if state is None else os.fspath(state),
        state_in_convex=state_in_convex,
        refresh=_names(refresh, "`refresh` must be a list of streams."),
        verify=verify,
        verbose=verbose,
    )
    with _run(config, dry_run=dry_run, take_over=take_over) as run:
        return command.sync(run, request)


@contextmanager
def _run(config: object, *, dry_run: bool, take_over: bool) -> Iterator[Run]:
    output = _LoggedOutput()
    values = {} if config is None else _json(config, "config")
    overrides = [("take_over", "*")] * take_over
    settings = resolve_config(values, output, overrides=overrides, dry_run=dry_run)
    output.info(f"Writing to {describe_target(settings)}.")
    try:
        with Run(settings, output) as run:
            yield run
    except ConnectorError as error:
        error.message = output.mask(error.message)
        error.args = (error.message,)
        raise


def _names(given: Any, complaint: str) -> list[str]:
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, str) and item for item in items):
        raise ConfigError(complaint)
    return items


def _path_or_values(given: Mapping[str, Any] | Path | None) -> Mapping[str, Any] | str | None:
    if given is None or isinstance(given, Mapping):
        return given
    if os.fspath(given).lstrip().startswith("{"):  # The error for a missing file would quote it.
        raise ConfigError("`source_config` is JSON text. Pass a dict, or the path of its file.")
    return os.fspath(given)


def _json(given: object, what: str) -> Any:
    """The argument itself, or what the file of that name holds."""
    if isinstance(given, str | os.PathLike):
        path = os.fspath(given)
        if path.lstrip().startswith("{"):  # The error for a missing file would quote its key.
            raise ConfigError(f"`{what}` is JSON text. Pass it as a dict, or the path of its file.")
        return read_json(path, what)
    if isinstance(given, Mapping):
        return {name: dict(v) if isinstance(v, Mapping) else v for name, v in given.items()}
    return given
