"""The destination's config, and the spec that is generated from it."""

from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import ConfigDict, Field, model_validator

from connector_kit.convex import ConvexAccess
from connector_kit.errors import ConfigError
from connector_kit.settings import Settings
from connector_kit.spec import connection_specification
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


def specification() -> dict[str, Any]:
    form = connection_specification(Config)
    # Airbyte validates a saved config before the connector can migrate it, and a flat one has
    # no target.
    del form["required"]
    for choice in form["properties"]["target"]["oneOf"]:
        choice["description"] = " ".join(choice["description"].split())
        if address := choice["properties"].get("base_url"):
            # The form would fill a default in, and keep it for the next target that is chosen.
            address["description"] += f" When empty: {address.pop('default')}."
    # Declared, since the platform keeps a value in clear unless the spec calls it a secret.
    for name, field in connection_specification(ConvexAccess)["properties"].items():
        hidden = {"airbyte_hidden": True, "order": len(form["properties"]), **_ADVANCED}
        form["properties"][name] = field | hidden
    form["groups"] = [{"id": "target", "title": "Target"}, {"id": "advanced", "title": "Advanced"}]
    return {
        "supportsIncremental": True,
        "supported_destination_sync_modes": ["append", "overwrite", "append_dedup"],
        "connectionSpecification": form,
    }
