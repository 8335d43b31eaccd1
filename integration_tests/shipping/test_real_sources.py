"""Airbyte's published sources, piped into the destination."""

import pytest

from integration_tests.harness.programs import virtualenv
from integration_tests.shipping.pipes import make_catalog, sync

pytestmark = pytest.mark.slow


def sent_to(result, name):
    rows = [record["data"] for record in result.records if record["stream"] == name]
    return sorted(rows, key=lambda row: row["id"])


def test_faker_synced_twice_leaves_exactly_the_rows_of_its_last_read(either_convex, tmp_path):
    programs = virtualenv("airbyte-source-faker==7.2.1", newest_python=(3, 12))
    faker = [programs / "source-faker"]
    config = {"count": 3000, "seed": 1, "parallelism": 1}
    catalog = make_catalog(tmp_path, faker, config, "--mode", "purchases=overwrite")
    modes = {each["stream"]["name"]: each["destination_sync_mode"] for each in catalog["streams"]}
    assert modes == {"users": "append_dedup", "products": "append_dedup", "purchases": "overwrite"}

    for seed in (1, 2):  # The second run changes the values, and the number of purchases.
        sent, written = sync(either_convex, faker, {**config, "seed": seed}, catalog)

        assert len(sent_to(sent, "users")) == 3000
        for name in modes:
            assert either_convex.rows(name, by="id") == sent_to(sent, name) != []
        stats = [state.pop("destinationStats") for state in written.states]
        assert written.states == sent.states != []
        assert stats == [state["sourceStats"] for state in sent.states]


def test_a_csv_with_awkward_columns_arrives_whole_and_deduplicated(convex, tmp_path):
    programs = virtualenv("airbyte-source-file==0.5.35", newest_python=(3, 11))
    source = [programs / "source-file"]
    csv = tmp_path / "orders.csv"
    config = {
        "dataset_name": "orders",
        "format": "csv",
        "url": str(csv),
        "provider": {"storage": "local"},
    }
    header = "Order ID,customer,note\n"
    csv.write_text(f'{header}1,Zoë,"big, blue"\n9223372036854775807,Ada,\n', "utf-8-sig")
    catalog = make_catalog(tmp_path, source, config, "--key", "Order ID")
    ada = {"source_order_id": "9223372036854775807", "customer": "Ada", "note": None}
    zoe = {"source_order_id": 1, "customer": "Zoë", "note": "big, blue"}

    sync(convex, source, config, catalog)
    assert convex.rows("orders", by="customer") == [ada, zoe]

    # As float64s, these two ids would be one.
    csv.write_text(f"{header}9223372036854775807,Ada,paid\n9223372036854775806,Bo,x\n", "utf-8-sig")
    sync(convex, source, config, catalog)
    bo = {"source_order_id": "9223372036854775806", "customer": "Bo", "note": "x"}
    assert convex.rows("orders", by="customer") == [{**ada, "note": "paid"}, bo, zoe]
