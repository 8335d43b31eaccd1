"""Reading a database as a run does, with no target."""

import json
from collections import defaultdict
from contextlib import closing
from decimal import Decimal

from destination_ingress.sources.base import End, Outcome
from destination_ingress.sources.sql.source import SqlSource
from destination_ingress.sources.tables import is_strict


def catalog(url, **flags):
    return {e["stream"]["name"]: e for e in SqlSource(url).catalog(**flags)["streams"]}


def fields(url, table, **flags):
    return catalog(url, **flags)[table]["stream"]["json_schema"]["properties"]


class Read:
    """`meanwhile` is called once, after the first block."""

    def __init__(self, url, state=None, meanwhile=None, **flags):
        source = SqlSource(url)
        source.choose(source.catalog(**flags))
        self.rows, states = defaultdict(list), []
        with closing(source.read(state)) as reading:
            reading.open(lambda: None)
            while not isinstance(piece := reading.take(), End):
                for record in piece.records:
                    assert b"\n" not in record.data
                    assert is_strict([record.data]) or not record.strict
                    self.rows[record.stream.name].append(
                        json.loads(record.data, parse_float=Decimal)
                    )
                states += [json.loads(each.text)["state"] for each in piece.states]
                meanwhile = meanwhile and meanwhile() and None
        self.end, self.state = piece, json.dumps(states)

    def whole(self):
        if self.end.error:
            raise self.end.error
        assert self.end.outcome is Outcome.WHOLE
        return self

    def column(self, table, name):
        return sorted(row[name] for row in self.whole().rows[table])
