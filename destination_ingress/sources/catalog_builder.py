"""The `catalog` command: a configured catalog from a source's `discover` output."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, get_args

import msgspec

from connector_kit.catalog import Stream, WriteMode
from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.own_tables import OWN_TABLES
from destination_ingress.records.schemas import alternatives, types_of

_MODES: tuple[str, ...] = get_args(WriteMode)


class _Discovered(msgspec.Struct, eq=False):
    name: str
    namespace: str | None = None
    json_schema: dict[str, Any] | None = None
    supported_sync_modes: list[str] | None = None
    source_defined_cursor: bool | None = None
    default_cursor_field: list[str] | None = None
    source_defined_primary_key: list[list[str]] | None = None


_Named = TypeVar("_Named", _Discovered, Stream)


def build_catalog(
    discovered: str,
    *,
    streams: list[str],
    modes: list[str],
    keys: list[str],
    cursors: list[str],
    overwrites: bool = False,
) -> dict[str, Any]:
    """With `overwrites`, a keyed stream with no cursor is overwritten too, so deletes arrive."""
    entries = _stream_entries(discovered)
    try:
        found = msgspec.convert(entries, list[_Discovered])
    except msgspec.ValidationError as error:
        raise ConfigError(
            f"The input is not a catalog as `discover` prints it: {error}. If it is a configured "
            "catalog already, use it as it is."
        ) from None
    wanted = {find_stream(found, name) for name in streams} or set(found)
    choices = [_by_stream(found, wanted, options) for options in (modes, keys, cursors)]
    return {
        "streams": [
            {"stream": entry, **_configure(stream, overwrites, *(c[stream] for c in choices))}
            for entry, stream in zip(entries, found, strict=True)
            if stream in wanted
        ]
    }


def without_own_tables(catalog: dict[str, Any], tell: Callable[[str], object]) -> dict[str, Any]:
    """A deployment that we write to has tables of ours among its streams."""
    kept = []
    for entry in catalog["streams"]:
        if (name := entry["stream"]["name"]) in OWN_TABLES:
            tell(f'Stream "{name}" is left out, as a table of the connector itself.')
        else:
            kept.append(entry)
    return {"streams": kept}


def _stream_entries(text: str) -> Any:
    """From protocol messages, one to a line, or from one JSON document."""
    failure = ""
    for candidate in (text, *text.split("\n")):
        try:
            message = json.loads(candidate.strip().removeprefix("\ufeff"))
        except (ValueError, RecursionError):
            continue
        match message:
            case {"catalog": {"streams": streams}} | {"streams": streams}:
                if not streams:
                    raise ConfigError("The source found no streams. Check the source's config.")
                return streams
            case {"trace": {"error": {"message": str(reason)}}}:
                failure = f" The source failed with: {printable(reason)}"
    raise ConfigError(
        "The input has no whole CATALOG message. It must be the output of a source's "
        f"`discover --config FILE`.{failure}"
    )


def _full_name(stream: _Discovered | Stream) -> str:
    return f"{stream.namespace}.{stream.name}" if stream.namespace else stream.name


def _named(streams: list[_Named], name: str) -> list[_Named]:
    return [s for s in streams if _full_name(s) == name] or [s for s in streams if s.name == name]


def find_stream(streams: list[_Named], name: str, *, owner: str = "The source") -> _Named:
    """The stream that a flag calls NAME or NAMESPACE.NAME."""
    matches = _named(streams, name) or _named(streams, name.strip())
    if len(matches) == 1:
        return matches[0]
    names = ", ".join(quoted(_full_name(stream)) for stream in matches or streams)
    if matches:
        raise ConfigError(f"Several streams are named {quoted(name)}. Choose from {names}.")
    raise ConfigError(f"{owner} has no stream {quoted(name)}. It has {names}.")


def _by_stream(
    streams: list[_Discovered], wanted: set[_Discovered], options: list[str]
) -> dict[_Discovered, list[str]]:
    """Each stream's values of one flag: its own `STREAM=VALUE`s, or else the bare ones."""
    own = defaultdict(list)
    for option in (option for option in options if "=" in option):
        cuts = [index for index, char in enumerate(option) if char == "="]
        cut = next((cut for cut in cuts if _named(streams, option[:cut])), cuts[0])
        stream = find_stream(streams, option[:cut])
        if stream not in wanted:
            raise ConfigError(f"{quoted(option)} is for a stream that --stream leaves out.")
        own[stream].append(option[cut + 1 :])
    shared = [option for option in options if "=" not in option]
    return {stream: own[stream] or shared for stream in wanted}


def _configure(
    stream: _Discovered, overwrites: bool, modes: list[str], keys: list[str], cursors: list[str]
) -> dict[str, Any]:
    key = [_path(stream, field) for field in keys] or stream.source_defined_primary_key or []
    cursor = _path(stream, cursors[-1]) if cursors else stream.default_cursor_field or []
    is_incremental = "incremental" in (stream.supported_sync_modes or ()) and bool(
        cursor or stream.source_defined_cursor
    )
    if cursors and not is_incremental:
        raise ConfigError(
            f"Stream {quoted(_full_name(stream))} cannot be read incrementally, so it has no use "
            "for a cursor. Give --cursor STREAM=FIELD only for streams that can."
        )
    deduplicates = key and (is_incremental or not overwrites)
    default = "append_dedup" if deduplicates else "append" if is_incremental else "overwrite"
    mode = modes[-1].strip() if modes else default
    if mode not in _MODES:
        raise ConfigError(f"{quoted(mode)} is not a mode. Choose from {', '.join(_MODES)}.")
    if mode == "append_dedup" and not key:
        raise ConfigError(
            f"Stream {quoted(_full_name(stream))} has no primary key to deduplicate on. Add --key "
            "STREAM=FIELD, or choose another mode for it with --mode STREAM=MODE."
        )
    return {
        "sync_mode": "incremental" if is_incremental and mode != "overwrite" else "full_refresh",
        "destination_sync_mode": mode,
        "cursor_field": cursor,
        "primary_key": key,
    }


def _path(stream: _Discovered, field: str) -> list[str]:
    """A column with a dot in its name wins over a nested path."""
    listed = (stream.json_schema or {}).get("properties")
    if not isinstance(listed, dict) or not listed or field in listed:
        return [field]
    top, *rest = field.strip().split(".")
    kinds = {str(kind) for option in alternatives([listed.get(top)]) for kind in types_of(option)}
    if top in listed and (not rest or kinds & {"object", "None"}):
        return [top, *rest]
    raise ConfigError(
        f"Stream {quoted(_full_name(stream))} has no field {quoted(field)}. It has "
        f"{', '.join(map(quoted, listed))}."
    )
