"""Where a request splits, with the limits made small."""

import pytest

from local_convex.storage import limits

KEY = [["id"]]
TOO_WIDE = {"id": "bad"} | {f"f{n}": 0 for n in range(1_022)}


@pytest.fixture(autouse=True)
def small_limits(api, monkeypatch):
    monkeypatch.setattr(limits, "TRANSACTION_RANGES", 4)
    monkeypatch.setattr(limits, "TRANSACTION_WRITES", 10)
    monkeypatch.setattr(limits, "TRANSACTION_READS", 40)
    api.index(KEY)


@pytest.mark.parametrize(("good", "kept"), [(3, 0), (4, 4), (7, 4)])
def test_a_bad_record_is_looked_up_before_it_is_refused(api, stored, good, kept):
    assert api.write(*({"id": n} for n in range(good)), TOO_WIDE, key=KEY).status_code == 400
    assert len(stored()) == kept


@pytest.mark.parametrize(("good", "kept"), [(10, 0), (11, 10)])
def test_a_bad_record_is_refused_before_it_is_written(api, stored, good, kept):
    assert api.write(*[{}] * good, TOO_WIDE).status_code == 400
    assert len(stored()) == kept


def test_a_key_costs_its_ranges_once_in_a_transaction(api, deployment):
    api.write({"id": "old"}, key=KEY)
    api.write(*({"id": id, "v": v} for v in range(3) for id in ("old", "a", "b")), key=KEY)
    assert deployment.split_transactions == 0


@pytest.mark.parametrize(("times", "splits"), [(20, 0), (21, 1)])
def test_an_identical_record_costs_two_reads_and_no_write(api, deployment, times, splits):
    api.write({"id": 1}, key=KEY)
    api.write(*[{"id": 1}] * times, key=KEY)
    assert deployment.split_transactions == splits


@pytest.mark.parametrize(("times", "splits"), [(4, 0), (5, 1)])
def test_a_key_that_is_inserted_and_deleted_over_and_over_costs_a_range_each_time(
    api, deployment, times, splits
):
    api.write(*[{"id": 1}, {"id": 1, "_ab_cdc_deleted_at": "now"}] * times, key=KEY)
    assert (deployment.split_transactions, deployment.rows("t")) == (splits, [])
