"""An Airbyte destination for Convex, SemiLayer and Backfill."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from destination_ingress.airbyte.destination import DestinationIngress
    from destination_ingress.runs.calls import (
        ConfigError,
        ConnectorError,
        InputError,
        Summary,
        TransientError,
        load,
    )

__all__ = [
    "ConfigError",
    "ConnectorError",
    "DestinationIngress",
    "InputError",
    "Summary",
    "TransientError",
    "load",
]


def __getattr__(name: str) -> object:
    # On demand, because the class imports the CDK, which takes longer than a short sync.
    if name not in __all__:
        raise AttributeError(name)
    module = "airbyte.destination" if name == "DestinationIngress" else "runs.calls"
    return getattr(import_module(f"{__name__}.{module}"), name)
