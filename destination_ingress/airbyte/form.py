"""The spec, from which Airbyte draws its form."""

from typing import Any

from connector_kit.convex import ConvexAccess
from connector_kit.spec import connection_specification
from destination_ingress.runs.config import Config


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
    form["groups"] = [{"id": "target", "title": "Target"}, {"id": "advanced", "title": "Advanced"}]
    return {
        "supportsIncremental": True,
        "supported_destination_sync_modes": ["append", "overwrite", "append_dedup"],
        "connectionSpecification": form,
    }
