"""Under any mapping, the stored rows pass the printed schema in Convex's own convex-test."""

import json
import random
import re

import pytest

from integration_tests.harness.process import DESTINATION, ROOT, run
from integration_tests.shaping.drawing import draw_sync
from integration_tests.shaping.syncs import schema, sync
from integration_tests.shipping.convex_app import check, compile_app

pytestmark = pytest.mark.slow

SYNCS, STREAMS_A_SYNC = 12, 6
# What `npx convex dev` would generate for the query to import.
SERVER = """
import { queryGeneric } from "convex/server";
import type { DataModelFromSchemaDefinition, QueryBuilder } from "convex/server";
import type schema from "../schema";
export const query: QueryBuilder<DataModelFromSchemaDefinition<typeof schema>, "public"> =
  queryGeneric;
"""
NOT_ANY = """
export const wrong = query(async ({ db }) => {
  // @ts-expect-error A timestamp is a number.
  return (await db.query("payments").first())?.created_at?.length;
});
"""


def test_whatever_is_stored_passes_the_printed_schema_and_is_found_by_its_index(convex, tmp_path):
    cases, typed = [], 0
    for seed in range(SYNCS):
        names = [f"t{seed}_{number}" for number in range(STREAMS_A_SYNC)]
        streams, messages, target = draw_sync(random.Random(seed), names)
        module = schema(tmp_path, streams, target, "--tables-only")
        (tmp_path / f"tables{seed}.ts").write_bytes(module.stdout)
        declared = json.loads(schema(tmp_path, streams, target, "--json").stdout)
        convex.deployment.set_schema(declared)
        sync(convex, streams, messages, target).ok()
        for table in declared["tables"]:
            name, key = table["tableName"], [f for i in table["indexes"] for f in i["fields"]]
            cases += [{"table": name, "row": row, "key": key} for row in convex.rows(name)]
            typed += table["documentType"]["type"] == "object"
    imports = [f'import {{ tables as t{n} }} from "./tables{n}.js";' for n in range(SYNCS)]
    spread = ", ".join(f"...t{n}" for n in range(SYNCS))
    (tmp_path / "schema.ts").write_text(
        f'import {{ defineSchema }} from "convex/server";{"".join(imports)}'
        f"export default defineSchema({{ {spread} }});"
    )
    compile_app(tmp_path)
    wrong = [
        (case, found)
        for case, found in zip(cases, check(tmp_path, cases), strict=True)
        if found != [case["row"]]
    ]
    assert wrong == []
    # An untyped table takes any row, and an empty one proves nothing.
    assert typed > SYNCS * STREAMS_A_SYNC * 3 / 4
    assert len(cases) >= SYNCS * STREAMS_A_SYNC * 5


def test_the_manuals_example_gives_its_table_and_row_and_its_query_compiles(convex, tmp_path):
    manual = (ROOT / "docs/shape-tables.md").read_text()
    example = ROOT / "examples/charges"
    sent, config, row = map(json.loads, re.findall(r"```json\n(.*?)```", manual, re.S))
    tables, own_schema, query = re.findall(r"```ts\n(.*?)```", manual, re.S)
    feed = (example / "feed.jsonl").read_bytes().splitlines()
    assert json.loads(feed[0])["record"]["data"] == sent
    assert json.loads((example / "config.json").read_text()) == config

    files = ["--catalog", str(example / "catalog.json"), "--config", str(example / "config.json")]
    printed = run([*DESTINATION, "schema", *files, "--tables-only"]).ok().stdout.decode()
    assert printed.endswith(tables)
    declared = run([*DESTINATION, "schema", *files, "--json"]).ok().stdout
    convex.deployment.set_schema(json.loads(declared))
    streams = json.loads((example / "catalog.json").read_text())["streams"]
    assert sync(convex, streams, feed, config["target"] | convex.access).ok().warnings == ""
    assert convex.rows("payments", by="chargeId")[0] == row

    (tmp_path / "_generated").mkdir()
    (tmp_path / "_generated/server.ts").write_text(SERVER)
    (tmp_path / "imported.ts").write_text(printed)
    (tmp_path / "schema.ts").write_text(own_schema)
    (tmp_path / "revenue.ts").write_text(query + NOT_ANY)
    compile_app(tmp_path, "revenue.ts")
