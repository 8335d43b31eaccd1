"""Airbyte's published sources, piped into the destination."""

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.programs import virtualenv
from integration_tests.shipping.pipes import make_catalog, sync

pytestmark = pytest.mark.slow


def sent_to(result, name):
    rows = [record["data"] for record in result.records if record["stream"] == name]
    return sorted(rows, key=lambda row: row["id"])


def name_of(state):
    return state["stream"]["stream_descriptor"]["name"]


def acknowledged(state):
    """An overwritten stream's position is emptied, so that its next read is whole."""
    position = {"stream_state": {}} if name_of(state) == "purchases" else {}
    counts = {"destinationStats": state["sourceStats"]}
    return {**state, "stream": {**state["stream"], **position}, **counts}


def test_faker_synced_twice_leaves_exactly_the_rows_of_its_last_read(convex, tmp_path):
    programs = virtualenv("airbyte-source-faker==7.2.1", newest_python=(3, 12))
    faker = [programs / "source-faker"]
    # Without `always_updated`, faker sends nothing for a stream whose state has a position.
    config = {"count": 1200, "seed": 1, "parallelism": 1, "always_updated": False}
    catalog = make_catalog(tmp_path, faker, config, "--mode", "purchases=overwrite")
    modes = {each["stream"]["name"]: each["destination_sync_mode"] for each in catalog["streams"]}
    assert modes == {"users": "append_dedup", "products": "append_dedup", "purchases": "overwrite"}

    saved = []
    with Convex(tmp_path, "ingress") as convex_2023:
        for seed in (1, 2):  # The second run changes the values, and the number of purchases.
            sent, written = sync(convex, faker, {**config, "seed": seed}, catalog, state=saved)
            written_2023 = convex_2023.write(catalog["streams"], sent.stdout).ok()

            assert len(sent_to(sent, "users")) == 1200
            for deployment, result in ((convex, written), (convex_2023, written_2023)):
                for name in modes:
                    assert deployment.rows(name, by="id") == sent_to(sent, name) != []
                assert result.states == list(map(acknowledged, sent.states))
            saved = [[state for state in written.states if name_of(state) == "purchases"][-1]]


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
