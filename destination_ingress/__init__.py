"""An Airbyte destination for Convex, SemiLayer and Backfill."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from destination_ingress.destination import DestinationIngress

__all__ = ["DestinationIngress"]


def __getattr__(name: str) -> object:
    # On demand, because the class imports the CDK, which takes longer than a short sync.
    if name == "DestinationIngress":
        from destination_ingress.destination import DestinationIngress

        return DestinationIngress
    raise AttributeError(name)
