"""The calls for Python programs. They print nothing, and log to `destination_ingress`."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.report.summary import Summary
from destination_ingress.runs.environment import describe_target, resolve_config
from destination_ingress.runs.run import run_job
from destination_ingress.sources.rows import table_of
from destination_ingress.sources.tables import InputError, write_mode

__all__ = ["ConfigError", "ConnectorError", "InputError", "Summary", "TransientError", "load"]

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
    key: str | Sequence[str] | None = None,
    mode: Literal["append", "upsert", "append_dedup", "overwrite"] | None = None,
    config: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    dry_run: bool = False,
) -> Summary:
    """Store `rows`, an iterable of mappings or a pandas DataFrame, in `table`.

    With a `key` the rows are upserted, and otherwise appended. `mode="overwrite"` replaces the
    table's rows. `config` is the config or the path of its file; without it the deployment comes
    from the environment.

    The rows are read on the calling thread, and an exception of theirs is raised as it is. Any
    other failure is a `ConnectorError`.
    """
    if not isinstance(table, str) or not table.strip():
        raise ConfigError('`table` must be the name of a table, such as "orders".')
    fields = [] if key is None else list(key) if isinstance(key, list | tuple) else [key]
    names = [field for field in fields if isinstance(field, str) and field]
    if names != fields:
        raise ConfigError("`key` must be the name of a field, or a list of names.")
    chosen_mode = write_mode(mode, names)
    output = _LoggedOutput()
    settings = resolve_config(_config_values(config), output, dry_run=dry_run)
    source = table_of(rows)
    stream = source.stream(table.strip(), names, chosen_mode)
    output.info(f"Loading {stream.label} into {describe_target(settings)}.")
    try:
        return run_job(settings, [stream], source.feed(stream), output)
    except ConnectorError as error:
        error.message = output.mask(error.message)
        error.args = (error.message,)
        raise


def _config_values(config: object) -> Any:
    if isinstance(config, str | os.PathLike):
        path = os.fspath(config)
        if path.lstrip().startswith("{"):  # The error for a missing file would quote its key.
            raise ConfigError("`config` is JSON text. Pass it as a dict, or the path of its file.")
        return read_json(path, "config")
    if isinstance(config, Mapping):
        return {name: dict(v) if isinstance(v, Mapping) else v for name, v in config.items()}
    return {} if config is None else config
