"""The spec, from which Airbyte draws its form."""

from typing import Any

from connector_kit.convex import ConvexAccess
from connector_kit.spec import connection_specification
from destination_ingress.runs.config import Config

# Convex's options, in the form's order. Only the first group is needed for a first connection.
_GROUPS = {
    "target": ("Target", ["type", "deployment_url", "access_key"]),
    "overwrite": ("Overwriting", ["overwrite_strategy", "min_overwrite_percent", "take_over"]),
    "keys": (
        "Keys and deletes",
        ["dedup_winner", "cdc_deletes", "unsure_append", "record_id_field"],
    ),
    "fields": (
        "Tables and fields",
        ["field_names", "unlisted_fields", "nulls", "timestamps", "hash_key", "streams"],
    ),
    "advanced": (
        "Advanced",
        ["max_write_mib_per_second", "max_concurrent_requests", "index_wait_minutes", "api"],
    ),
}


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
        hidden = {"airbyte_hidden": True, "order": len(form["properties"]), "group": "advanced"}
        form["properties"][name] = field | hidden
    convex = form["properties"]["target"]["oneOf"][0]["properties"]
    placed = [(name, group) for group, (_, names) in _GROUPS.items() for name in names]
    for order, (name, group) in enumerate(placed):
        convex[name] |= {"group": group, "order": order}
    form["groups"] = [{"id": group, "title": title} for group, (title, _) in _GROUPS.items()]
    return {
        "supportsIncremental": True,
        "supported_destination_sync_modes": ["append", "overwrite", "append_dedup"],
        "connectionSpecification": form,
    }
