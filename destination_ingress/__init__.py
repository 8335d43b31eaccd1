"""An Airbyte destination for Convex, SemiLayer and Backfill."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from connector_kit.errors import ConfigError, ConnectorError, TransientError
    from destination_ingress.cli.destination import DestinationIngress
    from destination_ingress.report.summary import Summary
    from destination_ingress.runs.calls import load, sync
    from destination_ingress.sources.tables import InputError

_MODULES = {
    "ConfigError": "connector_kit.errors",
    "ConnectorError": "connector_kit.errors",
    "DestinationIngress": "destination_ingress.cli.destination",
    "InputError": "destination_ingress.sources.tables",
    "Summary": "destination_ingress.report.summary",
    "TransientError": "connector_kit.errors",
    "load": "destination_ingress.runs.calls",
    "sync": "destination_ingress.runs.calls",
}
__all__ = [
    "ConfigError",
    "ConnectorError",
    "DestinationIngress",
    "InputError",
    "Summary",
    "TransientError",
    "load",
    "sync",
]


def __getattr__(name: str) -> object:
    # On demand, because the class imports the CDK, which takes longer than a short sync.
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(_MODULES[name]), name)
