import csv
import enum
import json
import sqlite3
from collections import namedtuple
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from types import MappingProxyType
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from destination_ingress.sources.rows import table_of
from destination_ingress.sources.tables import InputError

Colour = enum.Enum("Colour", {"RED": "red"})
Pair = namedtuple("Pair", "a b")


@dataclass
class Point:
    a: int
    b: str


def texts(rows):
    return [text for block in table_of(rows).read() for text in block.texts]


def stored(rows):
    return list(map(json.loads, texts(rows)))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (date(2026, 1, 31), '"2026-01-31"'),
        (datetime(2026, 1, 31, 10, 20), '"2026-01-31T10:20:00"'),
        (datetime(2026, 1, 31, tzinfo=UTC), '"2026-01-31T00:00:00+00:00"'),
        (time(10, 20, 30, 5), '"10:20:30.000005"'),
        (timedelta(minutes=1), "60.0"),
        (Decimal("19.90"), "19.90"),
        (Decimal("NaN"), "NaN"),
        (10**30, "1" + "0" * 30),
        (float("-inf"), "-Infinity"),
        ("\ud83d", '"\\ud83d"'),
        (UUID(int=1), '"00000000-0000-0000-0000-000000000001"'),
        (b"\xff\x00", '"/wA="'),
        (Colour.RED, '"red"'),
        ({3, 10, 2}, "[2,3,10]"),
        ({1: (Decimal(1), None), date(2026, 1, 31): True}, '{"1":[1,null],"2026-01-31":true}'),
        (Pair(1, 2), '{"a":1,"b":2}'),
        (np.int64(2**62), str(2**62)),
        (np.float32(0.1), "0.1"),
        (np.float64(0.1), "0.1"),
        (np.bool_(True), "true"),
        (np.str_("é"), '"é"'),
        (np.array([[0.1], [2]], np.float32), "[[0.1],[2.0]]"),
        (np.datetime64("2026-01-31"), '"2026-01-31"'),
        (np.datetime64("2026-01-31T10:20", "ns"), '"2026-01-31T10:20:00"'),
        (np.datetime64(1, "ns"), '"1970-01-01T00:00:00.000000001"'),
        (np.datetime64("NaT", "s"), "null"),
        (np.timedelta64(1500, "ms"), "1.5"),
        (pd.NaT, "null"),
        (pd.NA, "null"),
    ],
    ids=ascii,
)
def test_each_value_converts(value, text):
    assert texts([{"v": value}]) == [b'{"v":%b}' % text.encode()]


def test_a_row_may_be_anything_that_names_its_fields():
    rows = [MappingProxyType({"a": 1, "b": "x"}), Pair(1, "x"), Point(1, "x")]
    assert stored(rows) == [{"a": 1, "b": "x"}] * 3


@pytest.mark.parametrize("factory", [None, sqlite3.Row])
def test_a_cursor_names_its_own_columns(factory):
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = factory
        assert stored(database.execute("select 1 as a, 'x' as b")) == [{"a": 1, "b": "x"}]
        with pytest.raises(InputError, match='Two columns are named "a"'):
            stored(database.execute("select 1 as a, 2 as a"))


def test_a_generator_may_reuse_its_dict():
    def rows(row):
        for row["n"] in range(3):
            yield row

    assert stored(rows({})) == [{"n": 0}, {"n": 1}, {"n": 2}]


def test_a_data_frame_keeps_its_columns_types_and_its_named_index():
    frame = pd.DataFrame(
        {
            "id": [2**60 + 1, 2],
            "price": np.array([0.1, np.nan], np.float32),
            "count": pd.array([2**60 + 1, None], "Int64"),
            "at": pd.to_datetime(["2026-01-31 10:20Z", None]),
            "kind": pd.Categorical(["a", None]),
            7: [[1], np.nan],
        }
    )
    first = {"price": 0.1, "count": 2**60 + 1, "at": "2026-01-31T10:20:00+00:00", "kind": "a"}
    expected = [{"id": 2**60 + 1, **first, "7": [1]}, {"id": 2, **dict.fromkeys([*first, "7"])}]
    assert stored(frame) == stored(frame.set_index("id")) == expected


def test_an_index_with_no_name_is_stored_unless_it_numbers_the_rows():
    frame = pd.DataFrame({"v": [1, 2]})
    assert stored(frame[frame.v > 1]) == [{"v": 2}]
    assert stored(frame.set_axis(["Ann", "Bo"]))[1] == {"index": "Bo", "v": 2}
    by_day = frame.set_axis(pd.date_range("2026-01-31", periods=2))
    assert stored(by_day)[0] == {"index": "2026-01-31T00:00:00", "v": 1}


def _loop():
    row = {}
    row["self"] = row
    return row


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([{}, {"v": [object()]}], 'Row 2 has a field "v" that holds a value of type object'),
        ([{1: "a", "1": "b"}], "Row 1 has two keys that are the same as text"),
        ([(1, 2)], "Row 1 is of type tuple"),
        (csv.DictReader(["a", "1,2"]), "Row 1 has a field with no name"),
        ([_loop()], "Row 1 contains itself"),
        ({"id": 1}, "Put a single row in a list"),
        ("orders.csv", "give a file to the command"),
    ],
)
def test_what_cannot_convert_is_named(rows, complaint):
    with pytest.raises(InputError, match=complaint):
        texts(rows)
