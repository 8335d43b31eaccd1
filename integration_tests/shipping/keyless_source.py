"""A source on the CDK: full-refresh streams with no key, of which one is empty."""

import sys

from airbyte_cdk.entrypoint import launch
from airbyte_cdk.models import ConnectorSpecification
from airbyte_cdk.sources import AbstractSource
from airbyte_cdk.sources.streams import Stream


class Colours(Stream):
    primary_key = None
    state = property(lambda self: self._state, lambda self, new: setattr(self, "_state", new))
    _state = None
    rows = ("red", "green", "blue")

    def get_json_schema(self):
        return {"type": "object", "properties": {"name": {"type": "string"}}}

    def read_records(self, *_, **__):
        yield from ({"name": name} for name in self.rows)
        self.state = {"__ab_full_refresh_sync_complete": True}


class Nothing(Colours):
    rows = ()


class Source(AbstractSource):
    def spec(self, logger):
        return ConnectorSpecification(connectionSpecification={"type": "object", "properties": {}})

    def check_connection(self, logger, config):
        return True, None

    def streams(self, config):
        return [Colours(), Nothing()]


launch(Source(), sys.argv[1:])
