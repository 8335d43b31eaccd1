import jsonschema
import pytest

from destination_ingress import load
from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer
from integration_tests.source.reader import Reader, full_refresh, incremental, rows
from integration_tests.source.test_values import STORED
from source_egress import discovery

WIDE = {f"field{n}": 1.0 for n in range(70)}


def fields(stream):
    return {name for name in stream["json_schema"]["properties"] if not name.startswith("_")}


def assert_describes(stream, records):
    schema = stream["json_schema"]
    jsonschema.Draft7Validator.check_schema(schema)
    for record in records:
        jsonschema.validate(record, schema)
        assert record.keys() <= schema["properties"].keys()


def test_a_stream_has_the_key_and_cursor_of_the_published_source(any_source):
    any_source.fill("items", [1])
    (stream,) = any_source.streams()
    assert fields(stream) == {"n"}
    del stream["json_schema"]
    assert stream == {
        "name": "items",
        "supported_sync_modes": ["full_refresh", "incremental"],
        "source_defined_cursor": True,
        "default_cursor_field": ["_ts"],
        "source_defined_primary_key": [["_id"]],
        "is_resumable": True,
    }


def test_the_destinations_bookkeeping_is_no_stream(source):
    load([{"id": 1}], "items", key="id", config=source.convex.config())
    assert "airbyte_tables" in source.convex.deployment.tables()
    assert [stream["name"] for stream in source.streams()] == ["items"]


def test_a_schema_admits_every_record_deletes_included(any_source):
    document = any_source.deployment.insert("items", {**STORED, "tags": []})
    (stream,) = any_source.streams()
    first = any_source.read([incremental("items")]).ok()
    grown = {**STORED, "tags": ["new"], "nested": {"other": True}}
    any_source.deployment.replace(document, grown)
    any_source.deployment.delete(document)
    second = any_source.read([incremental("items")], first.states).ok()
    assert len(rows(second)) == 2
    assert_describes(stream, rows(first) + rows(second))


def test_a_component_table_is_a_stream_of_its_own(source):
    source.deployment.insert("items", {"ours": 1.0})
    source.deployment.insert("items", {"theirs": 1.0}, "shop")
    found = [(stream.get("namespace"), fields(stream)) for stream in source.streams()]
    assert found == [(None, {"ours"}), ("shop", {"theirs"})]


@pytest.mark.parametrize("awkward", [WIDE, {"order id": "a"}], ids=["wide", "spaced"])
def test_a_table_that_convex_cannot_describe_is_sampled(source, awkward):
    source.deployment.snapshot_page_size = 2
    source.deployment.insert("awkward", awkward)
    for n in range(5):
        source.deployment.insert("awkward", {f"rare{n}": None, "mixed": [n] if n else "text"})
    source.deployment.insert("plain", STORED, "shop")
    odd, plain = source.streams()
    assert fields(odd) == {*awkward, "mixed", *(f"rare{n}" for n in range(5))}
    assert (plain["namespace"], fields(plain)) == ("shop", STORED.keys())
    result = source.read([full_refresh("awkward"), full_refresh("plain", namespace="shop")]).ok()
    assert_describes(odd, rows(result, "awkward"))
    assert_describes(plain, rows(result, "plain"))


def test_a_table_declared_as_any_is_sampled(source):
    source.deployment.insert("items", {"order id": "a"})
    table = {"tableName": "items", "indexes": [], "documentType": {"type": "any"}}
    source.deployment.set_schema({"tables": [table], "schemaValidation": True})
    assert [fields(stream) for stream in source.streams()] == [{"order id"}]


def test_a_sample_that_stops_short_says_so_and_admits_the_rows_it_missed(
    current_source, monkeypatch
):
    monkeypatch.setattr(discovery, "SAMPLED_DOCUMENTS", 2)
    current_source.pages_of(1)
    for value in ("a", 1.0, [], {}, True):
        current_source.deployment.insert("items", {"order id": value})
    result = current_source.discover().ok()
    assert '"items" come from a sample of 2 ' in result.warnings
    (stream,) = result.of("catalog")[0]["streams"]
    assert_describes(stream, rows(current_source.read([full_refresh("items")]).ok()))


@pytest.mark.parametrize("more", [{}, {"order id": "a"}], ids=["described", "sampled"])
def test_a_field_that_is_null_in_every_document_admits_its_first_value(source, more):
    source.deployment.insert(
        "items", {"note": None, "deep": {"note": None}, "list": [None], **more}
    )
    (stream,) = source.streams()
    source.deployment.insert("items", {"note": "a", "deep": {"note": 1.0}, "list": [True]})
    assert_describes(stream, rows(source.read([full_refresh("items")]).ok()))


def test_a_2023_server_that_cannot_list_its_tables_can_still_be_read(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        convex.deployment.insert("items", WIDE)
        assert "schema.ts" in Reader(convex).discover().config_error
        assert len(rows(Reader(convex).read([incremental("items")]).ok())) == 1


def test_discover_waits_for_a_server_that_has_just_started(source):
    source.fill("items", [1])
    source.server.fail("/api/", *[answer(503, {"code": "TableSummariesUnavailable"}), None] * 2)
    assert [fields(stream) for stream in source.streams()] == [{"n"}]


def test_a_field_that_the_catalog_lacks_is_sent_and_named_once(any_source):
    any_source.pages_of(1)
    for _ in range(3):
        any_source.deployment.insert("items", {"n": 1.0, "added": "private-value"})
    result = any_source.read([incremental("items", fields=["n"])]).ok()
    assert result.warnings.count('"added"') == 1
    assert '"n"' not in result.warnings
    assert "private-value" not in result.logs
    assert all("added" in row for row in rows(result))


def test_a_table_too_large_for_a_sample_is_not_read_if_its_names_are_known(
    current_source, monkeypatch
):
    monkeypatch.setattr(discovery, "SAMPLED_DOCUMENTS", 2)
    current_source.deployment.insert("awkward", WIDE)
    current_source.fill("large", range(3))
    result = current_source.discover().ok()
    _, large = result.of("catalog")[0]["streams"]
    assert large["json_schema"]["properties"]["n"] == {}
    assert '"large" are listed without types' in result.warnings
    asked = [each for each in current_source.server.requests if each.path != "/api/query"]
    assert not any("large" in each.query or b"large" in each.body for each in asked)


def test_a_table_of_several_pages_is_read_once_for_its_sample(current_source, monkeypatch):
    monkeypatch.setattr(discovery, "ROWS_A_LISTED_PAGE", 2)
    current_source.pages_of(2)
    for n in range(3):
        current_source.deployment.insert("items", {"order id": float(n)})
    (stream,) = current_source.streams()
    assert stream["json_schema"]["properties"]["order id"] == {"type": ["null", "number"]}
    listed = [each for each in current_source.server.requests if "table_name=items" in each.query]
    assert len(listed) == (0 if current_source.uses_data_sync else 2)
