"""Each database's values, as the source writes them, and the types that it promises for them."""

import json
from decimal import Decimal

import jsonschema
import pytest

from destination_ingress import sync
from integration_tests.shaping.syncs import schema
from integration_tests.sql.reading import Read, catalog, fields

WIDE = "12345678901234567.89"
UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
POSTGRES = [
    ("bigint", "9223372036854775807", 2**63 - 1),
    ("numeric", WIDE, WIDE),
    ("numeric(30, 2)", "1.5", "1.50"),
    ("numeric(10, 2)", "19.99", Decimal("19.99")),
    ("numeric(10, 2)", "'NaN'", "NaN"),
    ("float8", "0.1::float8 + 0.2::float8", Decimal("0.30000000000000004")),
    ("float8", "'-Infinity'", "-Infinity"),
    ("real", "0.1", Decimal("0.1")),
    ("uuid", f"'{UUID}'", UUID),
    ("bytea", "decode(repeat('00ff10', 40), 'hex')", "AP8Q" * 40),
    (
        "json",
        "E'{\"a\":\\n [1, 0.12345678901234567890]}'",
        {"a": [1, Decimal("0.1234567890123456789")]},
    ),
    ("json", "'\"\\ud83d\"'", "\ud83d"),
    ("jsonb", "'{\"n\": 12345678901234567890}'", {"n": 12345678901234567890}),
    ("int[]", "'{1,NULL}'", [1, None]),
    ("int[]", "'{{1,2},{3,4}}'", [[1, 2], [3, 4]]),
    ("int[]", "'[0:1]={1,2}'", "[0:1]={1,2}"),
    ("json[]", "'[1:1][2:2]={{7}}'", "[1:1][2:2]={{7}}"),
    ("text[]", "'{}'", []),
    ("numeric(3, -20)", "1.23e22", "123" + "0" * 20),
    ("numeric[]", f"'{{{WIDE}}}'", [WIDE]),
    ("float8[]", "'{NaN,1}'", ["NaN", 1]),
    ("bytea[]", "ARRAY['\\x00ff'::bytea]", ["\\x00ff"]),
    ("mood", "'sad'", "sad"),
    ("mood[]", "'{sad,NULL}'", ["sad", None]),
    ("cents", "5", 5),
    ("date", "'infinity'", "infinity"),
    ("date", "'0044-03-15 BC'", "0044-03-15 BC"),
    ("date", "'12345-01-02'", "12345-01-02"),
    ("timestamp", "'2024-01-02 03:04:05.000006'", "2024-01-02T03:04:05.000006"),
    ("timestamptz", "'2024-01-02 03:04:05+02'", "2024-01-02T01:04:05+00:00"),
    ("timestamptz", "'-infinity'", "-infinity"),
    ("time", "'24:00:00'", "24:00:00"),
    ("timetz", "'03:04:05+05:30'", "03:04:05+05:30"),
    ("interval", "'1 month 2 days 3 seconds'", "P1M2DT3S"),
    ("char(4)", "'a'", "a   "),
    ("text", "E'a\\n\"市😀'", 'a\n"市😀'),
    ("inet", "'10.0.0.1'", "10.0.0.1"),
    ("int4range", "'[1,5]'", "[1,6)"),
    ("point", "'(1.5,2)'", "(1.5,2)"),
    ("pair", "ROW(NULL, NULL)", "(,)"),
    ("bit(3)", "B'101'", "101"),
    ("money", "12.5", "$12.50"),
    ("boolean", "false", False),
]
MYSQL = [
    ("bigint unsigned", "18446744073709551615", 2**64 - 1),
    ("int(5) unsigned zerofill", "42", 42),
    ("tinyint(1)", "1", True),
    ("tinyint(1)", "7", 7),
    ("tinyint", "1", 1),
    ("bit(1)", "1", True),
    ("bit(64)", "18446744073709551615", 2**64 - 1),
    ("decimal(30, 2)", WIDE, WIDE),
    ("decimal(15, 2)", "9999999999999.99", Decimal("9999999999999.99")),
    ("float", "1.2345678", Decimal("1.2345678")),
    ("double", "0.1e0 + 0.2e0", Decimal("0.30000000000000004")),
    ("date", "'0000-00-00'", "0000-00-00"),
    ("date", "'2024-02-00'", "2024-02-00"),
    ("datetime", "0", "0000-00-00 00:00:00"),
    ("datetime(6)", "'2024-01-02 03:04:05.000006'", "2024-01-02T03:04:05.000006"),
    ("timestamp null", "'2024-01-02 03:04:05'", "2024-01-02T01:04:05+00:00"),
    ("time", "'-838:59:59'", "-838:59:59"),
    ("year", "2024", 2024),
    ("enum('a', 'b''c')", "'b''c'", "b'c"),
    ("enum('a')", "'unknown'", ""),
    ("set('a', 'b')", "'b,a'", "a,b"),
    ("json", "'{\"a\":\\n 12345678901234567890}'", {"a": 12345678901234567890}),
    ("varbinary(4)", "x'00ff10'", "AP8Q"),
    ("longblob", "'abc'", "YWJj"),
    ("varchar(9) collate utf8mb4_bin", "'市😀'", "市😀"),
    ("text character set latin1", "'Größe'", "Größe"),
    ("point", "POINT(1.5, 2)", "POINT(1.5 2)"),
    ("geometry", "ST_GeomFromText('POINT(1.5 2)', 4326)", "SRID=4326;POINT(1.5 2)"),
    # MySQL has neither type.
    ("/*M! uuid */ /*!50708 text */", f"'{UUID}'", UUID),
    ("/*M! inet6 */ /*!50708 text */", "'::1'", "::1"),
]
SQLITE = [
    ("integer", "9223372036854775807", 2**63 - 1),
    ("integer", "'n/a'", "n/a"),
    ("real", "0.1 + 0.2", Decimal("0.30000000000000004")),
    ("real", "-9e999", "-Infinity"),
    ("boolean", "1", True),
    ("boolean", "2", 2),
    ("datetime", "'2024-01-02 03:04:05'", "2024-01-02 03:04:05"),
    ("datetime", "1704164645", 1704164645),
    ("blob", "x'00ff10'", "AP8Q"),
    ("text", "CAST(x'61ff' AS TEXT)", "a\udcff"),
    ("json", "'{\"a\":' || char(10) || '1}'", {"a": 1}),
    ("json", "'{broken'", "{broken"),
    ("", "1.5", Decimal("1.5")),
]
CASES = {"postgres": POSTGRES, "mysql": MYSQL, "sqlite": SQLITE}
# Types of the user's own, and settings under which a plain query would give other values.
SETUP = {
    "postgres": """
        CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TYPE pair AS (a int, b int);
        CREATE DOMAIN cents AS int;
        ALTER DATABASE {name} SET extra_float_digits = 0;
        ALTER DATABASE {name} SET TimeZone = 'Asia/Tokyo';
        ALTER DATABASE {name} SET DateStyle = 'German';
        ALTER DATABASE {name} SET bytea_output = 'escape';
    """,
    "mysql": "SET sql_mode = '', time_zone = '+02:00';",
    "sqlite": "",
}


