"""Random tables go from Postgres to Convex, and Postgres judges what comes back."""

import base64
import json
import uuid

from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from destination_ingress import sync

text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=6)
infinities = st.sampled_from(["infinity", "-infinity"])
zones = st.sampled_from(["+00", "-08", "+05:45"])
documents = st.recursive(
    st.booleans() | st.integers(-(2**53), 2**53) | st.floats(-1e15, 1e15) | text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=4,
)


def integers(bits):
    return st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def decimals(whole, places):
    return st.decimals(1 - 10**whole, 10**whole - 1, places=places) | st.just("NaN")


VALUES = {
    "smallint": integers(16),
    "bigint": integers(64) | st.integers(2**53 - 2, 2**53 + 2),
    "numeric(15, 4)": decimals(11, 4),
    "numeric(16, 2)": decimals(14, 2),
    "numeric": st.decimals().filter(lambda number: not number.is_nan()) | st.just("NaN"),
    "real": st.floats(width=32),
    "float8": st.floats(),
    "boolean": st.booleans(),
    "text": text,
    "uuid": st.uuids(),
    "bytea": st.binary(max_size=70).map(lambda data: f"\\x{data.hex()}"),
    "jsonb": documents.map(json.dumps),
    "date": st.dates() | infinities | st.just("0044-03-15 BC"),
    "timestamp": st.datetimes() | infinities,
    "timestamptz": st.builds("{}{}".format, st.datetimes(), zones) | infinities,
    "time": st.times(),
    "timetz": st.builds("{}{}".format, st.times(), zones),
    "interval": st.builds("{} mons {} microseconds".format, integers(8), integers(48)),
    "inet": st.ip_addresses(),
}


@st.composite
def tables(draw):
    """The columns' types, and rows of their values as text."""
    kinds = draw(st.lists(st.sampled_from(list(VALUES)), min_size=4, max_size=10))
    columns, cells = [], []
    for kind in kinds:
        value = st.none() | VALUES[kind].map(str)
        is_array = draw(st.integers(0, 3)) == 0
        columns.append(kind + "[]" * is_array)
        cells.append(st.none() | st.lists(value, max_size=3) if is_array else value)
    return columns, draw(st.lists(st.tuples(*cells), min_size=3, max_size=8))


def as_input(stored, kind):
    """What Postgres should take for the value that Convex holds."""
    if stored is None:
        return None
    if kind.endswith("[]"):
        return stored if kind == "bytea[]" else [as_input(each, kind[:-2]) for each in stored]
    if kind == "bytea":
        return f"\\x{base64.b64decode(stored, validate=True).hex()}"
    if kind == "jsonb":
        return json.dumps(stored)
    return str(int(stored) if kind.endswith("int") else stored)


@seed(20261231)
@settings(max_examples=20, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(table=tables())
def test_every_value_comes_back_as_postgres_holds_it(postgres, convex, table):
    kinds, rows = table
    declared = ", ".join(f"c{index} {kind}" for index, kind in enumerate(kinds))
    insert = f"VALUES (%s{', %s' * len(kinds)})"
    name = f"t{uuid.uuid4().hex}"
    with postgres.connect() as cursor:
        cursor.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        cursor.execute(f"CREATE TABLE {name} (id int PRIMARY KEY, {declared})")
        for number, row in enumerate(rows):
            cursor.execute(f"INSERT INTO {name} {insert}", [number, *row], prepare=False)
        sync(postgres.url, config=convex.config())
        stored = convex.rows(name)
        cursor.execute(f"CREATE TABLE back (LIKE {name})")
        for row in stored:
            values = [as_input(row[f"c{index}"], kind) for index, kind in enumerate(kinds)]
            cursor.execute(f"INSERT INTO back {insert}", [int(row["id"]), *values], prepare=False)
        assert len(stored) == len(rows)
        assert cursor.execute(f"TABLE {name} EXCEPT TABLE back").fetchall() == []
