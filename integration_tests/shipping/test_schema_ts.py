"""The output of `schema`, judged by Convex's own npm packages and the TypeScript compiler."""

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, records, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.shaping.syncs import INTEGER, NUMBER, TEXT, of, shape
from integration_tests.shipping.convex_app import check, compile_app

pytestmark = pytest.mark.slow

CDC = {"id": INTEGER, "name": TEXT, "_ab_cdc_lsn": NUMBER, "_ab_cdc_deleted_at": TEXT}
USER = {
    "_id": TEXT,
    "_creationTime": NUMBER,
    "größe": NUMBER,
    "visits": INTEGER,
    "active": of("boolean"),
    "address": shape(city=TEXT, _geo=shape(lat=NUMBER)),
    "tags": of("array", items=TEXT),
    "lines": of("array", items=shape(_sku=TEXT, count=INTEGER)),
    "either": {"oneOf": [TEXT, shape(code=INTEGER), of("array", items=NUMBER)]},
    "mixed": of("string", "boolean"),
    "labels": shape(**{"a b": TEXT}),
    "free": of("object"),
    "anything": {},
    "class": TEXT,
}
USERS = [
    {
        "_id": "u1",
        "_creationTime": 1.5,
        "größe": 1.8,
        "visits": 2**63,
        "active": True,
        "address": {"city": "Köln", "_geo": {"lat": 50.9}},
        "tags": ["a", None],
        "lines": [{"_sku": "x", "count": -(2**60)}, {}],
        "either": {"code": 7},
        "mixed": False,
        "labels": {"a b": "c"},
        "free": {"$x": [1]},
        "anything": [[{}]],
        "class": "b",
    },
    {**dict.fromkeys(USER), "_id": "u2"},
    {"_id": "u3", "either": [1.5, 2**70], "mixed": "yes", "größe": float("nan")},
]
ODD_NAMES = ['a"; */ x', "order id", "two\nlines", "`${x}`\u2028\\", "__proto__"]
HOSTILE = 'x"}); throw 1; /*\n'
STREAMS = [
    stream("users", "append_dedup", "_id", namespace="shop", fields=USER),
    stream("live", "append_dedup", "id", fields=CDC),
    stream("history", "append", fields=CDC),
    stream("prices", "overwrite", fields={"price": NUMBER}),
    stream(
        "lines",
        "append_dedup",
        [["Order ID"], ["item", "Line No"]],
        fields={"Order ID": INTEGER, "item": shape(**{"Line No": INTEGER}), "n": NUMBER},
    ),
    stream("odd", "append_dedup", "id", fields={"id": INTEGER, **dict.fromkeys(ODD_NAMES, TEXT)}),
    stream(HOSTILE, "append_dedup", [[HOSTILE]], fields={HOSTILE: TEXT}),
    stream("unlisted", "append"),
]
CHANGES = [{"id": n, "name": "a", "_ab_cdc_lsn": n, "_ab_cdc_deleted_at": None} for n in (1, 2, 3)]
MESSAGES = [
    *records("users", USERS, "shop"),
    *(m for name in ("live", "history") for m in [*records(name, CHANGES), deletion(name, id=2)]),
    *records("prices", [{"price": 1}, {"price": None}]),
    *records("lines", [{"Order ID": 2**62, "item": {"Line No": n}, "n": 1} for n in (1, 2)]),
    *records("lines", [{"Order ID": 5}, {"item": {"Line No": 1}}]),
    *records("odd", [{"id": n, **dict.fromkeys(ODD_NAMES, "x")} for n in (1, 2)]),
    *records(HOSTILE, [{HOSTILE: "k1"}, {HOSTILE: "k2"}]),
    *records("unlisted", [{"any thing": 1}]),
]
# Each table's number of rows, and the key that an app would query.
TABLES = {
    "shop_users": (3, ["source_id"]),
    "live": (2, ["id"]),
    "history": (4, []),
    "prices": (2, []),
    "lines": (4, ["source_order_id", "item.source_line_no"]),
    "odd": (2, ["id"]),
    "source_x_throw_1": (2, ["source_x_throw_1"]),
    "unlisted": (1, []),
}
ID_FIELD = {"record_id_field": "airbyte_record_id"}
QUERY = """
import { convexTest } from "convex-test";
import schema from "./schema.js";

convexTest(schema, {}).run(async ({ db }) => {
  const user = await db
    .query("shop_users")
    .withIndex("by_primary_key", (q) => q.eq("source_id", "u1"))
    .unique();
  const city: string | null | undefined = user?.address?.city;
  // @ts-expect-error The types are not `any`: this field does not exist.
  user?.nickname;
  return city;
});
"""


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with Convex(tmp_path_factory.mktemp("deployment")) as convex:
        convex.write(STREAMS, MESSAGES, ID_FIELD).ok()
        yield convex


@pytest.fixture(scope="module")
def app(deployment, tmp_path_factory):
    """A folder in which the generated schema has compiled."""
    folder = tmp_path_factory.mktemp("app")
    files = arguments(folder, catalog={"streams": STREAMS}, config=deployment.config(ID_FIELD))
    (folder / "schema.ts").write_bytes(run([*DESTINATION, "schema", *files]).stdout)
    (folder / "query.ts").write_text(QUERY)
    compile_app(folder, "query.ts")
    return folder


def test_every_written_row_passes_validation_and_its_key_finds_it_alone(app, deployment):
    cases = []
    for table, (count, key) in TABLES.items():
        rows = deployment.rows(table)
        assert len(rows) == count, table
        cases += [{"table": table, "row": row, "key": key} for row in rows]
    assert check(app, cases) == [[case["row"]] for case in cases]


def test_a_wrong_row_is_refused(app):
    wrong = [
        ("shop_users", {"source_id": "u", "active": "yes"}),
        ("shop_users", {"source_id": "u", "address": {"city": 1}}),
        ("shop_users", {"source_id": "u", "tags": [1]}),
        ("shop_users", {"source_id": "u", "either": True}),
        ("shop_users", {"source_id": "u", "nickname": "x"}),
        ("shop_users", {"source_id": None}),
        ("live", {"name": "no key"}),
        ("history", {"airbyte_record_id": 1}),
        ("lines", {"item": {"source_line_no": True}}),
        ("source_x_throw_1", {"source_x_throw_1": 1}),
    ]
    outcomes = check(app, [{"table": table, "row": row, "key": []} for table, row in wrong])
    for case, outcome in zip(wrong, outcomes, strict=True):
        assert "Validator error" in outcome, case


def test_a_table_with_names_that_convex_cannot_declare_is_untyped(app):
    assert "odd: defineTable(v.any())" in (app / "schema.ts").read_text()
