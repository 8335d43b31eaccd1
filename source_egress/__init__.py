"""An Airbyte source for Convex."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from source_egress.source import SourceEgress

__all__ = ["SourceEgress"]


def __getattr__(name: str) -> object:
    # The class needs the CDK, which takes seconds to import and which the command line never uses.
    if name == "SourceEgress":
        from source_egress.source import SourceEgress

        return SourceEgress
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