def fill(database):
    cases = {f"c{index}": case for index, case in enumerate(CASES[database.kind])}
    database.run(f"""
        {SETUP[database.kind].format(name=database.name)}
        CREATE TABLE t ({", ".join(f"{name} {kind}" for name, (kind, _, _) in cases.items())});
        INSERT INTO t VALUES ({", ".join(literal for _, literal, _ in cases.values())});
        INSERT INTO t (c0) VALUES (NULL);
    """)
    return cases


def test_every_value_is_exact_and_fits_its_declared_type(database):
    cases = fill(database)
    row, nulls = Read(database.url).whole().rows["t"]
    for name, (kind, _, expected) in cases.items():
        assert (kind, row[name], type(row[name])) == (kind, expected, type(expected))
    assert nulls == dict.fromkeys(cases)
    for surveys in (False, True):
        promised = catalog(database.url, surveys=surveys)["t"]["stream"]["json_schema"]
        jsonschema.validate(row, promised)
        jsonschema.validate(nulls, promised)


def test_every_value_lands_under_the_schema_that_init_prints(database, convex, tmp_path):
    cases = fill(database)
    streams = list(catalog(database.url, surveys=True).values())
    convex.deployment.set_schema(json.loads(schema(tmp_path, streams, None, "--json").stdout))
    sync(database.url, config=convex.config())
    row = next(row for row in convex.rows("t") if row["c1"] is not None)
    for name, (kind, _, expected) in cases.items():
        if type(expected) is Decimal:
            expected = float(expected)
        elif type(expected) is int and expected > 2**53:
            expected = str(expected)
        if "json" not in kind and expected != "a\udcff":  # The target's rules hold for those.
            assert (kind, row[name]) == (kind, expected)


@pytest.mark.parametrize(
    ("kind", "column", "odd", "usual"),
    [
        ("postgres", "numeric(10, 2)", "'NaN'", "number"),
        ("postgres", "bigserial", str(2**53 + 1), "integer"),
        ("postgres", "int[]", "'[0:0]={1}'", "array"),
        ("mysql", "boolean", "2", "boolean"),
        ("sqlite", "integer", "'n/a'", "integer"),
    ],
)
def test_a_survey_gives_a_column_its_usual_type_until_it_holds_an_odd_value(
    request, kind, column, odd, usual
):
    database = request.getfixturevalue(kind)
    first = "'{1}'" if usual == "array" else "1"
    database.run(f"CREATE TABLE t (v {column} NOT NULL);\nINSERT INTO t VALUES ({first})")
    guaranteed, close = (fields(database.url, "t", surveys=each)["v"] for each in (False, True))
    assert close["type"] == usual
    assert usual in ("boolean", "array") or close["x-always-float64"]
    database.run(f"INSERT INTO t VALUES ({odd})")
    assert fields(database.url, "t", surveys=True)["v"] == guaranteed != close


def test_names_stay_names(database):
    names = ['a"b`c', "select", "100%", "%(x)s", ":x ?", "Größe", "r", "a.b", "x" * 63, "\\"]
    quote = "`" if database.kind == "mysql" else '"'
    quoted = [quote + name.replace(quote, quote * 2) + quote for name in names]
    for table in quoted:
        database.run(f"""
            CREATE TABLE {table} ({", ".join(f"{name} int" for name in quoted)});
            INSERT INTO {table} VALUES ({", ".join(map(str, range(len(names))))});
        """)
    expected = {table: [{name: index for index, name in enumerate(names)}] for table in names}
    assert Read(database.url, surveys=True).whole().rows == expected
    for cursor in names[:5]:
        assert Read(database.url, cursors=[cursor]).whole().rows == expected
