"""What the generation ids of a catalog ask of a destination."""

from dataclasses import replace
from typing import Any

from connector_kit.catalog import Stream, parse_catalog
from connector_kit.errors import ConfigError
from connector_kit.platform import on_platform

# PyAirbyte sends these in every run and mode. The platform does so only in the first job of an
# installation, as the last of them is the job's number.
_PYAIRBYTE_IDS = (1, 1, 1)


def read_catalog(catalog: Any) -> list[Stream]:
    """The streams, with `is_refreshed` set on those of which only this generation may remain."""
    return [replace(s, is_refreshed=True) if _truncates(s) else s for s in parse_catalog(catalog)]


def _truncates(stream: Stream) -> bool:
    ids = (stream.generation_id, stream.minimum_generation_id, stream.sync_id)
    if stream.mode == "overwrite" or not stream.minimum_generation_id:
        return False
    if ids == _PYAIRBYTE_IDS and not on_platform():
        return False
    if stream.minimum_generation_id != stream.generation_id:
        raise ConfigError(
            f"Stream {stream.label} asks to keep generations {stream.minimum_generation_id} to "
            f"{stream.generation_id}, but rows can only be all kept or all replaced. Set "
            "minimum_generation_id to 0, or to generation_id."
        )
    return True
