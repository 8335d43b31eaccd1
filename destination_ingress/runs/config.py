"""The destination's config."""

import json
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, Literal, Self, get_origin
from urllib.parse import urlsplit

from pydantic import ConfigDict, Field, model_validator

from connector_kit.convex import ConvexAccess
from connector_kit.errors import ConfigError, quoted
from connector_kit.settings import Settings
from destination_ingress.targets.backfill.settings import BackfillSettings
from destination_ingress.targets.convex.plan.options import has_a_hiding_rule
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.semilayer.settings import SemiLayerSettings

_ADVANCED: dict[str, Any] = {"group": "advanced"}
# The published connector's whole config, which had no "target".
FLAT_KEYS = tuple(ConvexAccess.model_fields)
_VENDORS: dict[str, type[Settings]] = {"SemiLayer": SemiLayerSettings, "Backfill": BackfillSettings}


class Config(Settings):
    """Where records go, and what happens to those that cannot be stored."""

    model_config = ConfigDict(title="Convex, SemiLayer and Backfill")

    target: ConvexSettings | SemiLayerSettings | BackfillSettings = Field(
        discriminator="type",
        title="Target",
        description="The service to write to.",
        json_schema_extra={"group": "target", "always_show": True},
    )
    on_invalid_record: Literal["fail", "continue"] = Field(
        "fail",
        title="On an invalid record",
        description='"fail" stops the sync. "continue" sets the record aside and goes on; on '
        "Convex it is kept whole in the table airbyte_rejected_records.",
        json_schema_extra=_ADVANCED,
    )
    rejected_records_file: str | None = Field(
        None,
        title="Rejected records file",
        description="Also append each rejected record to this file, as a line of JSON. In a "
        "container it must be on a mounted volume to outlive the sync.",
        examples=["/local/rejected.jsonl"],
        json_schema_extra=_ADVANCED,
    )
    validate_records: bool = Field(
        False,
        title="Validate records",
        description="Treat a record that breaks its stream's JSON Schema as invalid. Slower.",
        json_schema_extra=_ADVANCED,
    )
    dry_run: bool = Field(
        False,
        title="Dry run",
        description="Check everything and log what would happen, but change nothing.",
        json_schema_extra=_ADVANCED,
    )

    @model_validator(mode="after")
    def _options_are_at_their_level(self) -> Self:
        """A warning is too little here: a misplaced dry_run would let a real sync run."""
        if misplaced := Config.model_fields.keys() & (self.target.model_extra or {}):
            raise ValueError(f'{min(misplaced)} belongs beside "target", not inside it')
        # The keys of a flat config may linger beside the target that replaced them.
        options = type(self.target).model_fields.keys() - {"type", *FLAT_KEYS}
        if misplaced := options & (self.model_extra or {}).keys():
            raise ValueError(f'{min(misplaced)} belongs inside "target"')
        return self

    @model_validator(mode="after")
    def _hides_only_where_it_can(self) -> Self:
        """An ignored rule would let the sync store what is meant to be hidden."""
        other_target = None if isinstance(self.target, ConvexSettings) else self.target.model_dump()
        if has_a_hiding_rule([self.model_extra, other_target]):
            raise ValueError(
                'it omits or hashes a field, which works only in "streams" of a Convex target'
            )
        return self

    @model_validator(mode="after")
    def _key_stays_with_its_vendor(self) -> Self:
        """When the target is switched, Airbyte's form keeps the inputs that have the same name."""
        if isinstance(self.target, ConvexSettings):
            return self
        for vendor, settings in _VENDORS.items():
            is_theirs = _host(self.target.base_url) == _host(
                settings.model_fields["base_url"].default
            )
            if is_theirs and not isinstance(self.target, settings):
                raise ValueError(
                    f"target.base_url is the address of {vendor}, which must not be sent this "
                    "target's key. Erase it to use the target's own"
                )
        return self


def _host(url: str) -> str:
    return (urlsplit(url).hostname or "").rstrip(".")


def migrate(config: Any) -> Any:
    """The published connector's flat config in today's shape. Any other comes back as it is."""
    if not isinstance(config, dict) or not config.keys() & FLAT_KEYS:
        return config
    if config.get("target") is not None:
        return config
    flat = {name: config[name] for name in ConvexSettings.model_fields if name in config}
    if flat.get("type", "convex") != "convex":
        raise ConfigError('The config is not valid: put "type" and its keys inside "target".')
    rest = {name: value for name, value in config.items() if name not in flat}
    return {**rest, "target": {"type": "convex", **flat}}


def overridden(config: Any, overrides: Sequence[tuple[str, str]]) -> Any:
    """With each `--set KEY=VALUE` at its option's level. A list is JSON, or names with commas."""
    if not (
        overrides and isinstance(config, dict) and isinstance(config.get("target") or {}, dict)
    ):
        return config
    config = {**config, "target": (target := dict(config.get("target") or {}))}
    kinds = {vendor.lower(): settings for vendor, settings in _VENDORS.items()}
    own = kinds.get(str(target.get("type")), ConvexSettings).model_fields
    for key, text in overrides:
        name = key.removeprefix("target.")
        field = own.get(name) or Config.model_fields.get(name)
        if field is None or name == "target":
            known = get_close_matches(name, [*own, *Config.model_fields], n=1)
            hint = f" The nearest is {known[0]}." if known else ""
            raise ConfigError(f"This target has no option {quoted(name)}.{hint}")
        value = _list(name, text) if get_origin(field.annotation) is list else text
        (target if name in own else config)[name] = value
    return config


def _list(name: str, text: str) -> Any:
    if not text.lstrip().startswith(("[", "{")):
        return [item for item in text.split(",") if item.strip()]
    try:
        return json.loads(text)
    except ValueError:
        raise ConfigError(f"The value for {name} is not valid JSON. Check its quotes.") from None
