"""Which create route a stream goes to, and under which field names."""

from dataclasses import dataclass

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.targets.backfill.settings import StreamRoute

_BUILT_IN = {"customers": "/v1/customers", "invoices": "/v1/invoices"}


@dataclass(frozen=True)
class Route:
    path: str
    renames: dict[str, str]

    @property
    def resource(self) -> str:
        return self.path.removeprefix("/v1/")

    @property
    def document_type(self) -> str:
        name = self.resource.rpartition("/")[2]
        return f"{name[:-3]}y" if name.endswith("ies") else name.removesuffix("s")


def plan_route(stream: Stream, entries: list[StreamRoute]) -> Route:
    matching = [e for e in entries if e.stream == stream.name and e.namespace == stream.namespace]
    matching = matching or [e for e in entries if e.stream == stream.name and e.namespace is None]
    if len(matching) > 1:
        raise ConfigError(f"target.streams lists stream {stream.label} twice. Keep one entry.")
    entry = matching[0] if matching else None
    path = (entry and entry.route) or _BUILT_IN.get(stream.name)
    if not path:
        raise ConfigError(
            f"Stream {stream.label} has no Backfill route. Only customers and invoices have one "
            "built in; give it a route under target.streams, or leave the stream out."
        )
    if not stream.key:
        raise ConfigError(
            f"Stream {stream.label} has no primary key, and without one a second sync would book "
            "every record again. Pick a key."
        )
    mappings = entry.fields if entry else []
    for names in ([m.source for m in mappings], [m.target for m in mappings]):
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise ConfigError(
                f"The field mappings of stream {stream.label} use {quoted(repeated)} twice. Keep "
                "one of them."
            )
    return Route(path, {mapping.source: mapping.target for mapping in mappings})
